"""What a measure's `data` allows: a model in place of prices, and a name in place of a column."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from fairprice_r.data import cells
from fairprice_r.data.arguments import by_position
from fairprice_r.data.frames import Frame
from fairprice_r.errors import InputError
from fairprice_r.metrics.predictors import Predictor, is_predictor
from fairprice_r.tariff.tariff import Tariff

P = ParamSpec("P")
T = TypeVar("T")

_SEVERAL_PRICES = ("prices", "competitors")
_PRICES = (*_SEVERAL_PRICES, "price", "reference")
_COLUMNS = (*_PRICES, "actual", "groups", "given", "by", "features", "weights")


def measure(function: Callable[P, T]) -> Callable[P, T]:
    """Make a measure public. Its body gets columns, whatever was given beside its `data`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def with_columns(*args: P.args, **kwargs: P.kwargs) -> T:
        call = signature.bind(*args, **kwargs)
        data = call.arguments.get("data")
        for name, value in call.arguments.items():
            if name in _COLUMNS:
                call.arguments[name] = _resolved(name, value, data)
        return function(*call.args, **call.kwargs)

    return by_position(with_columns)


def _resolved(argument: str, value: Any, data: "Frame | None") -> Any:
    if isinstance(value, str) and data is not None:
        return cells.pick(data, [value], f"`{argument}`")[value]
    if argument not in _PRICES:
        return value
    if isinstance(value, Mapping):
        return {name: _price(str(name), price, data) for name, price in value.items()}
    if isinstance(value, Tariff) and argument in _SEVERAL_PRICES:
        return value.price(_required(data, "A tariff"))
    if is_predictor(value) and argument in _SEVERAL_PRICES:
        name = Predictor.of(value).name
        return {name: _price(name, value, data)}
    return _price(argument, value, data)


def _price(name: str, value: Any, data: "Frame | None") -> Any:
    if isinstance(value, str) and data is not None:
        return cells.pick(data, [value], name)[value]
    if isinstance(value, Tariff):
        raise InputError(
            f"{name} must be one price, and a tariff has several. Pass one column of its `price`."
        )
    if is_predictor(value):
        return Predictor.of(value, name)(_required(data, "A function or an estimator"))
    return value


def _required(data: "Frame | None", what: str) -> Frame:
    if data is None:
        raise InputError(f"{what} needs the policies that it is to price. Give them as `data`.")
    return data
