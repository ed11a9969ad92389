"""What drives Lin's models: Figures 4.1, 4.3, 4.4 and 4.7 of the thesis."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.charts import shapes
from fairprice_r.studies.lin.data import Claim, judged
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import QUICK_COMMAND, Section

# The features of Figure 4.3, the most important first.
_THESIS_ORDER = "Bonus Age Density Group1 Gender Occupation Group2 Type Poldur Value".split()  # noqa: SIM905
_H_FORMATS = dict.fromkeys(("h", "h_squared", "h_on_price"), ".3f")


def sections(gam: fp.Tariff, gbm: fp.Tariff, data: Split, quick: bool) -> list[Section]:
    findings = [
        _smooths(gam),
        _importance(gbm),
        _interactions(gbm, data, quick),
        _dependence(gam, gbm, data),
    ]
    charts: list[Section] = []
    claims: list[Claim] = []
    for more_charts, more_claims in findings:
        charts += more_charts
        claims += more_claims
    note = "Thresholds in brackets are ours, where the thesis judges by eye."
    verdicts = judged("effect_claims", "The thesis's claims", claims, note)
    return [verdicts, *charts]


def _peak_ages(table: pl.DataFrame, gender: str, value: pl.Expr) -> dict[str, float]:
    """For each gender, the age at which `value` is highest."""
    top = table.group_by(gender).agg(pl.col("number").get(value.arg_max()))
    return dict(top.sort(gender).rows())


def _in_words(ages: dict[str, float]) -> str:
    return f"women {ages['Female']:g}, men {ages['Male']:g}"


def _smooths(gam: fp.Tariff) -> tuple[list[Section], list[Claim]]:
    table = fp.explain.smooths(gam).sort("group", "number")
    top = _peak_ages(table, "group", pl.col("relativity"))
    bottom = _peak_ages(table, "group", -pl.col("relativity"))
    claims = [
        Claim("The age curves are highest at 18", set(top.values()) == {18}, _in_words(top)),
        Claim(
            "The age curves are lowest at about forty (35 to 45)",
            all(35 <= age <= 45 for age in bottom.values()),
            _in_words(bottom),
        ),
    ]
    note = (
        "With pointwise 95% bands, for a car of the Medium category. The thesis draws the common "
        "smooth and each gender's apart. Those three are not unique, so we draw their sums."
    )
    title = "The GAM's age curves (Figure 4.1)"
    return [Section("age_curves", title, table, note, fp.charts.smooths)], claims


def _importance(gbm: fp.Tariff) -> tuple[list[Section], list[Claim]]:
    ranks = {name: place for place, name in enumerate(_THESIS_ORDER, 1)}
    table = fp.explain.split_importance(gbm).select(
        "feature",
        "share",
        our_rank=pl.int_range(1, pl.len() + 1),
        thesis_rank=pl.col("feature").replace_strict(ranks, default=None),
    )
    ours = table["feature"].to_list()
    place = ours.index("Gender") + 1
    claims = [
        Claim(
            f"{', '.join(_THESIS_ORDER[:4])} matter most, in order",
            ours[:4] == _THESIS_ORDER[:4],
            ", ".join(ours[:4]),
        ),
        Claim("Gender ranks 5th in importance", place == 5, f"rank {place}"),
    ]
    same = (table["our_rank"] == table["thesis_rank"]).sum()
    note = f"The thesis ranks ten features, and {same} of them have the same rank here."
    title = "Importance in the GBM (Figure 4.3)"
    return [Section("importance", title, table, note, _draw_importance, {"share": ".1%"})], claims


def _draw_importance(table: pl.DataFrame) -> Any:
    label = pl.format("{} (thesis: {})", "feature", "thesis_rank")
    return fp.charts.split_importance(table.with_columns(feature=pl.coalesce(label, "feature")))


def _interactions(gbm: fp.Tariff, data: Split, quick: bool) -> tuple[list[Section], list[Claim]]:
    """Friedman's H: of each feature with all the others, and of Gender with each."""
    rows = 200 if quick else 1000

    def on_both_scales(measure: Any, key: str) -> pl.DataFrame:
        log, price = (measure(rows=rows, scale=scale) for scale in ("log", "price"))
        return log.join(price.select(key, h_on_price="h"), on=key, maintain_order="left")

    overall = on_both_scales(partial(fp.explain.interactions, gbm, data.train), "feature")
    with_gender = partial(fp.explain.pair_interactions, gbm, data.train, "Gender")
    pairs = on_both_scales(with_gender, "feature_2")
    strongest_two = set(overall["feature"][:2])
    h = overall["h"][0]
    partner = pairs["feature_2"][0]
    claims = [
        Claim(
            "Gender and Age interact most with the rest",
            strongest_two == {"Gender", "Age"},
            ", ".join(
                f"{name} {size:.3f}" for name, size in overall.select("feature", "h")[:3].rows()
            ),
        ),
        Claim(
            "The strongest interaction is about 10% (5% to 15%), read as H",
            0.05 <= h <= 0.15,
            f"H = {h:.1%}",
        ),
        Claim(
            "The same, read as H², a share of variance", 0.05 <= h**2 <= 0.15, f"H² = {h**2:.1%}"
        ),
        Claim(
            "Gender interacts most with Age",
            partner == "Age",
            f"{partner}, H = {pairs['h'][0]:.2f}",
        ),
    ]
    cut = f" (cut by {QUICK_COMMAND})" if quick else ""
    note = (
        f"H, not its square, of the GBM's log price, over {rows:,} training policies"
        f"{cut}. The table also has H², and H of the price itself, on "
        "which even a product of one-way tables interacts."
    )
    pairs_note = "H as before, but relative to the pair's own joint effect."
    return [
        Section(
            "h",
            "Interaction with all others (Figure 4.4a)",
            overall,
            note,
            fp.charts.interactions,
            _H_FORMATS,
        ),
        Section(
            "h_gender",
            "Interaction with Gender (Figure 4.4b)",
            pairs,
            pairs_note,
            fp.charts.pair_interactions,
            _H_FORMATS,
        ),
    ], claims


