"""Text to syntax tree and back, for the part of R's grammar that model calls use."""

import math
import re
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple, NoReturn, TypeAlias, TypeGuard

from fairprice_r.errors import InputError

MOST_CHARACTERS = 20_000
MOST_NESTING = 50
MOST_CHAINED = 200
_LONGEST_SEQUENCE = 1000


@dataclass(frozen=True)
class Name:
    name: str


class Nothing(Enum):
    """R's three ways to give no value."""

    NA = "NA"
    NULL = "NULL"
    EMPTY = ""
    """An argument that is left out, as the columns are in `d[rows, ]`."""


@dataclass(frozen=True)
class Constant:
    value: float | str | bool | Nothing
    spelling: str = field(default="", compare=False, repr=False)
    """How R writes it, where the value does not say: `1L`, `NA_real_`."""


@dataclass(frozen=True)
class Call:
    """A function call, an operator, brackets ("(") or indexing ("[", "[[" and "$")."""

    function: str
    arguments: tuple["Node", ...]
    options: tuple[tuple[str, "Node"], ...] = ()
    """The named arguments."""
    package: str = field(default="", compare=False, repr=False)
    """One of `PACKAGES`, if it was written. Any other stays in `function`, as in "gam::s"."""
    places: tuple[int, ...] = field(default=(), compare=False, repr=False)
    """Where each named argument stood among all of them. By default they come last."""

    def in_order(self) -> list[tuple[str, "Node"]]:
        """All arguments as they were written, each with its name or ""."""
        written = [("", argument) for argument in self.arguments]
        if len(self.places) != len(self.options):
            return [*written, *self.options]
        for place, option in zip(self.places, self.options, strict=True):
            written.insert(place, option)
        return written


Node: TypeAlias = Name | Constant | Call

