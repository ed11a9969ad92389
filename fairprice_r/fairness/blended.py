"""A weighted mean of other premiums, for a price part of the way from one to another."""

import math
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import model_validator

from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import Balance, LearningContext, Models, Options, Premium
from fairprice_r.record import Floats

if TYPE_CHECKING:
    from fairprice_r.fairness import AnyPremium


class Blended(Premium):
    """The price is the sum over k of w_k p_k, where p_k is another premium as it is charged."""

    meaning = "a weighted mean of other premiums"
    name: Literal["blended"] = "blended"
    parts: "tuple[AnyPremium, ...]"
    weights: tuple[float, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_one_each = len(self.weights) == len(self.parts)
        if not (has_one_each and math.isclose(sum(self.weights), 1) and min(self.weights) > 0):
            raise ValueError("a blend needs a weight above 0 for each part, and a total of 1")
        return self

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        blend = context.options.blend
        names = sorted(blend)
        total = math.fsum(blend.values())
        parts = [context.learnt[name] for name in names]
        weights = [blend[name] / total for name in names]
        return cls.model_validate({"parts": parts, "weights": weights})

    @property
    def model(self) -> str:  # type: ignore[override]
        """Its models share a learner and a family, so any one speaks for them."""
        return self.parts[0].model

    @property
    def reads_protected(self) -> bool:  # type: ignore[override]
        return any(part.reads_protected for part in self.parts)

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        blend = np.zeros(rows.size)
        for part, weight in zip(self.parts, self.weights, strict=True):
            blend += weight * part.price(rows, models)
        return blend

    def columns(self, models: Models) -> frozenset[str]:
        return frozenset().union(*(part.columns(models) for part in self.parts))

    def problems(self, rows: Rows, models: Models) -> list[Problem]:
        return [problem for part in self.parts for problem in part.problems(rows, models)]

    def balancing(self, options: Options) -> Balance:
        """Its parts are balanced already."""
        return "none"