def _dependence(gam: fp.Tariff, gbm: fp.Tariff, data: Split) -> tuple[list[Section], list[Claim]]:
    tables = {
        name: fp.explain.partial_dependence(tariff, data.train, ["Age", "Gender"], points=100)
        .select("number", "price", gender="level_2")
        .sort("gender", "number")
        for name, tariff in (("GAM", gam), ("GBM", gbm))
    }
    men_less_women = {}
    claims = []
    for name, table in tables.items():
        women = table.filter(gender="Female")["price"].to_numpy()
        men = table.filter(gender="Male")["price"].to_numpy()
        men_less_women[name] = men - women
        top = _peak_ages(table, "gender", pl.col("price"))
        statement = f"The {name}'s partial dependence is highest at 18"
        claims.append(Claim(statement, set(top.values()) == {18}, _in_words(top)))
    by_age = {
        "In the GAM, men are above women (at most ages)": men_less_women["GAM"] > 0,
        "In the GBM, women are above men (at most ages)": men_less_women["GBM"] < 0,
    }
    for statement, holds in by_age.items():
        ours = f"at {holds.sum()} of {len(holds)} ages"
        claims.append(Claim(statement, bool(holds.mean() > 0.5), ours))
    gam_gap = float(np.abs(men_less_women["GAM"]).mean())
    gbm_gap = float(np.abs(men_less_women["GBM"]).mean())
    statement = "The genders are closer in the GBM than in the GAM"
    ours = f"mean gap: GBM {gbm_gap:.4f}, GAM {gam_gap:.4f}"
    claims.append(Claim(statement, gbm_gap < gam_gap, ours))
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
