"""The audit's parts on accuracy, fairness and redistribution."""

from functools import partial

import polars as pl

from fairprice_r import charts, metrics
from fairprice_r.auditing.effects import LEAST_DIRECT, LEAST_PROXY
from fairprice_r.auditing.findings import RESAMPLES, Findings
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats
from fairprice_r.report.page import Part, Section
from fairprice_r.tariff.learners import loss_power

_FEATURES = 3
_SHIFTS = {"relative": "+.1%", "pay_more": ".0%", "pay_less": ".0%", "weight": ",.0f"}
_FREE = "discrimination_free"


def _pair(findings: Findings) -> tuple[str, str]:
    """The price under audit and the one that it is most often set against."""
    first = findings.judged[0]
    return first, "unaware" if first == _FREE else _FREE


def accuracy(findings: Findings, ranked: list[str]) -> Part:
    evidence, (first, other) = findings.evidence, _pair(findings)
    if evidence.actual is None:
        return Part("Accuracy", [], [evidence.standing])
    rows, power = evidence.tested, loss_power(evidence.contents.spec)
    y, w, prices = (
        evidence.actual[rows],
        evidence.years[rows],
        evidence.at_total_of(evidence.actual, rows),
    )
    own, features = {first: prices[first]}, evidence.ordinary()
    losses = metrics.accuracy(y, prices, weights=w, power=power).drop("deviance_total", "balance")
    kind = "Poisson deviance" if power == 1 else f"Tweedie deviance of power {power:g}"
    note = (
        f"Weighted by exposure. The {kind} is per year; lower is better. A higher Gini index "
        "sorts risks better."
    )
    curves = metrics.concentration(y, prices, weights=w)
    sections = [
        Section("accuracy", "Fit to the claims", losses, note, formats={"deviance": ".6g"}),
        Section(
            "concentration",
            "Concentration curves",
            curves,
            "The lower the curve, the better the price sorts risks.",
            charts.concentration,
        ),
        Section(
            "lorenz",
            f"Claims and premium under {first}",
            curves.filter(premium=first),
            "Where the curves part, the price misjudges the risks.",
            partial(charts.concentration, premium=first),
        ),
        Section(
            "by_price",
            "Actual against expected, by band of price",
            metrics.actual_expected(y, own, weights=w),
            chart=charts.actual_expected,
        ),
        Section(
            "double_lift",
            f"Double lift: {first} over {other}",
            metrics.double_lift(y, own | {other: prices[other]}, weights=w),
            "Groups of equal exposure. The better price is nearer the claims in the outer ones.",
            charts.double_lift,
        ),
    ]
    columns = {evidence.attribute: evidence.group[rows]} | {
        n: features[n].filter(rows) for n in ranked[:_FEATURES]
    }
    for name, by in columns.items():
        table = metrics.actual_expected(y, own, by=by, weights=w)
        title = f"Actual against expected, by {name}"
        sections.append(Section(f"actual_by_{name}", title, table, chart=charts.actual_expected))
    text = [evidence.standing, "Every price is scaled here to collect the observed total."]
    return Part("Accuracy", sections, text)


def fairness(findings: Findings) -> Part:
    evidence, tables, (first, other) = findings.evidence, findings.tables, _pair(findings)
    shares = ("direct_effect", "proxy_effect", "demographic_unfairness", "proxy_discrimination")
    figures = findings.figures()
    note = (
        "ratio is the highest group's mean price over the lowest's. masp is the largest gap "
        "between two groups' distributions of price. demographic_unfairness is the share of the "
        "price's variance that the groups explain, and proxy_discrimination the share that no "
        "fixed mix of the groups' best estimates explains. The mix's weights may sum to over 1, "
        "so that a mere loading is no proxy. balance is premium over claims."
    )
    formats = dict.fromkeys(shares, ".2%") | dict.fromkeys(
        ("ratio", "masp", "gini", "balance"), ".3f"
    )
    sections = [Section("figures", "The measures", figures, note, formats=formats)]
    if evidence.actual is not None:
        sections.append(_trade_off(findings))
    if "proxy_attribution" in tables:
        found = any(
            findings.proxy[name].found for name in findings.judged if name in findings.proxy
        )
        table = tables["proxy_attribution"]
        note = (
            f"Shapley values of the departure, from {table['rows_used'][0]:,}"
            " policies." + " No proxy was found, so these may be noise." * (not found)
        )
        title = f"Where {table['premium'][0]} departs from a proxy-free price"
        chart, formats = charts.proxy_attribution, {"contribution": ".2%"}
        sections.append(Section("proxy_attribution", title, table, note, chart, formats))
    prices = evidence.at_total_of(evidence.prices[first])
    for name in (first, other):
        table = metrics.price_distribution(
            {name: prices[name]}, evidence.group, weights=evidence.years, points=_points(findings)
        )
        title = f"Each group's prices under {name}"
        sections.append(
            Section(f"distribution_{name}", title, table, "", charts.price_distribution)
        )
    note = (
        f"A direct effect is found from {LEAST_DIRECT:.0%} and a proxy effect from "
        f"{LEAST_PROXY:.1%}, if its interval lies above 0. A proxy also needs features that tell "
        "the groups apart. Its interval includes the uncertainty of the groups' own effect on "
        "claims"
    )
    if evidence.actual is None:
        counts = "frequency" in evidence.contents.summaries["best_estimate"]
        note += ", as the model expects it" if counts else ", which needs claims and is left out"
    note += "."
    formats = dict.fromkeys(("size", "low", "high"), ".2%") | {"level": ".0%"}
    sections.append(Section("effects", "Effects", findings.effects(), note, None, formats, True))
    note = f"low and high bound a 95% interval, from {RESAMPLES} draws of the policies."
    sections += [
        Section(name, f"Intervals: {name}", table, note, folded=True)
        for name, table in tables.items()
        if name != "proxy_attribution"
    ]
    return Part("Fairness", sections)


def _points(findings: Findings) -> int:
    """Few enough quantiles that none stands for a single policy."""
    return int(min(max(findings.evidence.group.counts().min() // 5, 2), 50))


def _trade_off(findings: Findings) -> Section:
    evidence, ratios = findings.evidence, findings.tables["ratio"]
    assert evidence.actual is not None
    rows, power = evidence.tested, loss_power(evidence.contents.spec)
    prices, w = evidence.at_total_of(evidence.actual, rows), evidence.years[rows]
    losses = metrics.accuracy(evidence.actual[rows], prices, weights=w, power=power)
    table = ratios.select("premium", "numerator", "denominator", "ratio").with_columns(
        losses["deviance"]
    )
    note = (
        "The shaded band, 0.8 to 1.25, is a rule of thumb from hiring practice. It is no legal "
        "test of prices, and a ratio inside it can hide both direct use and proxies."
    )
    formats = {"deviance": ".6g"}
    return Section("trade_off", "Fairness against accuracy", table, note, charts.trade_off, formats)


def redistribution(findings: Findings, ranked: list[str]) -> Part:
    evidence, (first, other) = findings.evidence, _pair(findings)
    w, prices = evidence.years, evidence.at_total_of(evidence.prices[first])
    own, shifts, title = prices.pop(first), findings.shifts(first), f"By {evidence.attribute}"
    money = partial(charts.premium_shifts, money=True)
    sections = [
        Section("shifts", f"{title}, in per cent", shifts, "", charts.premium_shifts, _SHIFTS),
        Section("shifts_in_money", f"{title}, in the price's own unit", shifts, "", money, _SHIFTS),
    ]
    features = evidence.ordinary()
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
