"""A formula's parametric terms as R's `model.matrix` codes them, and the checks on a design."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Part, Product, Smooth
from fairprice_r.models.width import full_codings
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies, Orthogonal, Powers

INTERCEPT = "(Intercept)"


class Design:
    """The variables of a formula on the training rows, and the terms that they make.

    Every factor is unordered, with treatment contrasts against its first level.

    Attributes:
        values: Each variable of the formula, evaluated.
        terms: The intercept, if there is one, and then the parametric terms. No smooths.
        names: R's name for each column of these terms.
    """

    def __init__(self, formula: Formula, rows: Rows) -> None:
        self.formula = formula
        self.rows = rows
        self.values = {variable: self._value(variable) for variable in formula.variables}
        for smooth in formula.smooths:
            self._check_smooth(smooth)

        factors = [variable for variable in self.values if self.levels(variable)]
        codings = full_codings(formula, factors)
        self.terms: list[Term] = []
        self.names: list[str] = []
        if formula.intercept:
            self.terms.append(Term(label=INTERCEPT))
            self.names.append(INTERCEPT)
        for term, coding in zip(formula.products, codings, strict=True):
            bases = tuple(map(self._basis, term.parts, coding))
            self.terms.append(Term(label=term.label, bases=bases))
            self.names += _coefficient_names(term, bases)
        for term in formula.products:
            self._warn_of_empty_cells(term)

    def matrix(self) -> Floats:
        """The model matrix of the parametric terms."""
        return np.hstack([term.matrix(self.rows) for term in self.terms])

    def columns_of_terms(self) -> list[tuple[str, Integers]]:
        """The label and the columns of each parametric term but the intercept."""
        labelled: list[tuple[str, Integers]] = []
        start = 0
        for term in self.terms:
            labelled.append((term.label, np.arange(start, start + term.size)))
            start += term.size
        return labelled[1:] if self.formula.intercept else labelled

    def too_wide(self, coefficients: int) -> InputError:
        """The refusal of a GAM that has more coefficients than rows."""
        if self.formula.smooths:
            remedy = "Drop terms, or lower k."
        else:
            remedy = (
                'Use `model="glm"`, which fits the same model and names the coefficients it drops.'
            )
        return InputError(
            f"The model has {coefficients:,} coefficients, but only {self.rows.size:,} rows to "
            f"fit them on. {remedy}"
        )

    def _value(self, variable: str) -> Values:
        values = evaluate(variable, self.rows)
        if not isinstance(values, Factor):
            return values
        values = values.observed()
        if len(values.levels) < 2:
            raise InputError(
                f'A category needs two levels or more, but {variable} is "{values.levels[0]}" on '
                "every row that the model is fitted on. Take it out of the formula."
            )
        return values

    def levels(self, variable: str) -> tuple[str, ...] | None:
        """A category's levels, or None for a number."""
        values = self.values[variable]
        return values.levels if isinstance(values, Factor) else None

    def plain_basis(self, variable: str, full: bool = True) -> Basis:
        """A number as it is, or a category's dummies. If `full`, the first level has one too."""
        levels = self.levels(variable)
        if not levels:
            return Powers(variable=variable)
        first_kept = 0 if full else 1
        return Dummies(variable=variable, levels=levels, kept=tuple(range(first_kept, len(levels))))

    def _basis(self, part: Part, full: bool) -> Basis:
        if part.degree is None:
            return self.plain_basis(part.variable, full)
        x = numbers(part.variable, self.rows)
        distinct = len(np.unique(x))
        if part.degree >= distinct:
            raise InputError(
                f"In {part.label}, the degree must be below the number of distinct values of "
                f"{part.variable}, which is {distinct}. Lower it."
            )
        if part.raw:
            return Powers(variable=part.variable, degree=part.degree)
        return Orthogonal.learn(part.variable, x, part.degree)

    def _check_smooth(self, smooth: Smooth) -> None:
        for variables, basis, k in smooth.margins():
            if basis == "re":
                continue
            factors = [variable for variable in variables if self.levels(variable)]
            if factors:
                raise InputError(
                    f"In {smooth.text}, {factors[0]} is a category, but a spline needs a number. "
                    'Use it in by=, or with bs="re".'
                )
            distinct = self.rows.replace(self.values).to_frame(variables).n_unique()
            if k > distinct and basis != "ps":
                remedy = f"Set k={distinct} or less" if distinct > 2 else "Use a plain term"
                raise InputError(
                    f"In {smooth.text}, k is {k}, but it may not exceed the number of distinct "
                    f"values of {' and '.join(variables)}, which is {distinct}. {remedy}."
                )

    def _warn_of_empty_cells(self, term: Product) -> None:
        factors = [variable for variable in term.variables if self.levels(variable)]
        if len(factors) < 2:
            return
        seen = set(self.rows.replace(self.values).to_frame(factors).unique().rows())
        cells = product(*(self.levels(factor) or () for factor in factors))
        empty = [":".join(cell) for cell in cells if cell not in seen]
        if empty:
            warn(
                f"No training row has these combinations of {term.label}: {listing(empty, 5)}. "
                "Their prices rest on no data. Merge levels or drop the interaction."
            )


def _coefficient_names(term: Product, bases: Sequence[Basis]) -> list[str]:
    """R's names for a term's columns, among which the first part changes fastest."""
    names_by_part = list(map(_column_names, term.parts, bases))
    # itertools.product changes its last argument fastest.
    return [":".join(reversed(names)) for names in product(*reversed(names_by_part))]


def _column_names(part: Part, basis: Basis) -> list[str]:
    if isinstance(basis, Dummies):
        return [part.label + basis.levels[i] for i in basis.kept]
    if basis.size == 1:
        return [part.label]
    return [f"{part.label}{degree}" for degree in range(1, basis.size + 1)]
