"""A raw column read as numbers or as known levels, however its file spelt them."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import NoReturn, Self

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame, column_names, to_polars
from fairprice_r.data.numerals import MISSING_WORDS
from fairprice_r.data.problems import Problem, find
from fairprice_r.data.storage import readable
from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.expression import labels
from fairprice_r.expression.labels import fold as fold
from fairprice_r.expression.labels import label
from fairprice_r.expression.labels import loose as loose
from fairprice_r.record import Floats, Integers

NO_NUMBER = ["", *(word.casefold() for word in MISSING_WORDS)]
# Among categories these two are ordinary levels, as in "Alarm: None".
NO_LEVEL = frozenset(NO_NUMBER) - {"none", "missing"}
# The codes of cells that have no level.
MISSING = -1
UNKNOWN = -2
AMBIGUOUS = -3
# Up to this many cells are quicker to look up one by one.
_FEW_CELLS = 32
_POSITION = re.compile(r" \(column \d+\)$")


def has(frame: Frame, name: str) -> bool:
    return is_among(name, column_names(frame))


def is_among(name: str, names: Iterable[str] | None) -> bool:
    """Whether `pick` would look at one of these names. None stands for all names.

    A repeated name counts, so that `pick` can refuse it.
    """
    return names is None or _as_given(name) in map(_as_given, names)


def _as_given(name: str) -> str:
    """A name without the position that `made_distinct` has added."""
    return fold(_POSITION.sub("", name))


def pick(frame: Frame, wanted: Iterable[str], needed_by: str) -> dict[str, pl.Series]:
    """Find columns by name, or by the only name that differs just in case or outer spaces."""
    names = column_names(frame)
    found = {}
    absent = []
    for name in dict.fromkeys(wanted):
        if name in names:
            found[name] = name
            continue
        _refuse_repeated(name, names, needed_by)
        alike = [other for other in names if fold(other) == fold(name)]
        if len(alike) == 1:
            found[name] = alike[0]
        else:
            absent.append(name)
    if absent:
        _refuse_absent(absent, names, found.values(), needed_by)
    _refuse_second_spellings(found)
    if not isinstance(frame, pl.DataFrame):
        frame = to_polars(frame, list(found.values()))
    return {name: frame.get_column(actual) for name, actual in found.items()}


def _refuse_absent(
    absent: list[str], names: list[str], taken: Collection[str], needed_by: str
) -> NoReturn:
    spare = [name for name in names if name not in taken]
    suggestions = "".join(suggestion(name, spare) for name in absent)
    remedy = "Add what is missing, or correct the names."
    if "T" in absent or "F" in absent:
        remedy += " For a logical, write TRUE or FALSE in full."
    what = "columns" if len(absent) > 1 else "a column"
    raise InputError(
        f"The data lacks {what} that {needed_by} needs: {listing(absent, 100)}.{suggestions}\n"
        f"Its columns: {listing(names, 40)}.\n{remedy}"
    )


def _refuse_second_spellings(found: dict[str, str]) -> None:
    """Under a second spelling, a protected column would slip past every check on its name."""
    counts = Counter(found.values())
    twice = [name for name, actual in found.items() if counts[actual] > 1]
    if twice:
        raise InputError(
            f"A column must be spelt the same way throughout, but {listing(twice)} all lead to "
            f"the data's {found[twice[0]]}. Use that spelling."
        )


def _refuse_repeated(name: str, names: list[str], needed_by: str) -> None:
    copies = [
        other for other in names if _POSITION.search(other) and _as_given(other) == fold(name)
    ]
    if len(copies) > 1:
        raise InputError(
            f"The name {name} repeats, so it is not clear which column {needed_by} needs: "
            f"{listing(copies)}. Column names must differ: rename or drop all but one."
        )


def is_number(series: pl.Series) -> bool:
    """Whether the column's type is a number, or a duration, which counts days."""
    return series.dtype.is_numeric() or series.dtype == pl.Duration


def is_text(series: pl.Series) -> bool:
    return series.dtype in (pl.String, pl.Categorical, pl.Enum)


def parse_numbers(series: pl.Series) -> tuple[Floats, np.ndarray]:
    """The numbers, NaN where there is none, and a mask of the cells that hold something else."""
    series = readable(series)
    dtype = series.dtype
    if dtype.is_integer() or dtype.is_float():
        values = series.to_numpy().astype(np.float64, copy=False)
        return values, np.isinf(values)
    if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
        return parse_numbers(series.cast(pl.Float64))
    if not is_text(series):
        return np.full(len(series), np.nan), series.is_not_null().to_numpy()
    text = series.cast(pl.String)
    numbers = text.cast(pl.Float64, strict=False)
    if not numbers.has_nulls() and numbers.is_finite().all():
        return parse_numbers(numbers)
    text = text.str.strip_chars()
    values = text.cast(pl.Float64, strict=False).to_numpy()
    blank = text.str.to_lowercase().is_in(NO_NUMBER).fill_null(True).to_numpy()
    return values, ~np.isfinite(values) & ~blank


