"""Rewriting what R's write.table and read.table allow as ordinary CSV, of the same length."""

import re

_ESCAPED_QUOTE = rb"\""
_DOUBLING_CELL = rb'"(?:[^"]++|"")*+"'
# Not possessive: in "C:\" the last quote does close the cell, as only what follows it shows.
_ESCAPING_CELL = rb'"(?:[^"\\]++|\\"|\\)*"'


def standard(text: bytes, separator: str) -> bytes:
    r"""Double each quote that a backslash escapes, and among spaces turn tabs into spaces.

    >>> standard(b'"15\\" alloy"\t20\n', " ")
    b'"15"" alloy" 20\n'
    """
    if b"\\" in text and _ESCAPED_QUOTE in text:  # One byte is much the quicker to look for.
        text = _with_doubled_quotes(text, separator)
    if separator != " " or b"\t" not in text:
        return text
    if b'"' not in text:
        return text.replace(b"\t", b" ")
    quoted_or_tab = rb"(?<!\S)(" + _DOUBLING_CELL + rb")|\t"
    return re.sub(quoted_or_tab, lambda found: found[1] or b" ", text)


def _with_doubled_quotes(text: bytes, separator: str) -> bytes:
    """In CSV a backslash is a letter. It escapes only if that reading gets further in the text."""
    whitespace = b"\t\r\n" if separator == " " else b"\r\n"
    edges = re.escape(separator.encode() + whitespace)
    starts = b"(?<![^" + edges + b"])"
    ends = b"(?![^" + edges + b"])"

    def reach(cell: bytes) -> int:
        found = re.match(b'(?:[^"]++|' + starts + cell + ends + b")*+", text)
        return found.end() if found else 0

    if reach(_ESCAPING_CELL) <= reach(_DOUBLING_CELL):
        return text
    return re.sub(
        starts + _ESCAPING_CELL + ends,
        lambda cell: cell[0][:-1].replace(_ESCAPED_QUOTE, b'""') + b'"',
        text,
    )