NA = Constant(Nothing.NA)
NULL = Constant(Nothing.NULL)
EMPTY = Constant(Nothing.EMPTY)

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PACKAGES = ("base", "stats", "splines", "mgcv", "MASS", "statmod", "gbm", "rpart")
# Each operator's precedence, as in R's ?Syntax: the higher, the tighter it binds.
_INFIX = {"~": 1, "|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11}
_INFIX |= dict.fromkeys(COMPARISONS, 5) | {"||": 2, "&&": 3, "|>": 8}
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_INDEXING = ("[", "[[", "$")
_TIGHTEST = 12
_UNSPACED = ("/", "^", ":", "%%", "%/%")
_PLACEHOLDERS = {"|>": Name("_"), "%>%": Name(".")}
_NAMED_CONSTANTS = {
    "TRUE": Constant(True),
    "FALSE": Constant(False),
    "Inf": Constant(math.inf),
    "NULL": NULL,
    "NA": NA,
    **{name: Constant(Nothing.NA, name) for name in ("NA_integer_", "NA_real_", "NA_character_")},
}
# Not reserved: a column of such a name comes first.
_BUILT_IN = {"T": Constant(True), "F": Constant(False), "pi": Constant(math.pi)}
_RESERVED = frozenset(
    "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA NA_integer_ "  # noqa: SIM905
    "NA_real_ NA_character_ NA_complex_".split()
)
_NAME = r"(?:[^\W\d_]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<comment>\#[^\n]*)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    | (?P<name>{_NAME}|_(?![\w.]))
    | `(?P<quoted>(?:[^`\\]|\\.)+)`
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>%[^%\s]*%|[=!<>]=|:::?|<<?-|->|&&|\|[|>]|\*\*|\[\[|[~|&+\-*/:^<>!(),=\[\]$;])
    | (?P<other>\S)
    )""",
    re.VERBOSE | re.DOTALL,
)


# What word processors put in place of what was typed.
_TYPOGRAPHY = {
    "\u2018\u2019\u201a\u201c\u201d\u201e\xab\xbb": ("a curly quote", "a straight one"),
    "\u2013\u2014\u2212": ("a long dash", "a hyphen"),
    "\xa0\u202f\u2009\u3000": ("a special space", "a plain one"),
    "\u200b\u200e\u200f\xad": ("an invisible character", "nothing"),
}


def retyping(text: str) -> str:
    """The remedy for the first character that a word processor has changed, if there is one."""
    for character in text:
        for characters, (name, plain) in _TYPOGRAPHY.items():
            if character in characters:
                return f"{character!r} is {name}, as word processors write. Put {plain} there."
    return ""


class _Token(NamedTuple):
    kind: str
    """The name of a group in `_TOKEN`, or "end"."""
    text: str
    start: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        spelt = "^" if (kind, match[kind]) == ("symbol", "**") else match[kind]
        if kind != "comment":
            tokens.append(_Token(kind, spelt, match.start(kind)))
    return [*tokens, _Token("end", "", len(text))]


def _precedence(operator: str) -> int:
    """0 for what is no binary operator. All of the form %op% bind alike."""
    return _INFIX.get("%in%" if operator.startswith("%") else operator, 0)


class _Parser:
    """Reads tokens from left to right, by precedence climbing."""

    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"A formula may have {MOST_CHARACTERS:,} characters at most, not {len(text):,}. "
                "Shorten it."
            )
        self.text = text
        self.tokens = _tokens(text)
        self.position = 0

    @property
    def token(self) -> _Token:
        return self.tokens[self.position]

    def symbol(self, ahead: int = 0) -> str:
        """The operator or punctuation at this token or a later one; "" for any other token."""
        token = self.tokens[min(self.position + ahead, len(self.tokens) - 1)]
        return token.text if token.kind == "symbol" else ""

    def fail(self, expected: str) -> NoReturn:
        token = self.token
        found = "it ends" if token.kind == "end" else f"it has {token.text!r}"
        near = self.text[max(0, token.start - 30) : token.start + 30].strip()
        remedy = retyping(token.text) if token.kind == "other" else ""
        if not remedy:
            operators = " ".join(_INFIX)
            remedy = (
                f"Put a name such as `Vehicle age` in backticks. The operators are: {operators} !"
            )
        raise InputError(
            f"Cannot read {near!r}: at character {token.start + 1} {found} where {expected} "
            f"should be. {remedy}"
        )

    def expect(self, symbol: str) -> None:
        if self.symbol() != symbol:
            self.fail(repr(symbol))
        self.position += 1

    def expression(self, tighter_than: int, depth: int) -> Node:
        """Read operands for as long as the operators between them bind more tightly than this."""
        if depth > MOST_NESTING:
            raise InputError(f"A formula may nest {MOST_NESTING} deep at most. Simplify it.")
        left = self.indexed(self.operand(depth), depth)
        while _precedence(self.symbol()) > tighter_than:
            operator = self.symbol()
            self.position += 1
            precedence = _precedence(operator)
            if operator == "^":  # It alone groups from the right: a^b^c is a^(b^c).
                precedence -= 1
            right = self.expression(precedence, depth + 1)
            if operator in _PLACEHOLDERS:
                left = _piped(left, right, _PLACEHOLDERS[operator])
            else:
                left = Call(operator, (left, right))
        return left

    def indexed(self, node: Node, depth: int) -> Node:
        """The operand with each `$name`, `[...]` and `[[...]]` that follows it."""
        while (operator := self.symbol()) in _INDEXING:
            self.position += 1
            if operator == "$":
                node = Call("$", (node, Name(self.word())))
                continue
            node = _call(operator, [("", node), *self.arguments("]", depth)])
            if operator == "[[":
                self.expect("]")
        return node

    def word(self) -> str:
        """A name, be it bare, in backticks or in quotes."""
        kind, text, _ = self.token
        if kind not in ("name", "quoted", "text"):
            self.fail("a name")
        self.position += 1
        return _unescape(text[1:-1] if kind == "text" else text)

    def operand(self, depth: int) -> Node:
        kind, text, _ = self.token
        if kind in ("end", "other") or (kind == "symbol" and text not in (*_PREFIX, "(")):
            self.fail("a column, a number or a function")
        self.position += 1
        if kind == "number":
            value = float(text.removesuffix("L"))
            is_integer = text.endswith("L") and value.is_integer() and value < 2**31
            return Constant(value, f"{value:.0f}L" if is_integer else "")
        if kind == "text":
            return Constant(_unescape(text[1:-1]))
        if kind == "quoted":
            return Name(_unescape(text))
        if kind == "name":
            return self.named(text, depth)
        if text == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Call("(", (inner,))
        return Call(text, (self.expression(_PREFIX[text], depth + 1),))

    def named(self, name: str, depth: int) -> Node:
        """What a bare name begins: a package's function, a call, a constant or a column."""
        if self.symbol() in ("::", ":::"):
            return self.of_package(name, depth)
        if self.symbol() == "(":
            self.position += 1
            return _call(name, self.arguments(")", depth))
        if name in _NAMED_CONSTANTS:
            return _NAMED_CONSTANTS[name]
        if name in _RESERVED or (name == "_" and "|>" not in self.text):
            raise InputError(
                f"{name} is a reserved word of R. If it names a column, write `{name}` in "
                "backticks."
            )
        return Name(name)

    def of_package(self, package: str, depth: int) -> Node:
        self.position += 1
        name = self.word()
        is_known = package in PACKAGES
        if self.symbol() != "(":
            return Name(name) if is_known else Call("::", (Name(package), Name(name)))
        self.position += 1
        call = _call(name if is_known else f"{package}::{name}", self.arguments(")", depth))
        return replace(call, package=package) if is_known else call

    def arguments(self, closing: str, depth: int) -> list[tuple[str, Node]]:
        """Each argument up to the closing bracket, with its name or ""."""
        written: list[tuple[str, Node]] = []
        while self.symbol() != closing:
            if written:
                if self.symbol() != ",":
                    self.fail(f"',' or {closing!r}")
                self.position += 1
            name = ""
            if self.symbol(1) == "=":
                name = self.word()
                self.position += 1
            is_empty = self.symbol() in (",", closing)
            written.append((name, EMPTY if is_empty else self.expression(0, depth + 1)))
        self.position += 1
        return written

    def finish(self) -> None:
        if self.token.kind != "end":
            self.fail("an operator")


def _call(function: str, written: list[tuple[str, Node]]) -> Call:
    arguments = tuple(value for name, value in written if not name)
    options = tuple((name, value) for name, value in written if name)
    places = tuple(place for place, (name, _) in enumerate(written) if name)
    return Call(function, arguments, options, places=places)


def _piped(value: Node, target: Node, placeholder: Name) -> Call:
    """The call that a pipe stands for: `d |> subset(x > 0)` is `subset(d, x > 0)`."""
    if isinstance(target, Name):
        return Call(target.name, (value,))
    if not (isinstance(target, Call) and (target.function[0].isalpha() or target.function == "[")):
        raise InputError(
            f"A pipe must lead into a function, as in d |> na.omit(), not into {deparse(target)}. "
            "Put brackets around the pipe."
        )
    written = target.in_order()
    uses = [argument for _, argument in written].count(placeholder)
    if uses > 1:
        raise InputError(
            f"A pipe may fill one argument, but {deparse(target)} has {placeholder.name} in "
            f"{uses}. Write the call without the pipe."
        )
    if not uses:
        written.insert(0, ("", placeholder))
    filled = [(name, value if node == placeholder else node) for name, node in written]
    return replace(_call(target.function, filled), package=target.package)


def _unescape(text: str) -> str:
    if set(re.findall(r"\\(.)", text, re.DOTALL)) - set("\\`'\""):
        raise InputError(
            f"In a formula, a backslash may stand only before a quote or another backslash, unlike "
            f"in {text}. Double it, or write the character itself."
        )
    return re.sub(r"\\(.)", r"\1", text)


