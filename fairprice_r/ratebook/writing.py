"""Writes rating tables: a workbook for people, or one tidy CSV file for machines."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from fairprice_r.data.features import Feature
from fairprice_r.errors import InputError
from fairprice_r.files.formats import extension
from fairprice_r.files.writing import atomic, check_output, write_table
from fairprice_r.ratebook import layout
from fairprice_r.ratebook.lines import lines_of
from fairprice_r.scoring.tables import Tables

_FORMATS = {
    "relativity": "0.0000",
    "share": "0.0%",
    "change": "+0.00%;-0.00%;0.00%",
    # So that a level such as 1-2 stays text when it is typed, too.
    **dict.fromkeys(("level", "level_2", "value"), "@"),
    **dict.fromkeys(("includes", "includes_2"), '"  "@'),
}
_GUIDE = {
    "price": "The base rate, times one relativity from every table.",
    "from, to": "The ends of a band, in the units of the data's column. An empty end is open.",
    "includes": "Which end belongs to the band: from, to, both or neither.",
    "share": "The line's part of the portfolio. It does not enter the price.",
    "count": "The lines in a table, or the tables in the file, so that a lost one shows.",
    "editing": "Change any relativity, or an edge in both of its bands.",
    "removing": "If you remove a level or a table on purpose, lower the count or empty it.",
    "pricing": "fairprice import makes a tariff of this file, with your changes.",
}
_GUIDE_TO_PREPARATION = "That sheet says how each factor comes from the data's columns."


def check_path(path: str | Path) -> None:
    """Refuse a file that cannot hold rating tables, before long work starts."""
    if extension(Path(path)) not in (".xlsx", ".csv"):
        raise InputError(
            f"Rating tables are written as Excel or CSV, unlike {path}. End the name in .xlsx or "
            ".csv."
        )
    check_output(path)


def write_tables(
    scorer: Tables,
    features: Sequence[Feature],
    path: str | Path,
    *,
    made_from: str | None = None,
    about: Mapping[str, str | float] | None = None,
    appendices: Mapping[str, pl.DataFrame] | None = None,
) -> None:
    """Write the tables whole or not at all. Only a workbook has room for `about` and `appendices`.

    `about` opens the first sheet, and each of `appendices` is a sheet after the tables.
    """
    check_path(path)
    lines = lines_of(scorer, features, made_from)
    if extension(Path(path)) == ".csv":
        write_table(lines, path)
        return
    from fairprice_r.files.excel_writer import write_workbook

    sheets = _sheets(lines)
    notes = {**(about or {}), **_GUIDE}
    if layout.PREPARATION in sheets:
        notes[layout.PREPARATION] = _GUIDE_TO_PREPARATION
    first = pl.DataFrame({"item": list(notes), "meaning": list(map(str, notes.values()))})
    with atomic(path) as draft:
        write_workbook({"about": first, **sheets, **(appendices or {})}, draft, _FORMATS)


def _sheets(lines: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """The base rate with the one-way tables, then each two-way table, then the preparation."""
    is_pair = pl.col("factor_2").is_not_null()
    is_setting = pl.col("table") == layout.PREPARATION
    sheets = {"relativities": lines.filter(~is_pair & ~is_setting)}
    pairs = lines.filter(is_pair).partition_by("table", maintain_order=True)
    sheets |= {f"interaction {number}": pair for number, pair in enumerate(pairs, 1)}
    sheets[layout.PREPARATION] = lines.filter(is_setting).select(layout.SETTING_HEADINGS)
    return {
        name: sheet.select(column.name for column in sheet if column.count())
        for name, sheet in sheets.items()
        if len(sheet)
    }
