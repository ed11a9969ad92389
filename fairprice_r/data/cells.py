"""A raw column read as numbers or as known levels, however its file spelt them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame, column_names, label, to_polars
from fairprice_r.data.numerals import MISSING_WORDS
from fairprice_r.data.problems import Problem, find
from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.record import Floats, Integers

_NO_NUMBER = ["", *(word.casefold() for word in MISSING_WORDS)]
# Among categories these two are ordinary levels, as in "Alarm: None".
NO_LEVEL = frozenset(_NO_NUMBER) - {"none", "missing"}
MISSING, UNKNOWN = -1, -2
_BAND = re.compile(r"([\[(])([^,]+),([^,]+)([\])])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?")


def has(frame: Frame, name: str) -> bool:
    return is_among(name, column_names(frame))


def is_among(name: str, names: Iterable[str] | None) -> bool:
    """None stands for all names."""
    return names is None or fold(name) in map(fold, names)


def pick(frame: Frame, wanted: Iterable[str], needed_by: str) -> dict[str, pl.Series]:
    """Find columns by name, or by the only name that differs just in case or outer spaces."""
    names = column_names(frame)
    found, absent = {}, []
    for name in dict.fromkeys(wanted):
        alike = [name] if name in names else [n for n in names if fold(n) == fold(name)]
        if len(alike) == 1:
            found[name] = alike[0]
        else:
            absent.append(name)
    if absent:
        spare = [name for name in names if name not in found.values()]
        hint = " For a logical, write TRUE or FALSE in full." * bool({"T", "F"} & {*absent})
        raise InputError(
            f"The data lacks {'columns' if len(absent) > 1 else 'a column'} that {needed_by} "
            f"needs: {listing(absent, 100)}.{''.join(suggestion(n, spare) for n in absent)}\n"
            f"Its columns: {listing(names, 40)}.\nAdd what is missing, or correct the names.{hint}"
        )
    # Under a second spelling, a protected column would slip past every check on its name.
    if len(set(found.values())) < len(found):
        twice = [name for name in found if list(found.values()).count(found[name]) > 1]
        raise InputError(
            f"A column must be spelt the same way throughout, but {listing(twice)} all lead to "
            f"the data's {found[twice[0]]}. Use that spelling."
        )
    if not isinstance(frame, pl.DataFrame):
        frame = to_polars(frame, list(found.values()))
    return {name: frame.get_column(actual) for name, actual in found.items()}


def fold(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


def loose(level: str) -> str:
    """What stays of a level when case, stray spaces and the spelling of a number are ignored.

    >>> loose(" Self-Employed"), loose("1.0") == loose("1") == loose("1e0")
    ('self-employed', True)
    >>> loose("(1.0, 2.0]") == loose("(1,2]")
    True
    """
    text = fold(level)
    if _NUMBER.fullmatch(text) and len(text) < 28:
        return str(Decimal(text).normalize())
    if band := _BAND.fullmatch(text):
        return f"{band[1]}{loose(band[2])},{loose(band[3])}{band[4]}"
    return text


def is_text(series: pl.Series) -> bool:
    return series.dtype in (pl.String, pl.Categorical, pl.Enum)


def parse_numbers(series: pl.Series) -> tuple[Floats, np.ndarray]:
    """The numbers, NaN where there is none, and a mask of the cells that hold something else."""
    if series.dtype.is_integer() or series.dtype.is_float():
        values = series.to_numpy().astype(np.float64, copy=False)
        return values, np.isinf(values)
    if series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Null):
        return parse_numbers(series.cast(pl.Float64))
    if not is_text(series):
        return np.full(len(series), np.nan), series.is_not_null().to_numpy()
    text = series.cast(pl.String)
    if not (plain := text.cast(pl.Float64, strict=False)).has_nulls() and plain.is_finite().all():
        return parse_numbers(plain)
    text = text.str.strip_chars()
    values = text.cast(pl.Float64, strict=False).to_numpy()
    blank = text.str.to_lowercase().is_in(_NO_NUMBER).fill_null(True).to_numpy()
    return values, ~np.isfinite(values) & ~blank


def read_numbers(name: str, series: pl.Series) -> tuple[Floats, list[Problem]]:
    values, other = parse_numbers(series)
    if np.isfinite(values).all():
        return values, []
    problems = find(name, "is missing", np.isnan(values) & ~other)
    if other.any():
        shown = series if not series.dtype.is_nested() else None
        problems += find(name, "must be a finite number", other, shown)
    return np.where(other, np.nan, values), problems


class Levels:
    """Looks up each cell's level. `codes` gives the code of every accepted spelling."""

    def __init__(self, codes: Mapping[str, int]) -> None:
        self._exact = dict(codes)
        self._loose: dict[str, int] = {}
        for text, code in codes.items():
            key = loose(text)
            self._loose[key] = code if self._loose.get(key, code) == code else UNKNOWN
        self._enum = pl.Enum(list(codes))
        self._by_position = np.array([*codes.values(), UNKNOWN], dtype=np.intp)

    def _code(self, value: object) -> int:
        if value is None or value != value:
            return MISSING
        text = label(value)
        if text in self._exact:
            return self._exact[text]
        key = loose(text)
        # "na" is a gap even where a level is called "NA".
        return MISSING if key in NO_LEVEL else self._loose.get(key, UNKNOWN)

    def _codes(self, values: Sequence[object]) -> Integers:
        return np.array([self._code(value) for value in values], dtype=np.intp)

    def read(self, series: pl.Series) -> Integers:
        if len(series) <= 32 or series.dtype.is_nested() or series.dtype in (pl.Object, pl.Null):
            return self._codes(series.to_list())
        if isinstance(series.dtype, pl.Enum):
            return _gather(self._codes([*series.dtype.categories, None]), series)
        if not is_text(series):
            return self._by_distinct(series)
        codes = _gather(self._by_position, series.cast(self._enum, strict=False))
        if (rest := np.flatnonzero(codes == UNKNOWN)).size:
            codes[rest] = self._by_distinct(series[rest].cast(pl.String))
        return codes

    def _by_distinct(self, series: pl.Series) -> Integers:
        if series.dtype.is_integer() and not series.has_nulls():
            values = series.to_numpy()
            low, high = int(values.min()), int(values.max())
            if high - low < 1000 and high < 2**62:
                return self._codes(range(low, high + 1))[values.astype(np.intp) - low]
        distinct = series.drop_nulls().unique()
        codes = series.replace_strict(
            distinct, self._codes(distinct.to_list()), default=MISSING, return_dtype=pl.Int64
        )
        return codes.to_numpy(writable=True)


def _gather(table: Integers, series: pl.Series) -> Integers:
    """Index `table` by an Enum's codes. Its last entry stands for null."""
    positions = series.to_physical()
    if positions.has_nulls():
        positions = positions.cast(pl.Int64).fill_null(len(table) - 1)
    return table.take(positions.to_numpy())
