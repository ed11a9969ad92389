"""The discrimination-free premium, and the tilt of its shares that balances it."""

from typing import Literal, Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness.premium import (
    Balance,
    LearningContext,
    Mixture,
    Models,
    Options,
    average_over_groups,
)
from fairprice_r.record import Floats


class DiscriminationFree(Mixture):
    """Neither reads the group nor lets other features stand in for it.

    The price is the sum over d of mu(x, d) P*(d) (Lindholm, Richman, Tsanakas and Wüthrich).
    """

    meaning = "the best estimate averaged over the groups, with the same shares for everyone"
    has_closed_form = True
    name: Literal["discrimination_free"] = "discrimination_free"

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        return average_over_groups(models.by_group(rows), self.shares)

    def gradient(self, rows: Rows, models: Models) -> Floats:
        return models.mixed_gradient(rows, self.shares)

    def balancing(self, options: Options) -> Balance:
        return options.balance

    def balanced(self, context: LearningContext) -> Self:
        if context.options.balance != "tilt":
            return super().balanced(context)
        totals = context.models.by_group(context.rows) @ context.years
        return self.replace(shares=tilt(self.shares, totals, context.observed_total))


def tilt(shares: Floats, totals: Floats, target: float) -> Floats:
    """Move the groups' shares so that the premium collects `target`.

    `totals` holds z(d), what the portfolio would pay if every policy were in group d. The new
    shares are proportional to P*(d) exp(b z(d)), with the slope b at which their mean of z is
    `target`. Of all shares with that mean, they are the nearest to P* in relative entropy.
    """
    from scipy.optimize import brentq
    from scipy.special import softmax

    if abs(shares @ totals - target) <= 1e-12 * target:
        return shares
    lowest = totals.min()
    highest = totals.max()

    def tilted(slope: float) -> Floats:
        # Centring and scaling the totals frees the slope from their unit.
        return softmax(np.log(shares) + slope * (totals - target) / (highest - lowest))

    def excess(slope: float) -> float:
        return float(tilted(slope) @ totals - target)

    if lowest < target < highest:
        # The excess rises with the slope, so widen the bracket until it holds the root.
        for bound in 10.0 ** np.arange(1, 15):
            if excess(-bound) <= 0 and excess(bound) >= 0:
                return tilted(brentq(excess, -bound, bound, xtol=1e-14))
    raise InputError(
        f"No mix of the groups balances the portfolio: mixes collect from {lowest:,.6g} to "
        f'{highest:,.6g}, and the total is {target:,.6g}. Use `balance="proportional"`.'
    )
