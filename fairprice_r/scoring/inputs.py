"""The plain list of features that trees, tables and networks read."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from fairprice_r.data.features import unseen_level
from fairprice_r.data.problems import Problem, find
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import Variable, columns_of
from fairprice_r.record import Floats, Integers, Record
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


def level_counts(inputs: Sequence[Input]) -> Integers:
    """Each input's number of levels; 0 for a number."""
    return np.array([one.level_count for one in inputs], dtype=np.intp)


def matrix(inputs: Sequence[Input], rows: Rows) -> Floats:
    """A column for each input, each contiguous in memory."""
    return np.array([one.read(rows) for one in inputs]).reshape(len(inputs), rows.size).T


class InputScorer(Scorer):
    """A scorer of a list of inputs. A row with an unknown level or no number gets no rate."""

    inputs: tuple[Input, ...]

    @abstractmethod
    def score(self, values: Floats) -> Floats:
        """The rates of the rows of a `matrix` that has no NaN."""

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column for one in self.inputs for column in columns_of(one.variable))

    def rate(self, rows: Rows) -> Floats:
        values = matrix(self.inputs, rows)
        is_complete = ~np.isnan(values).any(axis=1)
        if is_complete.all():
            return self.score(values)
        rates = np.full(rows.size, np.nan)
        rates[is_complete] = self.score(values[is_complete])
        return rates

    def problems(self, rows: Rows) -> list[Problem]:
        problems = []
        for one in self.inputs:
            is_unusable = np.isnan(one.read(rows))
            if one.levels is None:
                problems += find(one.variable, "is not a finite number", is_unusable)
            elif is_unusable.any():
                shown = to_series("", evaluate(one.variable, rows))
                problems.append(unseen_level(one.variable, is_unusable, shown, one.levels))
        return problems
