"""The few kinds of chart that the named ones are made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from fairprice_r.charts.canvas import BLUE, GREY, ORANGE, Chart, canvas, legend, styles, text

MOST_ROWS, MOST_SERIES = 20, 10
Drawn = tuple[Chart, Axes]


def _series(table: pl.DataFrame, by: str | None) -> dict[Any, pl.DataFrame]:
    parts = table.partition_by(by, as_dict=True) if by else {(None,): table}
    return {key[0]: part for key, part in parts.items()}


def _cut(axes: Axes, **counts: tuple[int, int]) -> None:
    if said := [f"{a} of {b:,} {what}" for what, (a, b) in counts.items() if a < b]:
        axes.set_title(f"Showing {' and '.join(said)}", fontsize=9, color=GREY, loc="right")


def lines(
    table: pl.DataFrame, x: str, y: str, by: str | None, labels: tuple[str, str], **style: Any
) -> Drawn:
    """A line for each value of `by`, with a band if the table has `low` and `high`."""
    figure, axes = canvas(*labels)
    every = _series(table, by)
    names, handles = list(every)[:MOST_SERIES], []
    for name, own in zip(names, styles(names), strict=True):
        part = every[name]
        marks = {"markersize": 4} if len(part) <= 12 else {"marker": ""}
        handles += axes.plot(part[x].to_numpy(), part[y].to_numpy(), **own | marks | style)
    if {"low", "high"} <= set(table.columns) and table[y].count():
        # A band that runs away where there is no data must not flatten the curves.
        bottom, top = axes.get_ylim()
        for name, line in zip(names, handles, strict=True):
            at, low, high = (every[name][column].to_numpy() for column in (x, "low", "high"))
            axes.fill_between(at, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        reach = max(top - bottom, 0.25 * abs(top))
        axes.set_ylim(max(axes.get_ylim()[0], bottom - reach), min(axes.get_ylim()[1], top + reach))
    legend(axes, handles, names)
    _cut(axes, lines=(len(names), len(every)))
    return figure, axes


def _side(names: Sequence[Any], x: str, y: str, height: float = 1) -> Drawn:
    figure, axes = canvas(x, y, rows=len(names) * height)
    axes.set_yticks(range(len(names)), [text(name) for name in names])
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
    """A row for each level, with a mark for each value of `by`, and a bar from `low` to `high`."""
    levels = shown = table[level].unique(maintain_order=True).to_list()
    if len(levels) > MOST_ROWS:
        ranked = table.sort(largest, descending=True, maintain_order=True) if largest else table
        kept = set(ranked[level].unique(maintain_order=True).head(MOST_ROWS))
        shown = [name for name in levels if name in kept]
    every = _series(table.filter(pl.col(level).is_in(shown)), by)
    names, handles = list(every)[:MOST_SERIES], []
    figure, axes = _side(shown, *labels, height=1 + 0.12 * (len(names) - 1))
    for i, (name, own) in enumerate(zip(names, styles(names), strict=True)):
        part, offset = every[name], 0.6 * ((i + 0.5) / len(names) - 0.5)
        rows = np.array([shown.index(value) for value in part[level]]) + offset
        own |= {"linestyle": "", "markersize": 5}
        handles += axes.plot(part[x].to_numpy(), rows, **own)
        if {"low", "high"} <= set(table.columns):
            low, high = (part[end].cast(pl.Float64).to_numpy() for end in ("low", "high"))
            axes.hlines(rows, low, high, color=own["color"], linewidth=1)
    for row in range(0, len(shown), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", linewidth=0, zorder=0)
    legend(axes, handles, names)
    _cut(axes, levels=(len(shown), len(levels)), series=(len(names), len(every)))
    return figure, axes


def bars(names: Sequence[Any], values: pl.Series, label: str) -> Drawn:
    """The first twenty, from the top."""
    figure, axes = _side(names[:MOST_ROWS], label, "")
    sizes = values.head(MOST_ROWS).cast(pl.Float64).fill_null(0).to_numpy()
    axes.barh(range(len(sizes)), sizes, 0.65, color=[BLUE if v >= 0 else ORANGE for v in sizes])
    if np.abs(sizes).max(initial=0) < 1e-6:
        axes.set_xlim(0, 0.1)  # Rounding error is no finding.
    _cut(axes, rows=(len(sizes), len(names)))
    return figure, axes


def _tick(name: Any) -> Any:
    return f"{float(f'{name:.4g}'):,.10g}" if isinstance(name, float) else name


def heat(
    table: pl.DataFrame, x: str, y: str, value: str, labels: tuple[str, str, str], signed: bool
) -> Drawn:
    """A cell for each pair of `x` and `y`, in the order in which they first occur."""
    figure, axes = canvas(*labels[:2])
    ticks = [table[side].unique(maintain_order=True).to_list() for side in (x, y)]
    places = [table[s].replace_strict(t, range(len(t))) for s, t in zip((x, y), ticks, strict=True)]
    matrix = np.full((len(ticks[1]), len(ticks[0])), np.nan)
    matrix[places[1], places[0]] = table[value].to_numpy()
    colours: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {}
    image = axes.imshow(matrix, aspect="auto", origin="lower", interpolation="none", **colours)
    for axis, names, most in ((axes.xaxis, ticks[0], 6), (axes.yaxis, ticks[1], 12)):
        some = range(0, len(names), -(-len(names) // most))
        shown = (_tick(names[i]) for i in some)
        axis.set_ticks(list(some), [text(name, most + 4) for name in shown])
    axes.grid(False)
    bar = figure.colorbar(image, label=labels[2])
    bar.ax.tick_params(labelsize=9)
    return figure, axes
