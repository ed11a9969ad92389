"""What a measure's `data` allows: a model in place of prices, and a name in place of a column."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import polars as pl

from fairprice_r.data import cells, probabilities
from fairprice_r.data.arguments import by_position
from fairprice_r.data.frames import Frame, is_pandas, to_polars
from fairprice_r.errors import InputError
from fairprice_r.metrics import inputs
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
            elif name == "probability" and value is not None:
                call.arguments[name] = _probabilities(value, data)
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


def _probabilities(given: Any, data: "Frame | None") -> probabilities.Probabilities:
    """Read each level's column, which is given itself or by its name."""
    if isinstance(given, probabilities.Probabilities):
        return given
    if isinstance(given, pl.DataFrame) or is_pandas(given):
        given = to_polars(given).to_dict()
    if not (isinstance(given, Mapping) and given):
        raise InputError(
            'probability must give each group its column, as in {"A": data["pA"]}, but is a '
            f"{type(given).__name__} that names no group."
        )
    if data is not None and all(isinstance(column, str) for column in given.values()):
        return probabilities.read(data, given)
    columns = {}
    size = None
    for level, column in probabilities.by_level(given).items():
        if isinstance(column, str) and data is None:
            raise InputError(f"probability names the column {column}. Give its table as `data`.")
        columns[level] = inputs.series(f"P({level})", _resolved("probability", column, data), size)
        size = len(columns[level])
    return probabilities.of_columns(columns)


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
