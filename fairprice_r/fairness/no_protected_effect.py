"""Doumont's premium, in a form that needs no centred terms and no reference level."""

from typing import Literal, Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import LearningContext, Mixture, Models, mixed
from fairprice_r.record import Floats


class NoProtectedEffect(Mixture):
    meaning = "the best estimate's log averaged over the groups, rescaled to the observed total"
    name: Literal["no_protected_effect"] = "no_protected_effect"

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        return np.exp(mixed(models.by_group(rows, lambda rates, _: np.log(rates)), self.shares))

    def balanced(self, context: LearningContext) -> Self:
        """The rescaling is part of its definition."""
        collected = self.unbalanced(context.rows, context.models) @ context.years
        return self.replace(scale=context.observed_total / collected)
