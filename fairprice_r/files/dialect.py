"""How a text file is laid out, judged from its head alone."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import median_low

from fairprice_r.errors import InputError
from fairprice_r.files.layout import find_header, is_number

HEAD_BYTES = 1 << 20
_HEAD_ROWS = 200
_SEPARATORS = ("\t", ";", ",", "|")
_R_BARE = re.compile(r"NA|NaN|-?Inf|TRUE|FALSE|[0-9eE+:., -]*")  # What R writes without quotes.


@dataclass(frozen=True)
class Record:
    line: int  # Where it starts, from 1.
    cells: list[str]  # Trimmed.
    text: str  # As in the file.


@dataclass(frozen=True)
class Dialect:
    separator: str
    quote: str
    title: list[list[str]]
    header: list[str]  # A name for each cell of a row; "" where the file gives none.
    offset: int  # The bytes before the first row of data,
    lines: int  # and the lines.
    padded: bool  # Spaces stand between a separator and a quote.
    bare_na: bool  # NA is missing, and "NA" in quotes is a word.
    numbered: bool  # The first column holds R's row numbers.


def records(text: str, separator: str, quote: str, *, strict: bool = False) -> Iterator[Record]:
    """Split text into rows. This is slow: it serves for the head, and for finding a bad line."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=""):
            taken.append(line)
            yield line

    start = 1
    for cells in csv.reader(
        lines(), delimiter=separator, quotechar=quote, skipinitialspace=True, strict=strict
    ):
        yield Record(start, [cell.strip().strip("\u200b") for cell in cells], "".join(taken))
        start += len(taken)
        taken.clear()


def detect(head: bytes, separator: str | None = None, *, usual: str = ",") -> Dialect:
    """Work out the dialect from the start of a UTF-8 file. `usual` is the extension's separator.

    >>> dialect = detect(b"Motor book\\nAge;Exposure\\n31;0,5\\n")
    >>> dialect.separator, dialect.header, dialect.lines
    (';', ['Age', 'Exposure'], 2)
    """
    text = head.decode(errors="ignore")  # The head may end inside a character.
    declared = re.match(r'"?sep=(.)"?[,;\t]*(\r\n|\r|\n)', text, re.IGNORECASE)  # Excel's hint.
    hint = declared[0] if declared else ""
    text = text.removeprefix(hint)
    separator = separator or (declared[1] if declared else _separator(text, usual))
    quote = max("\"'", key=lambda quote: _regularity(_head(text, separator, quote)))
    if quote == "'" and not re.search(f"(?m)(^|{re.escape(separator)})'.*'(\\W|$)", text):
        quote = '"'

    rows = _head(text, separator, quote)
    at = find_header([row.cells for row in rows])
    header, body = rows[at], [row for row in rows[at + 1 :] if any(row.cells)]
    names = ["", *header.cells] if _lacks_first_name(header, body) else header.cells
    before = hint + "".join(row.text for row in rows[: at + 1])
    from_r = _quotes_all_text(header, body, separator)
    edge = re.escape(separator)
    return Dialect(
        separator=separator,
        quote=quote,
        title=[row.cells for row in rows[:at]],
        header=names,
        offset=len(before.encode()),
        lines=len(re.findall(r"\r\n|\r|\n", before)),
        padded=separator != " " and bool(re.search(f"(?m)(^|{edge}) +{quote}", text)),
        bare_na=from_r or _quotes_na(body, separator),
        numbered=from_r and not names[0] and all(is_number(row.cells[0]) for row in body),
    )


def _head(text: str, separator: str, quote: str = '"') -> list[Record]:
    rows: list[Record] = []
    try:
        # One by one, so that the rows before an unclosed quote count. Parsing reports the quote.
        for row in islice(records(text, separator, quote), _HEAD_ROWS):
            rows.append(row)
    except csv.Error:
        pass
    return rows


def _regularity(rows: list[Record]) -> tuple[float, int]:
    """Give the share of rows, from the header on, with the header's width, and that width."""
    if not any(any(row.cells) for row in rows):
        return 0, 0
    at = find_header([row.cells for row in rows])
    header, body = rows[at], [row for row in rows[at + 1 :] if any(row.cells)]
    width = len(header.cells) + _lacks_first_name(header, body)
    if width < 2:
        return 0, 0
    fitting = sum(len(row.cells) >= width and not any(row.cells[width:]) for row in body)
    # Title rows count against a separator: the wrong one makes a title of the true header.
    return (1 + fitting) / sum(any(row.cells) for row in rows), width


def _separator(text: str, usual: str) -> str:
    scores = {separator: _regularity(_head(text, separator)) for separator in _SEPARATORS}
    best = [separator for separator, score in scores.items() if score == max(scores.values())]
    if scores[best[0]][1] == 0:
        # Spaces separate in R's write.table. In a .csv they more likely lie inside one column.
        spaced = usual == " " or text.startswith('"')
        if spaced and _regularity(_head(text, " "))[0] > 0.9:
            return " "
        # One column. A file of nothing but separators gets its own, and so is found empty.
        return "\t" if text.strip(" \r\n,;|") else max(_SEPARATORS, key=text.count)
    if len(best) > 1 and not (usual == "\t" and usual in best):
        raise InputError(
            f"Both {best[0]!r} and {best[1]!r} split its rows evenly. "
            "Say which separates the columns with --separator."
        )
    return best[0]


def _lacks_first_name(header: Record, body: list[Record]) -> bool:
    """R's write.table puts row names first, and no name for them in the header."""
    if not body or median_low(len(row.cells) for row in body) != len(header.cells) + 1:
        return False
    firsts = [row.cells[0] for row in body]
    quoted = header.text.startswith('"') and body[0].text.startswith('"')
    counting = len(header.cells) > 1 and firsts == [str(i + 1) for i in range(len(body))]
    return (quoted or counting) and len(set(firsts)) == len(body) and any(r.cells[-1] for r in body)


def _bare_cells(row: Record, separator: str) -> list[str]:
    return re.sub(r'"[^"]*"', "", row.text).rstrip("\r\n").split(separator)


def _quotes_all_text(header: Record, body: list[Record], separator: str) -> bool:
    if any(_bare_cells(header, separator)) or all(separator in name for name in header.cells):
        return False
    return all(_R_BARE.fullmatch(cell) for row in body for cell in _bare_cells(row, separator))


def _quotes_na(body: list[Record], separator: str) -> bool:
    """readr quotes the word NA, and little else, to tell it from a missing value."""
    return any('"NA"' in row.text.rstrip("\r\n").split(separator) for row in body)
