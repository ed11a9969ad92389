"""The two kinds of term in a formula: a product of variables, and an mgcv smooth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple, TypeAlias

from fairprice_r.errors import InputError, listing
from fairprice_r.expression import variables
from fairprice_r.expression.syntax import NA, Call, Constant, Node, deparse, parse
from fairprice_r.expression.variables import Kind
from fairprice_r.formula import contrasts, expansions, options
from fairprice_r.formula.contrasts import Contrast
from fairprice_r.formula.expansions import EXPANSIONS, Expansion, Polynomial

DOT = "."
SMOOTHS = ("s", "te", "ti", "t2")
BASES = ("tp", "ts", "ds", "cr", "cs", "cc", "ps", "cp", "bs", "ad", "re", "fs")
B_SPLINES = ("ps", "cp", "bs", "ad")
FOR_CATEGORIES = ("re", "fs")
_OF_SEVERAL = ("tp", "ts", "ds", "ad", *FOR_CATEGORIES)
MOST_ORDER = 10
_MOST_SMOOTHED = 4
_OPTIONS = {"k": float, "bs": str, "m": float, "fx": bool, "sp": float, "pc": float}
_EXTRAS = {"max.knots": float, "seed": float, "bs": str}
_TENSOR_OPTIONS: dict[str, type] = {"d": float, "np": bool, "mc": bool}
_OWN_OPTIONS: dict[str, dict[str, type]] = {
    "s": {},
    "te": _TENSOR_OPTIONS,
    "ti": _TENSOR_OPTIONS,
    "t2": {"d": float, "full": bool},
}


def _same(variable: str) -> str:
    return variable


@dataclass(frozen=True)
class Part:
    """One factor of a product: a variable, `C()` of one, or `poly()`, `ns()` or `bs()`."""

    label: str
    """R's name for it. Freezing changes all else, and leaves this as it was written."""
    variables: tuple[str, ...]
    """Only `poly()` may have more than one."""
    expansion: Expansion | None = None
    contrast: Contrast | None = None

    @property
    def variable(self) -> str:
        return self.variables[0]

    @property
    def text(self) -> str:
        """The label, in brackets where an operator would otherwise swallow its neighbours."""
        return f"({self.label})" if _is_operation(parse(self.label)) else self.label

    def without(self, is_lost: Callable[[str], bool]) -> "Part | None":
        """What is left without some variables: of a polynomial in several, that in the others."""
        kept = [variable for variable in self.variables if not is_lost(variable)]
        if len(kept) == len(self.variables):
            return self
        if not (kept and isinstance(self.expansion, Polynomial)):
            return None
        return read_part(parse(replace(self.expansion, recurrences=()).write(kept)))

    def frozen(self, predvars: Mapping[str, str]) -> "Part":
        if self.label not in predvars:
            return self
        return replace(read_part(parse(predvars[self.label])), label=self.label)

    def uses(self) -> list[tuple[str, Kind | None]]:
        kind: Kind | None = None
        if self.expansion is not None:
            kind = "number"
        elif self.contrast is not None:
            kind = "category"
        return [use for variable in self.variables for use in variables.uses(variable, kind)]

    def write(self, rename: Callable[[str], str] = _same) -> str:
        names = [rename(variable) for variable in self.variables]
        if self.expansion is not None:
            return self.expansion.write(names)
        return names[0] if self.contrast is None else self.contrast.write(names[0])


@dataclass(frozen=True)
class Product:
    """A main effect or an interaction."""

    parts: tuple[Part, ...]

    @property
    def label(self) -> str:
        return ":".join(part.label for part in self.parts)

    @property
    def text(self) -> str:
        return ":".join(part.text for part in self.parts)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(variable for part in self.parts for variable in part.variables)

    def uses(self) -> list[tuple[str, Kind | None]]:
        """Each column with the kind that this term implies."""
        return [use for part in self.parts for use in part.uses()]

    def without(self, is_lost: Callable[[str], bool]) -> "Product | None":
        parts = [part.without(is_lost) for part in self.parts]
        return None if None in parts else Product(tuple(dict.fromkeys(filter(None, parts))))

    def frozen(self, predvars: Mapping[str, str]) -> "Product":
        return Product(tuple(part.frozen(predvars) for part in self.parts))


