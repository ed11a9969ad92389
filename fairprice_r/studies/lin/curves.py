"""Lin's six prices from cheap policies to dear: Figures 4.6 and 5.3 of the thesis."""

from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import GREY, percent
from fairprice_r.studies.lin.data import BEST, FREE, PAIRS, Claim, judged
from fairprice_r.studies.study import Section

_GROUPS = 400
_X_LABEL = "Share of policies, cheapest first"


def sections(prices: dict[str, pl.DataFrame], test: pl.DataFrame) -> list[Section]:
    """`prices` holds the test prices of the "GAM" and of the "GBM"."""
    curves, curve_claims = _concentration(prices, test)
    groups, group_claims = _grouped(prices)
    claims = curve_claims + group_claims
    note = (
        "Thresholds in brackets are ours. The last two claims stand side by side in the thesis, "
        "and cannot both be true as we read them."
    )
    return [judged("curve_claims", "The thesis's claims", claims, note), *curves, *groups]


def _concentration(
    prices: dict[str, pl.DataFrame], test: pl.DataFrame
) -> tuple[list[Section], list[Claim]]:
    all_prices = {
        f"{model} {price.name}": price for model, frame in prices.items() for price in frame
    }
    table = fp.metrics.concentration(test["Numtppd"], all_prices, points=40).drop("lorenz")
    gam = f"GAM {BEST}"
    gbm = f"GBM {BEST}"
    baseline = table.filter(premium=gam).select("share", baseline="claims")
    gaps = table.join(baseline, on="share", maintain_order="left").select(
        "premium", "share", gap=pl.col("claims") - pl.col("baseline")
    )

    def is_lower(statement: str, one: str, other: str, share: float) -> Claim:
        at_share = table.filter(pl.col("share").is_close(share))
        height = dict(at_share.select("premium", "claims").rows())
        ours = f"{height[one]:.2%} of claims, against {height[other]:.2%}"
        return Claim(statement, height[one] < height[other], ours)

    lowest = table.group_by("premium").agg(pl.mean("claims")).sort("claims")["premium"][0]
    claims = [
        is_lower("The GAM sorts low risks better (best estimates, at 25%)", gam, gbm, 0.25),
        is_lower("The GBM sorts high risks better (at 75%)", gbm, gam, 0.75),
        is_lower(
            "There even the GBM's discrimination-free price beats the GAM's best estimate",
            f"GBM {FREE}",
            gam,
            0.75,
        ),
        Claim("The GBM's best estimate is the best of the six (by area)", lowest == gbm, lowest),
    ]
    note = (
        "On the test rows, counting policies as the thesis does. The lower the curve, the better "
        "the price sorts risks."
    )
    gaps_note = "Each curve less that of the GAM's best estimate. Below 0 is better than it."
    return [
        Section("concentration", "Concentration curves (Figure 4.6)", table, note, _draw_curves),
        Section("concentration_gaps", "The same, magnified", gaps, gaps_note, _draw_gaps),
    ], claims


def _draw_lines(table: pl.DataFrame, value: str, label: str) -> shapes.Drawn:
    short = pl.col("premium").str.replace("discrimination_", "").str.replace("_", " ")
    figure, axes = shapes.lines(
        table.with_columns(short), "share", value, "premium", (_X_LABEL, label)
    )
    percent(axes.xaxis)
    percent(axes.yaxis, signed=value == "gap")
    return figure, axes


def _draw_curves(table: pl.DataFrame) -> Any:
    figure, axes = _draw_lines(table, "claims", "Share of claims")
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    return figure


def _draw_gaps(table: pl.DataFrame) -> Any:
    return _draw_lines(table, "gap", "Gap in the share of claims")[0]


def _grouped(prices: dict[str, pl.DataFrame]) -> tuple[list[Section], list[Claim]]:
    table = pl.concat(
        fp.metrics.grouped_fidelity(frame[one], {pair: frame[other]}, bands=_GROUPS).select(
            "band", "weight", "r_squared", model=pl.lit(model), pair="premium"
        )
        for model, frame in prices.items()
        for pair, (one, other) in PAIRS.items()
    ).select("model", "pair", "band", "weight", "r_squared")
    gap = (1 - pl.col("r_squared")) * pl.col("weight")
    in_dearest_tenth = pl.col("band") > 0.9 * pl.max("band")
    totals = (
        table.group_by(name=pl.format("{}: {}", "model", "pair"))
        .agg(gap=gap.sum(), tail=gap.filter(in_dearest_tenth).sum() / gap.sum())
        .sort("gap")
    )
    least, most = totals["tail"].sort().gather([0, -1])
    closest = totals["name"][0]
    farthest = totals["name"][-1]
    named = "GBM: free, unaware"
    claims = [
        Claim(
            "Prices differ most in the tail (the dearest tenth has over half of each squared gap)",
            least > 0.5,
            f"{least:.0%} to {most:.0%}",
        ),
        Claim("The GBM's unaware and free prices are the closest pair", closest == named, closest),
        Claim("They are the farthest pair", farthest == named, farthest),
    ]
    gaps = 1 - table["r_squared"].to_numpy()

    def chart(rows: pl.DataFrame) -> Any:
        labels = "Group of the first price, cheapest first", "1 − R² (lower is closer)"  # noqa: RUF001
        rows = rows.with_columns(gap=1 - pl.col("r_squared"))
        figure, axes = shapes.lines(rows, "band", "gap", "pair", labels, linewidth=1)
        axes.set(yscale="log", ylim=(gaps.min() / 2, gaps.max() * 2))
        return figure

    note = (
        f"In {_GROUPS} groups of test policies. The thesis gives no formula. We divide a group's "
        "mean squared gap by the first price's overall variance, so the groups average to the "
        "overall R². Where the free and unaware prices are nearly equal, the first two lines "
        "coincide."
    )
    return [
        Section(
            f"grouped_{model.lower()}",
            f"Grouped R² of the {model}'s prices (Figure 5.3)",
            table.filter(model=model).drop("model"),
            note if model == "GAM" else "As for the GAM, on the same scale.",
            chart,
        )
        for model in prices
    ], claims
