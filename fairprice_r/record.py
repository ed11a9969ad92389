"""Plain, checked, immutable data: what a tariff is made of."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationError,
    ValidationInfo,
)

from fairprice_r.errors import InputError, suggestion

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer]

# Small arrays are written out in the JSON, where a reviewer can read them.
_MOST_INLINE = 500


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")

    def _values(self) -> dict[str, Any]:
        # Cached properties share __dict__ with the fields, and must be neither copied nor pickled.
        return {name: getattr(self, name) for name in type(self).model_fields}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return type(self)(**self._values() | changes)

    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"__dict__": self._values()}


def _validator(kinds: str, dtype: type) -> PlainValidator:
    def validate(value: Any, info: ValidationInfo) -> np.ndarray:
        if isinstance(value, dict):
            value = (info.context or {})["read_array"](value["file"])
        array = np.asarray(value)
        if array.size and array.dtype.kind not in kinds:
            raise ValueError(f"an array holds {array.dtype} values")
        if not np.isfinite(array).all():
            raise ValueError("an array holds a value that is not finite")
        if dtype is np.int32 and array.size and not -(2**31) <= array.min() <= array.max() < 2**31:
            raise ValueError("an array holds a whole number that is too large")
        return np.ascontiguousarray(array, dtype=dtype)

    return PlainValidator(validate)


def _serialise(array: np.ndarray, info: SerializationInfo) -> Any:
    if info.context and not 0 < array.size <= _MOST_INLINE:
        return {"file": info.context["write_array"](array)}
    return array.tolist()


FloatArray = Annotated[Floats, _validator("fiu", np.float64), PlainSerializer(_serialise)]
IntArray = Annotated[Integers, _validator("iub", np.int32), PlainSerializer(_serialise)]


Cell: TypeAlias = bool | int | float | str | None
Table: TypeAlias = dict[str, list[Cell]]


def cell(value: Any) -> Cell:
    """A plain value that JSON can hold: NaN and infinities become null."""
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(columns: Mapping[str, Iterable[Any]]) -> Table:
    return {name: [cell(value) for value in values] for name, values in columns.items()}


def _setting_names(model: type[BaseModel]) -> list[str]:
    schema = model.model_json_schema()
    parts = [schema, *schema.get("$defs", {}).values()]
    return [name for part in parts for name in part.get("properties", ())]


def explain(
    error: ValidationError, subject: str, model: type[BaseModel] | None = None
) -> InputError:
    """Turn pydantic's report on what a user wrote into one message that lists every fault."""
    lines = []
    for fault in error.errors():
        where = ".".join(str(part) for part in fault["loc"])
        if fault["type"] == "missing":
            lines.append(f"{where} is required. Add it.")
        elif fault["type"] == "extra_forbidden":
            known = _setting_names(model) if model else []
            near = suggestion(str(fault["loc"][-1]), known)
            if str(fault["loc"][-1]) in (model.model_fields if model else ()):
                near = " It belongs at the top, above every [section]."
            lines.append(f"{where} is not a setting.{near or ' Remove it.'}")
        elif fault["type"] == "value_error":
            lines.append(f"{where + ': ' if where else ''}{fault['ctx']['error']}")
        else:
            rule = fault["msg"].replace("Input should", "should")
            lines.append(f"{where} {rule}, not {fault['input']!r:.200}.")
    if len(lines) == 1:
        return InputError(f"In {subject}, {lines[0]}")
    return InputError(f"In {subject}:\n" + "\n".join(f"  {line}" for line in lines))