class Margin(NamedTuple):
    """One marginal smooth of a tensor product. A plain `s()` has a single one."""

    variables: tuple[str, ...]
    basis: str
    k: int
    """The dimension of the basis."""


@dataclass(frozen=True)
class Smooth:
    """A call of mgcv's `s`, `te`, `ti` or `t2`."""

    function: str
    arguments: tuple[str, ...]
    by: str | None
    options: tuple[tuple[str, tuple[Any, ...]], ...]
    extras: tuple[tuple[str, Any], ...] = ()
    """The entries of its `xt`."""
    written: "Smooth | None" = None
    """What it was before its variables were frozen. That gives it its name."""

    @property
    def label(self) -> str:
        """mgcv's name for the term; a factor's level is appended to it."""
        if self.written:
            return self.written.label
        plain = f"{self.function}({','.join(self.arguments)})"
        return f"{plain}:{self.by}" if self.by else plain

    @property
    def text(self) -> str:
        return (self.written or self).write(_same)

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
                k = _default_k(dimension, basis, is_tensor)
            margins.append(Margin(self.arguments[start : start + dimension], basis, int(k)))
            start += dimension
        return margins

    def uses(self) -> list[tuple[str, Kind | None]]:
        """Each column with the kind that this term implies. A random effect takes either."""
        found = []
        for margin in self.margins():
            kind: Kind | None = None if margin.basis in FOR_CATEGORIES else "number"
            for variable in margin.variables:
                found += variables.uses(variable, kind)
        if self.by:
            found += variables.uses(self.by)
        return found

    def without(self, is_lost: Callable[[str], bool]) -> "Smooth | None":
        """What is left without some variables: of a smooth for each level, the plain smooth."""
        arguments = tuple(argument for argument in self.arguments if not is_lost(argument))
        if arguments != self.arguments and not (arguments and self.option("bs") == ("fs",)):
            return None
        return replace(
            self,
            arguments=arguments,
            by=None if self.by is None or is_lost(self.by) else self.by,
            written=self.written and self.written.without(is_lost),
        )

    def frozen(self, predvars: Mapping[str, str]) -> "Smooth":
        if predvars.keys().isdisjoint(self.variables):
            return self
        return replace(
            self,
            arguments=tuple(predvars.get(argument, argument) for argument in self.arguments),
            by=self.by and predvars.get(self.by, self.by),
            written=self.written or self,
        )

    def write(self, rename: Callable[[str], str]) -> str:
        parts = [rename(argument) for argument in self.arguments]
        for name, values in self.options:
            items = ", ".join(deparse(Constant(value)) for value in values)
            parts.append(f"{name} = {items}" if len(values) == 1 else f"{name} = c({items})")
        if self.extras:
            entries = tuple((name, Constant(value)) for name, value in self.extras)
            parts.append(f"xt = {deparse(Call('list', (), entries))}")
        if self.by:
            parts.append(f"by = {rename(self.by)}")
        return f"{self.function}({', '.join(parts)})"


Term: TypeAlias = Product | Smooth


def _default_k(dimension: int, basis: str, is_tensor: bool) -> int:
    """mgcv's basis dimension for a smooth of this many variables."""
    if is_tensor:
        return 5**dimension
    if basis == "ad":
        return 40
    if basis == "fs":
        dimension = max(dimension - 1, 1)
    return {1: 10, 2: 30}.get(dimension, 110)


def read(node: Node) -> Part | Smooth:
    """Check one operand of the formula's own operators."""
    if isinstance(node, Call) and node.function in SMOOTHS:
        return _smooth(node, deparse(node))
    return read_part(node)


