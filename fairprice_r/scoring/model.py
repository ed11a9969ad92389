"""A fitted model as premiums see it: the product of a few scorers."""

from collections.abc import Mapping
from functools import cached_property, reduce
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
# A gradient has a number for each row and coefficient. This many take 8 MB.
_GRADIENT_CELLS = 1_000_000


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

    def with_coefficients(self, by_part: Mapping[str, Floats]) -> "Model":
        """The same model, with other coefficients in some of its additive parts."""
        changed = {name: self.parts[name].replace(coefficients=by_part[name]) for name in by_part}
        return Model(parts=self.parts | changed)

    @property
    def has_covariance(self) -> bool:
        """Whether every part gives the covariance of its coefficients."""
        return all(getattr(part, "covariance", None) is not None for part in self.parts.values())

    @cached_property
    def _estimated(self) -> dict[str, Additive]:
        """The parts with a sampling error, unlike an imposed relativity."""
        return {
            name: part
            for name, part in self.parts.items()
            if isinstance(part, Additive) and np.any(part.covariance)
        }

    @cached_property
    def covariance(self) -> Floats:
        """That of the estimated parts' coefficients, in turn. The parts count as independent."""
        covariance = np.zeros((self.size, self.size))
        start = 0
        for part in self._estimated.values():
            end = start + len(part.coefficients)
            covariance[start:end, start:end] = part.covariance
            start = end
        return covariance

    @property
    def size(self) -> int:
        """The number of estimated coefficients."""
        return sum(len(part.coefficients) for part in self._estimated.values())

    @property
    def block_rows(self) -> int:
        """How many rows' gradients to hold at once."""
        return _GRADIENT_CELLS // max(self.size, 100)

    def gradient(
        self, rows: Rows, variants: Variants = ({},), weights: Floats | float = 1.0
    ) -> Floats:
        """As `Additive.gradient`, by the product rule, for the coefficients of `covariance`."""
        rates = {name: part.rates(rows, variants) for name, part in self.parts.items()}
        gradients = [np.zeros((rows.size, 0))]
        for name, part in self._estimated.items():
            others = [rates[other] for other in rates if other != name]
            product = reduce(np.multiply, others, np.ones_like(rates[name]))
            gradients.append(part.gradient(rows, variants, weights * product))
        return np.hstack(gradients)