def parse(text: str) -> Node:
    """The tree of a formula or an expression. What it calls is not checked here."""
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    parser.finish()
    return tree


def parse_statement(text: str) -> Node:
    r"""The tree of one pasted statement, without the console's prompts and the name it assigns to.

    >>> deparse(parse_statement("> fit <- d |> lm(y ~ x, # the model\n+   data = _);"))
    'lm(y ~ x, data = d)'
    """
    if text.lstrip().startswith(">"):
        text = re.sub(r"(?m)^[ \t]*[>+]", "", text)
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    while parser.symbol() in ("<-", "<<-", "="):
        parser.position += 1
        tree = parser.expression(0, 0)
    if parser.symbol() == "->":
        parser.position += 1
        parser.word()
    if parser.symbol() == ";":
        parser.position += 1
    parser.finish()
    return tree


def walk(node: Node) -> Iterator[tuple[Node, int]]:
    """Every node from left to right, with its depth."""
    stack = [(node, 0)]
    while stack:
        node, depth = stack.pop()
        yield node, depth
        if isinstance(node, Call):
            children = [*node.arguments, *(value for _, value in node.options)]
            stack += [(child, depth + 1) for child in reversed(children)]


def refuse_deep(node: Node) -> None:
    """Bound a tree's depth, before anything recurses into it."""
    if any(depth > MOST_CHAINED for _, depth in walk(node)):
        raise InputError(f"A term may chain {MOST_CHAINED} operations at most. Simplify it.")


def map_arguments(call: Call, change: Callable[[Node], Node]) -> Call:
    """The same call, with `change` applied to each argument, named or not."""
    arguments = tuple(map(change, call.arguments))
    options = tuple((name, change(value)) for name, value in call.options)
    return replace(call, arguments=arguments, options=options)


def with_built_ins(node: Node, columns: Container[str] = ()) -> Node:
    """The tree with `T`, `F` and `pi` as constants, unless they are among the columns, as in R.

    >>> deparse(with_built_ins(parse("ifelse(T > 1, F, d$F)"), ["T"]))
    'ifelse(T > 1, FALSE, d$F)'
    """
    if isinstance(node, Name) and node.name not in columns:
        return _BUILT_IN.get(node.name, node)
    if isinstance(node, Call) and node.function != "$":
        return map_arguments(node, lambda argument: with_built_ins(argument, columns))
    return node


def vector(values: Iterable[float | str | bool]) -> Call:
    """The call `c(...)` of these constants."""
    return Call("c", tuple(map(Constant, values)))


