"""The continuous bases of additive terms as SQL."""

from collections.abc import Iterable, Sequence
from functools import partial, reduce

import numpy as np
from sqlglot import exp

from fairprice_r.exporting.dialects import Dialect, Sql, binary, call, case, is_null, negated
from fairprice_r.exporting.pieces import minus, piecewise, polynomial
from fairprice_r.exporting.query import Query
from fairprice_r.record import Floats
from fairprice_r.scoring.bases import Continuous, Orthogonal, Powers, Spline, ThinPlate


def curve(query: Query, basis: Continuous, inputs: Sequence[Sql], weights: Floats) -> Sql:
    """The weighted sum of the basis's columns. `inputs` names the value of each variable."""
    dialect = query.dialect
    if isinstance(basis, ThinPlate):
        return _thin_plate(query, basis, inputs, weights @ basis.mixing)
    (x,) = inputs
    if isinstance(basis, Spline):
        if basis.periodic:
            x = query.define(_wrapped(dialect, x, basis.knots[0], basis.knots[-1]), "in period")
        return piecewise(dialect, x, basis.knots, basis.polynomials @ weights)
    if not basis.constant:
        weights = np.append(0.0, weights)
    if isinstance(basis, Powers):
        return polynomial(dialect, x, weights[::-1])
    return _orthogonal(query, basis, x, weights)


def degree(basis: Continuous) -> int:
    """The power of its variables with which the basis grows, at most."""
    if isinstance(basis, ThinPlate):
        return max(basis.power + 1, 2, int(basis.monomials.sum(axis=1).max(initial=0)))
    if isinstance(basis, Spline):
        return len(basis.polynomials) - 1
    return basis.size - basis.constant


def length(basis: Continuous) -> int:
    """The number of pieces or of functions in one curve, which sets the length of its SQL."""
    return len(basis.knots) + 1 if isinstance(basis, Spline | ThinPlate) else 1


def product(factors: Iterable[Sql]) -> Sql:
    return reduce(partial(binary, exp.Mul), factors)


def _wrapped(dialect: Dialect, x: Sql, low: float, high: float) -> Sql:
    """x, moved by whole periods to between low and high."""
    period = dialect.number(high - low)
    periods = call("FLOOR", dialect.divide(minus(dialect, x, low), period))
    # So far out, rounding would decide the place in the period.
    is_near = binary(exp.LT, call("ABS", x), dialect.number(max(-low, high) + 1e5 * (high - low)))
    return case([(is_near, binary(exp.Sub, x, binary(exp.Mul, period, periods)))])


def _orthogonal(query: Query, basis: Orthogonal, x: Sql, weights: Floats) -> Sql:
    """Each monic polynomial is the product of x less its roots, which needs no chain of stages.

    The roots are the eigenvalues of the recurrence's tridiagonal matrix (Golub and Welsch 1969).
    """
    dialect = query.dialect
    beside = np.sqrt(basis.norms[1:-1] / basis.norms[:-2])
    recurrence = np.diag(basis.centres) + np.diag(beside, -1)
    terms = [dialect.number(weights[0])]
    for order in range(1, len(weights)):
        roots = np.linalg.eigvalsh(recurrence[:order, :order], UPLO="L")
        weight = dialect.number(weights[order] / np.sqrt(basis.norms[order]))
        terms.append(product([weight, *(minus(dialect, x, root) for root in roots)]))
    return query.total(terms, basis.variable)


def _thin_plate(query: Query, basis: ThinPlate, inputs: Sequence[Sql], weights: Floats) -> Sql:
    """`weights` has a number for each knot's radial function, then one for each monomial."""
    dialect = query.dialect
    point = [
        query.define(minus(dialect, x, shift), variable)
        for x, shift, variable in zip(inputs, basis.shift, basis.variables, strict=True)
    ]
    terms = []
    radial, monomial = np.split(weights, [len(basis.knots)])
    for weight, knot in zip(radial, basis.knots, strict=True):
        if weight:
            factors = _radial(dialect, point, knot, basis.power)
            terms.append(product([dialect.number(weight), *factors]))
    for weight, exponents in zip(monomial, basis.monomials, strict=True):
        factors = [x for x, power in zip(point, exponents, strict=True) for _ in range(power)]
        terms.append(product([dialect.number(weight), *factors]))
    is_known = negated(is_null(reduce(partial(binary, exp.Add), point)))
    # Outside a CASE, DuckDB would make a column of each distance, and take minutes to plan.
    return query.total([case([(is_known, term)]) for term in terms], "thin plate")


def _radial(dialect: Dialect, point: Sequence[Sql], knot: Floats, power: int) -> list[Sql]:
    """The factors of r^power, with log r if the power is even, for the distance r to the knot."""
    gaps = [minus(dialect, x, at) for x, at in zip(point, knot, strict=True)]
    squared = reduce(partial(binary, exp.Add), [binary(exp.Mul, gap, gap) for gap in gaps])
    if power % 2:
        return [squared] * (power // 2) + [call("SQRT", squared)]
    # At the knot itself, the smallest double keeps the logarithm finite.
    logarithm = exp.Ln(this=binary(exp.Add, squared, dialect.number(np.finfo(float).tiny)))
    return [squared] * (power // 2) + [logarithm, dialect.number(0.5)]
