"""Charts of the tables of `explain`."""

import polars as pl
from matplotlib.figure import Figure

from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import GREY, chart, percent, pick, require_column, text


def _along(table: pl.DataFrame, name: str, value: str, by: str | None, label: str) -> Figure:
    """Lines along a number, or dots for the levels of a category."""
    if "level" not in table.columns or table["number"].count():
        return shapes.lines(table, "number", value, by, (name, label))[0]
    largest = "years" if "years" in table.columns else None
    return shapes.dots(table, "level", value, by, (label, name), largest)[0]


@chart
def smooths(table: pl.DataFrame, *, feature: str | None = None) -> Figure:
    """One feature's smooth with its band: a curve for each group.

    Args:
        table: The result of `explain.smooths`.
        feature: The feature to draw. By default the first.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the feature asked for.

    >>> curve = {"number": [20, 40], "relativity": [1.4, 0.9], "low": [1.2, 0.8], "high": [2, 1]}
    >>> table = pl.DataFrame({"feature": "Age", "group": None} | curve)
    >>> smooths(table).axes[0].get_xlabel()
    'Age'
    """
    name, rows = pick(table, "feature", feature)
    return _along(rows, name, "relativity", "group", "Relativity")


@chart
def relativities(table: pl.DataFrame, *, feature: str | None = None) -> Figure:
    """One feature's relativities, under each premium.

    Args:
        table: The result of `explain.relativities`.
        feature: The feature to draw. By default the first.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the feature asked for.

    >>> curve = {"number": [20, 40], "relativity": [1.4, 1.0]}
    >>> table = pl.DataFrame({"premium": "unaware", "feature": "Age"} | curve)
    >>> relativities(table).axes[0].lines[0].get_ydata().tolist()
    [1.4, 1.0]
    """
    name, rows = pick(table, "feature", feature)
    return _along(rows, name, "relativity", "premium", "Relativity")


def _shares(table: pl.DataFrame, label: str) -> Figure:
    require_column(table, "feature")
    figure, axes = shapes.bars(table["feature"].to_list(), table["share"], label)
    percent(axes.xaxis)
    return figure


@chart
def split_importance(table: pl.DataFrame) -> Figure:
    """A bar for each feature's share of the splits' gain.

    Args:
        table: The result of `explain.split_importance`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> table = pl.DataFrame({"feature": ["Age", "Car"], "share": [0.75, 0.25]})
    >>> split_importance(table).axes[0].containers[0].datavalues.tolist()
    [0.75, 0.25]
    """
    if {"feature", "note"} <= set(table.columns):
        noted = pl.format("{} ({})", "feature", "note")
        table = table.with_columns(feature=pl.when(note="").then("feature").otherwise(noted))
    return _shares(table, "Share of the splits' gain")


@chart
def permutation_importance(table: pl.DataFrame) -> Figure:
    """A bar for each feature's share of the rise in deviance.

    Args:
        table: The result of `explain.permutation_importance`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> table = pl.DataFrame({"feature": ["Age", "Car"], "share": [0.75, 0.25]})
    >>> permutation_importance(table).axes[0].containers[0].datavalues.tolist()
    [0.75, 0.25]
    """
    return _shares(table, "Share of the rise in deviance")


@chart
def partial_dependence(table: pl.DataFrame, *, group: str | None = None) -> Figure:
    """The mean price along one feature, or two. Two numbers give a heat map.

    Args:
        table: The result of `explain.partial_dependence`.
        group: For a table of two features by group, the group to draw. By default the first.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the group asked for.

    >>> curve = {"number": [20, 40], "price": [0.14, 0.1]}
    >>> table = pl.DataFrame({"feature": "Age", "group": None} | curve)
    >>> partial_dependence(table).axes[0].lines[0].get_ydata().tolist()
    [0.14, 0.1]
    """
    name, _ = pick(table, "feature")
    if "feature_2" not in table.columns:
        return _along(table, name, "price", "group", "Mean price")
    rows = table
    label = "Mean price"
    if table["group"].count():
        group, rows = pick(table, "group", group)
        label += f", {group}"
    other = rows["feature_2"][0]
    if rows["number"].count() and rows["number_2"].count():
        labels = (name, other, text(label, 34))
        return shapes.heat(rows, "number", "number_2", "price", labels, signed=False)[0]
    if rows["number_2"].count():
        swapped = rows.select("price", number="number_2", level_2="level")
        return _along(swapped, other, "price", "level_2", label)
    return _along(rows, name, "price", "level_2", label)


