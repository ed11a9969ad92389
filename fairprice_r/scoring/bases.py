"""The building blocks of additive terms. Each turns a variable into some columns of a design."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.data.distinct import distinct
from fairprice_r.data.rows import Rows
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import Variable
from fairprice_r.record import FloatArray, Floats, IntArray, Integers, Record

# Each row's combination of its term's levels; 0 for all rows if the term has no category.
Cells: TypeAlias = Integers | int
Curve: TypeAlias = Callable[[Rows, Cells], Floats]

# The distances from this many points to a thin plate spline's knots fit the processor's cache.
_POINTS_AT_ONCE = 16


class Dummies(Record):
    """An indicator for each level in `kept`. The other levels contribute nothing."""

    kind: Literal["dummies"] = "dummies"
    variable: Variable
    levels: tuple[str, ...]
    kept: tuple[int, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.levels)) < len(self.levels):
            raise ValueError(f"{self.variable} has a level twice")
        distinct_and_valid = set(self.kept) & set(range(len(self.levels)))
        if len(distinct_and_valid) < len(self.kept):
            raise ValueError(f"the columns of {self.variable} do not match its levels")
        return self

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)

    @property
    def size(self) -> int:
        return len(self.kept)

    def codes(self, rows: Rows) -> Integers:
        """Each row's position in `levels`; -1 for an unknown level."""
        values = evaluate(self.variable, rows)
        if not isinstance(values, Factor):
            raise TypeError(f"{self.variable} is not a category")
        return values.codes_in(self.levels)

    def matrix(self, rows: Rows) -> Floats:
        return (self.codes(rows)[:, None] == np.array(self.kept)).astype(float)


class _Continuous(Record):
    """A basis of `size` functions of numbers."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def matrix(self, rows: Rows) -> Floats: ...

    def curve(self, weights: Floats) -> Curve:
        """The function that sums the columns, weighted by the line of `weights` of a row's cell."""

        def value(rows: Rows, cells: Cells) -> Floats:
            matrix = self.matrix(rows)
            total = matrix[:, 0] * weights[cells, 0]
            for column in range(1, self.size):
                total += matrix[:, column] * weights[cells, column]
            return total

        return value


class _Univariate(_Continuous):
    variable: Variable

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)


class _Polynomials(_Univariate):
    constant: bool = False
    """Whether a column of ones comes first, as a polynomial in several variables needs."""

    def _with_constant(self, columns: Floats) -> Floats:
        return np.insert(columns, 0, 1.0, axis=1) if self.constant else columns


class Powers(_Polynomials):
    """x, x^2, ... up to `degree`."""

    kind: Literal["powers"] = "powers"
    degree: int = Field(1, ge=1, le=100)

    @property
    def size(self) -> int:
        return self.degree + self.constant

    def matrix(self, rows: Rows) -> Floats:
        powers = numbers(self.variable, rows)[:, None]
        if self.degree > 1:
            powers = np.multiply.accumulate(powers.repeat(self.degree, axis=1), axis=1)
        return self._with_constant(powers)


class Orthogonal(_Polynomials):
    """R's `poly`: polynomials orthonormal on the training rows, by their three-term recurrence.

    p[i + 1](x) = (x - centres[i]) p[i](x) - norms[i] / norms[i - 1] p[i - 1](x), from p[0] = 1.
    """

    kind: Literal["orthogonal"] = "orthogonal"
    centres: FloatArray
    norms: FloatArray
    """The squared length on the training rows of each monic polynomial, from degree 0."""

    @property
    def size(self) -> int:
        return len(self.centres) + self.constant

    def matrix(self, rows: Rows) -> Floats:
        x = numbers(self.variable, rows)
        columns = [np.zeros_like(x), np.ones_like(x)]
        for i, centre in enumerate(self.centres):
            norm_ratio = self.norms[i] / self.norms[i - 1] if i else 0.0
            columns.append((x - centre) * columns[-1] - norm_ratio * columns[-2])
        return self._with_constant(np.column_stack(columns[2:]) / np.sqrt(self.norms[1:]))


