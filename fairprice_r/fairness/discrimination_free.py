"""The premium of Lindholm, Richman, Tsanakas and Wüthrich: the sum over d of mu(x, d) P*(d)."""

from typing import Literal, Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness.premium import LearningContext, Mixture, Models, mixed
from fairprice_r.record import Floats


class DiscriminationFree(Mixture):
    meaning = "the best estimate averaged over the groups, with the same shares for everyone"
    name: Literal["discrimination_free"] = "discrimination_free"

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        return mixed(models.by_group(rows), self.shares)

    def balanced(self, context: LearningContext) -> Self:
        if context.options.balance != "tilt":
            return super().balanced(context)
        totals = context.models.by_group(context.rows) @ context.years
        return self.replace(shares=tilt(self.shares, totals, context.observed_total))


def tilt(shares: Floats, totals: Floats, target: float) -> Floats:
    """The shares proportional to P(d) exp(b z(d)) under which the totals z average `target`."""
    from scipy.optimize import brentq
    from scipy.special import softmax

    if abs(shares @ totals - target) <= 1e-12 * target:
        return shares
    low, high = totals.min(), totals.max()

    def tilted(b: float) -> Floats:
        return softmax(np.log(shares) + b * (totals - target) / (high - low))

    if low < target < high:
        for bound in 10.0 ** np.arange(1, 15):
            if tilted(-bound) @ totals <= target <= tilted(bound) @ totals:
                return tilted(
                    brentq(lambda b: tilted(b) @ totals - target, -bound, bound, xtol=1e-14)
                )
    raise InputError(
        f"No mix of the groups balances the portfolio: mixes collect from {low:,.6g} to "
        f"{high:,.6g}, and the total is {target:,.6g}. Use --balance proportional."
    )
