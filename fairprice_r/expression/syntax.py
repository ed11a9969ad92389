"""Text to syntax tree and back, for the small part of R's grammar that formulas use."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, TypeAlias

from fairprice_r.errors import InputError

MOST_CHARACTERS = 20_000
MOST_NESTING = 50
MOST_CHAINED = 200
_LONGEST_SEQUENCE = 1000


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Constant:
    value: float | str | bool


@dataclass(frozen=True)
class Call:
    """A function call, an operator, or brackets (the function "(")."""

    function: str
    arguments: tuple["Node", ...]
    options: tuple[tuple[str, "Node"], ...] = ()


Node: TypeAlias = Name | Constant | Call

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# Each operator's precedence, as in R's ?Syntax: the higher, the tighter it binds.
_INFIX = {"~": 1, "|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11}
_INFIX |= dict.fromkeys(COMPARISONS, 5)
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_PACKAGES = ("mgcv", "stats", "base", "splines")
_NAMED_CONSTANTS = {"TRUE": True, "FALSE": False, "Inf": math.inf}
_RESERVED = frozenset(
    "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA NA_integer_ "  # noqa: SIM905
    "NA_real_ NA_character_ NA_complex_".split()
)
_NAME = r"(?:[^\W\d_]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?
    | (?P<name>{_NAME})
    | `(?P<quoted>(?:[^`\\]|\\.)+)`
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>%in%|==|!=|<=|>=|::|<-|[~|&+\-*/:^<>!(),=])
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
        tokens.append(_Token(kind, match[kind], match.start(kind)))
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    """Reads tokens from left to right, by precedence climbing."""

    def __init__(self, text: str) -> None:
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
        left = self.operand(depth)
        while _INFIX.get(self.symbol(), 0) > tighter_than:
            operator = self.symbol()
            self.position += 1
            precedence = _INFIX[operator]
            if operator == "^":  # It alone groups from the right: a^b^c is a^(b^c).
                precedence -= 1
            right = self.expression(precedence, depth + 1)
            left = Call(operator, (left, right))
        return left

    def operand(self, depth: int) -> Node:
        kind, text, _ = self.token
        if kind in ("end", "other") or (kind == "symbol" and text not in (*_PREFIX, "(")):
            self.fail("a column, a number or a function")
        self.position += 1
        if kind == "number":
            return Constant(float(text))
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
        if name in _PACKAGES and self.symbol() == "::":
            self.position += 1
            return self.expression(max(_INFIX.values()), depth + 1)
        if self.symbol() == "(":
            return self.call(name, depth)
        if name in _NAMED_CONSTANTS:
            return Constant(_NAMED_CONSTANTS[name])
        if name in _RESERVED:
            raise InputError(
                f"{name} is a reserved word of R. If it names a column, write `{name}` in "
                "backticks."
            )
        return Name(name)

    def call(self, function: str, depth: int) -> Call:
        arguments: list[Node] = []
        options: list[tuple[str, Node]] = []
        self.expect("(")
        while self.symbol() != ")":
            if arguments or options:
                if self.symbol() != ",":
                    self.fail("',' or ')'")
                self.position += 1
            token = self.token
            if token.kind == "name" and self.symbol(1) == "=":
                self.position += 2
                options.append((token.text, self.expression(0, depth + 1)))
            else:
                arguments.append(self.expression(0, depth + 1))
        self.position += 1
        return Call(function, tuple(arguments), tuple(options))


def _unescape(text: str) -> str:
    if set(re.findall(r"\\(.)", text, re.DOTALL)) - set("\\`'\""):
        raise InputError(
            f"In a formula, a backslash may stand only before a quote or another backslash, unlike "
            f"in {text}. Double it, or write the character itself."
        )
    return re.sub(r"\\(.)", r"\1", text)


def parse(text: str) -> Node:
    """The tree of a formula or an expression. What it calls is not checked here."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"A formula may have {MOST_CHARACTERS:,} characters at most, not {len(text):,}. "
            "Shorten it."
        )
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.token.kind != "end":
        parser.fail("an operator")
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
    return Call(call.function, arguments, options)


def vector(values: Iterable[float | str | bool]) -> Call:
    """The call `c(...)` of these constants."""
    return Call("c", tuple(map(Constant, values)))


def constants(node: Node) -> list[Any] | None:
    """The values that a tree spells out, or None if it is more than a list of constants.

    >>> constants(parse("c(-1, 3:5)")), constants(parse("c(1, Age)"))
    ([-1.0, 3.0, 4.0, 5.0], None)
    """
    if isinstance(node, Constant):
        return [node.value]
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
        return node.name if is_plain_name(node.name) else _quoted(node.name, "`")
    if isinstance(node, Constant):
        if isinstance(node.value, bool):
            return str(node.value).upper()
        return _quoted(node.value, '"') if isinstance(node.value, str) else _number(node.value)
    parts = list(map(_deparse, node.arguments))
    if node.function in _INFIX and len(parts) == 2:
        space = "" if node.function in ("/", "^", ":") else " "
        return space.join([parts[0], node.function, parts[1]])
    if node.function in _PREFIX:
        return node.function + parts[0]
    parts += [f"{key} = {_deparse(value)}" for key, value in node.options]
    name = "" if node.function == "(" else node.function
    return f"{name}({', '.join(parts)})"
