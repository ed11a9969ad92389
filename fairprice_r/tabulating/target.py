"""The premium that the tables are to follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairprice_r.data.features import Feature
from fairprice_r.data.rows import Rows
from fairprice_r.expression.variables import columns_of, written_breaks
from fairprice_r.fairness.discrimination_free import DiscriminationFree
from fairprice_r.fairness.fitted import BestEstimate, Imported, Unaware
from fairprice_r.fairness.premium import Premium
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.model import AnyScorer
from fairprice_r.tariff.pricing import Pricer


@dataclass(frozen=True)
class Target:
    pricer: Pricer
    """Of the one premium."""

    @property
    def premium(self) -> Premium:
        return self.pricer.premiums[0]

    @property
    def parts(self) -> list[AnyScorer]:
        return list(self.pricer.models[self.premium.model].parts.values())

    @property
    def reads_beyond_model(self) -> bool:
        """Whether a feature may reach the price by another way than `parts`, as in a repair."""
        return not isinstance(self.premium, BestEstimate | DiscriminationFree | Imported | Unaware)

    @cached_property
    def offsets(self) -> tuple[str, ...]:
        """Those that stay formulas beside the tables, such as log(BonusMalus / 100).

        They multiply the price by a number of the policy's own, which bands could only blur.
        """
        protected = self.pricer.models.groups.columns
        numbers = {f.name for f in self.features if f.kind == "number"} - protected
        return tuple(
            offset
            for part in self.parts
            if links.label(getattr(part, "link", "log")) == "log"
            for offset in part.offsets
            if numbers.intersection(columns_of(offset))
            and protected.isdisjoint(columns_of(offset))
            and written_breaks(offset)[0] != "jump"
        )

    @property
    def features(self) -> list[Feature]:
        """Those that the premium reads from a policy."""
        return [feature for feature in self.pricer.features if not feature.is_fixed]

    def price(self, rows: Rows) -> Floats:
        return self.pricer.score(self.premium, rows)

    def logs(self, rows: Rows) -> Floats:
        """The log price less the `offsets`: what the tables add up to. NaN where there is none."""
        with np.errstate(all="ignore"):
            logs = np.log(self.price(rows))
            if self.offsets:
                logs = logs - links.total_offset(self.offsets, rows)
        return np.where(np.isfinite(logs), logs, np.nan)
