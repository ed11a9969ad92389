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
from fairprice_r.record import Floats, Record
from fairprice_r.scoring.scorer import Scorer


class Input(Record):
    variable: Variable
    levels: tuple[str, ...] | None = None
    """None for a number."""

    def read(self, rows: Rows) -> Floats:
        """The number, or the level's position in `levels`; NaN where there is neither."""
        if self.levels is None:
            values = numbers(self.variable, rows)
            return (
                values if np.isfinite(values).all() else np.where(np.isinf(values), np.nan, values)
            )
        factor = evaluate(self.variable, rows)
        if not isinstance(factor, Factor):
            raise TypeError(f"{self.variable} is not a category")
        return np.append(np.arange(len(self.levels)), np.nan).take(factor.codes_in(self.levels))


def matrix(inputs: Sequence[Input], rows: Rows) -> Floats:
    """A column for each input, each contiguous in memory."""
    return np.array([one.read(rows) for one in inputs]).reshape(len(inputs), rows.size).T


class InputScorer(Scorer):
    """A scorer of a list of inputs. A row with an unknown level or no number gets no rate."""

    inputs: tuple[Input, ...]

    @abstractmethod
    def score(self, values: Floats) -> Floats:
        """The rates of rows that are all there, from `matrix`."""

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column for one in self.inputs for column in columns_of(one.variable))

    def rate(self, rows: Rows) -> Floats:
        values = matrix(self.inputs, rows)
        whole = ~np.isnan(values).any(axis=1)
        if whole.all():
            return self.score(values)
        rates = np.full(rows.size, np.nan)
        rates[whole] = self.score(values[whole])
        return rates

    def problems(self, rows: Rows) -> list[Problem]:
        found = []
        for one in self.inputs:
            bad = np.isnan(one.read(rows))
            if one.levels is None:
                found += find(one.variable, "is not a finite number", bad)
            elif bad.any():
                shown = to_series("", evaluate(one.variable, rows))
                found.append(unseen_level(one.variable, bad, shown, one.levels))
        return found