class Spline(_Univariate):
    """Piecewise polynomials.

    Piece i runs from `knots[i - 1]` to `knots[i]` and is a polynomial in the distance from its
    start. The first piece and the last go on for ever, and the first is measured from `knots[0]`.
    """

    kind: Literal["spline"] = "spline"
    knots: FloatArray
    polynomials: FloatArray
    """Indexed by power (the highest first), piece and column."""
    periodic: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.polynomials.ndim != 3 or self.polynomials.shape[1] != len(self.knots) + 1:
            raise ValueError("a spline's pieces do not match its knots")
        if self.knots.ndim != 1 or (self.knots[1:] < self.knots[:-1]).any():
            raise ValueError("a spline's knots do not rise")
        return self

    @property
    def size(self) -> int:
        return self.polynomials.shape[2]

    @cached_property
    def _starts(self) -> Floats:
        return np.append(self.knots[0], self.knots)

    def _locate(self, rows: Rows) -> tuple[Integers, Floats]:
        """Each row's piece, and its distance from that piece's start."""
        x = numbers(self.variable, rows)
        if self.periodic:
            low = self.knots[0]
            high = self.knots[-1]
            is_outside = (x < low) | (x > high)
            x = np.where(is_outside, low + (x - low) % (high - low), x)
        if len(self.knots) <= 20 and len(x) > 2000:
            # Counting beats a binary search, whose branches the processor cannot predict.
            counts = np.zeros(len(x), dtype=np.uint8)
            for knot in self.knots:
                counts += (x >= knot).view(np.uint8)
            pieces = counts.astype(np.intp)
        else:
            pieces = self.knots.searchsorted(x, side="right")
        return pieces, x - self._starts.take(pieces)

    def matrix(self, rows: Rows) -> Floats:
        pieces, distance = self._locate(rows)
        return _horner(self.polynomials, pieces, distance[:, None])

    def curve(self, weights: Floats) -> Curve:
        order, piece_count, _ = self.polynomials.shape
        # The columns are summed beforehand, into one polynomial for each cell and piece.
        table = np.einsum("opk,ck->ocp", self.polynomials, weights).reshape(order, -1)

        def value(rows: Rows, cells: Cells) -> Floats:
            pieces, distance = self._locate(rows)
            return _horner(table, pieces + cells * piece_count, distance)

        return value


def _horner(polynomials: Floats, pieces: Integers, distance: Floats) -> Floats:
    """Each row's own polynomial at its distance, by Horner's rule."""
    total = polynomials[0].take(pieces, axis=0)
    for coefficients in polynomials[1:]:
        total *= distance
        total += coefficients.take(pieces, axis=0)
    return total


class ThinPlate(_Continuous):
    """Mixtures of radial functions and monomials, in the variables less `shift`.

    The radial function of the distance r to a knot is r^power, times log r if power is even.
    """

    kind: Literal["thin_plate"] = "thin_plate"
    variables: tuple[Variable, ...]
    shift: FloatArray
    knots: FloatArray
    power: int
    monomials: IntArray
    """The exponent of each variable in each monomial."""
    mixing: FloatArray
    """For each column, the weight of each radial function and then of each monomial."""

    @property
    def size(self) -> int:
        return len(self.mixing)

    def _functions(self, points: Floats) -> Floats:
        """A column for each radial function, then one for each monomial."""
        radial = radial_functions(points, self.knots, self.power)
        return np.hstack([radial, monomials_at(points, self.monomials)])

    def _mix(self, rows: Rows, mix: Callable[[Floats], Floats]) -> tuple[Floats, Integers]:
        """The functions, mixed, at each distinct point, and each row's point."""
        columns = [numbers(variable, rows) for variable in self.variables]
        point_of_row: Integers = np.zeros(rows.size, dtype=np.intp)
        for values in map(distinct, columns):
            point_of_row = distinct(point_of_row * len(values.values) + values.codes).codes
        points = np.empty((point_of_row.max(initial=-1) + 1, len(columns)))
        points[point_of_row] = np.column_stack(columns) - self.shift
        blocks = np.array_split(points, len(points) // _POINTS_AT_ONCE + 1)
        return np.vstack([mix(self._functions(block)) for block in blocks]), point_of_row

    def matrix(self, rows: Rows) -> Floats:
        mixed, point_of_row = self._mix(rows, lambda functions: functions @ self.mixing.T)
        return mixed[point_of_row]

    def curve(self, weights: Floats) -> Curve:
        mixing = np.einsum("ck,kj->cj", weights, self.mixing)

        def mix(functions: Floats) -> Floats:
            # Unlike BLAS, einsum gives a row the same digits whichever rows come with it.
            return np.einsum("ij,kj->ik", functions, mixing)

        def value(rows: Rows, cells: Cells) -> Floats:
            mixed, point_of_row = self._mix(rows, mix)
            return mixed[point_of_row, cells]

        return value


def radial_functions(points: Floats, knots: Floats, power: int, constant: float = 1.0) -> Floats:
    """constant r^power for each point's distance r to each knot, times log r for an even power."""
    result = np.empty((len(points), len(knots)))
    knots_by_axis = np.ascontiguousarray(knots.T)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        block = slice(start, start + _POINTS_AT_ONCE)
        squared = (points[block, 0, None] - knots_by_axis[0]) ** 2
        for axis in range(1, points.shape[1]):
            squared += (points[block, axis, None] - knots_by_axis[axis]) ** 2
        values = result[block]
        if power % 2 == 0:
            np.multiply(np.log(np.maximum(squared, np.finfo(float).tiny)), constant / 2, out=values)
        else:
            values[:] = constant
        for _ in range(power // 2):
            values *= squared
        if power % 2 == 1:
            values *= np.sqrt(squared)
    return result


def monomials_at(points: Floats, exponents: Integers) -> Floats:
    """A column for each row of `exponents`, which has the power of each variable."""
    return np.prod(points[:, None, :] ** exponents, axis=2)


Continuous: TypeAlias = Powers | Orthogonal | Spline | ThinPlate
Basis: TypeAlias = Annotated[Dummies | Continuous, Field(discriminator="kind")]
