"""The audit's part on how each price treats the groups."""

import polars as pl

from fairprice_r import charts, metrics
from fairprice_r.auditing.effects import LEAST_DIRECT, LEAST_PROXY
from fairprice_r.auditing.findings import RESAMPLES, UNBOUNDED, Findings
from fairprice_r.auditing.summary import ANSWERS
from fairprice_r.report.page import Part, Section


def part(findings: Findings) -> Part:
    evidence, tables, (first, other) = findings.evidence, findings.tables, findings.pair
    shares = ("direct_effect", "proxy_effect", "demographic_unfairness", "proxy_discrimination")
    figures = findings.figures
    note = (
        "direct and proxy are yes where the summary's answer is Yes, and no for any other answer. "
        "ratio is the highest group's mean price over the lowest's. masp is the largest gap "
        "between two groups' distributions of price. demographic_unfairness is the share of the "
        "price's variance that the groups explain, and proxy_discrimination the share that no "
        "fixed mix of the groups' best estimates explains. That counts a mere loading against a "
        f"price. {UNBOUNDED} does not, since its mix's weights may sum to over 1, and it "
        "leaves out direct use. balance is premium over claims."
    )
    formats = dict.fromkeys((*shares, UNBOUNDED), ".2%") | dict.fromkeys(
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
    answers = pl.DataFrame({"answer": list(ANSWERS), "when": list(ANSWERS.values())})
    sections.append(Section("answers", "What the summary's answers mean", answers, folded=True))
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
    rows, power = evidence.tested, evidence.contents.spec.deviance_power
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
