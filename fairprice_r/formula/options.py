"""The constants that a term's options are set to."""

import math
from typing import Any

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.evaluation import settings
from fairprice_r.expression.labels import label
from fairprice_r.expression.syntax import NULL, Call, Name, Node, walk, with_built_ins

_EXPECTED = {float: "a number", str: "text in quotes", bool: "TRUE or FALSE"}


def is_null(node: Node | None) -> bool:
    """Whether an option is left out or set to nothing."""
    return node in (None, NULL, Call("c", ()))


def values(name: str, node: Node, kind: type, term: str) -> tuple[Any, ...]:
    """The constants that an option is set to, which must all be of this type."""
    names = [part.name for part, _ in walk(with_built_ins(node)) if isinstance(part, Name)]
    if names:
        raise InputError(
            f"In {term}, {name} must be {_EXPECTED[kind]}, but it reads {names[0]}. Write out "
            "its value."
        )
    return of_kind(name, settings(node), kind, term)


def of_kind(name: str, found: list[Any], kind: type, term: str) -> tuple[Any, ...]:
    are_finite = all(math.isfinite(value) for value in found if isinstance(value, float))
    if found and are_finite and all(type(value) is kind for value in found):
        return tuple(found)
    raise InputError(
        f"In {term}, {name} must be {_EXPECTED[kind]}, not {listing(map(label, found)) or 'NULL'}."
    )


def flag(name: str, node: Node | None, term: str) -> bool:
    """An option that is FALSE unless it is given."""
    return node is not None and values(name, node, bool, term)[0]


def count(name: str, node: Node, most: int, term: str) -> int:
    """An option that is one whole number, from 1 to `most`."""
    found = values(name, node, float, term)
    if len(found) > 1 or found[0] not in range(1, most + 1):
        raise InputError(f"In {term}, {name} must be a whole number from 1 to {most}.")
    return int(found[0])
