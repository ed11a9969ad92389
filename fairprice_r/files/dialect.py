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
from fairprice_r.files.quoting import standard
from fairprice_r.files.totals import is_footer

HEAD_BYTES = 1 << 20
_HEAD_ROWS = 200
_SEPARATORS = ("\t", ";", ",", "|")
_R_BARE = re.compile(r"NA|NaN|-?Inf|TRUE|FALSE|[0-9eE+:., -]*")  # What R writes without quotes.


@dataclass(frozen=True)
class Record:
    """One row of a text file."""

    line: int  # Where it starts, from 1.
    cells: list[str]  # Trimmed.
    text: str  # As in the file.


@dataclass(frozen=True)
class Dialect:
    """What a parser has to know of a file before its first row of data."""

    separator: str
    quote: str
    title: list[list[str]]
    header: list[str]  # A name for each cell of a row; "" where the file gives none.
    offset: int  # The bytes before the first row of data.
    lines: int  # The lines before the rows that are to be parsed next.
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


def line_breaks(text: str) -> int:
    return len(re.findall(r"\r\n|\r|\n", text))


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
    text = standard(text.encode(), separator).decode()
    quote = _quote(text, separator)

    rows = _head(text, separator, quote)
    title, header, body = _split_at_header(rows)
    names = _names(header, body, separator)
    before_data = hint + "".join(row.text for row in [*title, header])
    from_r = _quotes_all_text(header, body, separator)
    padding = f"(?m)(^|{re.escape(separator)}) +{quote}"
    spaces_before_quote = f" {quote}" in text and re.search(padding, text)
    return Dialect(
        separator=separator,
        quote=quote,
        title=[row.cells for row in title],
        header=names,
        offset=len(before_data.encode()),
        lines=line_breaks(before_data),
        padded=separator != " " and bool(spaces_before_quote),
        bare_na=from_r or _quotes_na(body, separator),
        numbered=from_r and not names[0] and all(is_number(row.cells[0]) for row in body),
    )


def _quote(text: str, separator: str) -> str:
    """The double quote, unless single quotes enclose cells and split the rows better."""
    double = _trial(_head(text, separator, '"'), separator)
    single = _trial(_head(text, separator, "'"), separator)
    if single.score > double.score and re.search(
        f"(?m)(^|{re.escape(separator)})'.*'(\\W|$)", text
    ):
        return "'"
    return '"'


def _split_at_header(rows: list[Record]) -> tuple[list[Record], Record, list[Record]]:
    """The rows above the header, the header, and the rows below it that are not empty."""
    position = find_header([row.cells for row in rows])
    body = [row for row in rows[position + 1 :] if any(row.cells)]
    return rows[:position], rows[position], body


def _head(text: str, separator: str, quote: str = '"') -> list[Record]:
    rows: list[Record] = []
    try:
        # One by one, so that the rows before an unclosed quote count. Parsing reports the quote.
        for row in islice(records(text, separator, quote), _HEAD_ROWS):
            rows.append(row)
    except csv.Error:
        pass
    return rows


@dataclass(frozen=True)
class _Trial:
    """The first rows of a file, as one separator and one quote would split them."""

    header: Record | None = None
    width: int = 0
    misfits: int = 0
    """The rows under the header that have another width, but for a closing note or total."""
    regularity: float = 0.0
    """The share of all rows, titles too, that have the header's width."""
    heads_numbers: bool = False
    """Whether the header is all words, and every row fits and has a number."""

    @property
    def score(self) -> tuple[float, int]:
        return self.regularity, self.width


def _trial(rows: list[Record], separator: str) -> _Trial:
    if not any(any(row.cells) for row in rows):
        return _Trial()
    _, header, body = _split_at_header(rows)
    width = len(_names(header, body, separator))
    if width < 2:
        return _Trial()
    misfits = [row for row in body if len(row.cells) < width or any(row.cells[width:])]
    # Title rows count against a separator: the wrong one makes a title of the true header.
    regularity = (1 + len(body) - len(misfits)) / sum(any(row.cells) for row in rows)
    only_last_misfits = bool(misfits) and misfits == body[-1:]
    if only_last_misfits and is_footer(body[-1].cells, width):
        misfits = []
    all_rows_fit = bool(body) and not misfits
    heads_numbers = all_rows_fit and not _has_number(header) and all(map(_has_number, body))
    return _Trial(header, width, len(misfits), regularity, heads_numbers)


def _has_number(row: Record) -> bool:
    return any(map(is_number, row.cells))


def _try_separator(text: str, separator: str) -> _Trial:
    return _trial(_head(standard(text.encode(), separator).decode(), separator), separator)


