"""A tariff in a notebook."""

from html import escape

import polars as pl


def html(title: str, formulas: list[str], tables: dict[str, pl.DataFrame]) -> str:
    parts = [f"<p><strong>{escape(title)}</strong></p>"]
    parts += [f"<p><code>{escape(formula)}</code></p>" for formula in formulas]
    with pl.Config(
        tbl_hide_dataframe_shape=True,
        tbl_hide_column_data_types=True,
        tbl_rows=30,
        fmt_str_lengths=120,
        float_precision=5,
    ):
        for caption, table in tables.items():
            parts += [f"<p>{escape(caption)}</p>", table._repr_html_().replace("&quot;", "")]
    return "".join(parts)
