"""The few kinds of chart that the named ones are made of."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm

from fairprice_r.charts.canvas import BLUE, GREY, ORANGE, Chart, canvas, legend, styles, text

MOST_ROWS = 20
MOST_SERIES = 10
_MOST_MARKED_POINTS = 12
Drawn = tuple[Chart, Axes]


def _series(table: pl.DataFrame, by: str | None) -> dict[Any, pl.DataFrame]:
    if not by:
        return {None: table}
    return {key[0]: part for key, part in table.partition_by(by, as_dict=True).items()}


def _has_bounds(table: pl.DataFrame) -> bool:
    return "low" in table.columns and "high" in table.columns


def note_omissions(axes: Axes, **counts: tuple[int, int]) -> None:
    """Each count is how many are shown, and how many there are."""
    phrases = [
        f"{shown} of {total:,} {what}" for what, (shown, total) in counts.items() if shown < total
    ]
    if phrases:
        axes.set_title(f"Showing {' and '.join(phrases)}", fontsize=9, color=GREY, loc="right")


def lines(
    table: pl.DataFrame, x: str, y: str, by: str | None, labels: tuple[str, str], **style: Any
) -> Drawn:
    """A line for each value of `by`, with a band if the table has `low` and `high`."""
    figure, axes = canvas(*labels)
    series = _series(table, by)
    names = list(series)[:MOST_SERIES]
    handles = []
    for name, own_style in zip(names, styles(names), strict=True):
        part = series[name]
        marks = {"markersize": 4} if len(part) <= _MOST_MARKED_POINTS else {"marker": ""}
        handles += axes.plot(part[x].to_numpy(), part[y].to_numpy(), **own_style | marks | style)
    if _has_bounds(table) and table[y].count():
        bottom, top = axes.get_ylim()
        for name, line in zip(names, handles, strict=True):
            at, low, high = (series[name][column].to_numpy() for column in (x, "low", "high"))
            axes.fill_between(at, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        # A band that runs away where there is no data must not flatten the curves.
        band_bottom, band_top = axes.get_ylim()
        margin = max(top - bottom, 0.25 * abs(top))
        axes.set_ylim(max(band_bottom, bottom - margin), min(band_top, top + margin))
    legend(axes, handles, names)
    note_omissions(axes, lines=(len(names), len(series)))
    return figure, axes


def labelled_rows(
    names: Sequence[Any], x: str, y: str, row_height: float = 1, longest: int = 26
) -> Drawn:
    """An empty chart with these names down the side, the first at the top."""
    figure, axes = canvas(x, y, rows=len(names) * row_height)
    axes.set_yticks(range(len(names)), [text(name, longest) for name in names])
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    return figure, axes


def dots(
    table: pl.DataFrame,
    level: str,
    x: str,
    by: str | None,
    labels: tuple[str, str],
    largest: str | None = None,
) -> Drawn:
    """A row for each level, with a mark for each value of `by`, and a bar from `low` to `high`.

    Of too many levels it keeps the first, or those with the most of the column `largest`.
    """
    levels = table[level].unique(maintain_order=True).to_list()
    shown = levels
    if len(levels) > MOST_ROWS:
        ranked = table.sort(largest, descending=True, maintain_order=True) if largest else table
        kept = set(ranked[level].unique(maintain_order=True).head(MOST_ROWS))
        shown = [name for name in levels if name in kept]
    series = _series(table.filter(pl.col(level).is_in(shown)), by)
    names = list(series)[:MOST_SERIES]
    figure, axes = labelled_rows(shown, *labels, row_height=1 + 0.12 * (len(names) - 1))
    handles = []
    for i, (name, style) in enumerate(zip(names, styles(names), strict=True)):
        part = series[name]
        offset = 0.6 * ((i + 0.5) / len(names) - 0.5)  # The series lie side by side in a row.
        rows = np.array([shown.index(value) for value in part[level]]) + offset
        style |= {"linestyle": "", "markersize": 5}
        handles += axes.plot(part[x].to_numpy(), rows, **style)
        if _has_bounds(table):
            low, high = (part[end].cast(pl.Float64).to_numpy() for end in ("low", "high"))
            axes.hlines(rows, low, high, color=style["color"], linewidth=1)
    for row in range(0, len(shown), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", linewidth=0, zorder=0)
    legend(axes, handles, names)
    note_omissions(axes, levels=(len(shown), len(levels)), series=(len(names), len(series)))
    return figure, axes


def bars(names: Sequence[Any], values: pl.Series, label: str) -> Drawn:
    """A bar for each of the first twenty names, from the top."""
    figure, axes = labelled_rows(names[:MOST_ROWS], label, "")
    sizes = values.head(MOST_ROWS).cast(pl.Float64).fill_null(0).to_numpy()
    colours = [BLUE if size >= 0 else ORANGE for size in sizes]
    axes.barh(range(len(sizes)), sizes, height=0.65, color=colours)
    if np.abs(sizes).max(initial=0) < 1e-6:
        axes.set_xlim(0, 0.1)  # Rounding error is no finding.
    note_omissions(axes, rows=(len(sizes), len(names)))
    return figure, axes


def heat(
    table: pl.DataFrame, x: str, y: str, value: str, labels: tuple[str, str, str], signed: bool
) -> Drawn:
    """A cell for each pair of `x` and `y`, in the order in which they first occur."""
    x_label, y_label, value_label = labels
    figure, axes = canvas(x_label, y_label)
    x_names = table[x].unique(maintain_order=True).to_list()
    y_names = table[y].unique(maintain_order=True).to_list()
    columns = table[x].replace_strict(x_names, range(len(x_names)))
    rows = table[y].replace_strict(y_names, range(len(y_names)))
    matrix = np.full((len(y_names), len(x_names)), np.nan)
    matrix[rows, columns] = table[value].to_numpy()
    colours: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {}
    image = axes.imshow(matrix, aspect="auto", origin="lower", interpolation="none", **colours)
    _label_cells(axes.xaxis, x_names, most=6)
    _label_cells(axes.yaxis, y_names, most=12)
    axes.grid(False)
    colour_bar = figure.colorbar(image, label=value_label)
    colour_bar.ax.tick_params(labelsize=9)
    return figure, axes


def _label_cells(axis: Axis, names: Sequence[Any], most: int) -> None:
    positions = list(range(0, len(names), math.ceil(len(names) / most)))
    axis.set_ticks(positions, [text(_rounded(names[i]), most + 4) for i in positions])


def _rounded(name: Any) -> Any:
    """A number to four figures, with no exponent."""
    if not isinstance(name, float):
        return name
    four_figures = float(f"{name:.4g}")
    return f"{four_figures:,.10g}"
