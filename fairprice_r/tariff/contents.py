"""All that a tariff holds. These records are the file format."""

from functools import cached_property

from fairprice_r.data.features import Feature
from fairprice_r.fairness import AnyPremium
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.premium import Models
from fairprice_r.fairness.sensitivity import Sensitivity
from fairprice_r.record import Record, Table
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import MADE_FROM, Summary
from fairprice_r.tariff.resamples import Resamples
from fairprice_r.tariff.spec import IMPORTED, Spec

IMPUTATION_ASSUMPTION = (
    "This assumes that, among policies with the same other features, leaving it out depends "
    "neither on the attribute itself nor on the claims. The data cannot show whether that holds."
)


class Provenance(Record):
    versions: dict[str, str]
    data_fingerprint: str
    rows_read: int
    training_rows: int
    test_rows: int
    years: float
    claims: float
    imputed_rows: int = 0
    """Training rows whose protected attribute was not known."""
    probable_groups: bool = False
    """Whether the training rows' groups were known only as probabilities."""


class Contents(Record):
    spec: Spec
    provenance: Provenance
    features: tuple[Feature, ...]
    groups: Groups
    premiums: tuple[AnyPremium, ...]
    models: dict[str, Model]
    summaries: dict[str, dict[str, Summary]]
    """By model, then by part."""
    tables: dict[str, Table] = {}
    """Aggregates of the training and test rows."""
    is_annual: bool = True
    """False where a price is for a row as it stands, whatever its exposure."""
    sensitivities: dict[str, Sensitivity] = {}
    """By premium, for the standard errors of those that are made to collect a total."""
    resamples: Resamples | None = None

    @property
    def main_model(self) -> str:
        """The fullest model: an imported one that reads no protected column is only "unaware"."""
        return "best_estimate" if "best_estimate" in self.models else "unaware"

    @property
    def made_from(self) -> str | None:
        """The premium that was tabulated, if this tariff is a rating table that records it."""
        parts = list(self.summaries.get(self.main_model, {}).values())
        name = parts[0].statistics.get(MADE_FROM) if len(parts) == 1 else None
        return name if isinstance(name, str) else None

    @property
    def has_data(self) -> bool:
        """False for a model that was imported with none."""
        return self.provenance.training_rows > 0

    @property
    def default_premiums(self) -> list[str]:
        """The imported one, or else those that read no protected column."""
        names = [premium.name for premium in self.premiums]
        if IMPORTED in names:
            return [IMPORTED]
        return [name for name in names if name not in self.direct_premiums]

    @property
    def direct_premiums(self) -> list[str]:
        """Those that read a protected column."""
        if not self.groups.columns:
            return []
        return [premium.name for premium in self.premiums if premium.reads_protected]

    @cached_property
    def pricing_models(self) -> Models:
        return Models(self.models, self.groups)
