"""A formula's parametric terms as R's `model.matrix` codes them, and the checks on a design."""

from itertools import product

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Part, Product, Smooth
from fairprice_r.models.width import full_codings
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies, Orthogonal, Powers

INTERCEPT = "(Intercept)"


class Design:
    """The variables of a formula on the training rows, and the terms that they make.

    Every factor is unordered, with treatment contrasts against its first level.
    """

    def __init__(self, formula: Formula, rows: Rows) -> None:
        self.formula = formula
        self.rows = rows
        self.values = {variable: self._value(variable) for variable in formula.variables}
        for smooth in formula.smooths:
            self._check_smooth(smooth)
        self.terms = [Term(label=INTERCEPT)] if formula.intercept else []
        codings = full_codings(formula, [v for v in self.values if self.levels(v)])
        self.terms += [
            Term(label=term.label, bases=tuple(map(self._basis, term.parts, coding)))
            for term, coding in zip(formula.products, codings, strict=True)
        ]
        self.names = [INTERCEPT] * formula.intercept
        for term, built in zip(formula.products, self.terms[formula.intercept :], strict=True):
            self._check_cells(term)
            columns = map(_column_names, term.parts, built.bases)
            self.names += [":".join(names[::-1]) for names in product(*list(columns)[::-1])]

    def matrix(self) -> Floats:
        return np.hstack([term.matrix(self.rows) for term in self.terms])

    def too_wide(self, coefficients: int) -> InputError:
        """The refusal of a GAM that has more coefficients than rows."""
        remedy = "Use --model glm, which fits the same model and names the coefficients it drops."
        if self.formula.smooths:
            remedy = "Drop terms, or lower k."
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
        values = self.values[variable]
        return values.levels if isinstance(values, Factor) else None

    def plain_basis(self, variable: str, full: bool = True) -> Basis:
        if levels := self.levels(variable):
            return Dummies(
                variable=variable, levels=levels, kept=tuple(range(not full, len(levels)))
            )
        return Powers(variable=variable)

    def _basis(self, part: Part, full: bool) -> Basis:
        if part.degree is None:
            return self.plain_basis(part.variable, full)
        x = numbers(part.variable, self.rows)
        if part.degree >= (distinct := len(np.unique(x))):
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
            if factors := [variable for variable in variables if self.levels(variable)]:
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

    def _check_cells(self, term: Product) -> None:
        factors = [variable for variable in term.variables if self.levels(variable)]
        if len(factors) < 2:
            return
        seen = set(self.rows.replace(self.values).to_frame(factors).unique().rows())
        cells = product(*(self.levels(factor) or () for factor in factors))
        if empty := [":".join(cell) for cell in cells if cell not in seen]:
            warn(
                f"No training row has these combinations of {term.label}: {listing(empty, 5)}. "
                "Their prices rest on no data. Merge levels or drop the interaction."
            )


def _column_names(part: Part, basis: Basis) -> list[str]:
    if isinstance(basis, Dummies):
        return [part.label + basis.levels[i] for i in basis.kept]
    return [part.label + (str(i + 1) if basis.size > 1 else "") for i in range(basis.size)]
