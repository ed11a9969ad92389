"""Cutting a text file into blocks of whole rows."""

import re
from collections.abc import Iterator

from fairprice_r.data.decoding import count
from fairprice_r.data.dialect import Dialect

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
    quote = dialect.quote.encode()
    if quote not in data or count(data[:cut], quote) % 2 == 0:
        return cut
    # A quote opens a cell only at its start. Elsewhere it is a letter, as in 17" wheels.
    q, inside = dialect.quote, f"[^{re.escape(dialect.separator)}\\r\\n]"
    start = f"(?<!{inside}){' *' * dialect.padded}{q}"
    cell = f"{start}(?:[^{q}]++|{q}{q})*+{q}{inside}*+|(?!{start}){inside}++"
    rows = f"(?:(?:{cell}|{re.escape(dialect.separator)})*+(?:\\r\\n|\\r|\\n))*+"
    found = re.compile(rows.encode()).match(data, 0, cut)
    return found.end() if found else 0
