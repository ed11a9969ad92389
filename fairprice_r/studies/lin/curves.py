"""Lin's six prices from cheap policies to dear: Figures 4.6 and 5.3 of the thesis."""

from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import GREY, percent
from fairprice_r.studies.lin.data import BEST, FREE, PAIRS, Claim, judged
from fairprice_r.studies.study import Section

_GROUPS, _ALONG = 400, "Share of policies, cheapest first"


def sections(prices: dict[str, pl.DataFrame], test: pl.DataFrame) -> list[Section]:
    """`prices` holds the test prices of the "GAM" and of the "GBM"."""
    (curves, first), (groups, second) = _concentration(prices, test), _grouped(prices)
    note = (
        "Thresholds in brackets are ours. The last two claims stand side by side in the thesis, "
        "and cannot both be true as we read them."
    )
    return [judged("curve_claims", "The thesis's claims", first + second, note), *curves, *groups]


def _concentration(
    prices: dict[str, pl.DataFrame], test: pl.DataFrame
) -> tuple[list[Section], list[Claim]]:
    six = {f"{model} {price.name}": price for model, own in prices.items() for price in own}
    table = fp.metrics.concentration(test["Numtppd"], six, points=40).drop("lorenz")
    base, boosted = f"GAM {BEST}", f"GBM {BEST}"
    own = table.filter(premium=base).select("share", base="claims")
    gaps = table.join(own, on="share", maintain_order="left").select(
        "premium", "share", gap=pl.col("claims") - pl.col("base")
    )

    def lower(one: str, other: str, share: float) -> tuple[bool, str]:
        at = dict(table.filter(pl.col("share").is_close(share)).select("premium", "claims").rows())
        return at[one] < at[other], f"{at[one]:.2%} of claims, against {at[other]:.2%}"

    lowest = table.group_by("premium").agg(pl.mean("claims")).sort("claims")["premium"][0]
    claims = [
        ("The GAM sorts low risks better (best estimates, at 25%)", *lower(base, boosted, 0.25)),
        ("The GBM sorts high risks better (at 75%)", *lower(boosted, base, 0.75)),
        (
            "There even the GBM's discrimination-free price beats the GAM's best estimate",
            *lower(f"GBM {FREE}", base, 0.75),
        ),
        ("The GBM's best estimate is the best of the six (by area)", lowest == boosted, lowest),
    ]
    note = (
        "On the test rows, counting policies as the thesis does. The lower the curve, the better "
        "the price sorts risks."
    )
    closer = "Each curve less that of the GAM's best estimate. Below 0 is better than it."
    return [
        Section("concentration", "Concentration curves (Figure 4.6)", table, note, _curves),
        Section("concentration_gaps", "The same, magnified", gaps, closer, _gaps),
    ], claims


def _six(table: pl.DataFrame, value: str, label: str) -> shapes.Drawn:
    short = pl.col("premium").str.replace("discrimination_", "").str.replace("_", " ")
    figure, axes = shapes.lines(
        table.with_columns(short), "share", value, "premium", (_ALONG, label)
    )
    percent(axes.xaxis)
    percent(axes.yaxis, signed=value == "gap")
    return figure, axes


def _curves(table: pl.DataFrame) -> Any:
    figure, axes = _six(table, "claims", "Share of claims")
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    return figure


def _gaps(table: pl.DataFrame) -> Any:
    return _six(table, "gap", "Gap in the share of claims")[0]


def _grouped(prices: dict[str, pl.DataFrame]) -> tuple[list[Section], list[Claim]]:
    table = pl.concat(
        fp.metrics.grouped_fidelity(own[one], {pair: own[other]}, bands=_GROUPS).select(
            "band", "weight", "r_squared", model=pl.lit(model), pair="premium"
        )
        for model, own in prices.items()
        for pair, (one, other) in PAIRS.items()
    ).select("model", "pair", "band", "weight", "r_squared")
    gap, dear = (1 - pl.col("r_squared")) * pl.col("weight"), pl.col("band") > 0.9 * pl.max("band")
    totals = (
        table.group_by(name=pl.format("{}: {}", "model", "pair"))
        .agg(gap=gap.sum(), tail=gap.filter(dear).sum() / gap.sum())
        .sort("gap")
    )
    least, most = totals["tail"].sort().gather([0, -1])
    closest, farthest, named = totals["name"][0], totals["name"][-1], "GBM: free, unaware"
    claims = [
        (
            "Prices differ most in the tail (the dearest tenth has over half of each squared gap)",
            least > 0.5,
            f"{least:.0%} to {most:.0%}",
        ),
        ("The GBM's unaware and free prices are the closest pair", closest == named, closest),
        ("They are the farthest pair", farthest == named, farthest),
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
        "overall R²."
    )
    note += " Where the free and unaware prices are nearly equal, the first two lines coincide."
    return [
        Section(
            f"grouped_{model.lower()}",
            f"Grouped R² of the {model}'s prices (Figure 5.3)",
            table.filter(model=model).drop("model"),
            "As for the GAM, on the same scale." if place else note,
            chart,
        )
        for place, model in enumerate(prices)
    ], claims
