"""What LightGBM's and XGBoost's models share: columns by position, and categories as codes."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
import polars as pl
from pydantic import Field, ValidationError

from fairprice_r.data import cells
from fairprice_r.data.columns import Column, Label
from fairprice_r.data.features import Category, Feature, prepare
from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.expression.variables import Variable, columns_of
from fairprice_r.importing.imported import number
from fairprice_r.models.trees.converting import Converted
from fairprice_r.record import Floats, Integers, Record, explain
from fairprice_r.scoring import links
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.trees import Trees

# Below this, the codes between those that a model lists are taken to be levels too.
MOST_DENSE_CODE = 1000


class Settings(Record):
    """What a booster's file does not record."""

    offset: Variable | None = None
    """The `init_score` or `base_margin` that it was trained with, such as log(Exposure)."""
    features: tuple[str, ...] | None = None
    """The names of its columns, in order."""
    levels: dict[str, Annotated[tuple[Label, ...], Field(min_length=1)]] = {}
    """By column, the levels that its codes 0, 1, 2, ... stand for."""


AnySettings = TypeVar("AnySettings", bound=Settings)


def start_of(path: Path) -> bytes:
    """A file's first bytes, by which its format is known."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(100)


def is_from(library: str, model: object, *classes: str) -> bool:
    """Whether an object is of one of these classes of a library, which need not be installed."""
    return any(
        kind.__module__.partition(".")[0] == library and kind.__name__ in classes
        for kind in type(model).__mro__
    )


def require_fitted(model: Any) -> None:
    if hasattr(model, "__sklearn_is_fitted__") and not model.__sklearn_is_fitted__():
        raise InputError(f"This {type(model).__name__} is not fitted. Call its fit() first.")


def read_settings(kind: type[AnySettings], params: Mapping[str, Any]) -> AnySettings:
    try:
        return kind(**params)
    except ValidationError as error:
        raise explain(error, "the parameters of the import") from None


@dataclass(frozen=True)
class Slot:
    """One of a booster's columns: a number, or a category with a code for each level."""

    name: str
    levels: tuple[str, ...] | None = None
    codes: Integers = field(default_factory=lambda: np.zeros(0, dtype=int))
    cap: int | None = None
    """A code that stands for all above it, which the trees treat alike."""
    span: Sequence[float] | None = None
    """A number's range in training, if the model records it."""
    is_read: bool = True
    """False if no tree splits on it and the model does not say what it holds."""

    @property
    def input(self) -> Input:
        return Input(variable=deparse(Name(self.name)), levels=self.levels)


def named(name: str, levels: Sequence[str]) -> Slot:
    """A category whose levels have the codes 0, 1, 2, ..."""
    if len(set(levels)) < len(levels):
        raise InputError(
            f"The levels of {name} must differ, unlike {listing(levels)}. Correct them with the "
            "parameter levels."
        )
    return Slot(name, tuple(levels), np.arange(len(levels)))


def coded(name: str, codes: Sequence[int], cap: int | None = None) -> Slot:
    """A category that the model knows only by its codes, so that the data must hold these."""
    ordered = sorted(set(codes))
    return Slot(name, tuple(map(str, ordered)), np.array(ordered), cap)


def codes_in_data(name: str, data: pl.DataFrame | None) -> list[int]:
    """The codes that the data has for a category whose levels the model does not name."""
    if data is None or name not in data.columns:
        return []
    values, _ = cells.parse_numbers(data[name])
    if np.isnan(values).all() and data[name].drop_nulls().len():
        raise InputError(
            f"The model knows {name} only by the codes 0, 1, 2, ..., but the data holds text such "
            f'as "{data[name].drop_nulls()[0]}". List its levels in the order of their codes with '
            f"{levels_parameter(name)}."
        )
    is_code = np.isfinite(values) & (values >= 0) & (values < 2**31) & (values == np.floor(values))
    return [int(code) for code in np.unique(values[is_code])]


def levels_parameter(name: str, levels: Sequence[str] = ("first", "second")) -> str:
    """How to give a column's levels, for a message."""
    key, listed = (json.dumps(part, ensure_ascii=False) for part in (name, list(levels)))
    return f"the parameter levels={{{key} = {listed}}}"


