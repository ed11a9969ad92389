"""The scorer whose linear predictor is a sum of terms: GAMs, GLMs and imposed relativities."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from fairprice_r.data.features import unseen_level
from fairprice_r.data.problems import Problem, find
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.variables import Variable, columns_of
from fairprice_r.record import FloatArray, Floats, Record
from fairprice_r.scoring import links
from fairprice_r.scoring.bases import Basis, Cells, Dummies
from fairprice_r.scoring.links import Link
from fairprice_r.scoring.scorer import Scorer, Variants
from fairprice_r.stats.products import row_products

# No fit comes near this, but a few lines in a file could ask for a table of any size.
_MOST_CELLS = 20_000_000


def _row_product(bases: Iterable[Basis], rows: Rows) -> Floats:
    """Every product of one column from each basis, the first basis changing fastest."""
    product = np.ones((rows.size, 1))
    for basis in bases:
        product = row_products(basis.matrix(rows), product)
    return product


def _cells(factors: list[Dummies], rows: Rows) -> Cells:
    """Each row's combination of levels, as a line of `Term.by_cell`."""
    if not factors:
        return 0
    # Adding 1 moves an unknown level from -1 to 0.
    cells = factors[0].codes(rows) + 1
    for factor in factors[1:]:
        cells = cells * (len(factor.levels) + 1) + factor.codes(rows) + 1
    return cells


class Term(Record):
    """The row-wise product of its bases, times `transform`. With no basis it is the intercept."""

    label: str
    bases: tuple[Basis, ...] = ()
    transform: FloatArray | None = None
    """From the model's coefficients to those of the product: a smooth's constraints."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        sides = [
            len(basis.levels) + 1 if isinstance(basis, Dummies) else basis.size
            for basis in self.bases
        ]
        if math.prod(sides) > _MOST_CELLS:
            raise ValueError(f"{self.label} has too many combinations of levels")
        width = math.prod(basis.size for basis in self.bases)
        if self.transform is not None and self.transform.shape[:-1] != (width,):
            raise ValueError("a term's transform does not match its bases")
        return self

    @property
    def size(self) -> int:
        if self.transform is None:
            return math.prod(basis.size for basis in self.bases)
        return self.transform.shape[1]

    @cached_property
    def columns(self) -> frozenset[str]:
        variables = [variable for basis in self.bases for variable in basis.variables]
        return frozenset(column for variable in variables for column in columns_of(variable))

    def matrix(self, rows: Rows) -> Floats:
        """The term's columns of the design matrix."""
        product = _row_product(self.bases, rows)
        return product if self.transform is None else product @ self.transform

    def effect(self, coefficients: Floats) -> Callable[[Rows], Floats]:
        """The function that gives `matrix(rows) @ coefficients` without building the matrix."""
        if self.transform is not None:
            coefficients = np.einsum("ij,j->i", self.transform, coefficients)
        factors = [basis for basis in self.bases if isinstance(basis, Dummies)]
        continuous = [basis for basis in self.bases if not isinstance(basis, Dummies)]
        table = self.by_cell(coefficients, factors)

        if not continuous and len(factors) == 1:
            by_level = np.roll(table, -1)  # The code of an unknown level, -1, takes the last.
            return lambda rows: by_level.take(factors[0].codes(rows))
        if not continuous:
            return lambda rows: table.take(_cells(factors, rows))

        # There is a curve in the first continuous basis for each column of the others' product.
        first, *others = continuous
        table = table.reshape(len(table), first.size, -1, order="F")
        curves = [first.curve(table[:, :, column]) for column in range(table.shape[2])]
        if not others:
            return lambda rows: curves[0](rows, _cells(factors, rows))

        def surface(rows: Rows) -> Floats:
            cells = _cells(factors, rows)
            total = np.zeros(rows.size)
            for weight, curve in zip(_row_product(others, rows).T, curves, strict=True):
                total += weight * curve(rows, cells)
            return total

        return surface

    def by_cell(self, coefficients: Floats, factors: list[Dummies]) -> Floats:
        """One line of coefficients per combination of levels. An unknown level's lines are NaN."""
        tensor = coefficients.reshape([basis.size for basis in self.bases], order="F")
        factor_axes = [axis for axis, basis in enumerate(self.bases) if isinstance(basis, Dummies)]
        tensor = np.moveaxis(tensor, factor_axes, range(len(factors)))
        continuous_shape = tensor.shape[len(factors) :]

        # Along each factor's axis, position 0 is an unknown level, and level i is at i + 1.
        factor_shape = [len(factor.levels) + 1 for factor in factors]
        known_levels = tuple(slice(1, None) for _ in factors)
        kept_levels = [np.array(factor.kept, dtype=int) + 1 for factor in factors]
        table = np.full([*factor_shape, *continuous_shape], np.nan)
        table[known_levels] = 0
        table[np.ix_(*kept_levels)] = tensor
        return table.reshape(-1, *continuous_shape)

    def problems(self, rows: Rows) -> list[Problem]:
        problems = []
        for basis in self.bases:
            if isinstance(basis, Dummies):
                unknown = basis.codes(rows) < 0
                if unknown.any():
                    values = to_series("", evaluate(basis.variable, rows))
                    problems.append(unseen_level(basis.variable, unknown, values, basis.levels))
            else:
                for variable in basis.variables:
                    undefined = ~np.isfinite(numbers(variable, rows))
                    problems += find(variable, "is not a finite number", undefined)
        return problems


