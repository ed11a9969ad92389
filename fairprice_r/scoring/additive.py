"""The scorer whose log rate is a sum of terms: GAMs, GLMs and imposed relativities."""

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
from fairprice_r.expression.variables import columns_of
from fairprice_r.record import FloatArray, Floats, Record
from fairprice_r.scoring.bases import Basis, Cells, Dummies
from fairprice_r.scoring.scorer import Scorer, Variants

# R's log link never returns less.
LEAST_RATE = np.finfo(float).eps
# No fit comes near this, but a few lines in a file could ask for a table of any size.
_MOST_CELLS = 20_000_000


def _row_product(bases: Iterable[Basis], rows: Rows) -> Floats:
    """Every product of one column from each basis, the first basis changing fastest."""
    product = np.ones((rows.size, 1))
    for basis in bases:
        pairs = basis.matrix(rows)[:, :, None] * product[:, None, :]
        product = pairs.reshape(rows.size, basis.size * product.shape[1])
    return product


class Term(Record):
    """The row-wise product of its bases, times `transform`. With no basis it is the intercept."""

    label: str
    bases: tuple[Basis, ...] = ()
    transform: FloatArray | None = None
    """From the model's coefficients to those of the product: a smooth's constraints."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        sides = (len(b.levels) + 1 if isinstance(b, Dummies) else b.size for b in self.bases)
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
        return frozenset(c for b in self.bases for v in b.variables for c in columns_of(v))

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
        table = self._by_cell(coefficients, factors)

        def cells(rows: Rows) -> Cells:
            cell: Cells = 0
            for i, factor in enumerate(factors):
                codes = factor.codes(rows) + 1
                cell = cell * (len(factor.levels) + 1) + codes if i else codes
            return cell

        if not continuous:
            return lambda rows: table.take(cells(rows))
        first, *others = continuous
        table = table.reshape(len(table), first.size, -1, order="F")
        curves = [first.curve(table[:, :, j]) for j in range(table.shape[2])]
        if not others:
            return lambda rows: curves[0](rows, cells(rows))

        def surface(rows: Rows) -> Floats:
            cell, weights = cells(rows), _row_product(others, rows)
            return sum(
                (w * c(rows, cell) for w, c in zip(weights.T, curves, strict=True)), np.zeros(1)
            )

        return surface

    def _by_cell(self, coefficients: Floats, factors: list[Dummies]) -> Floats:
        """One line of coefficients per combination of levels. An unknown level's lines are NaN."""
        tensor = coefficients.reshape([basis.size for basis in self.bases], order="F")
        axes = [i for i, basis in enumerate(self.bases) if isinstance(basis, Dummies)]
        tensor = np.moveaxis(tensor, axes, range(len(axes)))
        rest = tensor.shape[len(axes) :]
        table = np.full([len(factor.levels) + 1 for factor in factors] + list(rest), np.nan)
        table[(slice(1, None),) * len(factors)] = 0
        table[np.ix_(*(np.array(factor.kept, dtype=int) + 1 for factor in factors))] = tensor
        return table.reshape(-1, *rest)

    def problems(self, rows: Rows) -> list[Problem]:
        problems = []
        for basis in self.bases:
            if not isinstance(basis, Dummies):
                for variable in basis.variables:
                    undefined = ~np.isfinite(numbers(variable, rows))
                    problems += find(variable, "is not a finite number", undefined)
            elif (unknown := basis.codes(rows) < 0).any():
                values = to_series("", evaluate(basis.variable, rows))
                problems.append(unseen_level(basis.variable, unknown, values, basis.levels))
        return problems


class Additive(Scorer):
    kind: Literal["additive"] = "additive"
    terms: tuple[Term, ...]
    coefficients: FloatArray
    covariance: FloatArray | None = None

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
        return frozenset().union(*(term.columns for term in self.terms))

    @property
    def spans(self) -> list[slice]:
        """Where each term's coefficients are."""
        ends = accumulate((term.size for term in self.terms), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    @cached_property
    def effects(self) -> list[Callable[[Rows], Floats]]:
        pairs = zip(self.terms, self.spans, strict=True)
        return [term.effect(self.coefficients[span]) for term, span in pairs]

    def matrix(self, rows: Rows) -> Floats:
        return np.hstack([term.matrix(rows) for term in self.terms])

    def rate(self, rows: Rows) -> Floats:
        return self.rates(rows, [{}])[0]

    def rates(self, rows: Rows, variants: Variants) -> Floats:
        replaced = {column for variant in variants for column in variant}
        versions = [rows.replace(variant) for variant in variants]
        shared, own = np.zeros(rows.size), np.zeros((len(variants), rows.size))
        with np.errstate(all="ignore"):
            for term, effect in zip(self.terms, self.effects, strict=True):
                if term.columns.isdisjoint(replaced):
                    shared += effect(rows)
                else:
                    for line, version in zip(own, versions, strict=True):
                        line += effect(version)
            own += shared
            own[np.isinf(own)] = np.nan
            return np.maximum(np.exp(own, out=own), LEAST_RATE, out=own)

    def problems(self, rows: Rows) -> list[Problem]:
        return [problem for term in self.terms for problem in term.problems(rows)]

    def log_variance(self, rows: Rows) -> Floats | None:
        if self.covariance is None:
            return None
        design = self.matrix(rows)
        return np.maximum(np.einsum("ij,ij->i", design @ self.covariance, design), 0)
