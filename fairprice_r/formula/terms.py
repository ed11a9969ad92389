"""The two kinds of term in a formula: a product of variables, and an mgcv smooth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple, TypeAlias

from fairprice_r.errors import InputError, listing
from fairprice_r.expression import variables
from fairprice_r.expression.syntax import Call, Constant, Name, Node, constants, deparse
from fairprice_r.expression.variables import Kind

DOT = "."
SMOOTHS = ("s", "te", "ti")
BASES = ("tp", "ts", "cr", "cs", "cc", "ps", "re")
MOST_DEGREE = 20
MOST_ORDER = 10
_MOST_SMOOTHED = 4
_OPTIONS = {"k": float, "bs": str, "m": float, "fx": bool, "sp": float}
_TENSOR_OPTIONS = {"d": float, "np": bool, "mc": bool}


def _same(variable: str) -> str:
    return variable


@dataclass(frozen=True)
class Part:
    """One factor of a product: a variable, or `poly()` of one."""

    label: str
    variable: str
    degree: int | None = None
    raw: bool = False

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)

    def write(self, rename: Callable[[str], str] = _same) -> str:
        if self.degree is None:
            return rename(self.variable)
        raw = ", raw = TRUE" if self.raw else ""
        return f"poly({rename(self.variable)}, {self.degree}{raw})"


@dataclass(frozen=True)
class Product:
    """A main effect or an interaction."""

    parts: tuple[Part, ...]

    @property
    def label(self) -> str:
        return ":".join(part.label for part in self.parts)

    @property
    def text(self) -> str:
        return self.label

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(part.variable for part in self.parts)

    def uses(self) -> list[tuple[str, Kind | None]]:
        """Each column with the kind that this term implies."""
        found = []
        for part in self.parts:
            found += variables.uses(part.variable, "number" if part.degree else None)
        return found

    def write(self, rename: Callable[[str], str]) -> str:
        return ":".join(part.write(rename) for part in self.parts)


class Margin(NamedTuple):
    """One marginal smooth of a tensor product. A plain `s()` has a single one."""

    variables: tuple[str, ...]
    basis: str
    k: int
    """The dimension of the basis."""


@dataclass(frozen=True)
class Smooth:
    """A call of mgcv's `s`, `te` or `ti`."""

    function: str
    arguments: tuple[str, ...]
    by: str | None
    options: tuple[tuple[str, tuple[Any, ...]], ...]

    @property
    def label(self) -> str:
        """mgcv's name for the term; a factor's level is appended to it."""
        plain = f"{self.function}({','.join(self.arguments)})"
        return f"{plain}:{self.by}" if self.by else plain

    @property
    def text(self) -> str:
        return self.write(_same)

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.arguments, self.by) if self.by else self.arguments

    def option(self, name: str) -> tuple[Any, ...]:
        return dict(self.options).get(name, ())

    def margins(self) -> list[Margin]:
        """The marginal smooths, with mgcv's defaults for what the call leaves out."""
        is_tensor = self.function != "s"
        if not is_tensor:
            dimensions = [len(self.arguments)]
        elif self.option("d"):
            dimensions = [int(d) for d in self.option("d")]
        else:
            dimensions = [1 for _ in self.arguments]
        # As R does, recycle a single value over the margins.
        bases = cycle(self.option("bs") or ["cr" if is_tensor else "tp"])
        sizes = cycle(self.option("k") or [-1])

        margins = []
        start = 0
        for dimension, basis, k in zip(dimensions, bases, sizes, strict=False):
            if is_tensor and dimension > 1 and basis in ("cr", "cs", "ps"):
                basis = "tp"
            if k < 1:
                k = _default_k(dimension, is_tensor)
            margins.append(Margin(self.arguments[start : start + dimension], basis, int(k)))
            start += dimension
        return margins

    def uses(self) -> list[tuple[str, Kind | None]]:
        """Each column with the kind that this term implies. A random effect takes either."""
        found = []
        for margin in self.margins():
            for variable in margin.variables:
                found += variables.uses(variable, None if margin.basis == "re" else "number")
        if self.by:
            found += variables.uses(self.by)
        return found

    def without_by(self) -> "Smooth":
        return replace(self, by=None)

    def write(self, rename: Callable[[str], str]) -> str:
        parts = [rename(argument) for argument in self.arguments]
        for name, values in self.options:
            items = ", ".join(deparse(Constant(value)) for value in values)
            parts.append(f"{name} = {items}" if len(values) == 1 else f"{name} = c({items})")
        if self.by:
            parts.append(f"by = {rename(self.by)}")
        return f"{self.function}({', '.join(parts)})"


