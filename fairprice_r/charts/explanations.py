"""Charts of the tables of `explain`."""

import polars as pl
from matplotlib.figure import Figure

from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import GREY, chart, one, percent, text


def _along(table: pl.DataFrame, name: str, value: str, by: str | None, label: str) -> Figure:
    if "level" not in table.columns or table["number"].count():
        return shapes.lines(table, "number", value, by, (name, label))[0]
    largest = "years" if "years" in table.columns else None
    return shapes.dots(table, "level", value, by, (label, name), largest)[0]


@chart
def smooths(table: pl.DataFrame, *, feature: str | None = None) -> Figure:
    name, rows = one(table, "feature", feature)
    return _along(rows, name, "relativity", "group", "Relativity")


@chart
def relativities(table: pl.DataFrame, *, feature: str | None = None) -> Figure:
    name, rows = one(table, "feature", feature)
    return _along(rows, name, "relativity", "premium", "Relativity")


def _shares(table: pl.DataFrame, label: str) -> Figure:
    one(table, "feature")
    figure, axes = shapes.bars(table["feature"].to_list(), table["share"], label)
    percent(axes.xaxis)
    return figure


@chart
def split_importance(table: pl.DataFrame) -> Figure:
    return _shares(table, "Share of the splits' gain")


@chart
def permutation_importance(table: pl.DataFrame) -> Figure:
    return _shares(table, "Share of the rise in deviance")


@chart
def partial_dependence(table: pl.DataFrame, *, group: str | None = None) -> Figure:
    """Two numbers give a heat map. A table of two features by group shows one `group`."""
    name, _ = one(table, "feature")
    if "feature_2" not in table.columns:
        return _along(table, name, "price", "group", "Mean price")
    rows, label = table, "Mean price"
    if table["group"].count():
        group, rows = one(table, "group", group)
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
    one(table, "feature")
    return shapes.bars(table["feature"].to_list(), table["h"], "Friedman's H, with all others")[0]


@chart
def pair_interactions(table: pl.DataFrame) -> Figure:
    one(table, "feature_2")
    pairs = [f"{a[:12]} : {b[:12]}" for a, b in table.select("feature", "feature_2").rows()]
    return shapes.bars(pairs, table["h"], "Friedman's H")[0]


@chart
def ebm_terms(table: pl.DataFrame, *, term: str | None = None) -> Figure:
    name, rows = one(table, "term", term)
    label, sides = "Score (log scale)", name.partition(":")[::2]
    first, second = (_start(rows, suffix) for suffix in ("", "_2"))
    rows = rows.select("score", first=first, second=second)
    if first.dtype == pl.String and second.dtype != pl.String and second.count():
        rows, sides = rows.rename({"first": "second", "second": "first"}), sides[::-1]
    by = "second" if second.count() else None
    if by and (rows[by].dtype != pl.String or rows[by].n_unique() > shapes.MOST_SERIES):
        return shapes.heat(rows, "first", by, "score", (*sides, label), signed=True)[0]
    if rows["first"].dtype == pl.String:
        figure, axes = shapes.dots(rows, "first", "score", by, (label, sides[0]))
        axes.axvline(0, color=GREY, linewidth=0.8)
        return figure
    # The open last bin is drawn as wide as a twentieth of the range.
    reach = ((pl.col("first").max() - pl.col("first").min()) / 20).clip(lower_bound=1e-9)
    ends = rows.with_columns(first=pl.col("first") + reach).filter(
        pl.col("first") == pl.col("first").max()
    )
    rows = pl.concat([rows, ends])
    steps = {"drawstyle": "steps-post", "marker": ""}
    return shapes.lines(rows, "first", "score", by, (sides[0], label), **steps)[0]


def _start(rows: pl.DataFrame, suffix: str) -> pl.Series:
    """Each cell's level, or where its bin starts. The open first bin is drawn one step wide."""
    if rows[f"level{suffix}"].count():
        return rows[f"level{suffix}"]
    lower = rows[f"lower{suffix}"]
    cuts = lower.drop_nulls().unique().sort().to_list()
    if not cuts:
        return lower if suffix else lower.fill_null(0)
    return lower.fill_null(cuts[0] - (cuts[1] - cuts[0] if len(cuts) > 1 else 1))


@chart
def breakdown(table: pl.DataFrame) -> Figure:
    one(table, "factor")
    steps = table.slice(1)
    names = [f"{name[:14]} = {value}" for name, value in steps.select("feature", "value").rows()]
    label = f"Step, from {table['price'][0]:.4g} to {table['price'][-1]:.4g}"
    figure, axes = shapes.bars(names, steps["factor"] - 1, text(label, 50))
    axes.axvline(0, color=GREY, linewidth=0.8)
    percent(axes.xaxis, signed=True)
    return figure
