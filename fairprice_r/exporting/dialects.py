"""What differs between databases, and arithmetic that means the same in all of them.

Every number is a double, and NULL stands for NaN. No function here stops a query: where a database
would raise an error, as for the logarithm of 0, the result is NULL. These functions repeat their
arguments, so give them a name from `Query.define`, not a long expression.
"""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast

from sqlglot import exp

from fairprice_r.errors import InputError, listing, suggestion

Sql: TypeAlias = exp.Expression

# Beyond these, exp() overflows or underflows, which PostgreSQL takes for an error.
_LARGEST_EXPONENT = 709.0
_SMALLEST_EXPONENT = -708.0
# These leave room for a polynomial's coefficients, since an underflow can stop a query too.
_LARGEST_POWER_OF_TEN = 280
_NEGLIGIBLE = 1e-60
# The largest power of two that SQLite holds as an integer.
_INTEGER_BITS = 62


def null() -> Sql:
    return exp.Null()


def integer(value: int) -> Sql:
    """A whole number, for the code of a level. Arithmetic needs `Dialect.number`."""
    return exp.Literal.number(int(value))


def call(function: str, *arguments: Sql) -> Sql:
    """A call that sqlglot prints as it stands, in every dialect."""
    return exp.Anonymous(this=function, expressions=list(arguments))


def case(branches: Iterable[tuple[Sql, Sql]], otherwise: Sql | None = None) -> Sql:
    """The value of the first branch whose condition holds, or else `otherwise`, or else NULL."""
    ifs = [exp.If(this=condition, true=value) for condition, value in branches]
    if not ifs:
        return null() if otherwise is None else otherwise
    return exp.Case(ifs=ifs, default=otherwise)


def binary(operator: type[exp.Binary], left: Sql, right: Sql) -> Sql:
    """Such as `binary(exp.Mul, a, b)`, in brackets where needed. Unlike `a * b`, it copies none."""
    return cast(Sql, operator(this=bracketed(left), expression=bracketed(right)))


def is_null(value: Sql) -> Sql:
    return exp.Is(this=bracketed(value), expression=null())


def is_in(value: Sql, choices: Iterable[Sql]) -> Sql:
    return exp.In(this=bracketed(value), expressions=list(choices))


def negated(condition: Sql) -> Sql:
    return exp.Not(this=exp.Paren(this=condition))


def bracketed(value: Sql) -> Sql:
    is_compound = isinstance(value, exp.Binary | exp.Not | exp.Neg | exp.In | exp.Between)
    return exp.Paren(this=value) if is_compound else value


