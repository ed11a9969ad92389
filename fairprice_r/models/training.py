"""What a learner is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from fairprice_r.data.problems import find, numbered, refuse
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, warn
from fairprice_r.expression.doubts import refuse_doubts, warn_of_logical_choice
from fairprice_r.expression.evaluation import absent_levels, evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring import links
from fairprice_r.scoring.model import AnyScorer
from fairprice_r.scoring.summary import Summary

Role: TypeAlias = Literal["frequency", "severity"]

# Rows are tariff cells from this many years each on average (for severity, claims).
_CELL_WEIGHT = 5
# A table of more rows than this can be counted and held out by row, whatever they are.
_MOST_CELLS = 10_000


@dataclass(frozen=True)
class Written:
    """A left side and prior weights as R has them, with nothing divided by the exposure."""

    values: Floats
    """A condition or a category is 0 or 1. Of `cbind()`, this is the first column."""
    second: Floats | None = None
    """The second column of `cbind()`."""
    is_category: bool = False
    weights: Floats | None = None
    holds_time: bool = False
    """Whether `cbind()` is rpart's time and events, and not successes and failures."""

    @property
    def mean(self) -> Floats:
        """What a model predicts: the left side, or from `cbind()` a share or a rate."""
        if self.second is None:
            return self.values
        if self.holds_time:
            return self.second / self.values
        trials = self.values + self.second
        return np.divide(self.values, trials, out=np.zeros(len(trials)), where=trials != 0)

    @property
    def weight(self) -> Floats:
        """The weight of `mean`: the prior weight, times the trials or the time in `cbind()`."""
        prior = np.ones(len(self.values)) if self.weights is None else self.weights
        if self.second is None:
            return prior
        return prior * (self.values if self.holds_time else self.values + self.second)

    def take(self, index: np.ndarray) -> "Written":
        return replace(
            self,
            values=self.values[index],
            second=None if self.second is None else self.second[index],
            weights=None if self.weights is None else self.weights[index],
        )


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
    written: Written | None = None
    """Set if the left side is fitted as it is written. The rate and the weight are then its own."""
    as_in_r: bool = False
    """Whether to keep R's starts and stopping rules, and a fit that R would only warn of."""

    def as_written(self, written: Written) -> "Training":
        """The same rows, with this left side in place of the total and the weight."""
        weight = written.weight
        return replace(self, total=written.mean * weight, weight=weight, written=written)

    @property
    def rate(self) -> Floats:
        return self.total / self.weight if self.written is None else self.written.mean

    @property
    def known_factor(self) -> Floats:
        """The relativity, or 1 on every row if there is none."""
        return np.ones(self.rows.size) if self.relativity is None else self.relativity

    def expected_rate(self, predictions: Floats) -> Floats:
        """What a scorer's predictions on these rows make of `rate`."""
        expected = predictions * self.known_factor
        # The scorer of cbind(time, events) gives events.
        if self.written is not None and self.written.holds_time:
            return expected / self.written.values
        return expected

    @property
    def are_cells(self) -> bool:
        """Whether the rows are sums over many policies.

        Most of the exposure must lie in rows with claims, so that policies whose exposure is in
        a small unit are not taken for cells.
        """
        if self.rows.size > _MOST_CELLS or self.weight.mean() < _CELL_WEIGHT:
            return False
        if self.written is not None:
            return False  # Only a plain rate can be divided into parts: see `net_of_offsets`.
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
            written=None if self.written is None else self.written.take(index),
        )

    def net_of_offsets(self, formula: Formula, power: float) -> "Training":
        """The rows as a plain rate and weight, on which a log-link model needs no offset.

        An offset's factor r leaves the mean, because the Tweedie deviance of power p has
        d(y, r mu) = r^(2 - p) d(y / r, mu). Rows with no weight are left out.
        """
        if self.written is None and not formula.offsets:
            return self
        factor = np.exp(links.total_offset(formula.offsets, self.rows))
        total = self.total * factor ** (1 - power)
        weight = self.weight * factor ** (2 - power)
        return replace(self, total=total, weight=weight, written=None).take(weight > 0)

    def refuse(self, column: str, fault: str, bad: np.ndarray, remedy: str) -> None:
        """Refuse the `bad` rows, if there are any, by their numbers in the user's table."""
        with numbered(self.positions):
            refuse(find(column, fault, bad), remedy)

    def check(self, formula: Formula, takes_missing: bool = False) -> None:
        """Refuse rows on which a term or an offset is undefined, which R would drop in silence.

        A learner that `takes_missing` values under `as_in_r` may have them in its terms.
        """
        for variable in (*formula.variables, *formula.offsets):
            refuse_doubts(variable, self.rows, self.as_in_r)
            complaint = next(iter(absent_levels(variable, self.rows)), None)
            if complaint is not None and self.as_in_r:
                warn(f"In {variable}, {complaint}")
            elif complaint is not None:
                raise InputError(f"In {variable}, {complaint}")
            values = evaluate(variable, self.rows)
            bad = values.codes < 0 if isinstance(values, Factor) else ~np.isfinite(values)
            if takes_missing and self.as_in_r and variable not in formula.offsets:
                bad = np.zeros_like(bad) if isinstance(values, Factor) else np.isinf(values)
            remedy = "Change the term, as in log(x + 1), or leave these rows out."
            self.refuse(variable, "is not a finite number", bad, remedy)
        for term in formula.terms:
            if len(term.variables) > 1 and not self.as_in_r:
                for variable in term.variables:
                    warn_of_logical_choice(variable, self.rows)


@dataclass(frozen=True)
class Fit:
    """A fitted model: the scorer that a tariff keeps, and what the fit says of itself."""

    scorer: AnyScorer
    summary: Summary
    versions: dict[str, str] = field(default_factory=dict)
    """Of the libraries that did the fitting."""
