"""What every reader gives: some rows of a table."""

from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table."""

    given: pl.DataFrame
    """As in the file, but for decimal commas in the columns that were asked for."""
    values: pl.DataFrame
    """With the columns that were asked for made plain, and without others that are unclear."""
    shown_rows: pl.Series | None = None
    """Each row's number or name in the user's own program, such as Excel's row number."""