def warn_of_lost_offset(called: str, price: str) -> None:
    """`called` is the library's word for an offset, and `price` what the model gives without it."""
    warn(
        f"The model seems to have been trained with {called}, which it does not record. {price} To "
        "add it, give it in R's language, as in the parameter offset=log(Exposure)."
    )


def column_names(recorded: Sequence[str], settings: Settings) -> list[str]:
    """The names that the user gave, or else the model's own."""
    names = list(settings.features or recorded)
    if len(set(names)) != len(recorded) or len(names) != len(recorded):
        raise InputError(
            f"The parameter features must name each of the model's {len(recorded)} columns once "
            f"and in order, unlike: {listing(names)}."
        )
    for name in settings.levels:
        if name not in names:
            raise InputError(
                f"The parameter levels names {name}, which the model does not read."
                f"{suggestion(name, names)} It reads: {listing(names)}."
            )
    return names


def require_names(names: Sequence[str], data: pl.DataFrame | None) -> None:
    """Refuse to guess which of the data's columns an array's were."""
    if data is not None and not set(names) <= set(data.columns):
        raise InputError(
            f"The model was trained on an array, so its columns are only called {listing(names, 3)}"
            '. Name them in order with the parameter features=["Age", "Region", ...].'
        )


@contextmanager
def undamaged(library: str, *errors: type[Exception]) -> Iterator[None]:
    """Refuse a model whose parts are missing, or not what the library writes."""
    signs: tuple[type[Exception], ...] = (ArithmeticError, LookupError, TypeError, ValueError)
    signs += errors
    try:
        yield
    except InputError:
        raise
    except signs as error:
        raise InputError(
            f"The model is damaged, or not as {library} writes one. Copy it again, or save it "
            "again with save_model()."
        ) from error


def finished(grown: Converted, slots: Sequence[Slot], offsets: Sequence[str]) -> Converted:
    """The trees with their offsets, and without the columns that are not read."""
    is_read = np.array([slot.is_read for slot in slots])
    if not is_read.any():
        raise InputError("The model has no split, so it gives every policy one price. Refit it.")
    position = np.append(np.where(is_read, is_read.cumsum() - 1, len(slots)), -1)
    trees = grown.trees.replace(
        inputs=tuple(slot.input for slot in slots if slot.is_read),
        input=position[grown.trees.input],
        offsets=tuple(offsets),
    )
    return Converted(trees, grown.gains[is_read])


def features_of(slots: Sequence[Slot], trees: Trees) -> tuple[Feature, ...]:
    """A feature for each column that the trees read. Those of an offset may not be missing."""
    in_offsets = [column for offset in trees.offsets for column in columns_of(offset)]
    features: dict[str, Feature] = {}
    for index, slot in enumerate(slot for slot in slots if slot.is_read):
        feature: Feature
        if slot.levels is not None:
            feature = Category(name=slot.name, steps=Column(cap=slot.cap), levels=slot.levels)
        elif slot.span:
            feature = number(slot.name, slot.span, is_range=True)
        else:
            feature = number(slot.name, trees.span(index))
        features[slot.name] = feature.replace(may_be_missing=slot.name not in in_offsets)
    return tuple(({name: number(name) for name in in_offsets} | features).values())


def witness(
    slots: Sequence[Slot],
    features: Sequence[Feature],
    offset: str | None,
    predict: Callable[[Floats, Floats | None], Floats],
) -> Callable[[pl.DataFrame], Floats]:
    """The library's prediction for a frame, given that for its own matrix and any offset."""

    def on_frame(frame: pl.DataFrame) -> Floats:
        values = np.zeros((len(frame), len(slots)))
        for index, slot in enumerate(slots):
            if not slot.is_read:
                continue
            column = frame[slot.name]
            if slot.levels is not None:
                column = column.cast(pl.String).replace_strict(slot.levels, slot.codes)
            values[:, index] = column.cast(pl.Float64).to_numpy()
        if offset is None:
            return predict(values, None)
        rows, _ = prepare(features, frame, "the model")
        return predict(values, links.total_offset([offset], rows))

    return on_frame
