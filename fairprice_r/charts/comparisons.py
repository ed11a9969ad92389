"""Charts of the tables of `metrics`."""

from typing import Any, Literal

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import (
    GREY,
    canvas,
    chart,
    legend,
    percent,
    pick,
    require_column,
    styles,
    text,
)
from fairprice_r.metrics.redistribution import BAND

_GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}


@chart
def concentration(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    """Every premium's concentration curve; or one premium's, with its Lorenz curve.

    Args:
        table: The result of `metrics.concentration`.
        premium: The one premium to draw. By default all.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the premium asked for.

    >>> from fairprice_r import metrics
    >>> table = metrics.concentration([0, 1, 3, 0], [1, 2, 3, 2], points=2)
    >>> concentration(table).axes[0].get_ylabel()
    'Share of claims'
    """
    _, rows = pick(table, "premium", premium)
    x_label = "Share of exposure, cheapest first"
    if premium is None:
        figure, axes = shapes.lines(
            table, "share", "claims", "premium", (x_label, "Share of claims")
        )
    else:
        names = {"claims": "claims (concentration)", "lorenz": "premium (Lorenz)"}
        both = rows.rename(names).unpivot(list(names.values()), index="share")
        figure, axes = shapes.lines(both, "share", "value", "variable", (x_label, "Share"))
    axes.plot([0, 1], [0, 1], **_GUIDE)
    percent(axes.xaxis)
    percent(axes.yaxis)
    return figure


def _against_actual(table: pl.DataFrame, label: str) -> Figure:
    _, first = pick(table, "premium")
    actual = first.select("level", "low", "high", premium=pl.lit("actual, 95%"), mean="actual")
    expected = table.select("level", "premium", mean="expected")
    both = pl.concat([actual, expected], how="diagonal")
    return shapes.dots(both, "level", "mean", "premium", ("Mean per year", label))[0]


@chart
def actual_expected(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    """One premium's mean in each level, beside the actual mean and its interval.

    Args:
        table: The result of `metrics.actual_expected`.
        premium: The premium to draw. By default the first.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the premium asked for.

    >>> from fairprice_r import metrics
    >>> table = metrics.actual_expected([0, 2] * 20, [1, 1.5] * 20, by=["a", "b"] * 20)
    >>> actual_expected(table).axes[0].get_xlabel()
    'Mean per year'
    """
    _, rows = pick(table, "premium", premium)
    return _against_actual(rows, "")


@chart
def double_lift(table: pl.DataFrame) -> Figure:
    """Two premiums beside the actual mean, in bands of the first over the second.

    Args:
        table: The result of `metrics.double_lift`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> from fairprice_r import metrics
    >>> prices = {"new": [1, 2] * 20, "old": [1.5] * 40}
    >>> double_lift(metrics.double_lift([0, 3] * 20, prices, bands=2)).axes[0].get_ylabel()
    'new / old'
    """
    first, _ = pick(table, "premium")
    second = table["premium"][-1]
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
    """Each premium's accuracy against the ratio of two groups' mean prices.

    Args:
        table: The result of `metrics.trade_off`.
        numerator: The group whose mean price is divided. By default the first.
        loss: The measure of accuracy: "deviance", "rmse" or "gini".

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the numerator asked for.

    >>> from fairprice_r import metrics
    >>> table = metrics.trade_off([0, 2] * 20, [1, 2] * 20, ["F", "M"] * 20, numerator="M")
    >>> trade_off(table).axes[0].get_xlabel()
    'Mean price, M over F'
    """
    numerator, rows = pick(table, "numerator", numerator)
    denominator = rows["denominator"][0]
    x_label = f"Mean price, {text(numerator, 14)} over {text(denominator, 14)}"
    x_label = x_label.replace(r"\$", "$")  # The canvas escapes it again.
    y_labels = {"deviance": "Deviance (lower is better)", "rmse": "RMSE (lower is better)"}
    figure, axes = canvas(x_label, y_labels.get(loss, "Gini (higher is better)"))
    axes.axvspan(*BAND, color="#ececec", zorder=0)
    axes.axvline(1, **_GUIDE)
    _mark(axes, rows["premium"].to_list(), rows["ratio"], rows[loss])
    axes.margins(y=0.15)
    axes.ticklabel_format(useOffset=False)
    return figure


@chart
def premium_shifts(table: pl.DataFrame, *, money: bool = False) -> Figure:
    """How the mean price of each level changes under each premium.

    Args:
        table: The result of `metrics.premium_shifts`.
        money: Draw the change in the prices' own unit, and not in per cent.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> from fairprice_r import metrics
    >>> table = metrics.premium_shifts([100, 200] * 10, [110, 190] * 10, ["F", "M"] * 10)
    >>> premium_shifts(table, money=True).axes[0].get_xlabel()
    'Change per year'
    """
    require_column(table, "premium")
    column = "change" if money else "relative"
    label = "Change per year" if money else "Change in price"
    figure, axes = shapes.dots(table, "level", column, "premium", (label, ""), "weight")
    axes.axvline(0, **_GUIDE)
    if not money:
        percent(axes.xaxis, signed=True)
    return figure


@chart
def price_distribution(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    """The cumulative distribution of one premium in each group.

    Args:
        table: The result of `metrics.price_distribution`.
        premium: The premium to draw. By default the first.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the premium asked for.

    >>> from fairprice_r import metrics
    >>> table = metrics.price_distribution(range(1, 41), ["F", "M"] * 20)
    >>> price_distribution(table).axes[0].get_ylabel()
    'Share paying at most this'
    """
    name, rows = pick(table, "premium", premium)
    figure, axes = shapes.lines(
        rows, "price", "share", "group", (f"Price ({name})", "Share paying at most this")
    )
    percent(axes.yaxis)
    return figure


@chart
def fidelity(table: pl.DataFrame) -> Figure:
    """How closely each premium follows the reference price.

    Args:
        table: The result of `metrics.fidelity`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> from fairprice_r import metrics
    >>> table = metrics.fidelity([1, 2, 3], {"same": [1, 2, 3], "flat": [2, 2, 2]})
    >>> fidelity(table).axes[0].get_xlabel()
    'R² with the reference'
    """
    require_column(table, "premium")
    return shapes.dots(table, "premium", "r_squared", None, ("R² with the reference", ""))[0]


@chart
def grouped_fidelity(table: pl.DataFrame) -> Figure:
    """How closely each premium follows the reference price, band by band.

    Args:
        table: The result of `metrics.grouped_fidelity`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> from fairprice_r import metrics
    >>> table = metrics.grouped_fidelity(range(1, 41), range(2, 42), bands=2)
    >>> grouped_fidelity(table).axes[0].get_ylabel()
    'R² in the band'
    """
    require_column(table, "band")
    labels = "Band of the reference price, cheapest first", "R² in the band"
    figure, axes = shapes.lines(table, "band", "r_squared", "premium", labels)
    axes.locator_params(axis="x", integer=True)
    axes.ticklabel_format(useOffset=False)
    return figure


@chart
def adverse_selection(table: pl.DataFrame) -> Figure:
    """The share of each level's exposure that each competitor would take.

    Args:
        table: The result of `metrics.adverse_selection`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> from fairprice_r import metrics
    >>> table = metrics.adverse_selection([0, 2] * 20, [1.5] * 40, {"rival": [1, 2] * 20})
    >>> adverse_selection(table).axes[0].get_xlabel()
    'Share of exposure lost'
    """
    require_column(table, "competitor")
    figure, axes = shapes.dots(table, "level", "lost", "competitor", ("Share of exposure lost", ""))
    most_lost = float(np.max(table["lost"].to_numpy()))
    axes.set_xlim(-0.02, 1.1 * max(most_lost, 0.1))
    percent(axes.xaxis)
    return figure


@chart
def proxy_attribution(table: pl.DataFrame, *, premium: str | None = None) -> Figure:
    """Each feature's part in one premium's proxy discrimination, the largest first.

    Args:
        table: The result of `metrics.proxy_attribution`.
        premium: The premium to draw. By default the first.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the premium asked for.

    >>> table = pl.DataFrame({"premium": "unaware", "feature": ["Age", "Car"]})
    >>> table = table.with_columns(contribution=pl.Series([0.01, 0.04]))
    >>> [label.get_text() for label in proxy_attribution(table).axes[0].get_yticklabels()]
    ['Car', 'Age']
    """
    _, rows = pick(table, "premium", premium)
    rows = rows.sort("contribution", descending=True)
    label = "Share of the price's variance"
    figure, axes = shapes.bars(rows["feature"].to_list(), rows["contribution"], label)
    percent(axes.xaxis)
    return figure
