"""Text to syntax tree and back, for the small part of R's grammar that formulas use."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn, TypeAlias

from fairprice_r.errors import InputError

MOST_CHARACTERS = 20_000
MOST_NESTING = 50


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
_INFIX = {"~": 1, "|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11}
_INFIX |= dict.fromkeys(COMPARISONS, 5)
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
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


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            (kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(text)
            if (kind := match.lastgroup)
        ]
        self.tokens.append(("end", "", len(text)))
        self.at = 0

    def fail(self, expected: str) -> NoReturn:
        kind, token, start = self.tokens[self.at]
        found = "it ends" if kind == "end" else f"it has {token!r}"
        near = self.text[max(0, start - 30) : start + 30].strip()
        remedy = (kind == "other" and retyping(token)) or (
            "Put a name such as `Vehicle age` in backticks. The operators are: "
            f"{' '.join(_INFIX)} !"
        )
        raise InputError(
            f"Cannot read {near!r}: at character {start + 1} {found} where {expected} should be. "
            + remedy
        )

    def symbol(self, ahead: int = 0) -> str | None:
        kind, token, _ = self.tokens[min(self.at + ahead, len(self.tokens) - 1)]
        return token if kind == "symbol" else None

    def expect(self, symbol: str) -> None:
        if self.symbol() != symbol:
            self.fail(repr(symbol))
        self.at += 1

    def expression(self, tighter_than: int, depth: int) -> Node:
        if depth > MOST_NESTING:
            raise InputError(f"A formula may nest {MOST_NESTING} deep at most. Simplify it.")
        left = self.operand(depth)
        while (operator := self.symbol()) in _INFIX and _INFIX[operator] > tighter_than:
            self.at += 1
            right = self.expression(_INFIX[operator] - (operator == "^"), depth + 1)
            left = Call(operator, (left, right))
        return left

    def operand(self, depth: int) -> Node:
        kind, token, _ = self.tokens[self.at]
        if kind in ("end", "other") or (kind == "symbol" and token not in (*_PREFIX, "(")):
            self.fail("a column, a number or a function")
        self.at += 1
        if kind == "number":
            return Constant(float(token))
        if kind == "text":
            return Constant(_unescape(token[1:-1]))
        if kind == "quoted":
            return Name(_unescape(token))
        if token == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Call("(", (inner,))
        if kind == "symbol":
            return Call(token, (self.expression(_PREFIX[token], depth + 1),))
        if token in ("mgcv", "stats", "base", "splines") and self.symbol() == "::":
            self.at += 1
            return self.expression(max(_INFIX.values()), depth + 1)
        if self.symbol() == "(":
            return self.call(token, depth)
        constants = {"TRUE": True, "FALSE": False, "Inf": math.inf}
        if token in _RESERVED and token not in constants:
            raise InputError(
                f"{token} is a reserved word of R. If it names a column, write `{token}` in "
                "backticks."
            )
        return Constant(constants[token]) if token in constants else Name(token)

    def call(self, function: str, depth: int) -> Call:
        arguments: list[Node] = []
        options: list[tuple[str, Node]] = []
        self.expect("(")
        while self.symbol() != ")":
            if arguments or options:
                if self.symbol() != ",":
                    self.fail("',' or ')'")
                self.at += 1
            kind, token, _ = self.tokens[self.at]
            if kind == "name" and self.symbol(1) == "=":
                self.at += 2
                options.append((token, self.expression(0, depth + 1)))
            else:
                arguments.append(self.expression(0, depth + 1))
        self.at += 1
        return Call(function, tuple(arguments), tuple(options))


def _unescape(text: str) -> str:
    if set(re.findall(r"\\(.)", text, re.DOTALL)) - set("\\`'\""):
        raise InputError(
            f"In a formula, a backslash may stand only before a quote or another backslash, unlike "
            f"in {text}. Double it, or write the character itself."
        )
    return re.sub(r"\\(.)", r"\1", text)


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"A formula may have {MOST_CHARACTERS:,} characters at most, not {len(text):,}. "
            "Shorten it."
        )
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.tokens[parser.at][0] != "end":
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


def is_plain_name(name: str) -> bool:
    return bool(re.fullmatch(_NAME, name)) and name not in _RESERVED


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _number(value: float) -> str:
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    digits = next(n for n in range(17) if float(f"{value:.{n}e}") == value)
    scientific = f"{value:.{digits}e}"
    fixed = f"{value:.{max(0, digits - int(scientific.split('e')[1]))}f}"
    return fixed if len(fixed) <= len(scientific) else scientific


def deparse(node: Node) -> str:
    """Write a tree as R would, so that terms and coefficients get R's names.

    >>> deparse(parse("I((`Car age`+1)^2/100000)"))
    'I((`Car age` + 1)^2/1e+05)'
    """
    if any(depth > 4 * MOST_NESTING for _, depth in walk(node)):
        raise InputError(f"A term may chain {4 * MOST_NESTING} operations at most. Simplify it.")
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
        return (node.function if node.function in "/^:" else f" {node.function} ").join(parts)
    if node.function in _PREFIX:
        return node.function + parts[0]
    parts += [f"{key} = {_deparse(value)}" for key, value in node.options]
    return f"{node.function.strip('(')}({', '.join(parts)})"