def read_numbers(name: str, series: pl.Series) -> tuple[Floats, list[Problem]]:
    """The numbers, NaN where there is none, and the problems of those cells."""
    values, unreadable = parse_numbers(series)
    if np.isfinite(values).all():
        return values, []
    problems = find(name, "is missing", np.isnan(values) & ~unreadable)
    problems += find(name, "must be a finite number", unreadable, showable(readable(series)))
    return np.where(unreadable, np.nan, values), problems


def showable(series: pl.Series) -> pl.Series | None:
    """The column, if its values can stand in a message."""
    return None if series.dtype.is_nested() or series.dtype == pl.Object else series


class Levels:
    """Looks up each cell's level. `codes` gives the code of every accepted spelling.

    Case, stray spaces and the spelling of a number are ignored, unless the levels are codes such
    as 1.1 and 1.10. `among` holds further spellings that may show them to be such codes.
    """

    def __init__(self, codes: Mapping[str, int], among: Iterable[str] = ()) -> None:
        self._exact = {labels.updated(text): code for text, code in codes.items()} | dict(codes)
        self._loose = _unless_shared((loose(text), code) for text, code in self._exact.items())
        self._by_float = _unless_shared(
            (float(fold(text)), code) for text, code in codes.items() if labels.is_numeral(text)
        )
        self._by_code = _unless_shared(
            (labels.as_code(text), code) for text, code in self._exact.items()
        )
        twins_are_apart = any(
            len({codes[text] for text in twins}) > 1 for twins in labels.twin_codes(codes)
        )
        self.are_codes = (
            twins_are_apart or labels.are_outline(codes) or bool(labels.twin_codes(among))
        )
        self._enum = pl.Enum(list(codes))
        self._by_position = np.array([*codes.values(), UNKNOWN], dtype=np.intp)

    @classmethod
    def of(cls, levels: Sequence[str], among: Iterable[str] = ()) -> Self:
        """With each level's position as its code."""
        return cls({level: position for position, level in enumerate(levels)}, among)

    def _code(self, value: object) -> int:
        if value is None or value != value:
            return MISSING
        text = label(value)
        if self._is_ambiguous(value, text):
            return AMBIGUOUS
        if text in self._exact:
            return self._exact[text]
        key = loose(text)
        if key in NO_LEVEL:  # "na" is a gap even where a level is called "NA".
            return MISSING
        if self.are_codes and isinstance(value, str):
            code = self._by_code.get(labels.as_code(text), UNKNOWN)
        else:
            code = self._loose.get(key, UNKNOWN)
        return UNKNOWN if code == AMBIGUOUS else code

    def _is_ambiguous(self, value: object, text: str) -> bool:
        """Whether a number could be either of two levels."""
        if isinstance(value, float):
            return self._by_float.get(value) == AMBIGUOUS
        is_exact_number = isinstance(value, int | Decimal) and not isinstance(value, bool)
        return is_exact_number and self._loose.get(loose(text)) == AMBIGUOUS

    def _codes(self, values: Sequence[object]) -> Integers:
        return np.array([self._code(value) for value in values], dtype=np.intp)

    def read(self, series: pl.Series) -> Integers:
        """Each cell's code, or else MISSING, UNKNOWN or AMBIGUOUS."""
        if len(series) <= _FEW_CELLS:
            values = series.to_list()
            # These need no preparing, and asking for an Enum's type takes longer than the look-up.
            if all(type(value) in (str, int) for value in values):
                return self._codes(values)
        series = readable(series)
        if len(series) <= _FEW_CELLS or _holds_objects(series.dtype):
            return self._codes(series.to_list())
        if isinstance(series.dtype, pl.Enum):
            return _gather(self._codes([*series.dtype.categories, None]), series)
        if not is_text(series):
            return self._by_distinct(series)
        codes = _gather(self._by_position, series.cast(self._enum, strict=False))
        inexact = np.flatnonzero(codes == UNKNOWN)
        if inexact.size:
            codes[inexact] = self._by_distinct(series[inexact].cast(pl.String))
        return codes

    def _by_distinct(self, series: pl.Series) -> Integers:
        """Look up each distinct value once."""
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


def _holds_objects(dtype: pl.DataType) -> bool:
    return dtype.is_nested() or dtype in (pl.Object, pl.Null)


def _unless_shared(pairs: Iterable[tuple[object, int]]) -> dict[object, int]:
    """Each key's code, or AMBIGUOUS if it has several."""
    found = defaultdict(set)
    for key, code in pairs:
        found[key].add(code)
    return {key: codes.pop() if len(codes) == 1 else AMBIGUOUS for key, codes in found.items()}


def _gather(table: Integers, series: pl.Series) -> Integers:
    """Index `table` by an Enum's codes. Its last entry stands for null."""
    positions = series.to_physical()
    if positions.has_nulls():
        positions = positions.cast(pl.Int64).fill_null(len(table) - 1)
    return table.take(positions.to_numpy())
