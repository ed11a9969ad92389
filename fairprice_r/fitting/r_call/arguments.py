"""A call's arguments under their formal names, and their values where those are constants."""

from collections.abc import Collection
from typing import Any, NoReturn

from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.expression.evaluation import settings
from fairprice_r.expression.matching import match_arguments
from fairprice_r.expression.syntax import (
    EMPTY,
    NULL,
    Call,
    Constant,
    Name,
    Node,
    deparse,
    walk,
)

_LOGICALS = {Name("T"): True, Name("F"): False}


class Arguments:
    """The arguments of one call. Reading one takes it, and `finish` refuses those that are left.

    So an argument that nobody has thought of is refused, and never passed over.
    """

    def __init__(self, call: Call, formals: str) -> None:
        """`formals` lists the function's arguments in R's order, with "..." where it has that."""
        self.function = call.function
        self.formals = formals.split()
        self.given, dots = match_arguments(call, formals)
        self.dots = [(name, value) for name, value in dots if value != EMPTY]

    def take(self, name: str) -> Node | None:
        """The argument's tree; None if it is absent or NULL."""
        value = self.given.pop(name, None)
        return None if value == NULL else value

    def required(self, name: str) -> Node:
        value = self.take(name)
        if value is None:
            raise InputError(f"{self.function}() needs its argument {name}. Add it.")
        return value

    def take_dots(self) -> Call:
        """What went to `...`, as a call, to be matched in its turn."""
        dots, self.dots = self.dots, []
        unnamed = tuple(value for name, value in dots if not name)
        return Call(self.function, unnamed, tuple(pair for pair in dots if pair[0]))

    def ignore(self, names: str) -> None:
        """Pass over arguments that move no price, such as what is printed or kept."""
        for name in names.split():
            self.take(name)

    def only(self, name: str, *harmless: Any) -> None:
        """Accept an argument just at these values, at which it changes nothing."""
        value = self.take(name)
        if value is not None and _single(value) not in harmless:
            self.refuse(name, value)

    def numbers(self, name: str) -> list[float] | None:
        value = self.take(name)
        return None if value is None else numbers(value, self.place(name))

    def number(self, name: str, default: Any = None) -> Any:
        value = self.take(name)
        if value is None:
            return default
        found = _single(value)
        if not isinstance(found, float):
            refuse_value(value, self.place(name), "a number")
        return found

    def count(self, name: str, default: Any = None) -> Any:
        value = self.number(name, default)
        if value is not None and not float(value).is_integer():
            refuse_value(Constant(value), self.place(name), "a whole number")
        return None if value is None else int(value)

    def flag(self, name: str) -> bool | None:
        value = self.take(name)
        if value is None:
            return None
        found = _single(value)
        if found not in (True, False):
            refuse_value(value, self.place(name), "TRUE or FALSE")
        return bool(found)

    def choice(self, name: str, choices: Collection[str]) -> str | None:
        """One of some words, or as in R's `match.arg` the start of just one."""
        value = self.take(name)
        if value is None:
            return None
        found = _single(value)
        if isinstance(value, Constant) and isinstance(found, str):
            candidates = [choice for choice in choices if choice.startswith(found)]
            if found in choices:
                return found
            if len(candidates) == 1:
                return candidates[0]
        return refuse_value(value, self.place(name), f"one of {listing(map(repr, choices), 20)}")

    def place(self, name: str) -> str:
        return f"{name} of {self.function}()"

    def refuse(self, name: str, value: Node) -> NoReturn:
        raise InputError(
            f"{self.function}() cannot be fitted here with {name} = {deparse(value)}. Leave it "
            "out, or fit the model in R, save it with saveRDS() and import that."
        )

    def finish(self) -> None:
        for name, value in self.given.items():
            if value != NULL:
                self.refuse(name, value)
        for name, value in self.dots:
            if name:
                raise InputError(
                    f"{self.function}() has no argument {name}.{suggestion(name, self.formals)} "
                    "Correct it, or leave it out."
                )
            raise InputError(
                f"{self.function}() has no place for the argument {deparse(value)}. Give it its "
                "name, or leave it out."
            )


def _single(node: Node) -> Any:
    """One constant's value, or a bare name as text. None for anything else."""
    if isinstance(node, Name):
        return _LOGICALS.get(node, node.name)
    values = constant_values(node)
    return values[0] if len(values) == 1 else None


def constant_values(node: Node) -> list[Any]:
    """The values of a constant such as `seq(0, 1, 0.25)`. There are none if it is no constant."""
    try:
        return settings(node)
    except InputError:
        return []


def word(node: Node) -> str | None:
    """A name that R takes with or without quotes, as in link = log."""
    if isinstance(node, Name):
        return node.name
    return node.value if isinstance(node, Constant) and isinstance(node.value, str) else None


def numbers(node: Node, place: str) -> list[float]:
    values = constant_values(node)
    if not values or not all(isinstance(value, float) for value in values):
        refuse_value(node, place, "numbers")
    return values


def texts(node: Node, place: str) -> list[str]:
    values = constant_values(node)
    if not values or not all(isinstance(value, str) for value in values):
        refuse_value(node, place, "words in quotes")
    return values


def entries(node: Node, place: str) -> list[tuple[str, Node]]:
    """The named items of `list(a = ..., b = ...)`."""
    if not (isinstance(node, Call) and node.function in ("list", "c") and not node.arguments):
        refuse_value(node, place, "a list whose items have names")
    return list(node.options)


def refuse_value(node: Node, place: str, expected: str) -> NoReturn:
    names = [part.name for part, _ in walk(node) if isinstance(part, Name)]
    unknown = [name for name in names if name not in ("T", "F", "pi")]
    remedy = "Write it out."
    if unknown:
        remedy = f"If {unknown[0]} is a variable of your script, write its value in its place."
    raise InputError(f"The argument {place} must be {expected}, not {deparse(node)}. {remedy}")


def without_gaps(params: dict[str, Any]) -> dict[str, Any]:
    """The parameters that the call gave."""
    return {name: value for name, value in params.items() if value is not None}
