"""What drives Lin's models: Figures 4.1, 4.3, 4.4 and 4.7 of the thesis."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.charts import shapes
from fairprice_r.studies.lin.data import Claim, judged
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import Section

_ORDER = "Bonus Age Density Group1 Gender Occupation Group2 Type Poldur Value".split()  # noqa: SIM905
_H = dict.fromkeys(("h", "h_squared", "h_on_price"), ".3f")


def sections(gam: fp.Tariff, gbm: fp.Tariff, data: Split, quick: bool) -> list[Section]:
    parts = _smooths(gam), _importance(gbm), _h(gbm, data, quick), _dependence(gam, gbm, data)
    claims = [claim for _, own in parts for claim in own]
    note = "Thresholds in brackets are ours, where the thesis judges by eye."
    verdicts = judged("effect_claims", "The thesis's claims", claims, note)
    return [verdicts, *(section for own, _ in parts for section in own)]


def _ages(table: pl.DataFrame, gender: str, value: pl.Expr) -> dict[str, float]:
    """For each gender, the age at which `value` is highest."""
    top = table.group_by(gender).agg(pl.col("number").get(value.arg_max()))
    return dict(top.sort(gender).rows())


def _said(ages: dict[str, float]) -> str:
    return f"women {ages['Female']:g}, men {ages['Male']:g}"


def _smooths(gam: fp.Tariff) -> tuple[list[Section], list[Claim]]:
    table = fp.explain.smooths(gam).sort("group", "number")
    top, bottom = (_ages(table, "group", sign * pl.col("relativity")) for sign in (1, -1))
    claims = [
        ("The age curves are highest at 18", set(top.values()) == {18}, _said(top)),
        (
            "The age curves are lowest at about forty (35 to 45)",
            all(35 <= age <= 45 for age in bottom.values()),
            _said(bottom),
        ),
    ]
    note = (
        "With pointwise 95% bands, for a car of the Medium category. The thesis draws the common "
        "smooth and each gender's apart. Those three are not unique, so we draw their sums."
    )
    title = "The GAM's age curves (Figure 4.1)"
    return [Section("age_curves", title, table, note, fp.charts.smooths)], claims


def _importance(gbm: fp.Tariff) -> tuple[list[Section], list[Claim]]:
    ranks = {name: place for place, name in enumerate(_ORDER, 1)}
    table = fp.explain.split_importance(gbm).select(
        "feature",
        "share",
        our_rank=pl.int_range(1, pl.len() + 1),
        thesis_rank=pl.col("feature").replace_strict(ranks, default=None),
    )
    ours = table["feature"].to_list()
    place = ours.index("Gender") + 1
    claims = [
        (
            f"{', '.join(_ORDER[:4])} matter most, in order",
            ours[:4] == _ORDER[:4],
            ", ".join(ours[:4]),
        ),
        ("Gender ranks 5th in importance", place == 5, f"rank {place}"),
    ]
    same = (table["our_rank"] == table["thesis_rank"]).sum()
    note = f"The thesis ranks ten features, and {same} of them have the same rank here."
    title = "Importance in the GBM (Figure 4.3)"
    return [Section("importance", title, table, note, _ranked, {"share": ".1%"})], claims


def _ranked(table: pl.DataFrame) -> Any:
    label = pl.format("{} (thesis: {})", "feature", "thesis_rank")
    return fp.charts.split_importance(table.with_columns(feature=pl.coalesce(label, "feature")))


def _h(gbm: fp.Tariff, data: Split, quick: bool) -> tuple[list[Section], list[Claim]]:
    rows = 200 if quick else 1000

    def on_both_scales(measure: Any, key: str) -> pl.DataFrame:
        log, price = (measure(rows=rows, scale=scale) for scale in ("log", "price"))
        return log.join(price.select(key, h_on_price="h"), on=key, maintain_order="left")

    overall = on_both_scales(partial(fp.explain.interactions, gbm, data.train), "feature")
    with_gender = partial(fp.explain.pair_interactions, gbm, data.train, "Gender")
    pairs = on_both_scales(with_gender, "feature_2")
    first, h, partner = overall["feature"][:2].to_list(), overall["h"][0], pairs["feature_2"][0]
    claims = [
        (
            "Gender and Age interact most with the rest",
            set(first) == {"Gender", "Age"},
            ", ".join(
                f"{name} {size:.3f}" for name, size in overall.select("feature", "h")[:3].rows()
            ),
        ),
        (
            "The strongest interaction is about 10% (5% to 15%), read as H",
            0.05 <= h <= 0.15,
            f"H = {h:.1%}",
        ),
        ("The same, read as H², a share of variance", 0.05 <= h**2 <= 0.15, f"H² = {h**2:.1%}"),
        ("Gender interacts most with Age", partner == "Age", f"{partner}, H = {pairs['h'][0]:.2f}"),
    ]
    note = (
        f"H, not its square, of the GBM's log price, over {rows:,} training policies"
        f"{' (cut by --quick)' * quick}. The table also has H², and H of the price itself, on "
        "which even a product of one-way tables interacts."
    )
    among = "H as before, but relative to the pair's own joint effect."
    return [
        Section(
            "h",
            "Interaction with all others (Figure 4.4a)",
            overall,
            note,
            fp.charts.interactions,
            _H,
        ),
        Section(
            "h_gender",
            "Interaction with Gender (Figure 4.4b)",
            pairs,
            among,
            fp.charts.pair_interactions,
            _H,
        ),
    ], claims


def _dependence(gam: fp.Tariff, gbm: fp.Tariff, data: Split) -> tuple[list[Section], list[Claim]]:
    tables = {
        name: fp.explain.partial_dependence(tariff, data.train, ["Age", "Gender"], points=100)
        .select("number", "price", gender="level_2")
        .sort("gender", "number")
        for name, tariff in (("GAM", gam), ("GBM", gbm))
    }
    gaps, claims = {}, []
    for name, table in tables.items():
        women, men = (table.filter(gender=g)["price"].to_numpy() for g in ("Female", "Male"))
        gaps[name], top = men - women, _ages(table, "gender", pl.col("price"))
        claim = f"The {name}'s partial dependence is highest at 18"
        claims.append((claim, set(top.values()) == {18}, _said(top)))
    for name, sign, who in (("GAM", 1, "men are above women"), ("GBM", -1, "women are above men")):
        above = sign * gaps[name] > 0
        ours = f"at {above.sum()} of {len(above)} ages"
        claims.append((f"In the {name}, {who} (at most ages)", bool(above.mean() > 0.5), ours))
    wide, narrow = (float(np.abs(gap).mean()) for gap in gaps.values())
    ours = f"mean gap: GBM {narrow:.4f}, GAM {wide:.4f}"
    claims.append(("The genders are closer in the GBM than in the GAM", narrow < wide, ours))
    ceiling = 1.05 * max(table["price"].to_numpy().max() for table in tables.values())

    def chart(table: pl.DataFrame) -> Any:
        figure, axes = shapes.lines(table, "age", "price", "gender", ("Age", "Claims per year"))
        axes.set_ylim(0, ceiling)
        return figure

    note = "The mean best estimate of 2,000 training policies, if all had this age and gender."
    return [
        Section(
            f"dependence_{name.lower()}",
            f"Partial dependence in the {name} (Figure 4.7{letter})",
            table.rename({"number": "age"}),
            note,
            chart,
        )
        for letter, (name, table) in zip("ab", tables.items(), strict=True)
    ], claims
