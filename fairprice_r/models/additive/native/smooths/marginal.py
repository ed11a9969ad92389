"""A basis with its penalty, evaluated once at the distinct values of its variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fairprice_r.data.distinct import Distinct
from fairprice_r.data.rows import Rows
from fairprice_r.expression.evaluation import numbers
from fairprice_r.formula.terms import Smooth
from fairprice_r.models.additive.design import Design
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.bases import Basis, Spline, ThinPlate


@dataclass(frozen=True)
class Request:
    """One margin of a smooth, as the formula and the settings ask for it."""

    smooth: Smooth
    variables: tuple[str, ...]
    basis: str
    k: int
    m: tuple[int, ...]
    """Empty for the default."""
    knots: Mapping[str, Floats]
    """The user's, for those of the variables that have some."""


@dataclass(frozen=True)
class Marginal:
    """The functions that are the product of `bases` times `transform`, and their penalty."""

    bases: tuple[Basis, ...]
    transform: Floats
    root: Floats
    """R, with independent rows, such that the penalty on the coefficients beta is |R beta|²."""
    cells: Distinct
    columns: Floats
    """The functions' values in each of the `cells`."""

    @classmethod
    def of_spline(cls, spline: Spline, root: Floats, values: Distinct) -> Self:
        columns = at_points(spline, values.values[:, None])
        return cls((spline,), np.eye(spline.size), root, values, columns)

    def transformed(self, transform: Floats) -> Self:
        """The same with the coefficients b, where beta = `transform` b."""
        _, sizes, directions = np.linalg.svd(self.root @ transform, full_matrices=False)
        return replace(
            self,
            transform=self.transform @ transform,
            root=sizes[:, None] * directions,
            columns=self.columns @ transform,
        )

    def at(self, points: Floats) -> Floats:
        """The functions' values at any points, which have a column for each variable."""
        (basis,) = self.bases
        assert isinstance(basis, Spline | ThinPlate)
        return at_points(basis, points) @ self.transform


def at_points(basis: Spline | ThinPlate, points: Floats) -> Floats:
    """A basis at given values of its variables, which may be expressions such as log(Power)."""
    names = tuple(f"x{axis}" for axis in range(points.shape[1]))
    rows = Rows(dict(zip(names, points.T, strict=True)), len(points))
    if isinstance(basis, Spline):
        return basis.replace(variable=names[0]).matrix(rows)
    return basis.replace(variables=names).matrix(rows)


def representatives(cells: Distinct) -> Integers:
    """One row of each cell."""
    rows = np.zeros(len(cells.values), dtype=np.intp)
    rows[cells.codes] = np.arange(len(cells.codes))
    return rows


def points_of(design: Design, variables: Sequence[str], cells: Distinct) -> Floats:
    """The values of these numeric variables in each cell, a column for each."""
    if len(variables) == 1:
        return cells.values[:, None]
    rows = representatives(cells)
    return np.column_stack([numbers(variable, design.rows)[rows] for variable in variables])


def null_space_of(constraints: Floats) -> Floats:
    """Z, with orthonormal columns, such that every beta = Z b meets C beta = 0.

    Z is the last columns of Q in the Householder QR decomposition of C' (Wood 2017, section 1.8.1).
    """
    orthogonal, _ = np.linalg.qr(constraints.T, mode="complete")
    return orthogonal[:, len(constraints) :]