def _separator(text: str, usual: str) -> str:
    # Spaces separate in R's write.table. In a .csv they more likely lie inside one column.
    may_be_spaced = usual != "," or text.startswith('"')
    if may_be_spaced:
        text = _with_odd_lines_first(text)
    trials = {separator: _try_separator(text, separator) for separator in _SEPARATORS}
    top = max(trials.values(), key=lambda trial: trial.score)
    best = [separator for separator, trial in trials.items() if trial.score == top.score]
    is_uneven = top.regularity < 1
    if may_be_spaced and is_uneven and _spaces_fit_better(_try_separator(text, " "), top, usual):
        return " "
    if top.width == 0:
        # One column. A file of nothing but separators gets its own, and so is found empty.
        return "\t" if text.strip(" \r\n,;|") else max(_SEPARATORS, key=text.count)
    is_settled_by_extension = usual == "\t" and usual in best
    if len(best) > 1 and not is_settled_by_extension:
        raise InputError(
            f"Both {best[0]!r} and {best[1]!r} split its rows evenly. "
            "Say which separates the columns with `separator`."
        )
    return best[0]


def _with_odd_lines_first(text: str) -> str:
    """Bring into view some later lines with other tabs, as a file that is kept by hand has."""
    lines = text.split("\n")
    if len(lines) <= _HEAD_ROWS or '"' in text:
        return text
    early = lines[: _HEAD_ROWS // 2]
    tabs = median_low(line.count("\t") for line in early)
    later = lines[len(early) :]
    odd = [line for line in later[:-2] if line.strip() and line.count("\t") != tabs]
    if not tabs or not odd:
        return text
    return "\n".join([*early, *odd[:20], *later])


def _spaces_fit_better(spaced: _Trial, other: _Trial, usual: str) -> bool:
    """Whether to split at every run of spaces and tabs, as R's read.table does."""
    if other.header is None or spaced.header is None:
        return (spaced.regularity > 0.9 or spaced.heads_numbers) and usual != "\t"
    if spaced.misfits or spaced.regularity <= other.regularity:
        return False
    if spaced.header.line == other.header.line:
        return other.misfits > 0
    if spaced.header.line > other.header.line:  # A title has a comma, say.
        return other.misfits > 0 and spaced.heads_numbers
    # The other separator took the header for a title, and a row of data for the header.
    return any(is_number(word) for word in other.header.text.split())


def _names(header: Record, body: list[Record], separator: str) -> list[str]:
    """A name for each cell of a row of data."""
    names = header.cells
    if separator == " " and names[-1:] == [""]:  # Spaces at the end of the line.
        names = names[:-1]
    if not body:
        return names
    usual_width = median_low(_width(row, separator) for row in body)
    if names[:1] == ["#"] and len(names) == usual_width + 1:  # As numpy's savetxt writes a header.
        return names[1:]
    if usual_width == len(names) + 1 and _starts_with_row_names(header, body, separator):
        return ["", *names]
    return names


def _width(row: Record, separator: str) -> int:
    if separator == " " and row.text.rstrip("\r\n").endswith(" "):
        return len(row.cells) - 1
    return len(row.cells)


def _starts_with_row_names(header: Record, body: list[Record], separator: str) -> bool:
    """R's write.table puts row names first, and no name for them in the header."""
    first_cells = [row.cells[0] for row in body]
    are_distinct = len(set(first_cells)) == len(body)
    ends_in_separator = separator != " " and not any(row.cells[-1] for row in body)
    if not are_distinct or ends_in_separator:
        return False
    if header.text.startswith('"') and body[0].text.startswith('"'):
        return True
    if len(header.cells) < 2:
        return False
    if first_cells == [str(i + 1) for i in range(len(body))]:
        return True
    # Between commas, one cell too many is more often a decimal comma.
    return separator != "," and len(body) > 1


def _bare_cells(row: Record, separator: str) -> list[str]:
    return re.sub(r'"[^"]*"', "", row.text).rstrip("\r\n").split(separator)


def _quotes_all_text(header: Record, body: list[Record], separator: str) -> bool:
    """Whether every name and every word is in quotes, as R's write.csv puts them."""
    if any(_bare_cells(header, separator)) or all(separator in name for name in header.cells):
        return False
    return all(_R_BARE.fullmatch(cell) for row in body for cell in _bare_cells(row, separator))


def _quotes_na(body: list[Record], separator: str) -> bool:
    """readr quotes the word NA, and little else, to tell it from a missing value."""
    return any('"NA"' in row.text.rstrip("\r\n").split(separator) for row in body)
