"""Bootstrap intervals for a measure that is a function of the rows' weights."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import polars as pl

from fairprice_r.errors import InputError
from fairprice_r.record import Floats

_FEWEST_RESAMPLES = 20


@dataclass(frozen=True)
class Bootstrap:
    """The percentile bootstrap (Efron and Tibshirani 1993), which resamples rows.

    A resample multiplies each row's weight by the number of times that the row was drawn. The rows
    themselves stay in place, so a measure has to sort them only once.
    """

    resamples: int
    level: float
    seed: int

    def __post_init__(self) -> None:
        is_whole = isinstance(self.resamples, Integral)
        if not is_whole or (self.resamples != 0 and self.resamples < _FEWEST_RESAMPLES):
            raise InputError(
                f"resamples must be {_FEWEST_RESAMPLES} or more, or 0 for none, "
                f"not {self.resamples!r}."
            )
        if not (isinstance(self.level, Real) and 0 < self.level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {self.level!r}.")

    def columns(
        self, name: str, measure: Callable[[Floats], Floats], weights: Floats
    ) -> list[pl.Series]:
        """The measure's values as `name`, and the `low` and `high` ends of their intervals.

        A value that is not finite is null. So is the interval of a value that over half of the
        resamples leave undefined, as when they miss a small group.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            values = measure(weights)
            replicates = self._replicates(measure, weights)

        low = np.full(len(values), np.nan)
        high = np.full(len(values), np.nan)
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        for position, replicated in enumerate(replicates.T):
            defined = replicated[np.isfinite(replicated)]
            if defined.size >= self.resamples / 2:
                # On average a share k / (B + 1) lies below the kth of B replicates. numpy's default
                # quantile ignores that, and at B = 100 would make a 95% interval one of 93%.
                low[position], high[position] = np.quantile(defined, tails, method="weibull")
        return [_column(name, values), _column("low", low), _column("high", high)]

    def _replicates(self, measure: Callable[[Floats], Floats], weights: Floats) -> Floats:
        """The measure's values, with a row for each resample."""
        random = np.random.default_rng(self.seed)
        size = len(weights)
        replicates = []
        for _ in range(self.resamples):
            times_drawn = np.bincount(random.integers(size, size=size), minlength=size)
            replicates.append(measure(weights * times_drawn))
        return np.array(replicates)


def _column(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, np.where(np.isfinite(values), values, np.nan), nan_to_null=True)
