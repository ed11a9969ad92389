"""The settings of a search for a learner's parameters."""

import math
from itertools import product
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.record import Record

MOST_CANDIDATES = 10_000
_LARGEST_END = 1e15  # Up to here a double holds every whole number.


class Range(Record):
    """Numbers to draw from: whole ones if both ends are whole."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        floor = 0 if self.log else -_LARGEST_END
        is_within_limits = self.low > floor and self.high < _LARGEST_END
        if not (is_within_limits and self.low < self.high):
            raise ValueError("low must be below high, and above 0 with log = true.")
        return self

    def draw(self, random: np.random.Generator) -> float:
        """Draw a number uniformly, or with `log` so that its logarithm is uniform."""
        if isinstance(self.low, int) and isinstance(self.high, int):
            # Rounding down from below high + 1 gives high its own chance.
            return min(math.floor(self._uniform(random, self.high + 1)), self.high)
        return self._uniform(random, self.high)

    def _uniform(self, random: np.random.Generator, high: float) -> float:
        if self.log:
            return float(np.exp(random.uniform(np.log(self.low), np.log(high))))
        return float(random.uniform(self.low, high))


class Tuning(Record):
    """The parameter sets to try, as a grid or as a list, and how to cross-validate them."""

    grid: dict[str, list[Any] | Range] = {}
    candidates: tuple[dict[str, Any], ...] = ()
    draws: int | None = Field(None, ge=1, le=MOST_CANDIDATES)
    folds: int = Field(5, ge=2, le=100)
    group: str | None = None
    seed: int = Field(0, ge=0)
    jobs: int | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_one_source = bool(self.grid) != bool(self.candidates)
        has_empty_parameter = any(values == [] for values in self.grid.values())
        if not has_one_source or has_empty_parameter:
            raise ValueError("give either a grid, with values for each parameter, or candidates.")
        if self.draws is None and self._size() > MOST_CANDIDATES:
            raise ValueError(
                f"a grid with a range, or with over {MOST_CANDIDATES:,} points, is searched at "
                "random. Say how often, as in draws = 20."
            )
        return self

    def _size(self) -> float:
        """Count the parameter sets. A range makes them infinitely many."""
        if not self.grid:
            return len(self.candidates)
        return math.prod(
            math.inf if isinstance(values, Range) else len(values) for values in self.grid.values()
        )

    def points(self) -> list[dict[str, Any]]:
        """The parameter sets to try: all of them, or `draws` at random."""
        random = np.random.default_rng(self.seed)
        if self._size() > MOST_CANDIDATES:
            return [self._random_point(random) for _ in range(self.draws or 0)]
        points = self._every_point()
        drawn = random.permutation(len(points))[: self.draws]
        return [points[position] for position in sorted(drawn)]

    def _every_point(self) -> list[dict[str, Any]]:
        if self.candidates:
            return list(self.candidates)
        combinations = product(*self.grid.values())
        return [dict(zip(self.grid, values, strict=True)) for values in combinations]

    def _random_point(self, random: np.random.Generator) -> dict[str, Any]:
        point = {}
        for name, values in self.grid.items():
            if isinstance(values, Range):
                point[name] = values.draw(random)
            else:
                point[name] = values[random.integers(len(values))]
        return point
