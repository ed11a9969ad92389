"""The plain list of features that trees, tables and networks read."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from fairprice_r.data.features import unseen_level
from fairprice_r.data.problems import Problem, find
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.variables import Variable, columns_of
from fairprice_r.record import Floats, Integers, Record
from fairprice_r.scoring import links
from fairprice_r.scoring.scorer import Scorer


class Input(Record):
    """One feature: a number, or a category with the levels that it had in training."""

    variable: Variable
    levels: tuple[str, ...] | None = None
    """None for a number."""

    @property
    def level_count(self) -> int:
        """0 for a number."""
        return len(self.levels or ())

    def read(self, rows: Rows) -> Floats:
        """The number, or the level's position in `levels`; NaN where there is neither."""
        if self.levels is None:
            values = numbers(self.variable, rows)
            if np.isfinite(values).all():
                return values
            return np.where(np.isinf(values), np.nan, values)
        factor = evaluate(self.variable, rows)
        if not isinstance(factor, Factor):
            raise TypeError(f"{self.variable} is not a category")
        # An unknown level has the code -1, which takes the NaN at the end.
        positions = np.append(np.arange(len(self.levels)), np.nan)
        return positions.take(factor.codes_in(self.levels))

    def is_missing(self, rows: Rows) -> np.ndarray:
        """Where R would have NA: neither an unknown level nor a result such as log(-1)."""
        if self.levels is not None:
            return _lacks_value(evaluate(self.variable, rows))
        gaps = [_lacks_value(rows[column]) for column in columns_of(self.variable)]
        return np.isnan(numbers(self.variable, rows)) & np.any(gaps, axis=0)


def _lacks_value(values: Values) -> np.ndarray:
    return values.codes < 0 if isinstance(values, Factor) else np.isnan(values)


def level_counts(inputs: Sequence[Input]) -> Integers:
    """Each input's number of levels; 0 for a number."""
    return np.array([one.level_count for one in inputs], dtype=np.intp)


def matrix(inputs: Sequence[Input], rows: Rows) -> Floats:
    """A column for each input, each contiguous in memory."""
    return np.array([one.read(rows) for one in inputs]).reshape(len(inputs), rows.size).T


class InputScorer(Scorer):
    """A scorer of a list of inputs. A row with an unknown level or no number gets no rate."""

    inputs: tuple[Input, ...]
    offsets: tuple[Variable, ...] = ()
    """Their sum is added to the log of the rate, or for trees to the linear predictor."""

    @abstractmethod
    def score(self, values: Floats) -> Floats:
        """The rates of the rows of a `matrix`, which has no NaN unless it `takes_missing`."""

    @property
    def takes_missing(self) -> bool:
        """Whether a row with a missing value gets a rate."""
        return False

    @property
    def columns(self) -> frozenset[str]:
        variables = [*(one.variable for one in self.inputs), *self.offsets]
        return frozenset(column for variable in variables for column in columns_of(variable))

    def rate(self, rows: Rows) -> Floats:
        rates = self._on_usable_rows(self.score, rows)
        if self.offsets:
            return rates * links.mean("log", links.total_offset(self.offsets, rows))
        return rates

    def _on_usable_rows(self, function: Callable[[Floats], Floats], rows: Rows) -> Floats:
        """A function of the `matrix`; NaN on the rows that this scorer cannot read."""
        values = matrix(self.inputs, rows)
        is_usable = np.ones(rows.size, dtype=bool)
        for one, column in zip(self.inputs, values.T, strict=True):
            is_usable &= ~self._is_unusable(one, column, rows)
        if is_usable.all():
            return function(values)
        results = np.full(rows.size, np.nan)
        results[is_usable] = function(values[is_usable])
        return results

    def _is_unusable(self, one: Input, values: Floats, rows: Rows) -> np.ndarray:
        is_nan = np.isnan(values)
        if self.takes_missing and is_nan.any():
            return is_nan & ~one.is_missing(rows)
        return is_nan

    def problems(self, rows: Rows) -> list[Problem]:
        problems = []
        for one in self.inputs:
            is_unusable = self._is_unusable(one, one.read(rows), rows)
            if one.levels is None:
                problems += find(one.variable, "is not a finite number", is_unusable)
            elif is_unusable.any():
                shown = to_series("", evaluate(one.variable, rows))
                problems.append(unseen_level(one.variable, is_unusable, shown, one.levels))
        return problems + links.offset_problems(self.offsets, rows)
