"""Checks on the arguments of a public function."""

import functools
import sys
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any, ParamSpec, TypeVar

from fairprice_r.data.forks import guarded
from fairprice_r.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def by_position(function: Callable[P, T]) -> Callable[P, T]:
    """Have a function that pairs rows by position refuse pandas arguments in different orders.

    Users of pandas expect rows to be paired by label. The function is `guarded` too.
    """

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        indexes = _pandas_indexes([*args, *kwargs.values()])
        if any(_is_reordered(one, other) for one, other in pairwise(indexes)):
            raise InputError(
                f"{function.__name__} pairs rows by position, but its pandas arguments "
                "have their index in different orders. Put them in one order, as with "
                ".loc[data.index], or pass .to_numpy() if the positions are right."
            )
        return function(*args, **kwargs)

    return guarded(checked)


def distinct_names(names: str | Iterable[str]) -> list[str]:
    """One name or several, each once."""
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def is_reordered(one: Any, other: Any) -> bool:
    """Whether both are of pandas, with the same index labels in different orders."""
    indexes = _pandas_indexes([one, other])
    return len(indexes) == 2 and _is_reordered(*indexes)


def _pandas_indexes(arguments: Iterable[Any]) -> list[Any]:
    """The index of each pandas argument, and of each pandas value in a mapping."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return []
    values: list[Any] = []
    for argument in arguments:
        values += argument.values() if isinstance(argument, Mapping) else [argument]
    return [value.index for value in values if isinstance(value, pandas.Series | pandas.DataFrame)]


def _is_reordered(one: Any, other: Any) -> bool:
    return len(one) == len(other) and not one.equals(other) and one.isin(other).all()
