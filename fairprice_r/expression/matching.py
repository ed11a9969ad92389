"""Which of a function's parameters each argument of a call is for, by R's rules."""

from collections.abc import Sequence
from typing import NamedTuple

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.syntax import EMPTY, Call, Node, deparse

DOTS = "..."


class Matched(NamedTuple):
    named: dict[str, Node]
    """The argument of each parameter that has one, under the parameter's full name."""
    dots: list[tuple[str, Node]]
    """What is left for `...`, in order, each with its name or ""."""


def match_arguments(call: Call, parameters: str | Sequence[str]) -> Matched:
    """Match by exact name, then by the start of a name, then by position.

    `parameters` are all of the R function's, in its order; a text is split at spaces. Those after
    "..." match only by their exact names (R Language Definition, section 4.3.2).

    >>> from fairprice_r.expression.syntax import parse
    >>> call = parse("glm(y ~ x, fam = f, d, z = 1)")
    >>> named, dots = match_arguments(call, "formula family data ...")
    >>> {name: deparse(node) for name, node in named.items()}, [name for name, _ in dots]
    ({'family': 'f', 'formula': 'y ~ x', 'data': 'd'}, ['z'])
    """
    names = parameters.split() if isinstance(parameters, str) else list(parameters)
    before_dots = names[: names.index(DOTS)] if DOTS in names else names
    written = call.in_order()
    taken: dict[str, int] = {}

    def take(parameter: str, place: int) -> None:
        if parameter in taken:
            raise InputError(f"{call.function}() is given {parameter} twice. Remove one.")
        taken[parameter] = place

    for place, (name, _) in enumerate(written):
        if name in names and name != DOTS:
            take(name, place)

    not_exact = [parameter for parameter in before_dots if parameter not in taken]
    for place, (name, _) in enumerate(written):
        if not name or place in taken.values():
            continue
        candidates = [parameter for parameter in not_exact if parameter.startswith(name)]
        if len(candidates) > 1:
            raise InputError(
                f"In {call.function}(), {name} = could mean any of: {listing(candidates)}. "
                "Write the name in full."
            )
        if candidates:
            take(candidates[0], place)

    free = [parameter for parameter in before_dots if parameter not in taken]
    unnamed = [place for place, (name, _) in enumerate(written) if not name]
    taken.update(zip(free, unnamed, strict=False))

    dots = [argument for place, argument in enumerate(written) if place not in taken.values()]
    if dots and DOTS not in names:
        name, value = dots[0]
        extra = f"{name} = {deparse(value)}" if name else deparse(value) or "an empty argument"
        raise InputError(
            f"{call.function}() has no place for {extra}. It takes: {listing(names, len(names))}."
        )
    named = {parameter: written[place][1] for parameter, place in taken.items()}
    return Matched({name: node for name, node in named.items() if node != EMPTY}, dots)
