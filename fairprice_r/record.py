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
_INT32 = np.iinfo(np.int32)


class Default(str):
    """A default that can be told from the same text given by a caller."""


class Record(BaseModel):
    """Frozen data whose fields are checked as it is made, and are its form in a file."""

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
    """Accept a finite array of one of numpy's `kinds`, inline or in a file, as `dtype`."""

    def validate(value: Any, info: ValidationInfo) -> np.ndarray:
        if isinstance(value, dict):
            value = (info.context or {})["read_array"](value["file"])
        array = np.asarray(value)
        if array.size and array.dtype.kind not in kinds:
            raise ValueError(f"an array holds {array.dtype} values")
        if not np.isfinite(array).all():
            raise ValueError("an array holds a value that is not finite")
        if dtype is np.int32 and not _fits_int32(array):
            raise ValueError("an array holds a whole number that is too large")
        return np.ascontiguousarray(array, dtype=dtype)

    return PlainValidator(validate)


def _fits_int32(array: np.ndarray) -> bool:
    if array.size == 0:
        return True
    return int(array.min()) >= _INT32.min and int(array.max()) <= _INT32.max


def _serialise(array: np.ndarray, info: SerializationInfo) -> Any:
    # JSON would lose the shape of an empty array.
    needs_file = array.size == 0 or array.size > _MOST_INLINE
    if info.context and needs_file:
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
    """Columns of plain values that JSON can hold."""
    return {name: [cell(value) for value in values] for name, values in columns.items()}


def _setting_names(model: type[BaseModel]) -> list[str]:
    schema = model.model_json_schema()
    parts = [schema, *schema.get("$defs", {}).values()]
    return [name for part in parts for name in part.get("properties", ())]


def explain(
    error: ValidationError, subject: str, model: type[BaseModel] | None = None
) -> InputError:
    """Turn pydantic's report on what a user wrote into one message that lists every fault."""
    lines = [_described(fault, model) for fault in error.errors()]
    if len(lines) == 1:
        return InputError(f"In {subject}, {lines[0]}")
    return InputError(f"In {subject}:\n" + "\n".join(f"  {line}" for line in lines))


def _described(fault: Mapping[str, Any], model: type[BaseModel] | None) -> str:
    """Word one fault of pydantic's report."""
    where = ".".join(str(part) for part in fault["loc"])
    match fault["type"]:
        case "missing":
            return f"{where} is required. Add it."
        case "extra_forbidden":
            return f"{where} is not a setting.{_remedy_for_unknown(str(fault['loc'][-1]), model)}"
        case "value_error":
            reason = fault["ctx"]["error"]
            return f"{where}: {reason}" if where else str(reason)
    rule = fault["msg"].replace("Input should", "should")
    return f"{where} {rule}, not {fault['input']!r:.200}."


def _remedy_for_unknown(name: str, model: type[BaseModel] | None) -> str:
    """Say what to do with a setting that is not known where it stands, as a sentence to append."""
    if model and name in model.model_fields:
        return " It belongs at the top, above every [section]."
    known = _setting_names(model) if model else []
    return suggestion(name, known) or " Remove it."
