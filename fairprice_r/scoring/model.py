"""A fitted model as premiums see it: the product of a few scorers."""

from functools import reduce
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field

from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.network import Layers
from fairprice_r.scoring.scorer import Scorer, Variants
from fairprice_r.scoring.tables import Tables
from fairprice_r.scoring.trees import Trees

# Every kind of scorer that a tariff may hold.
AnyScorer: TypeAlias = Annotated[Additive | Trees | Tables | Layers, Field(discriminator="kind")]


def offset_of(part: str) -> str:
    """The name of the part that holds a debiased part's offset: see fitting/debiasing.py."""
    return f"{part}_offset"


class Model(Scorer):
    """The product of its parts' rates."""

    parts: dict[str, AnyScorer] = Field(min_length=1)
    """By role, such as frequency and relativities."""

    @property
    def columns(self) -> frozenset[str]:
        return frozenset().union(*(part.columns for part in self.parts.values()))

    @property
    def offsets(self) -> dict[str, AnyScorer]:
        """The offset of each part that has one."""
        parts = self.parts
        return {name: parts[offset_of(name)] for name in parts if offset_of(name) in parts}

    def rate(self, rows: Rows) -> Floats:
        return reduce(np.multiply, (part.rate(rows) for part in self.parts.values()))

    def rates(self, rows: Rows, variants: Variants) -> Floats:
        return reduce(np.multiply, (part.rates(rows, variants) for part in self.parts.values()))

    def factors(self, rows: Rows) -> dict[str, Floats]:
        """Each part's rates, with an offset inside the part that it belongs to."""
        factors = {name: part.rate(rows) for name, part in self.parts.items()}
        for name in self.offsets:
            factors[name] = factors[name] * factors.pop(offset_of(name))
        return factors

    def problems(self, rows: Rows) -> list[Problem]:
        return [problem for part in self.parts.values() for problem in part.problems(rows)]

    def log_variance(self, rows: Rows) -> Floats | None:
        """The sum over the parts, which are taken as independent. None if any has none."""
        total = np.zeros(rows.size)
        for part in self.parts.values():
            variance = part.log_variance(rows)
            if variance is None:
                return None
            total += variance
        return total
