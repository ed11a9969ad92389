"""An expression's value on each row, as SQL: the twin of expression/evaluation.py.

The part of a tree that reads no column is computed here and now. `arithmetic` writes the functions
from numbers to numbers, and `categories` those that have few cases.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from sqlglot import exp

from fairprice_r.exporting import arithmetic
from fairprice_r.exporting.arithmetic import ALL_WHOLE, ARITHMETIC, Double
from fairprice_r.exporting.categories import by_level, by_step, spelt
from fairprice_r.exporting.dialects import Sql, binary, case, integer, negated
from fairprice_r.exporting.operands import Operand
from fairprice_r.exporting.query import Query, SqlRows, Value, refuse
from fairprice_r.expression.arguments import FALSE, ZERO, Argument, Logical, Made, Text, given
from fairprice_r.expression.arithmetic import scaling
from fairprice_r.expression.computing import computed, keyword_of
from fairprice_r.expression.dependence import LEVEL_FINDERS, needs_freezing, reads_columns
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.functions import FUNCTIONS, bound
from fairprice_r.expression.syntax import Call, Name, Node, deparse, parse, walk
from fairprice_r.expression.variables import tree

_COMPARISONS: dict[str, type[exp.Binary]] = {
    "==": exp.EQ,
    "!=": exp.NEQ,
    "<": exp.LT,
    "<=": exp.LTE,
    ">": exp.GT,
    ">=": exp.GTE,
}
_LOGIC = ("&", "|", "xor")
_TESTS = ("!", "%in%", "is.na", "is.finite", "as.logical")
_STEPS = (*_COMPARISONS, *_TESTS, "match", "cut", "findInterval")
# These take a number by its spelling, and keep that whole.
_SPELLING = (*LEVEL_FINDERS, "relevel", "as.character", "paste", "paste0")
# Functions that some databases lack, in terms of the others. log1p and expm1 keep their precision
# near 0 by Kahan's correction.
_DEFINITIONS = {
    "log1p": "ifelse(1 + x == 1, x, log(1 + x) * ifelse(abs(x) < 1, x / (1 + x - 1), 1))",
    "expm1": "ifelse(exp(x) == 1, x, (exp(x) - 1) * ifelse(abs(x) < 1, x / log(exp(x)), 1))",
    "sinh": "ifelse(abs(x) < 1e-5, x, (exp(x) - exp(-x)) / 2)",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "tanh": "ifelse(abs(x) < 1e-5, x, 1 - 2 / (exp(2 * x) + 1))",
    "asinh": "ifelse(abs(x) < 1e-5, x, sign(x) * "
    "ifelse(abs(x) > 1e8, log(abs(x)) + log(2), log(abs(x) + sqrt(x^2 + 1))))",
    "as.integer": "ifelse(abs(x) < 2^31, trunc(x) + 0, NA_real_)",
    "as.numeric": "x",
    "as.double": "x",
}


def evaluate(query: Query, variable: str, rows: SqlRows, levels: Sequence[str] = ()) -> Value:
    """The value for each row, which is NULL where R would give NA or NaN.

    `levels` are those that the caller knows. A factor of numbers, such as `factor(round(x))`, has
    one for each of them, and stand-ins for all other numbers.
    """
    return evaluate_frozen(query, tree(variable), rows, levels)


def evaluate_frozen(query: Query, node: Node, rows: SqlRows, levels: Sequence[str] = ()) -> Value:
    """As `evaluate`, for a tree."""
    result = _translated(query, node, rows, levels)
    if result.is_number:
        return Value(result.sql)
    return Value(result.sql, result.levels, result.sample.factor().ordered)


def numbers(query: Query, variable: str, rows: SqlRows) -> Sql:
    """The value of a number or a condition, as a double. It may be infinite, as in R."""
    return _translated(query, tree(variable), rows, ()).double().sql


def codes(query: Query, variable: str, rows: SqlRows, levels: Sequence[str]) -> Sql:
    """A category's position in `levels`, from 0; NULL where it is missing or is not there."""
    result = _translated(query, tree(variable), rows, levels)
    return spelt(result, levels).codes_in(tuple(levels))


def _translated(query: Query, node: Node, rows: SqlRows, levels: Sequence[str]) -> Operand:
    if needs_freezing(node):
        refuse(f"{deparse(node)}, which depends on the other rows")
    names = dict.fromkeys(part.name for part, _ in walk(node) if isinstance(part, Name))
    columns = {name: _column(query, name, rows[name]) for name in names}
    return _finite_if_need_be(_Translator(query, columns, tuple(levels)).value(node))


