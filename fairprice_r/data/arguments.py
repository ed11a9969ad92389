"""Checks on the pandas arguments of a public function."""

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
    """Rows are paired by position, where pandas users expect them paired by label.

    The function is `guarded` too.
    """

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        if pandas := sys.modules.get("pandas"):
            given = _flat([*args, *kwargs.values()])
            indexes = [
                one.index for one in given if isinstance(one, pandas.Series | pandas.DataFrame)
            ]
            for one, other in pairwise(indexes):
                if len(one) == len(other) and not one.equals(other) and one.isin(other).all():
                    raise InputError(
                        f"{function.__name__} pairs rows by position, but its pandas arguments "
                        "have their index in different orders. Put them in one order, as with "
                        ".loc[data.index], or pass .to_numpy() if the positions are right."
                    )
        return function(*args, **kwargs)

    return guarded(checked)


def _flat(values: Iterable[Any]) -> list[Any]:
    return [one for v in values for one in (v.values() if isinstance(v, Mapping) else [v])]
