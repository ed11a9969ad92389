"""Imports a multiplicative rating table: a base rate, times one relativity from each table.

`layouts` finds the tables in a file that people made, `tidy` reads those of `fairprice tabulate`,
and `shown` those of `fairprice show`. Each gives a `RateBook`, whose `keys` say how a policy finds
its line.
"""

from pathlib import Path

from fairprice_r.errors import InputError
from fairprice_r.files.grids import is_grid_file, read_grids, with_numbers
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.importing.rating_table import layouts, shown, tidy, tidy_lines
from fairprice_r.importing.rating_table.book import RateBook
from fairprice_r.importing.rating_table.options import Options
from fairprice_r.record import Cell
from fairprice_r.scoring.summary import MADE_FROM, Summary

PARAMS = tuple(Options.model_fields)


def recognises(model: object) -> bool:
    return isinstance(model, Path) and is_grid_file(model)


def read(path: Path, request: Request) -> Imported:
    options = Options.of(request.params)
    try:
        book = _book(path, options, request)
    except InputError as error:
        message = str(error).replace('`decimal="."` or `decimal=","`', '`params={"decimal": ","}`')
        raise InputError(f"Cannot import {path} as a rating table. {message}") from None
    statistics: dict[str, Cell] = {"base rate": book.base_rate}
    if isinstance(book, tidy.TidyBook) and book.made_from:
        statistics[MADE_FROM] = book.made_from
    return Imported(
        scorer=book.scorer(),
        features=book.features,
        summary=Summary(
            engine="a rating table",
            formula=" x ".join(["base rate", *(table.label for table in book.tables)]),
            statistics=statistics,
            tables={"relativities": book.lines()},
        ),
        predict=book.looked_up,
    )


def _book(path: Path, options: Options, request: Request) -> RateBook:
    grids, separator = read_grids(path)
    is_shown = shown.recognises(grids)
    if tidy_lines.recognises(grids) and not is_shown:
        return tidy.read(tidy_lines.read(grids, separator, options))
    grids = with_numbers(grids, options.decimal, separator)
    if is_shown:
        return shown.read(grids, request.name or options.column)
    options = options.replace(column=options.column or request.name)
    return layouts.read(grids, options, request.data)
