"""The parts of a diff's page."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

from fairprice_r import charts, metrics
from fairprice_r.auditing.diffing.changes import AS_PRICED, SAME_TOTAL, Changes, by_level
from fairprice_r.auditing.diffing.pair import Claims, Pair
from fairprice_r.data.display import cell
from fairprice_r.errors import counted
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics.pooling import FEWEST_ROWS
from fairprice_r.report.page import Part, Section, Statement
from fairprice_r.stats.deviance import rise, unit_deviance
from fairprice_r.stats.intervals import Z_95

_LEVEL_FORMATS = {
    "years": ",.0f",
    "relative": "+.1%",
    "at_same_total": "+.1%",
    "pay_more": ".0%",
    "pay_less": ".0%",
}
_COLUMN_OF_BASIS = {AS_PRICED: "relative", SAME_TOTAL: "at_same_total"}
# A smaller change would be shown as 0.0%.
_LEAST_SHOWN = 5e-4


def lead(changes: Changes) -> str:
    pair = changes.pair
    policies = "1 policy" if len(pair.a) == 1 else f"{len(pair.a):,} policies"
    sentences = [f"{policies}."]
    if len(pair.rejects):
        sentences.append(f"The comparison leaves out {counted(len(pair.rejects))}, with reasons.")
    if pair.exposure:
        sentences.append(f"Means and shares are weighted by {pair.exposure}.")
    else:
        sentences.append("There is no exposure, so all policies weigh the same.")
    if changes.same_total:
        sentences.append("Shares, single policies and conditions have B scaled to A's total.")
    return " ".join(sentences)


def parts(changes: Changes, top: int) -> list[Part]:
    pair = changes.pair
    both = [Changes(pair, same_total=False), Changes(pair, same_total=True)]
    statements = [_overall(both[0]), _spread(changes)]
    summary = [_figures(both)]
    breakdown = [_distribution(both, changes.basis)]
    if pair.group is not None:
        attribute = " and ".join(pair.protected)
        groups = _levels("groups", attribute, changes, pair.group)
        statements.append(_groups(changes, attribute, groups.table))
        breakdown.append(groups)
    features = {
        name: _levels(f"by_{name}", name, changes, pair.cells(name)) for name in pair.features
    }
    if features:
        ranking = _ranking(features, changes.basis)
        summary.append(ranking)
        breakdown += [features[name] for name in ranking.table["feature"]]
    if pair.claims is not None:
        statements.append(_better_fit(pair, pair.claims))

    text = (
        "At the same total, B is scaled to collect what A does, which leaves only redistribution."
    )
    found = [
        Part("Summary", summary, statements=statements),
        Part("Who pays more and less", breakdown, [text]),
    ]
    if top:
        found.append(Part("Largest movers", _movers(changes, top)))
    if pair.claims is not None:
        text = f"Both prices are scaled here to collect the observed total of {pair.claims.name}."
        if len(pair.claims.rows) < len(pair.a):
            text += f" It is known, and has weight, in {counted(len(pair.claims.rows))}."
        found.append(Part("Against the claims", _against_claims(pair, pair.claims), [text]))
    if len(pair.rejects):
        found.append(Part("Left out", [Section("rejects", "Rows not compared", pair.rejects)]))
    return found


def _overall(as_priced: Changes) -> Statement:
    figures: dict[str, Any] = as_priced.figures
    change = figures["mean_change"]
    answer = f"It {'rises' if change > 0 else 'falls'} by {abs(change):.1%}"
    if abs(change) < _LEAST_SHOWN:
        answer = "It stays the same" if change == 0 else "It moves by under 0.1%"
    detail = f"It is {cell(figures['mean_a'])} under A and {cell(figures['mean_b'])} under B."
    return Statement("What happens to the mean price?", answer, detail)


def _spread(changes: Changes) -> Statement:
    question = f"Who pays more, and who less, {changes.basis}?"
    if not changes.is_changed:
        return Statement(question, "Nobody", "Every policy has the same price on both sides.")
    figures: dict[str, Any] = changes.figures
    whole = "exposure" if changes.pair.exposure else "policies"
    answer = f"{figures['pay_more']:.1%} pay more, {figures['pay_less']:.1%} less"
    detail = (
        f"These are the shares of the {whole} whose price moves by over 1%. A price moves by "
        f"{figures['mean_absolute_change']:.1%} on average, and the changes run from "
        f"{_signed(changes.relative.min())} to {_signed(changes.relative.max())}."
    )
    return Statement(question, answer, detail)


def _signed(change: float) -> str:
    return cell(float(change), "+.1%")


def _groups(changes: Changes, attribute: str, table: pl.DataFrame) -> Statement:
    descending = table.sort("relative", descending=True, maintain_order=True)
    extremes = descending[[0, -1]] if len(descending) > 1 else descending
    phrases = {
        basis: ", ".join(f"{level} {_signed(c)}" for level, c in extremes["level", name].rows())
        for basis, name in _COLUMN_OF_BASIS.items()
    }
    answer = phrases.pop(changes.basis)
    other_basis, other = phrases.popitem()
    detail = f"That is {changes.basis}. {other_basis.capitalize()}, it is {other}."
    if len(table) > 2:
        detail += f" These are the furthest apart of {len(table):,} groups."
    return Statement(f"What happens to the mean price by {attribute}?", answer, detail)


def _figures(both: list[Changes]) -> Section:
    table = pl.DataFrame(
        [{"basis": changes.basis, **changes.figures} for changes in both],
        schema_overrides={"group_change": pl.Float64},
    )
    formats = dict.fromkeys(table.columns[3:], ".1%") | {"mean_change": "+.1%"}
    return Section("figures", "The change from A to B", table, formats=formats)


def _distribution(both: list[Changes], basis: str) -> Section:
    return Section(
        key="distribution",
        title=f"How far prices move, {basis}",
        table=pl.concat(changes.distribution() for changes in both),
        chart=partial(_chart_of_distribution, basis=basis),
        formats={"share": ".1%"},
    )


def _chart_of_distribution(table: pl.DataFrame, basis: str) -> object:
    from fairprice_r.charts import shapes
    from fairprice_r.charts.canvas import percent

    bands = table.filter(basis=basis)
    figure, axes = shapes.bars(bands["change"].to_list(), bands["share"], "Share of the portfolio")
    percent(axes.xaxis)
    return figure


def _levels(key: str, name: str, changes: Changes, cells: Factor) -> Section:
    table = by_level(changes, cells)
    # A second series is drawn only where it tells something more, on the same scale.
    is_level_changed = abs(changes.figures["mean_change"] or 0) >= _LEAST_SHOWN
    bases = list(_COLUMN_OF_BASIS) if is_level_changed else [changes.basis]
    chart = partial(_chart_of_levels, bases=bases)
    return Section(key, f"By {name}", table, chart=chart, formats=_LEVEL_FORMATS)


def _chart_of_levels(table: pl.DataFrame, bases: list[str]) -> object:
    changes = {basis: _COLUMN_OF_BASIS[basis] for basis in bases}
    shifts = table.select("level", weight="years", **changes).unpivot(
        index=["level", "weight"],
        variable_name="premium",
        value_name="relative",
    )
    return charts.premium_shifts(shifts)


def _ranking(features: dict[str, Section], basis: str) -> Section:
    """The features, by how far their levels' changes lie from the overall one."""
    rows = []
    for name, section in features.items():
        levels = section.table.sort("relative", maintain_order=True)
        rows.append(
            {
                "feature": name,
                "spread": np.average(levels["at_same_total"].abs(), weights=levels["years"]),
                "highest_level": levels["level"][-1],
                "highest": levels[_COLUMN_OF_BASIS[basis]][-1],
                "lowest_level": levels["level"][0],
                "lowest": levels[_COLUMN_OF_BASIS[basis]][0],
            }
        )
    return Section(
        key="features",
        title="Where the change lies",
        table=pl.DataFrame(rows).sort("spread", descending=True, maintain_order=True),
        note="spread is the mean size of the levels' changes at the same total. highest and lowest "
        f"are changes {basis}.",
        formats={"spread": ".1%", "highest": "+.1%", "lowest": "+.1%"},
    )


