"""How a protected column is read: as groups or as a number, and what in it means "not known"."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fairprice_r.data import cells, disguises
from fairprice_r.data.columns import Column
from fairprice_r.data.rows import Rows
from fairprice_r.data.storage import readable
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import Kind

# Up to this many distinct numbers are taken for the codes of groups.
MOST_CODES = 12
_UNKNOWN = cells.NO_LEVEL | {
    *("unknown", "missing", "not known", "not stated", "not given", "not specified"),
    *("unspecified", "undisclosed", "not disclosed", "declined", "prefer not to say"),
}


def kind_of(series: pl.Series, use: Kind | None) -> Kind:
    """Whether the column is a number or holds groups. `use` is what the formula implies."""
    series = readable(series)
    if use is not None:
        return use
    if series.dtype == pl.String:
        disguises.warn_of_numbers(series.name, series, fewest=MOST_CODES + 1)
    is_continuous = series.dtype.is_numeric() and series.drop_nulls().n_unique() > MOST_CODES
    return "number" if is_continuous else "category"


def without_unknowns(steps: Column, series: pl.Series) -> Column:
    """Mark answers such as "Not stated" as missing, unless the user has placed them."""
    series = readable(series)
    if steps.reads_numbers or not cells.is_text(series):
        return steps
    placed = {cells.loose(text) for text in (*(steps.levels or ()), *steps.merge, *steps.missing)}
    texts = sorted(series.drop_nulls().unique().cast(pl.String))
    found = [text for text in texts if cells.loose(text) in _UNKNOWN - placed]
    return steps.replace(missing=(*steps.missing, *found))


def is_known(rows: Rows, columns: Sequence[str]) -> np.ndarray:
    """Which rows have a value in every one of these columns."""
    known = np.ones(rows.size, dtype=bool)
    for column in columns:
        values = rows[column]
        known &= values.codes >= 0 if isinstance(values, Factor) else ~np.isnan(values)
    return known
