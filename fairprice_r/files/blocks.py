"""Cutting a text file into blocks of whole rows."""

import re
from collections.abc import Iterator

import numpy as np

from fairprice_r.files.dialect import Dialect

# No row is this long, so a quote must be open. Parsing the block then names its line.
_LONGEST_ROW = 1 << 26


def whole_rows(
    first: bytes, later: Iterator[bytes], dialect: Dialect
) -> Iterator[tuple[bytes, bool]]:
    """Each block, and whether it is the last. A quoted cell may hold line breaks."""
    data = first
    for piece in later:
        cut = _end_of_rows(data, dialect)
        if not cut and len(data) > _LONGEST_ROW:
            cut = len(data)
        if cut:
            yield data[:cut], False
        data = data[cut:] + piece
    yield data, True


def _end_of_rows(data: bytes, dialect: Dialect) -> int:
    """The position after the last whole row, or 0 if there is none."""
    # A carriage return at the very end may be the first half of a Windows line ending.
    end_of_lines = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
    if dialect.quote.encode() not in data or _quotes_pair_up(data, end_of_lines, dialect):
        return end_of_lines
    found = _rows_pattern(dialect).match(data, 0, end_of_lines)
    return found.end() if found else 0


def _quotes_pair_up(data: bytes, end: int, dialect: Dialect) -> bool:
    """The quick test: up to `end`, the quotes come in pairs that each open at a cell's start."""
    characters = np.frombuffer(data, np.uint8, end)
    quotes = np.flatnonzero(characters == ord(dialect.quote))
    if len(quotes) % 2:
        return False
    opening = quotes[::2]
    before_opening = characters[opening[opening > 0] - 1]
    edges = list(f"{dialect.separator}{dialect.quote}\r\n".encode())
    return bool(np.isin(before_opening, edges).all())


def _rows_pattern(dialect: Dialect) -> re.Pattern[bytes]:
    """Matches whole rows.

    A quote opens a cell only at its start. Elsewhere it is a letter, as in 17" wheels.
    """
    quote = dialect.quote
    separator = re.escape(dialect.separator)
    letter = f"[^{separator}\\r\\n]"
    padding = " *" if dialect.padded else ""
    opening = f"(?<!{letter}){padding}{quote}"
    quoted_cell = f"{opening}(?:[^{quote}]++|{quote}{quote})*+{quote}{letter}*+"
    bare_cell = f"(?!{opening}){letter}++"
    row = f"(?:{quoted_cell}|{bare_cell}|{separator})*+(?:\\r\\n|\\r|\\n)"
    return re.compile(f"(?:{row})*+".encode())
