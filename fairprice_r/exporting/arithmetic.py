"""R's arithmetic in SQL, with its infinities, so that `pmin(Claims / Years, 5)` is 5 at 0 years.

NULL stands for NaN. Nothing here stops a query, as most databases would for 1 / 0, and some for a
product that overflows or underflows.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sqlglot import exp

from fairprice_r.exporting.dialects import Sql, binary, call, case, is_null, negated, null
from fairprice_r.exporting.query import Query

ALL_WHOLE = 2.0**52
"""From here on, a double has no fraction."""
_LARGEST_EXPONENT = 709.782712893
_SMALLEST_EXPONENT = -744.0
_MAKE_NO_NAN = ("sqlite", "tsql")


@dataclass(frozen=True)
class Double:
    """A number on each row, under a name that may be repeated."""

    query: Query
    sql: Sql
    constant: float | None = None
    """Its value, if all rows have the same."""

    @classmethod
    def of(cls, query: Query, constant: float) -> "Double":
        return cls(query, query.dialect.exact(constant), constant)

    def then(self, sql: Sql) -> "Double":
        """Another value of the same query."""
        return Double(self.query, self.query.define(sql, "value"))

    def number(self, value: float) -> Sql:
        return self.query.dialect.exact(value)

    def compared(self, operator: type[exp.Binary], value: float) -> Sql:
        return binary(operator, self.sql, self.number(value))

    def is_within(self, size: float) -> Sql:
        return binary(exp.LT, call("ABS", self.sql), self.number(size))

    @property
    def sign(self) -> Sql:
        return self.query.dialect.double(call("SIGN", self.sql))

    @property
    def log_size(self) -> Sql:
        """ln |x|, and NULL at 0."""
        return exp.Ln(this=call("NULLIF", call("ABS", self.sql), self.number(0)))

    @property
    def is_ordinary(self) -> bool:
        """Whether it is a constant that can make no NaN, unlike 0 and infinity."""
        return self.constant is not None and 0 < abs(self.constant) < math.inf

    def infinity(self, sign: Sql) -> Sql:
        return binary(exp.Mul, sign, self.number(math.inf))


def _without_nan(result: Sql, x: Double, y: Double) -> Sql:
    """Databases rank NaN, such as Inf - Inf, above every number."""
    dialect = x.query.dialect
    if x.is_ordinary or y.is_ordinary or dialect.name in _MAKE_NO_NAN:
        return result
    if dialect.name == "bigquery":
        return case([(negated(call("IS_NAN", result)), result)])
    return call("NULLIF", result, dialect.double(dialect.text("NaN")))


def _in_range(result: Sql, log_size: Sql, sign: Sql, x: Double) -> Sql:
    """The result, which is computed only if its size allows."""
    is_huge = binary(exp.GT, log_size, x.query.dialect.number(_LARGEST_EXPONENT))
    is_tiny = binary(exp.LT, log_size, x.number(_SMALLEST_EXPONENT))
    zero = binary(exp.Mul, sign, x.number(0))
    return case([(is_huge, x.infinity(sign)), (is_tiny, zero)], result)


def plus(x: Double, y: Double | None = None) -> Double:
    return x if y is None else _sum(exp.Add, x, y)


def minus(x: Double, y: Double | None = None) -> Double:
    return x.then(binary(exp.Mul, x.sql, x.number(-1))) if y is None else _sum(exp.Sub, x, y)


def _sum(operator: type[exp.Binary], x: Double, y: Double) -> Double:
    result = binary(operator, x.sql, y.sql)
    adds_little = any(z.constant is not None and abs(z.constant) < 1e290 for z in (x, y))
    if x.query.dialect.stops_on_overflow and not adds_little:
        room = binary(exp.Sub, x.number(sys.float_info.max), call("ABS", x.sql))
        is_large = binary(exp.GT, call("ABS", y.sql), room)
        grows = binary(exp.EQ if operator is exp.Add else exp.NEQ, x.sign, y.sign)
        overflows = binary(exp.And, binary(exp.And, is_large, grows), x.compared(exp.NEQ, 0))
        result = case([(overflows, x.infinity(x.sign))], result)
    return x.then(_without_nan(result, x, y))


def times(x: Double, y: Double) -> Double:
    result = binary(exp.Mul, x.sql, y.sql)
    if x.query.dialect.stops_on_overflow:
        log_size = binary(exp.Add, x.log_size, y.log_size)
        result = _in_range(result, log_size, binary(exp.Mul, x.sign, y.sign), x)
    return x.then(_without_nan(result, x, y))


def divided(x: Double, y: Double) -> Double:
    result = x.query.dialect.divide(x.sql, y.sql)
    if x.query.dialect.stops_on_overflow:
        log_size = _without_nan(binary(exp.Sub, x.log_size, y.log_size), x, y)
        result = _in_range(result, log_size, binary(exp.Mul, x.sign, y.sign), x)
    if not y.is_ordinary:
        result = case([(y.compared(exp.EQ, 0), x.infinity(_sign_over_zero(x, y)))], result)
    return x.then(_without_nan(result, x, y))


def _sign_over_zero(x: Double, zero: Double) -> Sql:
    """1 / -0 is -Inf, and only an angle tells -0 from 0. 0 / 0 has no sign."""
    side = call("SIGN", _angle(zero.sql, zero.number(-1), zero))
    return binary(exp.Mul, call("NULLIF", x.sign, x.number(0)), side)


def power(x: Double, y: Double) -> Double:
    if y.constant == 2:
        return times(x, x)
    one = x.number(1)
    is_one = binary(exp.Or, y.compared(exp.EQ, 0), x.compared(exp.EQ, 1))
    is_fraction = binary(exp.NEQ, y.sql, _whole(exp.Floor, y))
    is_negative = x.compared(exp.LT, 0)
    has_no_root = binary(exp.And, binary(exp.And, is_negative, x.is_within(math.inf)), is_fraction)
    alternates = binary(exp.And, is_negative, negated(is_fraction))
    sign = case([(alternates, call("POWER", x.number(-1), y.sql))], one)
    log_size = times(y, log(absolute(x)))
    result = _in_range(call("POWER", x.sql, y.sql), log_size.sql, sign, x)
    return x.then(case([(is_one, one), (has_no_root, null())], result))


def exponential(x: Double) -> Double:
    return x.then(_in_range(call("EXP", x.sql), x.sql, x.number(1), x))


def log(x: Double, base: Double | None = None) -> Double:
    """Exact at the powers of 2 and 10, as in R, so that floor(log10(1000)) is 3."""
    at_zero = (x.compared(exp.EQ, 0), x.number(-math.inf))
    natural = x.then(case([at_zero], x.query.dialect.ln(x.sql)))
    if base is None:
        return natural
    ratio = divided(natural, log(base))
    if base.constant not in (2, 10, None):
        return ratio
    nearest = exp.Floor(this=binary(exp.Add, ratio.sql, x.number(0.5)))
    is_power = binary(exp.EQ, call("POWER", base.sql, nearest), x.sql)
    is_round = binary(exp.Or, base.compared(exp.EQ, 2), base.compared(exp.EQ, 10))
    may_be_power = binary(exp.And, is_round, natural.is_within(700))
    return x.then(case([(may_be_power, case([(is_power, nearest)], ratio.sql))], ratio.sql))


def square_root(x: Double) -> Double:
    return x.then(x.query.dialect.sqrt(x.sql))


def absolute(x: Double) -> Double:
    return x.then(call("ABS", x.sql))


def _whole(direction: type[exp.Floor | exp.Ceil], x: Double) -> Sql:
    return case([(x.is_within(ALL_WHOLE), x.query.dialect.double(direction(this=x.sql)))], x.sql)


def floor(x: Double) -> Double:
    return x.then(_whole(exp.Floor, x))


def ceiling(x: Double) -> Double:
    return x.then(_whole(exp.Ceil, x))


def truncated(x: Double) -> Double:
    return x.then(case([(x.compared(exp.LT, 0), _whole(exp.Ceil, x))], _whole(exp.Floor, x)))


def half_to_even(x: Double) -> Double:
    """R's `round(x)`. SQL's ROUND takes 2.5 to 3 in most databases."""
    half = x.number(0.5)
    size = call("ABS", x.sql)
    down = x.query.dialect.double(exp.Floor(this=size))
    up = binary(exp.Add, down, x.number(1))
    even = binary(exp.Mul, x.number(2), exp.Floor(this=binary(exp.Mul, up, half)))
    rest = binary(exp.Sub, size, down)
    nearest = case([(binary(exp.LT, rest, half), down), (binary(exp.GT, rest, half), up)], even)
    return x.then(case([(x.is_within(ALL_WHOLE), binary(exp.Mul, x.sign, nearest))], x.sql))


def extreme(beats: type[exp.Binary], x: Double, y: Double, skips_missing: bool) -> Double:
    """`pmin` or `pmax` of two. LEAST and GREATEST skip NULL in some databases and not in others."""
    branches = [(binary(beats, x.sql, y.sql), x.sql), (binary(beats, y.sql, x.sql), y.sql)]
    return x.then(case(branches, call("COALESCE", x.sql, y.sql) if skips_missing else None))


def _periodic(function: str, x: Double) -> Double:
    return x.then(call(function, x.query.dialect.finite(x.sql)))


def _arc(function: str, x: Double) -> Double:
    is_defined = binary(exp.LTE, call("ABS", x.sql), x.number(1))
    return x.then(call(function, case([(is_defined, x.sql)])))


def _angle(y: Sql, x: Sql, beside: Double) -> Sql:
    return call("ATN2" if beside.query.dialect.name == "tsql" else "ATAN2", y, x)


def within_reach(x: Double, holds: Sql, reason: str) -> Double:
    """Reject the rows for which SQL has no exact answer, and go on without them."""
    x.query.reject(binary(exp.And, negated(is_null(x.sql)), negated(holds)), reason)
    return x.then(case([(holds, x.sql)]))


ARITHMETIC: dict[str, Callable[..., Double]] = {
    "+": plus,
    "-": minus,
    "*": times,
    "/": divided,
    "^": power,
    "log": log,
    "log2": lambda x: log(x, Double.of(x.query, 2)),
    "log10": lambda x: log(x, Double.of(x.query, 10)),
    "exp": exponential,
    "sqrt": square_root,
    "abs": absolute,
    "sign": lambda x: x.then(x.sign),
    "floor": floor,
    "ceiling": ceiling,
    "trunc": truncated,
    "sin": partial(_periodic, "SIN"),
    "cos": partial(_periodic, "COS"),
    "tan": partial(_periodic, "TAN"),
    "asin": partial(_arc, "ASIN"),
    "acos": partial(_arc, "ACOS"),
    "atan": lambda x: x.then(call("ATAN", x.sql)),
    "atan2": lambda y, x: x.then(_angle(y.sql, x.sql, x)),
}