def read_part(node: Node) -> Part:
    label = deparse(node)
    inner = node
    while isinstance(inner, Call) and inner.function in ("I", "(") and len(inner.arguments) == 1:
        inner = inner.arguments[0]
    if isinstance(inner, Call) and inner.function in EXPANSIONS:
        names, expansion = expansions.read(inner, label)
        return Part(label, names, expansion=expansion)
    if isinstance(inner, Call) and inner.function == "C":
        name, contrast = contrasts.read(inner, label)
        return Part(label, (name,), contrast=contrast)
    return Part(label, (variables.checked(f"I({label})" if _is_operation(node) else label),))


def _is_operation(node: Node) -> bool:
    return isinstance(node, Call) and not node.function[0].isalpha()


def _smooth(node: Call, text: str) -> Smooth:
    known = _OPTIONS | _OWN_OPTIONS[node.function]
    given = dict(node.options)
    if len(given) < len(node.options):
        raise InputError(f"{text} gives an option twice. Remove one.")
    given = {name: v for name, v in given.items() if v != NA and not options.is_null(v)}
    extras = _extras(given.pop("xt"), text) if "xt" in given else ()
    is_named = isinstance(given.get("id"), Constant) and deparse(given["id"]).startswith('"')
    known = known | {"id": str if is_named else float}
    by = variables.checked(deparse(given.pop("by"))) if "by" in given else None
    unknown = [name for name in given if name not in known]
    if unknown:
        raise InputError(
            f"In {text}, {unknown[0]}= is not supported. Use: by, xt, {listing(known, 20)}."
        )
    arguments = tuple(variables.checked(deparse(argument)) for argument in node.arguments)
    has_repeats = len(set(arguments)) < len(arguments)
    if not arguments or has_repeats or len(arguments) > _MOST_SMOOTHED:
        raise InputError(f"{text} must have from one to four different variables, as in s(Age).")
    settings = tuple(
        (name, options.values(name, v, known[name], text)) for name, v in given.items()
    )
    smooth = Smooth(node.function, arguments, by, settings, extras)
    _check_options(smooth, text)
    return smooth


def _extras(xt: Node, text: str) -> tuple[tuple[str, Any], ...]:
    if isinstance(xt, Constant):
        xt = Call("list", (), (("bs", xt),))
    is_list = isinstance(xt, Call) and xt.function == "list" and not xt.arguments
    entries = xt.options if isinstance(xt, Call) and is_list else ()
    if not entries or any(name not in _EXTRAS for name, _ in entries):
        raise InputError(f"In {text}, xt must be a list of these alone: {listing(_EXTRAS)}.")
    extras = {name: options.values(name, node, _EXTRAS[name], text)[0] for name, node in entries}
    if "bs" in extras:
        _check_basis(extras["bs"], text)
    return tuple(extras.items())


def _check_basis(basis: str, text: str) -> None:
    if basis not in BASES:
        raise InputError(
            f'In {text}, the basis "{basis}" is not supported. Use: {listing(BASES, len(BASES))}.'
        )


def _check_options(smooth: Smooth, text: str) -> None:
    # To mgcv, k = -1 means the default.
    # The second m of a B-spline may be 0, and that of a Duchon spline a half.
    has_free_second = smooth.function == "s" and {*smooth.option("bs")} & {"ds", "ps", "cp", "bs"}
    for name, least in {"k": -1, "d": 1, "m": 1}.items():
        given = smooth.option(name)[:1] if name == "m" and has_free_second else smooth.option(name)
        if any(value != int(value) or value < least for value in given):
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
        _check_basis(basis, text)
        if smooth.function != "s" and basis in ("fs", "ad"):
            raise InputError(f'In {text}, the basis "{basis}" cannot be a margin. Use s().')
        if len(names) > 1 and basis not in _OF_SEVERAL:
            raise InputError(
                f'In {text}, the basis "{basis}" takes one variable. Use te() for more.'
            )
