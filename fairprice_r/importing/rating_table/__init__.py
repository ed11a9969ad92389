"""Imports a multiplicative rating table: a base rate, times one relativity from each table.

`layouts` finds the tables in a file that people made, and `shown` reads the workbook that
`fairprice show` writes. Both give a `RateBook`, whose `keys` say how a policy finds its line.
"""

from pathlib import Path

from fairprice_r.errors import InputError
from fairprice_r.files.grids import is_grid_file, read_grids
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.importing.rating_table import layouts, shown
from fairprice_r.importing.rating_table.options import Options
from fairprice_r.scoring.summary import Summary

PARAMS = tuple(Options.model_fields)


def recognises(model: object) -> bool:
    return isinstance(model, Path) and is_grid_file(model)


def read(path: Path, request: Request) -> Imported:
    options = Options.of(request.params)
    try:
        grids = read_grids(path, options.decimal)
        if shown.recognises(grids):
            book = shown.read(grids, request.name or options.column)
        else:
            book = layouts.read(
                grids, options.replace(column=options.column or request.name), request.data
            )
    except InputError as error:
        message = str(error).replace('`decimal="."` or `decimal=","`', '`params={"decimal": ","}`')
        raise InputError(f"Cannot import {path} as a rating table. {message}") from None
    return Imported(
        scorer=book.scorer(),
        features=book.features,
        summary=Summary(
            engine="a rating table",
            formula=" x ".join(["base rate", *(table.label for table in book.tables)]),
            statistics={"base rate": book.base_rate},
            tables={"relativities": book.lines()},
        ),
        predict=book.looked_up,
    )
