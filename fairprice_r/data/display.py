"""How values and tables are shown to a reader."""

import math
from collections.abc import Iterable
from html import escape
from typing import Any

import polars as pl

_MOST_ROWS = 100


def cell(value: Any, form: str | None = None) -> str:
    """Write a value, by default a number to five significant digits.

    >>> cell(1234567.8), cell(0.123456), cell(-0.00001, "+.1%"), cell(True), cell(None)
    ('1,234,568', '0.12346', '0.0%', 'yes', '')
    """
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    if not form:
        form = ",.0f" if 1e4 <= abs(value) < 1e15 else ",.5g"
    text = format(value, form)
    rounds_to_zero = not text.strip("+-0.%")
    return text.lstrip("+-") if rounds_to_zero else text


def html(title: str, lines: list[str], tables: dict[str, pl.DataFrame]) -> str:
    """A title, some lines and the tables that are not empty, as a notebook shows them."""
    parts = [f"<p><strong>{escape(title)}</strong></p>"]
    parts += [f"<p><code>{escape(line)}</code></p>" for line in lines]
    for caption, table in tables.items():
        if table.is_empty():
            continue
        if len(table) > _MOST_ROWS:
            caption += f" (the first {_MOST_ROWS} of {len(table):,} rows)"
        header = _html_row("th", table.columns)
        body = "".join(_html_row("td", values) for values in table.head(_MOST_ROWS).rows())
        parts.append(f"<p>{escape(caption)}</p><table>{header}{body}</table>")
    return "".join(parts)


def _html_row(tag: str, values: Iterable[Any]) -> str:
    cells = "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"
