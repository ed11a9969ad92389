"""R's inverse links as SQL, with the bounds that scoring/links.py gives them."""

import math
import sys
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from sqlglot import exp

from fairprice_r.exporting.dialects import Sql, binary, call, case
from fairprice_r.exporting.pieces import piecewise, polynomial
from fairprice_r.exporting.query import Query
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.links import Link

_EPSILON = sys.float_info.epsilon
# Below this, 1 - exp(-t) would lose digits, and three terms of its series lose none that matter.
_SMALL_HAZARD = 1e-4


def mean(query: Query, link: Link, eta: Sql) -> Sql:
    """Name the mean for a linear predictor that is finite or NULL. NULL where there is none."""
    eta = query.define(eta, "predictor")
    power = links.exponent(links.standard(link))
    if power is None:
        return query.define(_PROBABILITIES[str(link)](query, eta), "rate")
    return query.define(
        _exponential(query, eta) if power == 0 else _root(query, eta, power), "rate"
    )


def _exponential(query: Query, eta: Sql) -> Sql:
    dialect = query.dialect
    is_tiny = binary(exp.LT, eta, dialect.number(math.log(links.LEAST_RATE)))
    return case([(is_tiny, dialect.number(links.LEAST_RATE))], dialect.exp(eta))


def _root(query: Query, eta: Sql, power: float) -> Sql:
    """eta^(1 / power), through logarithms, since POWER raises errors."""
    if power == 1:
        return eta
    dialect = query.dialect
    exponent = 1 / power
    zero = dialect.number(0)
    logarithm = binary(exp.Mul, dialect.number(exponent), dialect.ln(call("ABS", eta)))
    size = query.define(dialect.exp(query.define(logarithm, "log rate")), "rate")
    branches = [(binary(exp.GT, eta, zero), size)]
    if exponent.is_integer():
        branches.append((binary(exp.LT, eta, zero), exp.Neg(this=size) if exponent % 2 else size))
    if exponent > 0:
        branches.append((binary(exp.EQ, eta, zero), zero))
    return case(branches)


def _logit(query: Query, eta: Sql) -> Sql:
    number = query.dialect.number
    branches = [
        (binary(exp.LT, eta, number(-links.LOGIT_BOUND)), number(_EPSILON)),
        (binary(exp.GT, eta, number(links.LOGIT_BOUND)), number(1 / _EPSILON)),
    ]
    odds = query.define(case(branches, query.dialect.exp(eta)), "odds")
    return query.dialect.divide(odds, binary(exp.Add, number(1), odds))


def _probit(query: Query, eta: Sql) -> Sql:
    knots, polynomials = _log_normal_distribution()
    eta = query.define(query.dialect.clip(eta, knots[0], knots[-1]), "predictor")
    return call("EXP", piecewise(query.dialect, eta, knots, polynomials))


@cache
def _log_normal_distribution() -> tuple[Floats, Floats]:
    """log Phi between R's bounds, to 1e-12, as piecewise polynomials. Few databases have erf."""
    from scipy.special import log_ndtr, ndtri

    degree = 8
    knots = np.linspace(ndtri(_EPSILON), -ndtri(_EPSILON), 41)
    width = knots[1] - knots[0]
    # Each piece passes through the function at Chebyshev's points.
    points = width * (chebpts1(degree + 1) + 1) / 2
    starts = np.append(knots[0], knots)
    return knots, np.polyfit(points, log_ndtr(points[:, None] + starts), degree)


def _cauchit(query: Query, eta: Sql) -> Sql:
    dialect = query.dialect
    # In the left tail, pi / 2 + atan(eta) would lose its digits.
    in_tail = binary(exp.LT, eta, dialect.number(-1))
    angle = case(
        [(in_tail, call("ATAN", dialect.divide(dialect.number(-1), eta)))],
        binary(exp.Add, dialect.number(math.pi / 2), call("ATAN", eta)),
    )
    return _probability(query, binary(exp.Mul, angle, dialect.number(1 / math.pi)))


def _cloglog(query: Query, eta: Sql) -> Sql:
    dialect = query.dialect
    # Beyond these, the probability is at its bounds.
    hazard = query.define(call("EXP", dialect.clip(eta, -40, 4)), "hazard")
    is_small = binary(exp.LT, hazard, dialect.number(_SMALL_HAZARD))
    series = polynomial(dialect, hazard, np.array([1 / 6, -1 / 2, 1, 0]))
    direct = binary(exp.Sub, dialect.number(1), call("EXP", exp.Neg(this=hazard)))
    return _probability(query, case([(is_small, series)], direct))


def _probability(query: Query, value: Sql) -> Sql:
    return query.dialect.clip(query.define(value, "probability"), _EPSILON, 1 - _EPSILON)


_PROBABILITIES = {"logit": _logit, "probit": _probit, "cauchit": _cauchit, "cloglog": _cloglog}
