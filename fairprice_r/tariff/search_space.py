"""The settings of a search for a learner's parameters."""

import math
from itertools import product
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.record import Record

MOST_CANDIDATES = 10_000


class Range(Record):
    """Numbers to draw from: whole ones if both ends are whole."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (0 if self.log else -1e15) < self.low < self.high < 1e15:
            raise ValueError("low must be below high, and above 0 with log = true.")
        return self

    def draw(self, random: np.random.Generator) -> float:
        whole = isinstance(self.low, int) and isinstance(self.high, int)
        ends = np.array([self.low, self.high + whole])
        value = np.exp(random.uniform(*np.log(ends))) if self.log else random.uniform(*ends)
        return min(int(value // 1), self.high) if whole else float(value)


class Tuning(Record):
    grid: dict[str, list[Any] | Range] = {}
    candidates: tuple[dict[str, Any], ...] = ()
    draws: int | None = Field(None, ge=1, le=MOST_CANDIDATES)
    folds: int = Field(5, ge=2, le=100)
    group: str | None = None
    seed: int = Field(0, ge=0)
    jobs: int | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.grid) == bool(self.candidates) or not all(self.grid.values()):
            raise ValueError("give either a grid, with values for each parameter, or candidates.")
        if self.draws is None and self._size() > MOST_CANDIDATES:
            raise ValueError(
                f"a grid with a range, or with over {MOST_CANDIDATES:,} points, is searched at "
                "random. Say how often, as in draws = 20."
            )
        return self

    def _size(self) -> float:
        sizes = (math.inf if isinstance(v, Range) else len(v) for v in self.grid.values())
        return math.prod(sizes) if self.grid else len(self.candidates)

    def points(self) -> list[dict[str, Any]]:
        """The parameter sets to try."""
        random = np.random.default_rng(self.seed)
        if self._size() > MOST_CANDIDATES:
            return [
                {
                    name: v.draw(random) if isinstance(v, Range) else v[random.integers(len(v))]
                    for name, v in self.grid.items()
                }
                for _ in range(self.draws or 0)
            ]
        points = list(self.candidates) or [
            dict(zip(self.grid, values, strict=True)) for values in product(*self.grid.values())
        ]
        return [points[i] for i in sorted(random.permutation(len(points))[: self.draws])]
