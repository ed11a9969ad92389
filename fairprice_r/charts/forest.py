"""The forest plot: gaps with their intervals, against a tolerance."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.lines import Line2D

from fairprice_r.charts.canvas import BLUE, GREY, ORANGE, Chart, legend, percent
from fairprice_r.charts.shapes import labelled_rows, note_omissions

_Style = dict[str, Any]

MOST_GAPS = 60
_INCHES_PER_LETTER = 0.06
_BAND = "#d9eaf5"
_VERDICTS: dict[str, _Style] = {
    "fail": {"color": ORANGE, "marker": "s"},
    "inconclusive": {"color": "#333333", "marker": "D"},
    "pass": {"color": BLUE, "marker": "o"},
}
_WEIGHTED: _Style = {"color": GREY, "marker": "o", "markersize": 4.5, "markerfacecolor": "white"}
_RAW: _Style = {"color": GREY, "marker": "x", "markersize": 4, "markeredgewidth": 0.9}


def forest(table: pl.DataFrame, tolerated: tuple[float, float], label: str) -> Chart:
    """A row for each gap, from the highest down, over the band of gaps that are tolerated.

    The table has `name`, `gap`, `low`, `high` and `verdict`, and may have `raw_gap`. If it has
    `weighted_gap`, `weighted_low` and `weighted_high`, that estimate is drawn under the first.
    Of too many rows it keeps those that fail, then the inconclusive ones, the largest first.
    """
    urgency = pl.col("verdict").replace_strict(list(_VERDICTS), [0, 1, 2], return_dtype=pl.Int8)
    kept = table.sort(urgency, -pl.col("gap").abs(), nulls_last=True, maintain_order=True)
    shown = kept.head(MOST_GAPS).sort("gap", descending=True, nulls_last=True, maintain_order=True)
    has_weighted = "weighted_gap" in shown.columns
    row_height = 1.5 if has_weighted else 1
    figure, axes = labelled_rows(shown["name"].to_list(), label, "", row_height, longest=40)
    names_width = _INCHES_PER_LETTER * max(len(name.get_text()) for name in axes.get_yticklabels())
    figure.set_figwidth(figure.get_figwidth() + names_width)
    axes.axvspan(*tolerated, color=_BAND, linewidth=0, zorder=0)
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.grid(axis="y", color="#0000000d")

    rows = np.arange(len(shown))
    gap, low, high = _estimates(shown)
    colours = [_VERDICTS[verdict]["color"] for verdict in shown["verdict"]]
    intervals: list[tuple[np.ndarray, ...]] = [(rows, low, high, np.array(colours))]
    keys: dict[str, Line2D] = {}
    for verdict, style in _VERDICTS.items():
        chosen = (shown["verdict"] == verdict).to_numpy() & np.isfinite(gap)
        if chosen.any():
            [keys[verdict]] = axes.plot(
                gap[chosen], rows[chosen], linestyle="", markersize=4.5, zorder=4, **style
            )
    if "raw_gap" in shown.columns and shown["raw_gap"].count():
        raw = shown["raw_gap"].cast(pl.Float64).to_numpy()
        [keys["raw gap"]] = axes.plot(raw, rows, linestyle="", zorder=3, **_RAW)
    if has_weighted:
        gap_below, *ends = _estimates(shown, "weighted_")
        below = rows + 0.3
        [keys["weighted"]] = axes.plot(gap_below, below, linestyle="", zorder=4, **_WEIGHTED)
        intervals.append((below, *ends, np.array([GREY])))
    keys["tolerance"] = Line2D([], [], color=_BAND, linestyle="", marker="s", markersize=10)

    # An interval that runs away in a small cell must not squeeze all the others into a line.
    left, right = axes.get_xlim()
    reach = right - left
    for heights, *ends, inks in intervals:
        lows, highs = np.clip(ends, left - 2 * reach, right + 2 * reach)
        axes.hlines(heights, lows, highs, colors=inks.tolist(), linewidth=1.2, zorder=3)
    widest_left, widest_right = axes.get_xlim()
    axes.set_xlim(max(widest_left, left - reach), min(widest_right, right + reach))

    for row in rows[~np.isfinite(gap)]:
        at_edge = axes.get_yaxis_transform()
        axes.text(
            1, row, "no figure", transform=at_edge, color=GREY, size=8, ha="right", va="center"
        )
    percent(axes.xaxis, signed=True)
    axes.locator_params(axis="x", nbins=5)
    legend(axes, list(keys.values()), list(keys))
    note_omissions(axes, gaps=(len(shown), len(table)))
    return figure


def _estimates(table: pl.DataFrame, prefix: str = "") -> list[np.ndarray]:
    """The gaps and their intervals' ends, with NaN where there is no figure."""
    return [table[prefix + name].cast(pl.Float64).to_numpy() for name in ("gap", "low", "high")]
