"""How values and tables are shown to a reader."""

import math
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
    text = format(value, form or (",.0f" if 1e4 <= abs(value) < 1e15 else ",.5g"))
    return text if text.strip("+-0.%") else text.lstrip("+-")


def html(title: str, lines: list[str], tables: dict[str, pl.DataFrame]) -> str:
    """For a notebook."""

    def row(tag: str, values: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell(v))}</{tag}>" for v in values) + "</tr>"

    parts = [f"<p><strong>{escape(title)}</strong></p>"]
    parts += [f"<p><code>{escape(line)}</code></p>" for line in lines]
    for caption, table in tables.items():
        cut = f" (the first {_MOST_ROWS} of {len(table):,} rows)" * (len(table) > _MOST_ROWS)
        body = "".join(row("td", values) for values in table.head(_MOST_ROWS).rows())
        parts += [
            f"<p>{escape(caption)}{cut}</p><table>{row('th', table.columns)}{body}</table>"
        ] * bool(body)
    return "".join(parts)