def constants(node: Node) -> list[Any] | None:
    """The values that a tree spells out, or None if it is more than a list of constants.

    >>> constants(parse("c(-1, 3:5)")), constants(parse("c(1, Age)"))
    ([-1.0, 3.0, 4.0, 5.0], None)
    """
    if isinstance(node, Constant):
        return None if isinstance(node.value, Nothing) else [node.value]
    if not isinstance(node, Call) or node.options:
        return None
    values = []
    for argument in node.arguments:
        listed = constants(argument)
        if listed is None:
            return None
        values += listed
    if node.function == "c":
        return values or None
    if not all(isinstance(value, float) for value in values):
        return None
    if node.function == "-" and len(values) == 1:
        return [-values[0]]
    if node.function == ":" and len(values) == 2:
        return _sequence(*values)
    return None


def _sequence(first: float, last: float) -> list[float] | None:
    """R's `first:last`, unless it is too long to list."""
    span = abs(last - first)
    if not span < _LONGEST_SEQUENCE:  # Inf:Inf spans NaN.
        return None
    step = 1 if first <= last else -1
    return [first + step * i for i in range(int(span) + 1)]


def is_plain_name(name: str) -> bool:
    """Whether R reads the name without backticks."""
    return bool(re.fullmatch(_NAME, name)) and name not in _RESERVED


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _number(value: float) -> str:
    """The fewest digits that give the number back, in the shorter of R's two notations."""
    if math.isnan(value):
        return "NA_real_"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    digits = next(n for n in range(17) if float(f"{value:.{n}e}") == value)
    scientific = f"{value:.{digits}e}"
    exponent = int(scientific.partition("e")[2])
    decimals = max(0, digits - exponent)
    fixed = f"{value:.{decimals}f}"
    return fixed if len(fixed) <= len(scientific) else scientific


def deparse(node: Node) -> str:
    """Write a tree as R would, so that terms and coefficients get R's names.

    >>> deparse(parse("I((`Car age`+1)^2/100000)"))
    'I((`Car age` + 1)^2/1e+05)'
    """
    refuse_deep(node)
    return _deparse(node)


def _deparse(node: Node) -> str:
    if isinstance(node, Name):
        return _name(node.name)
    if isinstance(node, Constant):
        return node.spelling or _constant(node.value)
    if _is_binary(node):
        return _binary(node)
    if _is_unary(node):
        operand = node.arguments[0]
        is_looser = _is_binary(operand) and _precedence(operand.function) <= _PREFIX[node.function]
        return node.function + _bracketed(operand, is_looser)
    if node.function in ("$", "::") and len(node.arguments) == 2:
        return node.function.join(map(_deparse, node.arguments))

    parts = [
        f"{_name(name)} = {_deparse(value)}" if name else _deparse(value)
        for name, value in node.in_order()
    ]
    if node.function in ("[", "[[") and node.arguments:
        indexed = f"({parts[0]})" if _loosest(node.arguments[0]) < _TIGHTEST else parts[0]
        return f"{indexed}{node.function}{', '.join(parts[1:])}{']' * len(node.function)}"
    name = "" if node.function == "(" else node.function
    package = f"{node.package}::" if node.package else ""
    return f"{package}{name}({', '.join(parts)})"


def _name(name: str) -> str:
    return name if is_plain_name(name) else _quoted(name, "`")


def _constant(value: float | str | bool | Nothing) -> str:
    if isinstance(value, Nothing):
        return str(value.value)
    if isinstance(value, bool):
        return str(value).upper()
    return _quoted(value, '"') if isinstance(value, str) else _number(value)


def _is_binary(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and len(node.arguments) == 2 and _precedence(node.function) > 0


def _is_unary(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and len(node.arguments) == 1 and node.function in _PREFIX


def _loosest(node: Node) -> int:
    """The precedence above which an operator that follows the text would take a part of it."""
    if isinstance(node, Constant) and isinstance(node.value, float) and node.value < 0:
        return _PREFIX["-"]
    if _is_binary(node) or _is_unary(node):
        own = _precedence(node.function) if _is_binary(node) else _PREFIX[node.function]
        return min(own, _loosest(node.arguments[-1]))
    return _TIGHTEST


def _binary(call: Call) -> str:
    """A parsed tree holds its brackets, but one that was rewritten may need some more."""
    left, right = call.arguments
    precedence = _precedence(call.function)
    from_right = call.function == "^"
    left_is_looser = _loosest(left) < precedence + from_right
    right_is_looser = _is_binary(right) and _precedence(right.function) <= precedence - from_right
    parts = [_bracketed(left, left_is_looser), call.function, _bracketed(right, right_is_looser)]
    return ("" if call.function in _UNSPACED else " ").join(parts)


def _bracketed(node: Node, is_needed: bool) -> str:
    return f"({_deparse(node)})" if is_needed else _deparse(node)
