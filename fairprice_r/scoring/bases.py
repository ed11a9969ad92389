"""The building blocks of additive terms. Each turns a variable into some columns of a design."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.data.rows import Rows
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import Variable
from fairprice_r.record import FloatArray, Floats, IntArray, Integers, Record

Cells: TypeAlias = Integers | int
Curve: TypeAlias = Callable[[Rows, Cells], Floats]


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
        if len(set(self.kept) & set(range(len(self.levels)))) < len(self.kept):
            raise ValueError(f"the columns of {self.variable} do not match its levels")
        return self

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)

    @property
    def size(self) -> int:
        return len(self.kept)

    def codes(self, rows: Rows) -> Integers:
        values = evaluate(self.variable, rows)
        if not isinstance(values, Factor):
            raise TypeError(f"{self.variable} is not a category")
        return values.codes_in(self.levels)

    def matrix(self, rows: Rows) -> Floats:
        return (self.codes(rows)[:, None] == np.array(self.kept)).astype(float)


class _Continuous(Record):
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


class _OfOne(_Continuous):
    variable: Variable

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)


class Powers(_OfOne):
    """x, x^2, ... up to `degree`."""

    kind: Literal["powers"] = "powers"
    degree: int = Field(1, ge=1, le=100)

    @property
    def size(self) -> int:
        return self.degree

    def matrix(self, rows: Rows) -> Floats:
        x = numbers(self.variable, rows)[:, None]
        return x if self.degree == 1 else np.multiply.accumulate(x.repeat(self.degree, 1), axis=1)


class Orthogonal(_OfOne):
    """R's `poly`: polynomials orthonormal on the training rows, by their three-term recurrence."""

    kind: Literal["orthogonal"] = "orthogonal"
    centres: FloatArray
    norms: FloatArray
    """The squared length on the training rows of each monic polynomial, from degree 0."""

    @classmethod
    def learn(cls, variable: str, x: Floats, degree: int) -> Self:
        before, current = np.zeros_like(x), np.ones_like(x)
        centres, norms = [], [float(len(x))]
        for i in range(degree):
            centres.append(np.sum(x * current**2) / norms[i])
            ratio = norms[i] / norms[i - 1] if i else 0.0
            before, current = current, (x - centres[i]) * current - ratio * before
            norms.append(np.sum(current**2))
        return cls(variable=variable, centres=np.array(centres), norms=np.array(norms))

    @property
    def size(self) -> int:
        return len(self.centres)

    def matrix(self, rows: Rows) -> Floats:
        x = numbers(self.variable, rows)
        columns = [np.zeros_like(x), np.ones_like(x)]
        for i, centre in enumerate(self.centres):
            ratio = self.norms[i] / self.norms[i - 1] if i else 0.0
            columns.append((x - centre) * columns[-1] - ratio * columns[-2])
        return np.column_stack(columns[2:]) / np.sqrt(self.norms[1:])


class Spline(_OfOne):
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
        x = numbers(self.variable, rows)
        if self.periodic:
            low, high = self.knots[0], self.knots[-1]
            x = np.where((x < low) | (x > high), low + (x - low) % (high - low), x)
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
        order, count, _ = self.polynomials.shape
        table = np.einsum("opk,ck->ocp", self.polynomials, weights).reshape(order, -1)

        def value(rows: Rows, cells: Cells) -> Floats:
            pieces, distance = self._locate(rows)
            return _horner(table, pieces + cells * count, distance)

        return value


def _horner(polynomials: Floats, pieces: Integers, distance: Floats) -> Floats:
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
        squared = np.zeros((len(points), len(self.knots)))
        for axis in range(points.shape[1]):
            squared += (points[:, axis, None] - self.knots[:, axis]) ** 2
        radial = squared ** (self.power / 2)
        if self.power % 2 == 0:
            radial *= np.log(np.maximum(squared, np.finfo(float).tiny)) / 2
        return np.hstack([radial, np.prod(points[:, None, :] ** self.monomials, axis=2)])

    def _mix(self, rows: Rows, mixing: Floats) -> tuple[Floats, Integers]:
        """The mixtures at each distinct point, and each row's point."""
        points = np.column_stack([numbers(v, rows) for v in self.variables]) - self.shift
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        blocks = np.array_split(distinct, len(distinct) // 64 + 1)
        mixed = [np.einsum("ij,kj->ik", self._functions(block), mixing) for block in blocks]
        return np.vstack(mixed), which.ravel()

    def matrix(self, rows: Rows) -> Floats:
        mixed, which = self._mix(rows, self.mixing)
        return mixed[which]

    def curve(self, weights: Floats) -> Curve:
        mixing = np.einsum("ck,kj->cj", weights, self.mixing)

        def value(rows: Rows, cells: Cells) -> Floats:
            mixed, which = self._mix(rows, mixing)
            return mixed[which, cells]

        return value


Continuous: TypeAlias = Powers | Orthogonal | Spline | ThinPlate
Basis: TypeAlias = Annotated[Dummies | Continuous, Field(discriminator="kind")]
