"""A sheet's cells as columns, with what their formats, formulas and merging mean."""

from dataclasses import dataclass

import polars as pl

from fairprice_r.data import times
from fairprice_r.data.numerals import without_missing
from fairprice_r.files import excel_formats
from fairprice_r.files.excel_markup import Markup, Span, cells_of
from fairprice_r.files.inference import EXACT_INTEGERS, typed

_MOMENT = r"^[0-9]{4}-[0-9]{2}-[0-9]{2} [0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?$"
_ERROR = (
    r"^#(?:DIV/0!|NAME\?|GETTING_DATA"
    r"|(?:BLOCKED|BUSY|CALC|CONNECT|EXTERNAL|FIELD|NUM|PYTHON|REF|SPILL|TIMEOUT|UNKNOWN|VALUE)!)$"
)
_DAYS_WITHOUT_A_DATE = 366  # A larger number in a clock's format is a date with its time.


@dataclass(frozen=True)
class Cells:
    """One column of a sheet. A cell is in `texts` or in `numbers`, or it is empty."""

    texts: pl.Series
    numbers: pl.Series
    """As text, with every digit."""
    formats: pl.Series
    """Where they matter."""
    seconds: pl.Series
    """In cells that hold a time of day or a length of time."""

    @classmethod
    def read(cls, text: pl.Series, value: pl.Series, logical: pl.Series) -> "Cells":
        """Make it from the three ways in which fastexcel can read a column.

        fastexcel shows no cell's type, rounds numbers read as text, and parses text read as
        numbers. Only a true number is all three of text, a number and a logical.
        """
        is_number = logical.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
        whole = (value == value.floor()) & (value.abs() < EXACT_INTEGERS)
        integer = value.cast(pl.Int64, strict=False).cast(pl.String)
        exact = integer.zip_with(whole.fill_null(False), value.cast(pl.String))
        size = len(text)
        return cls(
            texts=text.set(is_number, None),
            numbers=exact.set(~is_number, None),
            formats=text.clear(size),
            seconds=value.clear(size),
        )

    @property
    def parts(self) -> tuple[pl.Series, ...]:
        return self.texts, self.numbers, self.formats, self.seconds

    @property
    def plain(self) -> pl.Series:
        """Every cell as text, and an empty one as ""."""
        return self.numbers.zip_with(self.numbers.is_not_null(), self.texts).fill_null("")

    def take(self, rows: pl.Series) -> "Cells":
        return Cells(*(part.gather(rows) for part in self.parts))

    def put(self, rows: pl.Series, other: "Cells") -> "Cells":
        pairs = zip(self.parts, other.parts, strict=True)
        return Cells(*(old.clone().scatter(rows, new) for old, new in pairs))

    def emptied(self, rows: pl.Series) -> "Cells":
        return self.put(rows, Cells(*(part.clear(len(rows)) for part in self.parts)))

    def formatted(self, rows: pl.Series, formats: pl.Series, numbers: pl.Series) -> "Cells":
        """Note some cells' formats, and respell the times, which fastexcel gives as dates."""
        codes = formats.unique().to_list()
        is_elapsed = formats.is_in(list(filter(excel_formats.is_elapsed, codes)))
        is_clock = formats.is_in(list(filter(excel_formats.is_clock, codes)))
        is_time = is_elapsed | (is_clock & (numbers < _DAYS_WITHOUT_A_DATE))
        seconds = (numbers * times.SECONDS_IN_DAY).round(3).set(~is_time, None)
        old = self.take(rows)
        texts = times.clock_texts(seconds).zip_with(is_time, old.texts)
        new = Cells(
            texts=texts, numbers=old.numbers.set(is_time, None), formats=formats, seconds=seconds
        )
        return self.put(rows, new)

    @property
    def codes(self) -> list[str]:
        """The formats that its numbers have, and "" if some have none that matters."""
        return self.formats.filter(self.numbers.is_not_null()).fill_null("").unique().to_list()

    def spelt(self) -> pl.Series:
        """Give the numbers as their formats show them."""
        cells = pl.DataFrame({"number": self.numbers, "format": self.formats})
        distinct = cells.drop_nulls().unique()
        spellings = [excel_formats.spell(*cell) for cell in distinct.iter_rows()]
        distinct = distinct.with_columns(spelt=pl.Series(spellings, dtype=pl.String))
        joined = cells.join(distinct, on=cells.columns, how="left", maintain_order="left")
        return joined.select(pl.coalesce("spelt", "number")).to_series()

    def typed(self) -> pl.Series:
        """Give the column the type that all of its cells fit."""
        column = self.plain.replace("", None)
        if self.seconds.count() and self.seconds.count() == without_missing(column).count():
            codes = self.formats.drop_nulls().unique()
            is_elapsed = any(map(excel_formats.is_elapsed, codes))
            return times.durations(self.seconds) if is_elapsed else times.clock_times(self.seconds)
        # Scripts store an error that they do not know as text.
        is_error = self.texts.str.contains(_ERROR).fill_null(False)
        if is_error.any():
            without_errors = _typed(column.set(is_error, None))
            if without_errors.dtype != pl.String:
                return without_errors
        return _typed(column)


def marked_up(columns: dict[int, Cells], markup: Markup) -> dict[int, Cells]:
    """Apply the formats, and empty the cells of formulas that have no result."""
    columns = dict(columns)
    for (place,), cells in markup.formatted.group_by("column"):
        if place in columns:
            columns[place] = columns[place].formatted(
                cells["row"], cells["format"], cells["number"]
            )
    for (place,), cells in markup.uncalculated.group_by("column"):
        if place in columns:
            columns[place] = columns[place].emptied(cells["row"])
    return columns


def unmerged(
    columns: dict[int, Cells], merged: list[Span], rows: pl.Series
) -> tuple[dict[int, Cells], pl.DataFrame]:
    """Copy each merged cell's value to the empty cells that it covers in these rows.

    Also gives the row and column of every copy.
    """
    covered = cells_of(merged).filter(
        pl.col("row").is_in(rows.implode()),
        pl.col("top").is_in(rows.implode()),
        pl.col("column").is_in(list(columns)),
        pl.col("left").is_in(list(columns)),
    )
    if covered.is_empty():
        return columns, covered
    is_filled = {place: column.plain != "" for place, column in columns.items()}
    filled_in_row = pl.DataFrame(
        {str(place): is_filled[place] for place in columns}
    ).sum_horizontal()
    result = dict(columns)
    copies = []
    for (place, left), cells in covered.group_by("column", "left"):
        wanted = is_filled[left].gather(cells["top"]) & ~is_filled[place].gather(cells["row"])
        if place != left:
            # A heading or a note is alone in its row, and a label is no value for an amount.
            wanted &= filled_in_row.gather(cells["top"]) > 1
            if columns[place].numbers.count():
                wanted &= columns[left].numbers.gather(cells["top"]).is_not_null()
        cells = cells.filter(wanted)
        result[place] = result[place].put(cells["row"], columns[left].take(cells["top"]))
        copies.append(cells)
    return result, pl.concat(copies)


def _typed(column: pl.Series) -> pl.Series:
    if column.str.contains(_MOMENT).any():
        values = without_missing(column)
        moments = values.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
        if moments.count() == values.count():
            # A workbook keeps a date as its midnight.
            are_midnights = (moments == moments.dt.truncate("1d")).all()
            return moments.dt.date() if are_midnights else moments
        column = column.str.strip_suffix(" 00:00:00")
    return typed(column)