Term: TypeAlias = Product | Smooth


def _default_k(dimension: int, is_tensor: bool) -> int:
    """mgcv's basis dimension for a smooth of this many variables."""
    if is_tensor:
        return 5**dimension
    return {1: 10, 2: 30}.get(dimension, 110)


def read(node: Node) -> Part | Smooth:
    """Check one operand of the formula's own operators."""
    text = deparse(node)
    if isinstance(node, Call) and node.function in SMOOTHS:
        return _smooth(node, text)
    if isinstance(node, Call) and node.function == "poly":
        return _polynomial(node, text)
    if isinstance(node, Call) and not node.function[0].isalpha():
        # A bare comparison would swallow its neighbours when the formula is written out again.
        text = f"I({text})"
    return Part(text, variables.checked(text))


def _values(name: str, node: Node, kind: type, term: str) -> tuple[Any, ...]:
    """The constants that an option is set to, which must all be of this type."""
    if kind is bool and node in (Name("T"), Name("F")):
        return (node == Name("T"),)
    values = constants(node)
    if values is None or not all(type(v) is kind and v != float("inf") for v in values):
        expected = {float: "a number", str: "text in quotes", bool: "TRUE or FALSE"}[kind]
        raise InputError(f"In {term}, {name} must be {expected}, not {deparse(node)}.")
    return tuple(values)


def _polynomial(node: Call, text: str) -> Part:
    options = dict(node.options)
    degrees = list(node.arguments[1:])
    if "degree" in options:
        degrees.append(options.pop("degree"))
    raw = _values("raw", options.pop("raw", Constant(False)), bool, text)[0]
    if options or len(degrees) > 1 or not node.arguments:
        raise InputError(f"{text}: poly takes one variable, a degree and raw=, as in poly(Age, 3).")
    degree = _values("the degree", degrees[0], float, text)[0] if degrees else 1
    if degree not in range(1, MOST_DEGREE + 1):
        raise InputError(f"In {text}, the degree must be a whole number from 1 to {MOST_DEGREE}.")
    return Part(text, variables.checked(deparse(node.arguments[0])), int(degree), raw)


def _smooth(node: Call, text: str) -> Smooth:
    known = _OPTIONS if node.function == "s" else _OPTIONS | _TENSOR_OPTIONS
    given = dict(node.options)
    if len(given) < len(node.options):
        raise InputError(f"{text} gives an option twice. Remove one.")
    by = variables.checked(deparse(given.pop("by"))) if "by" in given else None
    unknown = [name for name in given if name not in known]
    if unknown:
        raise InputError(f"In {text}, {unknown[0]}= is not supported. Use: by, {listing(known)}.")
    arguments = tuple(variables.checked(deparse(argument)) for argument in node.arguments)
    has_repeats = len(set(arguments)) < len(arguments)
    if not arguments or has_repeats or len(arguments) > _MOST_SMOOTHED:
        raise InputError(f"{text} must have from one to four different variables, as in s(Age).")
    options = tuple((name, _values(name, v, known[name], text)) for name, v in given.items())
    smooth = Smooth(node.function, arguments, by, options)
    _check_options(smooth, text)
    return smooth


def _check_options(smooth: Smooth, text: str) -> None:
    # To mgcv, k = -1 means the default.
    for name, least in {"k": -1, "d": 1, "m": 1}.items():
        if any(value != int(value) or value < least for value in smooth.option(name)):
            raise InputError(f"In {text}, {name} must be a positive whole number.")
    if max(smooth.option("m"), default=0) > MOST_ORDER:
        raise InputError(f"In {text}, m may be {MOST_ORDER} at most. Lower it.")
    if smooth.option("d") and sum(smooth.option("d")) != len(smooth.arguments):
        raise InputError(f"In {text}, d must add up to the number of variables.")
    margins = smooth.margins()
    for name in ("k", "bs"):
        if len(smooth.option(name)) not in (0, 1, len(margins)):
            raise InputError(f"In {text}, {name} must have one value, or one for each margin.")
    for names, basis, _ in margins:
        if basis not in BASES:
            raise InputError(
                f'In {text}, the basis "{basis}" is not supported. Use: {listing(BASES)}.'
            )
        if len(names) > 1 and basis not in ("tp", "ts", "re"):
            raise InputError(
                f'In {text}, the basis "{basis}" takes one variable. Use te() for more.'
            )