def _column(query: Query, name: str, value: Value) -> Operand:
    sample: Any = np.zeros(1)
    if value.levels is not None:
        sample = Factor(np.zeros(1, dtype=np.intp), value.levels, value.ordered)
    return Operand(query, Argument(Name(name), sample), query.define(value.sql, name))


def _finite_if_need_be(x: Operand) -> Operand:
    """In SQL Server the largest double stands for infinity. It compares well, but is no number."""
    is_computed = x.per_row and x.is_number and isinstance(x.sample.node, Call)
    if x.query.dialect.has_infinity or not is_computed:
        return x
    reason = f"{deparse(x.sample.node)} is not a finite number"
    number = x.double()
    return replace(x, sql=arithmetic.within_reach(number, number.is_within(math.inf), reason).sql)


@dataclass(frozen=True)
class _Translator:
    query: Query
    columns: Mapping[str, Operand]
    texts: tuple[str, ...] = ()
    """The labels that the calls around this one may look for."""

    def value(self, node: Node) -> Operand:
        if isinstance(node, Name):
            return self.columns[node.name]
        if not (isinstance(node, Call) and reads_columns(node)):
            return Operand.constant(self.query, computed(node, {}))
        arguments = bound(node)
        settings = {keyword_of(name): computed(x, {}) for name, x in arguments.settings.items()}
        constants = [computed(x, {}) for x in arguments.operands if not reads_columns(x)]
        labels = [text for x in [*constants, *settings.values()] for text in x.labels()]
        inner = replace(self, texts=(*self.texts, *labels))
        operands = [inner.value(operand) for operand in arguments.operands]
        with np.errstate(all="ignore"):
            return inner._called(node, operands, settings)

    def _called(self, node: Call, operands: list[Operand], settings: dict[str, Any]) -> Operand:
        name = node.function
        compute = partial(FUNCTIONS[name].compute, **settings)
        varying = [x for x in operands if x.per_row]
        if not varying:
            value = compute(*(x.sample for x in operands))
            return Operand.constant(self.query, Argument(node, value, per_row=False))
        if name in ("I", "("):
            return replace(operands[0], sample=replace(operands[0].sample, node=node))
        if name == "ifelse":
            return self._chosen(node, *operands)
        if name in _SPELLING:
            return self._labelled(node, operands, settings)
        first = operands[0]
        has_digits = first.is_number or first.spells is not None
        if name == "substr" and has_digits and settings["start"].number() <= 1:
            return self._first_digits(node, first, int(settings["stop"].number()))
        is_numeral = first.spells is not None and isinstance(first.sample.value, Text)
        if is_numeral and name in ("as.numeric", "as.double", "as.integer"):
            return self._called(node, [_number(first.sample.node, self._as_spelt(first))], {})
        if name in _LOGIC:
            return by_level(node, [self._truth(x) for x in operands], compute)
        if name in _COMPARISONS and len(varying) == 2:
            return self._compared(node, operands, compute)
        if any(x.is_open for x in varying) and name not in ("==", "!=", "%in%", "match", "is.na"):
            refuse(f"{deparse(node)}, which reads the text or the rank of a number")
        if not any(x.is_number for x in varying):
            return by_level(node, operands, compute)
        if name in _STEPS:
            constants = [x.sample for x in operands if not x.per_row]
            return by_step(node, operands, compute, _edges([*constants, *settings.values()]))
        if name == "[":
            return self._picked(node, operands, compute)
        return _number(node, self._calculated(node, operands, settings))

    def _labelled(self, node: Call, operands: list[Operand], settings: dict[str, Any]) -> Operand:
        """A factor or a text, which may be made of numbers."""
        operands = [spelt(x, self.texts) for x in operands]
        result = by_level(node, operands, partial(FUNCTIONS[node.function].compute, **settings))
        if "levels" in settings:
            return replace(result, is_open=False)
        if node.function in ("factor", "as.factor", "as.character"):
            return replace(result, spells=operands[0].spells)
        return result

    def _as_spelt(self, text: Operand) -> Double:
        """The number that a number's text gives back, which has 15 digits of a fraction."""
        x = _spelt_number(text)
        finite = self._formula("ifelse(is.finite(x), x, NA_real_)", x=x)
        near = self._significant(x, 15)
        return self._formula("ifelse(x == floor(x), x, near)", x=finite, near=near)

    def _first_digits(self, node: Call, text: Operand, count: int) -> Operand:
        """`substr(Postcode, 1, 2)`, where the column holds whole numbers."""
        x = _spelt_number(text)
        is_plain = self._formula("x == floor(x) & x >= 0 & x < 1e14", x=x).compared(exp.EQ, 1)
        if count < 1:
            refuse(f"{deparse(node)}, which is an empty text")
        x = arithmetic.within_reach(x, is_plain, f"in SQL, {deparse(node)} needs a whole number")
        cut_off = self._formula("pmax(floor(log10(x)) + 1 - count, 0)", x=x, count=count)
        start = self._formula("floor(x / 10^cut_off)", x=x, cut_off=cut_off)
        return self._applied("as.character", _number(node, start))

    def _calculated(self, node: Call, operands: list[Operand], settings: dict[str, Any]) -> Double:
        name = node.function
        if name in ("pmin", "pmax"):
            beats = exp.LTE if name == "pmin" else exp.GTE
            skips_missing = settings.get("na_rm", FALSE).flag()
            pair = partial(arithmetic.extreme, beats, skips_missing=skips_missing)
            return reduce(pair, [x.double() for x in operands])
        numbers = [_finite_if_need_be(x).double() for x in operands]
        x = numbers[0]
        if name in ARITHMETIC:
            return ARITHMETIC[name](*numbers)
        if name in _DEFINITIONS:
            return self._formula(_DEFINITIONS[name], x=x)
        if name == "scale":
            centre, spread = scaling(operands[0].sample, **settings)
            return self._formula("(x - centre) / spread", x=x, centre=centre, spread=spread)
        if name == "round":
            return self._rounded(x, math.floor(settings.get("digits", ZERO).number() + 0.5))
        if name == "signif":
            return self._significant(x, max(round(settings.get("digits", given(6.0)).number()), 1))
        if name not in ("%%", "%/%"):
            refuse(f"the function {name}() of a number, in {deparse(node)}")
        return self._divided_whole(node, *numbers)

    def _formula(self, text: str, **values: Double | float) -> Double:
        """Arithmetic that is written in R's language, on these values."""
        columns = {}
        for name, value in values.items():
            constant = value.constant if isinstance(value, Double) else value
            if constant is not None:
                columns[name] = Operand.constant(self.query, given(float(constant)))
            elif isinstance(value, Double):
                columns[name] = _number(Name(name), value)
        return _Translator(self.query, columns).value(parse(text)).double()

    def _rounded(self, x: Double, places: int) -> Double:
        """The steps of `expression.arithmetic.rounded`."""
        if places == 0:
            return arithmetic.half_to_even(x)
        power = 10.0**places if places > 0 else 1 / 10.0**-places
        size = arithmetic.absolute(x)
        steps = self._formula("floor(size * power)", size=size, power=power)
        down = self._formula("steps / power", steps=steps, power=power)
        up = self._formula("ceiling(size * power) / power", size=size, power=power)
        nearer = self._formula(
            "ifelse(ifelse(size - down == up - size, steps == 2 * floor(steps / 2), "
            "size - down < up - size), down, up)",
            size=size,
            steps=steps,
            down=down,
            up=up,
        )
        bits = math.floor((15 - places) / math.log10(2) + 0.5)
        too_large = 2.0**bits if bits < 1024 else math.inf
        return self._formula(
            "ifelse(abs(x) < too_large, sign(x) * nearer, x)",
            x=x,
            too_large=too_large,
            nearer=nearer,
        )

    def _significant(self, x: Double, digits: int) -> Double:
        """The steps of `expression.arithmetic.signif`."""
        places = self._formula("last - floor(log10(abs(x)))", x=x, last=digits - 1)
        power = self._formula("10^abs(places)", places=places)
        result = self._formula(
            "ifelse(places > 0, round(x * power) / power, round(x / power) * power)",
            x=x,
            places=places,
            power=power,
        )
        return self._formula("ifelse(is.finite(result), result, x)", result=result, x=x)

    def _divided_whole(self, node: Call, x: Double, y: Double) -> Double:
        """`%%` and `%/%`, which need the exact remainder: 1 %% 0.1 is nearly 0.1, and not 0.

        Veltkamp's splitting of the divisor into two halves makes their products exact.
        """
        wants_rest = node.function == "%%"
        reason = f"{deparse(node)} has numbers too large for SQL to divide exactly"
        if y.constant is not None and y.is_ordinary and y.constant.is_integer():
            x = arithmetic.within_reach(x, x.is_within(ALL_WHOLE), reason)
            return self._formula("x - floor(x / y) * y" if wants_rest else "floor(x / y)", x=x, y=y)
        is_exact = self._formula("y == 0 | (abs(x) < 2^26 * abs(y) & abs(y) < 1e290)", x=x, y=y)
        times = arithmetic.truncated(arithmetic.divided(x, y))
        self.query.reject(is_exact.compared(exp.EQ, 0), reason)
        high = self._formula("y * 134217729 - (y * 134217729 - y)", y=y)
        rest = self._formula("x - n * high - n * (y - high)", x=x, y=y, n=times, high=high)
        overshot = "sign(rest) == -sign(y)"
        if wants_rest:
            return self._formula(f"ifelse({overshot}, rest + y, rest)", rest=rest, y=y)
        return self._formula(f"ifelse(is.finite(n), n - ({overshot}), n)", rest=rest, y=y, n=times)

    def _truth(self, x: Operand) -> Operand:
        if isinstance(x.sample.value, Logical):
            return x
        return self._applied("as.logical", x)

    def _applied(self, function: str, x: Operand) -> Operand:
        return self._called(Call(function, (x.sample.node,)), [x], {})

    def _compared(
        self, node: Call, operands: list[Operand], compute: Callable[..., Any]
    ) -> Operand:
        """Two values that both change from row to row."""
        if any(x.is_open for x in operands):
            refuse(f"{deparse(node)}, which compares the text of a number with a column")
        if any(x.sample.is_category for x in operands):
            labels = [level for x in operands if not x.is_number for level in x.levels]
            return by_level(node, [spelt(x, labels) for x in operands], compute)
        left, right = (x.double().sql for x in operands)
        holds = binary(_COMPARISONS[node.function], left, right)
        sql = case([(holds, integer(1)), (negated(holds), integer(0))])
        return Operand(self.query, Argument(node, Logical(np.zeros(1))), self.query.define(sql))

    def _chosen(self, node: Call, test: Operand, yes: Operand, no: Operand) -> Operand:
        """`ifelse`, with the types of `expression.categories.ifelse`."""
        sides = [
            self._applied("as.numeric", x) if isinstance(x.sample.value, Made) else x
            for x in (yes, no)
        ]
        sample: Any
        if any(x.sample.is_category for x in sides):
            sides = [self._applied("as.character", x) for x in sides]
            sample = Text.of([level for x in sides for level in x.levels])
            values = [x.codes_in(sample.levels) for x in sides]
        elif all(x.sample.is_logical for x in sides):
            sample = Logical(np.zeros(1))
            values = [self._truth(x).sql for x in sides]
        else:
            sample = np.zeros(1)
            values = [x.double().sql for x in sides]
        truth = self._truth(test).sql
        conditions = [binary(exp.EQ, truth, integer(code)) for code in (1, 0)]
        sql = self.query.define(case(zip(conditions, values, strict=True)), "choice")
        return Operand(self.query, Argument(node, sample), sql, any(x.is_open for x in sides))

    def _picked(self, node: Call, operands: list[Operand], compute: Callable[..., Any]) -> Operand:
        """`c(...)[place]`, which has no value for a place below 1."""
        choices, place = operands
        reason = f"{deparse(place.sample.node)} is no place in its list"
        self.query.reject(place.double().compared(exp.LT, 1), reason)

        def from_one(listed: Argument, places: Argument) -> Any:
            known = np.where(places.value < 1, np.nan, places.value)
            return compute(listed, replace(places, value=known))

        return by_step(node, operands, from_one, map(float, range(1, choices.sample.size + 2)))


def _number(node: Node, value: Double) -> Operand:
    return Operand(value.query, Argument(node, np.zeros(1)), value.sql)


def _spelt_number(text: Operand) -> Double:
    return text.double() if text.spells is None else Double(text.query, text.spells)


def _edges(constants: list[Argument]) -> list[float]:
    """Where a step may be: at 0, which is FALSE, and at each number in the call, even in quotes."""
    edges = [0.0]
    for constant in constants:
        numbers = FUNCTIONS["as.numeric"].compute(constant)
        edges += [number for number in np.ravel(numbers).tolist() if not math.isnan(number)]
    return edges
