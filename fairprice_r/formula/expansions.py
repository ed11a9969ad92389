"""`poly`, `ns` and `bs`, which make several columns of a number.

Each learns from the training rows, and is then written as R's `predvars` has it: the same call,
with the knots or the polynomials' constants spelt out.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from fairprice_r.errors import InputError, warn
from fairprice_r.expression import variables
from fairprice_r.expression.matching import match_arguments
from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse, vector, walk
from fairprice_r.formula import options
from fairprice_r.record import Floats

MOST_DEGREE = 20
_MOST_POLYNOMIAL_COLUMNS = 2000
_MOST_KNOTS = 200
_PARAMETERS = {
    "poly": "x ... degree coefs raw simple",
    "polym": "... degree coefs raw",
    "ns": "x df knots intercept Boundary.knots",
    "bs": "x df knots degree intercept Boundary.knots warn.outside",
}
EXPANSIONS = tuple(_PARAMETERS)


class Recurrence(NamedTuple):
    """The constants of orthogonal polynomials: see `scoring.bases.Orthogonal`."""

    centres: tuple[float, ...]
    norms: tuple[float, ...]

    @classmethod
    def learn(cls, x: Floats, degree: int) -> Self:
        previous = np.zeros_like(x)
        current = np.ones_like(x)
        centres = []
        norms = [float(len(x))]
        for i in range(degree):
            centres.append(float(np.sum(x * current**2) / norms[i]))
            norm_ratio = norms[i] / norms[i - 1] if i else 0.0
            previous, current = current, (x - centres[i]) * current - norm_ratio * previous
            norms.append(float(np.sum(current**2)))
        return cls(tuple(centres), tuple(norms))

    def as_coefs(self) -> Call:
        entries = {"alpha": vector(self.centres), "norm2": vector((1.0, *self.norms))}
        return Call("list", (), tuple(entries.items()))


@dataclass(frozen=True)
class Polynomial:
    """`poly` of one variable or of several."""

    degree: int
    dimension: int
    raw: bool
    recurrences: tuple[Recurrence, ...] = ()
    """One for each variable, once they are learnt."""

    @property
    def size(self) -> int:
        return math.comb(self.degree + self.dimension, self.dimension) - 1

    @property
    def is_learnt(self) -> bool:
        return self.raw or bool(self.recurrences)

    def learnt(self, columns: Sequence[Floats], term: str) -> Self:
        distinct = min(len(np.unique(x)) for x in columns)
        if self.degree >= distinct:
            raise InputError(
                f"In {term}, the degree must be below the number of distinct values, which is "
                f"{distinct}. Lower it."
            )
        return replace(self, recurrences=tuple(Recurrence.learn(x, self.degree) for x in columns))

    def write(self, names: Sequence[str]) -> str:
        arguments = [*names, f"degree = {self.degree}"]
        if self.raw:
            arguments.append("raw = TRUE")
        elif self.recurrences:
            each = tuple(recurrence.as_coefs() for recurrence in self.recurrences)
            coefs = each[0] if self.dimension == 1 else Call("list", each)
            arguments.append(f"coefs = {deparse(coefs)}")
        return f"poly({', '.join(arguments)})"


@dataclass(frozen=True)
class RegressionSpline:
    """`bs`, or if `is_natural` then `ns`, of R's splines package."""

    is_natural: bool
    degree: int
    intercept: bool
    knot_count: int
    knots: tuple[float, ...] | None
    """The inner knots. Unless given, they are learnt: `knot_count` evenly spaced quantiles."""
    boundary: tuple[float, ...] | None
    """The two outer knots. Unless given, they are learnt: the variable's range."""
    summaries: tuple[tuple[str, Node], ...] = ()
    """The options that are still to be worked out on the rows, as quantile(Age, 0.5) is."""

    @property
    def size(self) -> int:
        return self.knot_count + self.intercept + (1 if self.is_natural else self.degree)

    @property
    def is_learnt(self) -> bool:
        return self.knots is not None and self.boundary is not None

    def with_summaries(self, values: Mapping[str, list[Any]], term: str) -> Self:
        """With the knots that its `summaries` came to."""
        spline = replace(self, summaries=())
        for name, listed in values.items():
            knots = tuple(sorted(options.of_kind(name, listed, float, term)))
            if name == "knots":
                spline = replace(spline, knots=knots, knot_count=len(knots))
            else:
                spline = replace(spline, boundary=knots)
        return spline.checked(term)

    def learnt(self, x: Floats, term: str, keeps_ties: Callable[[], bool]) -> Self:
        """With its knots. `keeps_ties` says whether a quantile may stay on a boundary knot."""
        low, high = self.boundary or (float(x.min()), float(x.max()))
        inside = x[(x >= low) & (x <= high)]
        if low == high or not inside.size:
            raise InputError(
                f"{term} needs values that differ, between its boundary knots. Take it out, or "
                "correct Boundary.knots."
            )
        knots = self.knots
        if knots is None:
            quantiles = np.quantile(inside, np.linspace(0, 1, self.knot_count + 2)[1:-1])
            if np.isin(quantiles, (low, high)).any():
                warn(
                    f"In {term}, so many rows have the least or the greatest value that a knot "
                    "falls on it. R moves such a knot inwards since version 4.3, so prices depend "
                    "on the version of R. To settle them, list the knots, as in knots = c(60, 80)."
                )
                if not keeps_ties():
                    quantiles = _moved_inwards(quantiles, low, high)
            knots = tuple(quantiles.tolist())
        return replace(self, knots=knots, boundary=(low, high)).checked(term)

    def checked(self, term: str) -> Self:
        """Itself, unless a knot lies where R's own basis is no longer the spline it stands for."""
        if self.knot_count > _MOST_KNOTS:
            raise InputError(f"{term} may have {_MOST_KNOTS} knots at most. List fewer.")
        if self.boundary is None:
            return self
        if len(self.boundary) != 2 or self.boundary[0] == self.boundary[1]:
            raise InputError(f"In {term}, Boundary.knots must be two different numbers. Give two.")
        low, high = self.boundary
        stray = [knot for knot in self.knots or () if not low <= knot < high]
        if stray:
            raise InputError(
                f"In {term}, each knot must lie between the boundary knots, {low:g} and {high:g}, "
                f"unlike {stray[0]:g}. List other knots, or widen Boundary.knots."
            )
        return self

    def write(self, names: Sequence[str]) -> str:
        arguments = list(names)
        if self.knots:
            arguments.append(f"knots = {deparse(vector(self.knots))}")
        elif self.knot_count:
            arguments.append(f"df = {self.size}")
        if not self.is_natural:
            arguments.append(f"degree = {self.degree}")
        if self.intercept:
            arguments.append("intercept = TRUE")
        if self.boundary:
            arguments.append(f"Boundary.knots = {deparse(vector(self.boundary))}")
        arguments += [f"{name} = {deparse(node)}" for name, node in self.summaries]
        return f"splines::{'ns' if self.is_natural else 'bs'}({', '.join(arguments)})"