class Additive(Scorer):
    """The mean mu, where link(mu) = X beta + offsets, and X has the terms' columns side by side."""

    kind: Literal["additive"] = "additive"
    terms: tuple[Term, ...]
    coefficients: FloatArray
    covariance: FloatArray | None = None
    link: Link = "log"
    offsets: tuple[Variable, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = sum(term.size for term in self.terms)
        if self.coefficients.shape != (size,):
            raise ValueError("the coefficients do not match the terms")
        if self.covariance is not None and self.covariance.shape != (size, size):
            raise ValueError("the covariance does not match the terms")
        return self

    @property
    def columns(self) -> frozenset[str]:
        in_terms = [term.columns for term in self.terms]
        return frozenset().union(*in_terms, *map(columns_of, self.offsets))

    @property
    def spans(self) -> list[slice]:
        """Where each term's coefficients are."""
        ends = accumulate((term.size for term in self.terms), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    @cached_property
    def effects(self) -> list[Callable[[Rows], Floats]]:
        """For each term, the function that gives its part of the linear predictor."""
        pairs = zip(self.terms, self.spans, strict=True)
        return [term.effect(self.coefficients[span]) for term, span in pairs]

    def matrix(self, rows: Rows) -> Floats:
        return np.hstack([term.matrix(rows) for term in self.terms])

    def rate(self, rows: Rows) -> Floats:
        return self.rates(rows, [{}])[0]

    def rates(self, rows: Rows, variants: Variants) -> Floats:
        return links.mean(self.link, self.predictors(rows, variants))

    def predictors(self, rows: Rows, variants: Variants) -> Floats:
        """The linear predictor, offsets included: one line for each variant."""
        replaced = {column for variant in variants for column in variant}
        versions = [rows.replace(variant) for variant in variants]
        # A term that reads no replaced column is worked out once, for all the variants.
        shared = np.zeros(rows.size)
        predictors = np.zeros((len(variants), rows.size))
        with np.errstate(all="ignore"):
            for term, effect in zip(self.terms, self.effects, strict=True):
                if term.columns.isdisjoint(replaced):
                    shared += effect(rows)
                else:
                    for line, version in zip(predictors, versions, strict=True):
                        line += effect(version)
            predictors += shared
            if self.offsets:
                for line, version in zip(predictors, versions, strict=True):
                    line += links.total_offset(self.offsets, version)
        return predictors

    def problems(self, rows: Rows) -> list[Problem]:
        problems = [problem for term in self.terms for problem in term.problems(rows)]
        return problems + links.offset_problems(self.offsets, rows)

    def gradient(self, rows: Rows, variants: Variants, weights: Floats) -> Floats:
        """The gradient in the coefficients of each row's weighted sum of rates over the variants.

        A rate's own is d mu / d eta times its row of the design matrix. `weights` has a line for
        each variant.
        """
        weights = weights * links.slope(self.link, self.predictors(rows, variants))
        replaced = {column for variant in variants for column in variant}
        gradient = np.zeros((rows.size, len(self.coefficients)))
        for term, span in zip(self.terms, self.spans, strict=True):
            if term.columns.isdisjoint(replaced):
                gradient[:, span] = weights.sum(axis=0)[:, None] * term.matrix(rows)
            else:
                for line, variant in zip(weights, variants, strict=True):
                    gradient[:, span] += line[:, None] * term.matrix(rows.replace(variant))
        return gradient
