"""Doumont's premium, in a form that needs no centred terms and no reference level."""

from typing import Literal, Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import (
    Balance,
    LearningContext,
    Mixture,
    Models,
    Options,
    average_over_groups,
)
from fairprice_r.record import Floats


class NoProtectedEffect(Mixture):
    """Takes the group's effect out on the log scale: a geometric mean over the groups.

    The price is c exp(sum over d of P*(d) log mu(x, d)), with c such that it collects the observed
    total. Doumont (2024) instead sets an EBM's centred terms in d to zero.
    """

    meaning = "the best estimate's log averaged over the groups, rescaled to the observed total"
    has_closed_form = True
    name: Literal["no_protected_effect"] = "no_protected_effect"

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        log_rates = models.by_group(rows, lambda rates, _group: np.log(rates))
        return np.exp(average_over_groups(log_rates, self.shares))

    def gradient(self, rows: Rows, models: Models) -> Floats:
        of_log = models.mixed_gradient(rows, self.shares, of_logs=True)
        return self.unbalanced(rows, models)[:, None] * of_log

    def balancing(self, options: Options) -> Balance:
        return "proportional"

    def balanced(self, context: LearningContext) -> Self:
        """The rescaling is part of its definition."""
        collected = self.unbalanced(context.rows, context.models) @ context.years
        return self.replace(scale=context.observed_total / collected)
