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
        cut = _end_of_rows(data, dialect) or len(data) * (len(data) > _LONGEST_ROW)
        if cut:
            yield data[:cut], False
        data = data[cut:] + piece
    yield data, True


def _end_of_rows(data: bytes, dialect: Dialect) -> int:
    cut = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
    if dialect.quote.encode() not in data:
        return cut
    # A quote opens a cell only at its start. Elsewhere it is a letter, as in 17" wheels.
    letters = np.frombuffer(data, np.uint8, cut)
    quotes = np.flatnonzero(letters == ord(dialect.quote))
    before = letters[quotes[::2][quotes[::2] > 0] - 1]
    edges = list(f"{dialect.separator}{dialect.quote}\r\n".encode())
    if len(quotes) % 2 == 0 and np.isin(before, edges).all():
        return cut
    q, inside = dialect.quote, f"[^{re.escape(dialect.separator)}\\r\\n]"
    start = f"(?<!{inside}){' *' * dialect.padded}{q}"
    cell = f"{start}(?:[^{q}]++|{q}{q})*+{q}{inside}*+|(?!{start}){inside}++"
    rows = f"(?:(?:{cell}|{re.escape(dialect.separator)})*+(?:\\r\\n|\\r|\\n))*+"
    found = re.compile(rows.encode()).match(data, 0, cut)
    return found.end() if found else 0
