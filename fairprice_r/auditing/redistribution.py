"""The audit's part on who would pay more and who less."""

from functools import partial

import polars as pl

from fairprice_r import charts, metrics
from fairprice_r.auditing.findings import Findings
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats
from fairprice_r.report.page import Part, Section

_FEATURES = 3
_SHIFTS = {"relative": "+.1%", "pay_more": ".0%", "pay_less": ".0%", "weight": ",.0f"}


def part(findings: Findings, ranked: list[str]) -> Part:
    evidence, (first, other) = findings.evidence, findings.pair
    w, prices = evidence.years, evidence.at_total_of(evidence.prices[first])
    own, shifts, title = prices.pop(first), findings.shifts(first), f"By {evidence.attribute}"
    money = partial(charts.premium_shifts, money=True)
    sections = [
        Section("shifts", f"{title}, in per cent", shifts, "", charts.premium_shifts, _SHIFTS),
        Section("shifts_in_money", f"{title}, in the price's own unit", shifts, "", money, _SHIFTS),
    ]
    features = evidence.ordinary
    for name in ranked[:_FEATURES]:
        table = _shifts_within_groups(findings, own, prices[other], features[name])
        title = f"To {other}, by {name} and {evidence.attribute}"
        sections.append(Section(f"shifts_by_{name}", title, table, "", _by_group, _SHIFTS))
    sections += [
        Section(
            "fidelity",
            f"How closely each price follows {first}",
            metrics.fidelity(own, prices, weights=w),
            "An R² of 1 means equal prices.",
            charts.fidelity,
        ),
        Section(
            "grouped_fidelity",
            "The same, from cheap policies to dear",
            metrics.grouped_fidelity(own, prices, weights=w),
            chart=charts.grouped_fidelity,
        ),
    ]
    if evidence.actual is not None:
        sections += _adverse_selection(findings)
    text = [f"Changes from {first}. Every price is scaled here to collect the same total."]
    return Part("Redistribution", sections, text)


def _shifts_within_groups(
    findings: Findings, before: Floats, after: Floats, feature: pl.Series
) -> pl.DataFrame:
    group, w = findings.evidence.group, findings.evidence.years
    cell, parts = pooling.of(feature.name, feature, w, 10), []
    for code, label in enumerate(group.levels):
        own = group.codes == code
        parts.append(
            metrics.premium_shifts(before[own], {label: after[own]}, cell[own], weights=w[own])
        )
    order = {level: i for i, level in enumerate(cell.levels)}
    place = pl.col("level").replace_strict(order, default=len(order))
    return pl.concat(parts).rename({"premium": "group"}).sort(place, maintain_order=True)


def _by_group(table: pl.DataFrame) -> object:
    return charts.premium_shifts(table.rename({"group": "premium"}))


def _adverse_selection(findings: Findings) -> list[Section]:
    evidence, first = findings.evidence, findings.judged[0]
    assert evidence.actual is not None
    rows = evidence.tested
    prices = evidence.at_total_of(evidence.actual, rows)
    table = metrics.adverse_selection(
        evidence.actual[rows],
        prices.pop(first),
        prices,
        by=evidence.group[rows],
        weights=evidence.years[rows],
    )
    formats = dict.fromkeys(("lost", "before", "taken", "left"), ".1%")
    who = "If everyone leaves who would save over 5%."
    ratios = (
        f"Claims over {first}, scaled to 100% before anyone leaves: among those taken, and among "
        "those left."
    )
    overall = table.filter(level="(all)").drop("level")
    return [
        Section(
            "adverse_selection",
            "Whom a competitor would take",
            table,
            who,
            charts.adverse_selection,
            formats,
        ),
        Section("loss_ratios", "The loss ratio left behind", overall, ratios, formats=formats),
    ]