Expansion: TypeAlias = Polynomial | RegressionSpline


def _moved_inwards(knots: Floats, low: float, high: float) -> Floats:
    """Each knot on a boundary, an eighth of the way to the next knot, as R has it since 4.3."""
    moved = knots.copy()
    if (moved > low).any():
        moved[moved == low] += (moved[moved > low].min() - low) / 8
    if (moved < high).any():
        moved[moved == high] -= (high - moved[moved < high].max()) / 8
    return moved


def read(call: Call, term: str) -> tuple[tuple[str, ...], Expansion]:
    """The variables of a call of `poly`, `ns` or `bs`, and what it makes of them."""
    named, dots = match_arguments(call, _PARAMETERS[call.function])
    operands = [named["x"]] if "x" in named else []
    operands += [node for _, node in dots]
    if call.function == "poly" and len(operands) == 2 and not _columns(operands[1]):
        named["degree"] = operands.pop()
    if not operands:
        raise InputError(f"{term} needs a variable, as in {call.function}(Age, 3).")
    if len(operands) == 1 and isinstance(operands[0], Call) and operands[0].function == "cbind":
        operands = [node for _, node in operands[0].in_order()]
    names = tuple(variables.checked(deparse(operand)) for operand in operands)
    if call.function in ("poly", "polym"):
        return names, _polynomial(named, len(names), term)
    if len(names) != 1:
        raise InputError(f"{term} takes one variable. Give each its own term.")
    return names, _spline(named, call.function == "ns", variables.columns_of(names[0]), term)


def _columns(node: Node) -> set[str]:
    return {part.name for part, _ in walk(node) if isinstance(part, Name)} - {"T", "F"}


def _polynomial(named: dict[str, Node], dimension: int, term: str) -> Polynomial:
    degree = options.count("the degree", named.get("degree", Constant(1.0)), MOST_DEGREE, term)
    if not dimension or (degree + 1) ** dimension > _MOST_POLYNOMIAL_COLUMNS:
        raise InputError(f"{term} makes too many columns. Lower the degree, or drop a variable.")
    raw = options.flag("raw", named.get("raw"), term)
    if raw or options.is_null(named.get("coefs")):
        return Polynomial(degree, dimension, raw)
    coefs = named["coefs"]
    each = coefs.arguments if dimension > 1 and isinstance(coefs, Call) else (coefs,)
    if len(each) != dimension:
        raise InputError(f"In {term}, coefs must have an entry for each variable. Remove it.")
    return Polynomial(degree, dimension, raw, tuple(_recurrence(c, degree, term) for c in each))


def _recurrence(coefs: Node, degree: int, term: str) -> Recurrence:
    entries = dict(coefs.options) if isinstance(coefs, Call) and coefs.function == "list" else {}
    if entries.keys() == {"alpha", "norm2"}:
        centres = options.values("alpha", entries["alpha"], float, term)
        norms = options.values("norm2", entries["norm2"], float, term)[1:]
        if len(centres) == degree == len(norms) - 1 and min(norms) > 0:
            return Recurrence(centres, norms)
    raise InputError(f"In {term}, coefs must hold alpha and norm2 as R's poly has them. Remove it.")


def _spline(
    named: dict[str, Node], is_natural: bool, columns: list[str], term: str
) -> RegressionSpline:
    degree = options.count("degree", named.get("degree", Constant(3.0)), MOST_DEGREE, term)
    intercept = options.flag("intercept", named.get("intercept"), term)
    given = {name: node for name, node in named.items() if not options.is_null(node)}

    knot_count = 0
    if "df" in given and "knots" not in given:
        columns_without_knots = intercept + (1 if is_natural else degree)
        df = options.count("df", given["df"], _MOST_KNOTS, term)
        knot_count = max(df - columns_without_knots, 0)
    knots = None if knot_count or "knots" in given else ()

    listed: dict[str, list[Any]] = {}
    summaries: list[tuple[str, Node]] = []
    for name in ("knots", "Boundary.knots"):
        if name not in given:
            continue
        if set() < _columns(given[name]) <= set(columns):
            summaries.append((name, given[name]))
        else:
            listed[name] = list(options.values(name, given[name], float, term))
    spline = RegressionSpline(is_natural, degree, intercept, knot_count, knots, boundary=None)
    return replace(spline.with_summaries(listed, term), summaries=tuple(summaries))
