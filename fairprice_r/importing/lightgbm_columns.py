"""A LightGBM model's columns, whose names and levels its text records only in part."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.labels import label
from fairprice_r.importing import boosters
from fairprice_r.importing.boosters import Settings, Slot
from fairprice_r.models.trees.converting.lightgbm import ModelText
from fairprice_r.record import Floats

# What it adds to a column's suitability that the data or the user gives it a list's levels.
_CONFIRMED = 8


@dataclass(frozen=True)
class _Column:
    """What `feature_infos` says of a column. It says nothing of one that no tree could split."""

    name: str
    span: tuple[float, ...] = ()
    codes: tuple[int, ...] = ()
    """A category's codes, less the very rare ones."""


def slots(text: str, settings: Settings, data: pl.DataFrame | None) -> list[Slot]:
    """The columns of the model with this text, in its order."""
    header = ModelText(text)
    recorded = header.lines("feature_names")[0].split(" ")
    names = boosters.column_names([_unsanitised(name, data) for name in recorded], settings)
    if names[0] == "Column_0":
        boosters.require_names(names, data)
    infos = header.lines("feature_infos")[0].split(" ")
    columns = [_column(name, info) for name, info in zip(names, infos, strict=True)]
    levels = _matched(_pandas_levels(text), columns, settings, data) | settings.levels
    return [_slot(column, levels.get(column.name), data) for column in columns]


def _unsanitised(name: str, data: pl.DataFrame | None) -> str:
    """The data's name for a column. LightGBM writes a space as an underscore."""
    columns = [] if data is None else data.columns
    matches = [column for column in columns if column.replace(" ", "_") == name]
    return matches[0] if len(matches) == 1 else name


def _column(name: str, info: str) -> _Column:
    if info == "none":
        return _Column(name)
    if info.startswith("["):
        return _Column(name, span=tuple(map(float, info.strip("[]").split(":"))))
    return _Column(name, codes=tuple(code for code in map(int, info.split(":")) if code >= 0))


def _slot(column: _Column, levels: Sequence[str] | None, data: pl.DataFrame | None) -> Slot:
    name = column.name
    if levels:
        return boosters.named(name, levels)
    if column.codes:
        codes = [*column.codes, *boosters.codes_in_data(name, data)]
        if data is None and max(codes) < boosters.MOST_DENSE_CODE:
            codes += range(min(codes), max(codes))
        return boosters.coded(name, codes)
    if column.span:
        return Slot(name, span=column.span if np.isfinite(column.span).all() else None)
    return Slot(name, is_read=False)


def _pandas_levels(text: str) -> list[tuple[str, ...]]:
    """The levels of each column that was a pandas category in training, in the columns' order."""
    _, found, line = text.rpartition("\npandas_categorical:")
    lists = json.loads(line) if found else None
    return [tuple(map(label, levels)) for levels in lists or []]


def _matched(
    lists: list[tuple[str, ...]],
    columns: list[_Column],
    settings: Settings,
    data: pl.DataFrame | None,
) -> dict[str, tuple[str, ...]]:
    """Each pandas category's levels, by column. LightGBM keeps their order but not their names.

    They are usually the columns that it splits as categories. But it splits an ordered category as
    a number, and can be told to split plain codes as a category. So the lists are matched, in
    order, with the columns that suit them best, and a tie is refused.
    """
    if not lists:
        return {}
    scores = np.array(
        [[_suitability(levels, column, settings, data) for column in columns] for levels in lists]
    )
    before = _best_totals(scores)
    after = _best_totals(scores[::-1, ::-1])[::-1, ::-1]
    best = before[-1, -1]
    if best == -np.inf:
        shown = "; ".join(listing(levels, 4) for levels in lists)
        raise InputError(
            f"The model's pandas categories ({shown}) do not suit its columns. The data, and the "
            "parameter levels, must have these levels and not their codes."
        )
    is_in_a_best_match = before[:-1, :-1] + scores + after[1:, 1:] == best
    matched: dict[str, tuple[str, ...]] = {}
    for levels, flags in zip(lists, is_in_a_best_match, strict=True):
        rivals = [columns[place] for place in np.flatnonzero(flags)]
        used = [column.name for column in rivals if column.span or column.codes]
        if used and len(rivals) > 1:
            raise InputError(
                f"LightGBM does not record which column has the levels {listing(levels, 4)}. It "
                f"could be any of: {listing(column.name for column in rivals)}. Give `data`, or "
                f"name the right one as in {boosters.levels_parameter(used[0], levels)}."
            )
        matched |= dict.fromkeys(used, levels)
    return matched


def _best_totals(scores: Floats) -> Floats:
    """At (i, j), the best total for the first i lists, in order, among the first j columns."""
    totals = np.full(np.add(scores.shape, 1), -np.inf)
    totals[0] = 0
    for index, of_list in enumerate(scores):
        totals[index + 1, 1:] = np.maximum.accumulate(totals[index, :-1] + of_list)
    return totals


def _suitability(
    levels: tuple[str, ...], column: _Column, settings: Settings, data: pl.DataFrame | None
) -> float:
    """A whole number that is higher the likelier the column had these levels, or minus infinity."""
    codes = column.codes or column.span
    if not all(code in range(len(levels)) for code in codes):
        return -np.inf
    score = 0
    if column.codes:
        score = 2
    elif column.span and column.span[1] == len(levels) - 1:
        # Levels that are numbers would be priced in the wrong column too, so such a doubt is a tie.
        are_numbers = any(level.lstrip("-")[:1].isdigit() for level in levels)
        are_codes = levels == tuple(map(str, range(len(levels))))
        score = 2 if are_numbers and not are_codes else 1

    if column.name in settings.levels:
        return score + 2 * _CONFIRMED * (settings.levels[column.name] == levels)
    if data is None or column.name not in data.columns:
        return score
    found = cells.Levels.of(levels).read(data[column.name].unique())
    found = found[found != cells.MISSING]
    if not found.size:
        return score
    share_known = np.mean(found >= 0)
    return score + round(_CONFIRMED * share_known) if share_known else -np.inf