def _movers(changes: Changes, top: int) -> list[Section]:
    sections = []
    for key, rising in (("rises", True), ("falls", False)):
        table = changes.movers(top, rising)
        # A policy's number or a year must be shown as it is written.
        formats = {column.name: "d" for column in table if column.dtype.is_integer()}
        formats["relative"] = "+.1%"
        title = f"The largest {key}, {changes.basis}" if len(table) else f"No price {key}"
        sections.append(Section(key, title, table, formats=formats))
    return sections


def _balanced(pair: Pair, claims: Claims) -> dict[str, Any]:
    """Both prices of the policies with known claims, scaled to collect those."""
    total = claims.rate @ claims.years
    prices = {"A": pair.a[claims.rows], "B": pair.b[claims.rows]}
    return {name: price * (total / (price @ claims.years)) for name, price in prices.items()}


def _better_fit(pair: Pair, claims: Claims) -> Statement:
    prices = _balanced(pair, claims)
    change = rise(claims.rate, prices["A"], prices["B"], claims.years, claims.power)
    losses = unit_deviance(claims.rate, prices["A"], claims.power)
    deviance = float(np.average(losses, weights=claims.years)) or 1.0
    margin = Z_95 * change.standard_error / deviance
    relative = change.value / deviance
    answer = "Neither, clearly"
    if abs(relative) > max(margin, 1e-9) and len(claims.rows) >= FEWEST_ROWS:
        answer = "A" if relative > 0 else "B"
    detail = (
        f"From A to B, the deviance of {claims.name} changes by {cell(relative, '+.2%')} ± "
        f"{margin:.2%}. A model that was fitted on these policies is flattered."
    )
    return Statement("Which fits the claims better?", answer, detail)


def _against_claims(pair: Pair, claims: Claims) -> list[Section]:
    prices = _balanced(pair, claims)
    b_first = dict(reversed(prices.items()))
    of_b, of_a = metrics.double_lift(claims.rate, b_first, weights=claims.years).partition_by(
        "premium"
    )
    lift = of_a.select(
        "level",
        pl.col("weight").alias("years"),
        "actual",
        "low",
        "high",
        a="expected",
        b=of_b["expected"],
    )
    accuracy = metrics.accuracy(claims.rate, prices, weights=claims.years, power=claims.power)
    return [
        Section(
            key="double_lift",
            title="Double lift: B over A",
            table=lift,
            note="Bands of about equal weight. The better price is nearer the claims in the outer "
            "ones.",
            chart=_chart_of_lift,
            formats={"years": ",.0f"},
        ),
        Section(
            key="accuracy",
            title="Fit to the claims",
            table=accuracy.drop("deviance_total", "balance"),
            note=f"The deviance is Tweedie's of power {claims.power:g}, and lower is better. A "
            "higher Gini index sorts risks better.",
            formats={"deviance": ".6g"},
        ),
    ]


def _chart_of_lift(table: pl.DataFrame) -> object:
    by_side = [table.with_columns(premium=pl.lit(side.upper()), expected=side) for side in "ba"]
    return charts.double_lift(pl.concat(by_side))
