"""What a learner is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from fairprice_r.data.problems import find, numbered, refuse
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.evaluation import absent_levels, evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.model import AnyScorer
from fairprice_r.scoring.summary import Summary

Role: TypeAlias = Literal["frequency", "severity"]

# Rows are tariff cells from this many years each on average (for severity, claims).
_CELL_WEIGHT = 5
# A table of more rows than this can be counted and held out by row, whatever they are.
_MOST_CELLS = 10_000


@dataclass(frozen=True)
class Training:
    """Rows on which to learn the rate `total / weight`.

    For frequency these are claims over years; for severity, amounts over claims.
    """

    rows: Rows
    total: Floats
    weight: Floats
    positions: Integers
    """Each row's place in the user's table, for messages."""
    relativity: Floats | None = None
    """A known factor of each row's rate. The scorer gives the rate without it."""
    role: Role = "frequency"
    term_rows: Rows | None = None
    """The rows that knots and means are learnt from, where R's `subset` makes them more."""
    ranks: Mapping[str, str] = field(default_factory=dict)
    """The variables that read a category's ranks, with R's levels written out."""

    @property
    def rate(self) -> Floats:
        return self.total / self.weight

    @property
    def known_factor(self) -> Floats:
        """The relativity, or 1 on every row if there is none."""
        return np.ones(self.rows.size) if self.relativity is None else self.relativity

    @property
    def are_cells(self) -> bool:
        """Whether the rows are sums over many policies.

        Most of the exposure must lie in rows with claims, so that policies whose exposure is in
        a small unit are not taken for cells.
        """
        if self.rows.size > _MOST_CELLS or self.weight.mean() < _CELL_WEIGHT:
            return False
        weight_with_claims = self.weight[self.total > 0].sum()
        return bool(weight_with_claims > self.weight.sum() / 2)

    def take(self, index: np.ndarray) -> "Training":
        return replace(
            self,
            rows=self.rows.take(index),
            total=self.total[index],
            weight=self.weight[index],
            positions=self.positions[index],
            relativity=None if self.relativity is None else self.relativity[index],
        )

    def refuse(self, column: str, fault: str, bad: np.ndarray, remedy: str) -> None:
        """Refuse the `bad` rows, if there are any, by their numbers in the user's table."""
        with numbered(self.positions):
            refuse(find(column, fault, bad), remedy)

    def check(self, formula: Formula) -> None:
        """Refuse rows on which a term is undefined, which R would drop in silence."""
        for variable in formula.variables:
            complaint = next(iter(absent_levels(variable, self.rows)), None)
            if complaint is not None:
                raise InputError(f"In {variable}, {complaint}")
            values = evaluate(variable, self.rows)
            bad = values.codes < 0 if isinstance(values, Factor) else ~np.isfinite(values)
            remedy = "Change the term, as in log(x + 1), or leave these rows out."
            self.refuse(variable, "is not a finite number", bad, remedy)


@dataclass(frozen=True)
class Fit:
    """A fitted model: the scorer that a tariff keeps, and what the fit says of itself."""

    scorer: AnyScorer
    summary: Summary
    versions: dict[str, str] = field(default_factory=dict)
    """Of the libraries that did the fitting."""