@chart
def interactions(table: pl.DataFrame) -> Figure:
    """A bar for each feature's H with all the others.

    Args:
        table: The result of `explain.interactions`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> table = pl.DataFrame({"feature": ["Age", "Car"], "h": [0.3, 0.1]})
    >>> interactions(table).axes[0].containers[0].datavalues.tolist()
    [0.3, 0.1]
    """
    require_column(table, "feature")
    return shapes.bars(table["feature"].to_list(), table["h"], "Friedman's H, with all others")[0]


@chart
def pair_interactions(table: pl.DataFrame) -> Figure:
    """A bar for each pair's H.

    Args:
        table: The result of `explain.pair_interactions`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> table = pl.DataFrame({"feature": ["Age"], "feature_2": ["Car"], "h": [0.3]})
    >>> pair_interactions(table).axes[0].get_yticklabels()[0].get_text()
    'Age : Car'
    """
    require_column(table, "feature_2")
    pairs = [f"{a[:12]} : {b[:12]}" for a, b in table.select("feature", "feature_2").rows()]
    return shapes.bars(pairs, table["h"], "Friedman's H")[0]


@chart
def ebm_terms(table: pl.DataFrame, *, term: str | None = None) -> Figure:
    """One term of an EBM: steps along a number, dots for levels, or a heat map for a large pair.

    Args:
        table: The result of `explain.ebm_terms`.
        term: The term to draw. By default the first.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column or the term asked for.

    >>> cells = {"level": ["A", "B"], "level_2": None, "lower_2": None, "score": [-0.2, 0.2]}
    >>> ebm_terms(pl.DataFrame({"term": "Area"} | cells)).axes[0].get_ylabel()
    'Area'
    """
    name, rows = pick(table, "term", term)
    label = "Score (log scale)"
    x_name, _, y_name = name.partition(":")
    x = _cell_starts(rows, "")
    y = _cell_starts(rows, "_2")
    is_pair = y.count() > 0
    if is_pair and x.dtype == pl.String and y.dtype != pl.String:
        # A number goes along the bottom.
        x, y = y, x
        x_name, y_name = y_name, x_name
    cells = rows.select("score", x=x, y=y)

    if is_pair and (y.dtype != pl.String or y.n_unique() > shapes.MOST_SERIES):
        return shapes.heat(cells, "x", "y", "score", (x_name, y_name, label), signed=True)[0]
    by = "y" if is_pair else None
    if x.dtype == pl.String:
        figure, axes = shapes.dots(cells, "x", "score", by, (label, x_name))
        axes.axvline(0, color=GREY, linewidth=0.8)
        return figure
    steps = {"drawstyle": "steps-post", "marker": ""}
    return shapes.lines(_with_last_step(cells), "x", "score", by, (x_name, label), **steps)[0]


def _with_last_step(cells: pl.DataFrame) -> pl.DataFrame:
    """The open last bin is drawn as wide as a twentieth of the range."""
    x = pl.col("x")
    width = ((x.max() - x.min()) / 20).clip(lower_bound=1e-9)
    ends = cells.with_columns(x=x + width).filter(x == x.max())
    return pl.concat([cells, ends])


def _cell_starts(rows: pl.DataFrame, suffix: str) -> pl.Series:
    """Each cell's level, or where its bin starts. The open first bin is drawn one step wide."""
    if rows[f"level{suffix}"].count():
        return rows[f"level{suffix}"]
    lower = rows[f"lower{suffix}"]
    cuts = lower.drop_nulls().unique().sort().to_list()
    if not cuts:
        return lower if suffix else lower.fill_null(0)
    step = cuts[1] - cuts[0] if len(cuts) > 1 else 1
    return lower.fill_null(cuts[0] - step)


@chart
def breakdown(table: pl.DataFrame) -> Figure:
    """A bar for each feature's step from the base policy's price, in per cent.

    Args:
        table: The result of `explain.breakdown`.

    Returns:
        A matplotlib Figure.

    Raises:
        InputError: The table is empty, or lacks a column.

    >>> steps = {"value": [None, "B"], "factor": [1.0, 1.5], "price": [100, 150]}
    >>> table = pl.DataFrame({"feature": ["(base policy)", "Area"]} | steps)
    >>> breakdown(table).axes[0].get_xlabel()
    'Step, from 100 to 150'
    """
    require_column(table, "factor")
    steps = table.slice(1)
    names = [f"{name[:14]} = {value}" for name, value in steps.select("feature", "value").rows()]
    label = f"Step, from {table['price'][0]:.4g} to {table['price'][-1]:.4g}"
    figure, axes = shapes.bars(names, steps["factor"] - 1, text(label, 50))
    axes.axvline(0, color=GREY, linewidth=0.8)
    percent(axes.xaxis, signed=True)
    return figure
