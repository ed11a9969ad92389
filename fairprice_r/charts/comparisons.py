"""Charts of the tables of `metrics`."""

from typing import Any, Literal

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import GREY, canvas, chart, legend, one, percent, styles, text
from fairprice_r.metrics.redistribution import BAND

_GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}


@chart
def concentration(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    """Every premium's concentration curve; or one `premium`'s, with its Lorenz curve."""
    _, rows = one(table, "premium", premium)
    labels = "Share of exposure, cheapest first", "Share of claims"
    if premium is None:
        figure, axes = shapes.lines(table, "share", "claims", "premium", labels)
    else:
        names = {"claims": "claims (concentration)", "lorenz": "premium (Lorenz)"}
        both = rows.rename(names).unpivot(list(names.values()), index="share")
        figure, axes = shapes.lines(both, "share", "value", "variable", (labels[0], "Share"))
    axes.plot([0, 1], [0, 1], **_GUIDE)
    percent(axes.xaxis)
    percent(axes.yaxis)
    return figure


def _against_actual(table: pl.DataFrame, label: str) -> Figure:
    first = one(table, "premium")[1]
    actual = first.select("level", "low", "high", premium=pl.lit("actual, 95%"), mean="actual")
    both = pl.concat([actual, table.select("level", "premium", mean="expected")], how="diagonal")
    return shapes.dots(both, "level", "mean", "premium", ("Mean per year", label))[0]


@chart
def actual_expected(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    return _against_actual(one(table, "premium", premium)[1], "")


@chart
def double_lift(table: pl.DataFrame) -> Figure:
    first, second = one(table, "premium")[0], table["premium"][-1]
    return _against_actual(table, f"{first} / {second}")


def _mark(axes: Axes, names: list[str], x: pl.Series, y: pl.Series) -> None:
    handles = []
    for style, *point in zip(styles(names), x, y, strict=True):
        # Open marks, so that prices that nearly coincide both show.
        style |= {"linestyle": "", "markersize": 9, "fillstyle": "none", "markeredgewidth": 1.8}
        handles += axes.plot(*point, **style)
    legend(axes, handles, names)


@chart
def trade_off(
    table: pl.DataFrame,
    *,
    numerator: str | None = None,
    loss: Literal["deviance", "rmse", "gini"] = "deviance",
) -> Figure:
    top, rows = one(table, "numerator", numerator)
    ratio = f"Mean price, {text(top, 14)} over {text(rows['denominator'][0], 14)}"
    label = {"deviance": "Deviance (lower is better)", "rmse": "RMSE (lower is better)"}
    figure, axes = canvas(ratio.replace("\\$", "$"), label.get(loss, "Gini (higher is better)"))
    axes.axvspan(*BAND, color="#ececec", zorder=0)
    axes.axvline(1, **_GUIDE)
    _mark(axes, rows["premium"].to_list(), rows["ratio"], rows[loss])
    axes.margins(y=0.15)
    axes.ticklabel_format(useOffset=False)
    return figure


@chart
def premium_shifts(table: pl.DataFrame, *, money: bool = False) -> Figure:
    """In per cent, or with `money` in the prices' own unit."""
    one(table, "premium")
    column, label = ("change", "Change per year") if money else ("relative", "Change in price")
    figure, axes = shapes.dots(table, "level", column, "premium", (label, ""), "weight")
    axes.axvline(0, **_GUIDE)
    if not money:
        percent(axes.xaxis, signed=True)
    return figure


@chart
def price_distribution(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    name, rows = one(table, "premium", premium)
    figure, axes = shapes.lines(
        rows, "price", "share", "group", (f"Price ({name})", "Share paying at most this")
    )
    percent(axes.yaxis)
    return figure


@chart
def fidelity(table: pl.DataFrame) -> Figure:
    one(table, "premium")
    return shapes.dots(table, "premium", "r_squared", None, ("R² with the reference", ""))[0]


@chart
def grouped_fidelity(table: pl.DataFrame) -> Figure:
    one(table, "band")
    labels = "Band of the reference price, cheapest first", "R² in the band"
    figure, axes = shapes.lines(table, "band", "r_squared", "premium", labels)
    axes.locator_params(axis="x", integer=True)
    axes.ticklabel_format(useOffset=False)
    return figure


@chart
def adverse_selection(table: pl.DataFrame) -> Figure:
    one(table, "competitor")
    figure, axes = shapes.dots(table, "level", "lost", "competitor", ("Share of exposure lost", ""))
    axes.set_xlim(-0.02, max(float(np.max(table["lost"].to_numpy())), 0.1) * 1.1)
    percent(axes.xaxis)
    return figure


@chart
def proxy_attribution(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    rows = one(table, "premium", premium)[1].sort("contribution", descending=True)
    label = "Share of the price's variance"
    figure, axes = shapes.bars(rows["feature"].to_list(), rows["contribution"], label)
    percent(axes.xaxis)
    return figure
