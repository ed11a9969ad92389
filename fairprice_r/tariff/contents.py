"""All that a tariff holds. These records are the file format."""

from functools import cached_property

from fairprice_r.data.features import Feature
from fairprice_r.fairness import AnyPremium
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.premium import Models
from fairprice_r.record import Record, Table
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff.spec import Spec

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

    @cached_property
    def pricing_models(self) -> Models:
        return Models(self.models, self.groups)
