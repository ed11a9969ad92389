"""Bootstrap intervals for a measure that is a function of the rows' weights."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import polars as pl

from fairprice_r.errors import InputError
from fairprice_r.record import Floats


@dataclass(frozen=True)
class Bootstrap:
    resamples: int
    level: float
    seed: int

    def __post_init__(self) -> None:
        if not (
            isinstance(self.resamples, Integral) and (self.resamples == 0 or self.resamples >= 20)
        ):
            raise InputError(
                f"resamples must be 20 or more, or 0 for none, not {self.resamples!r}."
            )
        if not (isinstance(self.level, Real) and 0 < self.level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {self.level!r}.")

    def columns(
        self, name: str, measure: Callable[[Floats], Floats], weights: Floats
    ) -> list[pl.Series]:
        """The measure's values, and the `low` and `high` ends of their percentile intervals.

        Policies are drawn with replacement, as whole-number multiples of their weights, so that
        a measure sorts its rows only once.
        """
        random, size = np.random.default_rng(self.seed), len(weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = measure(weights)
            draws = [
                measure(weights * np.bincount(random.integers(size, size=size), minlength=size))
                for _ in range(self.resamples)
            ]
        ends = np.full((2, len(values)), np.nan)
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        for i, sample in enumerate(np.array(draws).T):
            if (defined := sample[np.isfinite(sample)]).size >= self.resamples / 2:
                ends[:, i] = np.quantile(defined, tails)
        named = zip((name, "low", "high"), (values, *ends), strict=True)
        return [
            pl.Series(n, np.where(np.isfinite(v), v, np.nan), nan_to_null=True) for n, v in named
        ]
