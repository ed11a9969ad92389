"""Where the user's own program shows a row, in words."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from fairprice_r.files.formats import Format


@dataclass(frozen=True)
class Places:
    """The origin of some consecutive rows. It is a `Locator` for positions from `start` on."""

    kind: Format
    shown_rows: pl.Series | None
    start: int = 0
    file: str = ""
    """Its name, if there are several files."""

    def __call__(self, position: int) -> str:
        offset = position - self.start
        of_file = f" of {self.file}" if self.file else ""
        if self.shown_rows is None:
            return f"row {offset + 1:,}{of_file}" if self.file else ""
        if offset not in range(len(self.shown_rows)):
            return ""
        shown = self.shown_rows[offset]
        if self.kind == "text":
            return f"on line {shown:,}{of_file}"
        if self.kind == "excel":
            return f"row {shown:,} of the sheet{of_file}"
        if self.kind == "r":
            return f'the row named "{shown}"{of_file}'
        return f"row {shown:,} of {self.file or 'the file'}"


def locate(parts: Sequence[Places], position: int) -> str:
    """Say where a row is shown, for a table that is made of these parts, in order."""
    parts_begun = bisect_right(parts, position, key=lambda part: part.start)
    return parts[parts_begun - 1](position)
