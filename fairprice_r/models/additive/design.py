"""A formula's parametric terms as R's `model.matrix` codes them, and the checks on a design."""

from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from fairprice_r.data.distinct import Distinct, distinct, keys_of
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.arguments import LOGICAL_LEVELS
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.formula.contrasts import Contrast
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.freezing import predvars
from fairprice_r.formula.terms import B_SPLINES, FOR_CATEGORIES, Product, Smooth
from fairprice_r.models.additive.coding import coding, column_names, product_term
from fairprice_r.models.width import full_codings
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies, Powers

INTERCEPT = "(Intercept)"


class Design:
    """The variables of a formula on the training rows, and the terms that they make.

    A factor has the contrasts that `contrasts` gives it, else those of its `C()`, else R's default.

    Attributes:
        formula: The formula, frozen, and with each factor's contrasts.
        values: Each variable of the formula, evaluated.
        terms: The intercept, if there is one, and then the parametric terms. No smooths.
        names: R's name for each column of these terms.
    """

    def __init__(
        self, formula: Formula, rows: Rows, contrasts: Mapping[str, str | ArrayLike] | None = None
    ) -> None:
        self.rows = rows
        self._distinct: dict[str, Distinct] = {}
        formula = formula.frozen(predvars(formula, rows))
        self.values = {variable: self._value(variable) for variable in formula.variables}
        self.formula = formula = formula.with_contrasts(self._contrasts(formula, contrasts or {}))
        for smooth in formula.smooths:
            self._check_smooth(smooth)

        factors = [variable for variable in self.values if self.levels(variable)]
        self.terms: list[Term] = []
        self.names: list[str] = []
        if formula.intercept:
            self.terms.append(Term(label=INTERCEPT))
            self.names.append(INTERCEPT)
        for term, are_full in zip(formula.products, full_codings(formula, factors), strict=True):
            codings = [
                coding(part, self.levels(part.variable), is_full)
                for part, is_full in zip(term.parts, are_full, strict=True)
            ]
            self.terms.append(product_term(term.label, codings))
            self.names += column_names([part.label for part in term.parts], codings)
        for term in formula.products:
            self._warn_of_empty_cells(term)

    def matrix(self) -> Floats:
        """The model matrix of the parametric terms."""
        return np.hstack([term.matrix(self.rows) for term in self.terms])

    def distinct(self, variable: str) -> Distinct:
        """A variable's distinct values, which for a category are the positions of its levels."""
        if variable not in self._distinct:
            values = self.values[variable]
            if isinstance(values, Factor):
                self._distinct[variable] = Distinct(np.arange(len(values.levels)), values.codes)
            else:
                self._distinct[variable] = distinct(values, np.int32)
        return self._distinct[variable]

    def cells(self, variables: Iterable[str]) -> Distinct:
        """The combinations of these variables that occur, the last variable changing fastest.

        Only the codes, the counts and the number of values have a meaning.
        """
        columns = [self.distinct(variable) for variable in variables]
        # Only a condition can have a level that does not occur.
        if len(columns) == 1 and len(columns[0].values) != len(LOGICAL_LEVELS):
            return columns[0]
        keys = keys_of([(one.codes, len(one.values)) for one in columns], self.rows.size)
        return distinct(keys, np.int32)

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
        # As in R, a condition keeps both its levels, even if it never holds.
        if not isinstance(values, Factor) or values.levels == LOGICAL_LEVELS:
            return values
        values = values.observed()
        if len(values.levels) < 2:
            raise InputError(
                f'A category needs two levels or more, but {variable} is "{values.levels[0]}" on '
                "every row that the model is fitted on. Take it out of the formula."
            )
        return values

    def is_ordered(self, variable: str) -> bool:
        values = self.values[variable]
        return isinstance(values, Factor) and values.ordered

    def _has_lost_levels(self, variable: str) -> bool:
        values = evaluate(variable, self.rows)
        return isinstance(values, Factor) and values.levels != self.levels(variable)

    def _contrasts(
        self, formula: Formula, given: Mapping[str, str | ArrayLike]
    ) -> dict[str, Contrast]:
        """By the parts' labels: the contrasts that are given, and those of ordered factors."""
        chosen = {}
        for part in formula.parts:
            is_ordered = self.is_ordered(part.variable)
            if part.contrast is not None and self._has_lost_levels(part.variable):
                warn(
                    f"No training row has some levels of {part.label}, so it gets the default "
                    "contrasts, as in R. To keep its own, merge those levels with others."
                )
                chosen[part.label] = Contrast().for_factor(is_ordered)
            elif is_ordered:
                chosen[part.label] = (part.contrast or Contrast()).for_factor(is_ordered)
        labels = {part.label for part in formula.parts}
        for name, value in given.items():
            label = name if name in labels else deparse(Name(name))
            # A model that has lost a term, as the unaware one has, needs no contrasts for it.
            if label in labels:
                chosen[label] = Contrast.given(value, label)
        return chosen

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

    def _check_smooth(self, smooth: Smooth) -> None:
        for variables, basis, k in smooth.margins():
            if basis in FOR_CATEGORIES:
                continue
            factors = [variable for variable in variables if self.levels(variable)]
            if factors:
                raise InputError(
                    f"In {smooth.text}, {factors[0]} is a category, but a spline needs a number. "
                    'Use it in by=, or with bs="re".'
                )
            count = len(self.cells(variables).values)
            if k > count and basis not in B_SPLINES:
                remedy = f"Set k={count} or less" if count > 2 else "Use a plain term"
                raise InputError(
                    f"In {smooth.text}, k is {k}, but it may not exceed the number of distinct "
                    f"values of {' and '.join(variables)}, which is {count}. {remedy}."
                )

    def _warn_of_empty_cells(self, term: Product) -> None:
        factors = [variable for variable in dict.fromkeys(term.variables) if self.levels(variable)]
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