@dataclass(frozen=True)
class Dialect:
    name: str
    """As sqlglot has it."""
    title: str
    is_tested: bool
    """Whether the tests run its SQL on the database itself."""
    staging: Literal["star", "lateral", "apply", "join"]
    """How a query keeps its intermediate columns out of the result: see statement.py."""
    has_infinity: bool = True

    @property
    def stops_on_overflow(self) -> bool:
        """Whether a product that is too large is an error, and not infinity."""
        return self.name in ("postgres", "bigquery", "tsql")

    def double(self, value: Sql) -> Sql:
        return exp.Cast(this=value, to=exp.DataType(this=exp.DataType.Type.DOUBLE))

    def text(self, value: str) -> Sql:
        if "\0" in value:
            raise InputError(f"SQL cannot hold the NUL character in {value!r}. Rename it.")
        return exp.National(this=value) if self.name == "tsql" else exp.Literal.string(value)

    def number(self, value: float) -> Sql:
        """A double. SQLite may read its last bit wrongly, so compare with `exact`."""
        value = float(value)
        if math.isnan(value):
            return self.double(null())
        if math.isinf(value):
            return self._infinity(value)
        digits = repr(abs(value))
        # Without an exponent, most databases would read a DECIMAL.
        if "e" not in digits and self.name not in ("sqlite", "postgres"):
            digits += "e0"
        literal: Sql = exp.Literal(this=digits, is_string=False)
        if value < 0:
            literal = exp.Neg(this=literal)
        return self.double(literal) if self.name in ("postgres", "snowflake") else literal

    def _infinity(self, value: float) -> Sql:
        if not self.has_infinity:
            return self.number(math.copysign(sys.float_info.max, value))
        if self.name == "sqlite":
            literal = exp.Literal(this="9e999", is_string=False)
            return literal if value > 0 else exp.Neg(this=literal)
        return self.double(self.text("Infinity" if value > 0 else "-Infinity"))

    def exact(self, value: float) -> Sql:
        """A double to its last bit, for a threshold or an edge.

        SQLite does not always round a decimal correctly, so it gets an integer times a power of 2.
        """
        value = float(value)
        if self.name != "sqlite" or not math.isfinite(value):
            return self.number(value)
        if abs(value) < 1e9 and (value * 64).is_integer():
            return self.number(value)
        fraction, exponent = math.frexp(value)
        exponent -= sys.float_info.mant_dig
        result = self.double(integer(int(math.ldexp(fraction, sys.float_info.mant_dig))))
        remaining = abs(exponent)
        while remaining:
            bits = min(remaining, _INTEGER_BITS)
            if exponent > 0:
                result = exp.Mul(this=result, expression=integer(2**bits))
            else:
                result = exp.Div(this=result, expression=integer(2**bits), typed=True, safe=True)
            remaining -= bits
        return exp.Paren(this=result)

    def is_finite(self, value: Sql) -> Sql:
        """False for NaN too, which databases either rank above infinity or compare with nothing."""
        if not self.has_infinity:
            return negated(is_null(value))
        return binary(exp.LT, call("ABS", value), self.number(math.inf))

    def finite(self, value: Sql) -> Sql:
        """The value, or NULL if it is infinite or NaN."""
        return case([(self.is_finite(value), value)])

    def within_range(self, value: Sql, degree: int) -> Sql:
        """The value, or NULL where a polynomial of this degree in it might overflow."""
        size = call("ABS", value)
        largest = 10.0 ** (_LARGEST_POWER_OF_TEN // max(degree, 1))
        branches = [(binary(exp.LTE, size, self.number(largest)), value)]
        if self.stops_on_overflow:
            branches.insert(0, (binary(exp.LT, size, self.number(_NEGLIGIBLE)), self.number(0)))
        return case(branches)

    def multiply(self, first: Sql, second: Sql) -> Sql:
        """For factors of any size: 0 where it would underflow, and no number where it overflows."""
        product = binary(exp.Mul, first, second)
        if not self.stops_on_overflow:
            return product
        size = binary(exp.Add, self.ln(call("ABS", first)), self.ln(call("ABS", second)))
        is_tiny = binary(exp.LT, size, self.number(_SMALLEST_EXPONENT))
        is_huge = binary(exp.GT, size, self.number(_LARGEST_EXPONENT))
        return case([(is_tiny, self.number(0)), (is_huge, null())], product)

    def divide(self, numerator: Sql, denominator: Sql) -> Sql:
        """NULL where the denominator is 0."""
        return exp.Div(
            this=bracketed(numerator),
            expression=call("NULLIF", denominator, self.number(0)),
            # Both are doubles already, so sqlglot need add no cast.
            typed=self.name in ("sqlite", "postgres", "tsql"),
            safe=self.name == "sqlite",
        )

    def exp(self, value: Sql) -> Sql:
        """0 where it would underflow, and NULL where it would overflow."""
        is_tiny = binary(exp.LT, value, self.number(_SMALLEST_EXPONENT))
        is_in_range = binary(exp.LTE, value, self.number(_LARGEST_EXPONENT))
        return case([(is_tiny, self.number(0)), (is_in_range, call("EXP", value))])

    def ln(self, value: Sql) -> Sql:
        """NULL at 0 and below."""
        return exp.Ln(this=case([(binary(exp.GT, value, self.number(0)), value)]))

    def sqrt(self, value: Sql) -> Sql:
        """NULL below 0."""
        return call("SQRT", case([(binary(exp.GTE, value, self.number(0)), value)]))

    def clip(self, value: Sql, low: float | None, high: float | None) -> Sql:
        """NULL stays NULL, which GREATEST and LEAST would skip in some databases."""
        branches = []
        if low is not None:
            branches.append((binary(exp.LT, value, self.exact(low)), self.exact(low)))
        if high is not None:
            branches.append((binary(exp.GT, value, self.exact(high)), self.exact(high)))
        return case(branches, value)


DIALECTS = {
    "duckdb": Dialect("duckdb", "DuckDB", is_tested=True, staging="star"),
    "sqlite": Dialect("sqlite", "SQLite", is_tested=True, staging="join"),
    "postgres": Dialect("postgres", "PostgreSQL", is_tested=True, staging="lateral"),
    "snowflake": Dialect("snowflake", "Snowflake", is_tested=False, staging="star"),
    "bigquery": Dialect("bigquery", "BigQuery", is_tested=False, staging="star"),
    "spark": Dialect("spark", "Spark", is_tested=False, staging="star"),
    "sqlserver": Dialect(
        "tsql", "SQL Server", is_tested=False, staging="apply", has_infinity=False
    ),
}
_OTHER_NAMES = {"postgresql": "postgres", "tsql": "sqlserver", "mssql": "sqlserver"}


def dialect_named(name: str) -> Dialect:
    key = "".join(filter(str.isalnum, str(name).lower()))
    key = _OTHER_NAMES.get(key, key)
    if key not in DIALECTS:
        raise InputError(
            f"`dialect` must be one of {listing(DIALECTS)}, not {name!r}."
            f"{suggestion(key, list(DIALECTS))}"
        )
    return DIALECTS[key]
