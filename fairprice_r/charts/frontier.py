"""The frontier of accuracy against a measure of discrimination."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairprice_r.charts.canvas import BLUE, GREY, ORANGE, canvas, legend, percent

_HEIGHT = 3.9
# Two labels clash if their points are this near, as shares of the axes' width and height.
_LABEL_SIZE = np.array([0.06, 0.05])


def frontier(table: pl.DataFrame, tolerance: float, measure: str) -> Figure:
    """Each candidate's loss of accuracy against its disparity. Lower left is better.

    `table` is `Outcome.candidates`, the baseline first, and a `number` for each.
    """
    figure, axes = canvas(f"{measure} (lower is fairer)", "Rise in deviance (lower is better)")
    figure.set_figheight(_HEIGHT)
    baseline = table[:1]
    chosen = table.filter("chosen")
    front = table.filter("on_frontier").sort("disparity")
    others = table[1:].filter(~pl.col("on_frontier") & ~pl.col("chosen"))

    axes.axvline(baseline["disparity"][0], color=GREY, linewidth=0.8, linestyle=":")
    handles = {"Baseline": _points(axes, baseline, color="black", marker="s", zorder=4)}
    if len(chosen):
        _intervals(axes, chosen, ORANGE, 1.4)
        handles["Chosen"] = _points(axes, chosen, color=ORANGE, marker="*", markersize=13, zorder=5)
    if len(front):
        _intervals(axes, front.filter(~pl.col("chosen")), BLUE, 0.4)
        handles["Frontier"] = _points(axes, front, color=BLUE, linestyle="-", zorder=3)
    if len(others):
        handles["Others"] = _points(axes, others, color=GREY, fillstyle="none")
    handles["Tolerance"] = axes.axhline(tolerance, color=GREY, linewidth=1, linestyle="--")

    percent(axes.xaxis)
    percent(axes.yaxis, signed=True)
    axes.margins(0.08)
    _label(axes, pl.concat([chosen, baseline, front, others]))
    legend(axes, list(handles.values()), list(handles))
    return figure


def _points(axes: Axes, rows: pl.DataFrame, **style: Any) -> Any:
    usual: dict[str, Any] = {"linestyle": "", "linewidth": 1.2, "marker": "o", "markersize": 5}
    return axes.plot(rows["disparity"], rows["accuracy_loss"], **usual | style)[0]


def _intervals(axes: Axes, rows: pl.DataFrame, colour: str, width: float) -> None:
    style: dict[str, Any] = {"color": colour, "linewidth": width, "zorder": 2}
    x, y = rows["disparity"], rows["accuracy_loss"]
    axes.hlines(y, rows["disparity_low"], rows["disparity_high"], **style)
    axes.vlines(x, rows["accuracy_loss_low"], rows["accuracy_loss_high"], **style)


def _label(axes: Axes, rows: pl.DataFrame) -> None:
    """Number the points in order of importance, leaving out a label that would cover another."""
    spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    taken: list[np.ndarray] = []
    for number, x, y in rows.select("number", "disparity", "accuracy_loss").rows():
        place = np.array([x, y]) / spans
        if not any((abs(place - other) < _LABEL_SIZE).all() for other in taken):
            taken.append(place)
            axes.annotate(str(number), (x, y), (4, 4), textcoords="offset points", fontsize=8)
