"""The charts of the Illinois study. Each has a row for every insurer."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from fairprice_r.auditing.disparity.gaps import FLAG_SHARE
from fairprice_r.charts.canvas import BLUE, GREY, ORANGE, legend, percent
from fairprice_r.charts.forest import forest
from fairprice_r.charts.shapes import labelled_rows

_LONGEST_NAME = 34


def gaps(table: pl.DataFrame, tolerance: float) -> Figure:
    return forest(table.rename({"insurer": "name"}), (-tolerance, tolerance), "Gap in premium")


def errors(table: pl.DataFrame) -> Figure:
    shown = table.drop_nulls("ratio").sort("ratio", descending=True)
    figure, axes = labelled_rows(
        shown["insurer"].to_list(), "HC3 over classical", "", longest=_LONGEST_NAME
    )
    rows = np.arange(len(shown))
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.hlines(rows, 1, shown["ratio"].to_numpy(), color=BLUE, linewidth=1)
    axes.plot(shown["ratio"].to_numpy(), rows, "o", color=BLUE, markersize=4.5)
    return figure


def shifts(table: pl.DataFrame) -> Figure:
    shown = table.drop_nulls("relative_shift").sort("relative_shift", descending=True)
    figure, axes = labelled_rows(
        shown["insurer"].to_list(), "Shift of the coefficient", "", longest=_LONGEST_NAME
    )
    rows = np.arange(len(shown))
    sizes = shown["relative_shift"].to_numpy()
    is_flagged = shown["flagged"].fill_null(False).to_numpy()
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.axvline(FLAG_SHARE, color=GREY, linewidth=0.8, linestyle="--")
    axes.grid(axis="y", color="#eeeeee")
    marks = axes.plot(sizes[is_flagged], rows[is_flagged], "s", color=ORANGE, markersize=4.5)
    marks += axes.plot(sizes[~is_flagged], rows[~is_flagged], "o", color=BLUE, markersize=4.5)
    percent(axes.xaxis)
    axes.locator_params(axis="x", nbins=4)
    legend(axes, marks, ["flagged", "not flagged"])
    return figure
