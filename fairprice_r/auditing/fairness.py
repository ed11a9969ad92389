"""The audit's part on how each price treats the groups."""

import polars as pl

from fairprice_r import charts, metrics
from fairprice_r.auditing.effects import LEAST_DIRECT, LEAST_PROXY
from fairprice_r.auditing.evidence import Experience
from fairprice_r.auditing.findings import RESAMPLES, UNBOUNDED, Findings
from fairprice_r.auditing.summary import ANSWERS
from fairprice_r.report.page import Part, Section

# Quantiles are few enough that none stands for a single policy.
_POLICIES_PER_QUANTILE = 5
_FEWEST_QUANTILES = 2
_MOST_QUANTILES = 50


def part(findings: Findings) -> Part:
    sections = [_figures(findings)]
    if findings.evidence.experience is not None:
        sections.append(_trade_off(findings, findings.evidence.experience))
    if "proxy_attribution" in findings.tables:
        sections.append(_attribution(findings))
    sections += _distributions(findings)
    sections += [_effects(findings), _answers(), *_intervals(findings)]
    return Part("Fairness", sections)


def _figures(findings: Findings) -> Section:
    note = (
        "direct and proxy are yes where the summary's answer is Yes, and no for any other answer. "
        "ratio is the highest group's mean price over the lowest's. masp is the largest gap "
        "between two groups' distributions of price. demographic_unfairness is the share of the "
        "price's variance that the groups explain, and proxy_discrimination the share that no "
        "fixed mix of the groups' best estimates explains. That counts a mere loading against a "
        f"price. {UNBOUNDED} does not, since its mix's weights may sum to over 1, and it "
        "leaves out direct use. balance is premium over claims."
    )
    shares = ("direct_effect", "proxy_effect", "demographic_unfairness", "proxy_discrimination")
    formats = dict.fromkeys((*shares, UNBOUNDED), ".2%")
    formats |= dict.fromkeys(("ratio", "masp", "gini", "balance"), ".3f")
    return Section("figures", "The measures", findings.figures, note, formats=formats)


def _trade_off(findings: Findings, experience: Experience) -> Section:
    price_ratios = findings.tables["ratio"].select("premium", "numerator", "denominator", "ratio")
    losses = metrics.accuracy(
        experience.actual,
        experience.balanced_prices,
        weights=experience.years,
        power=experience.power,
    )
    return Section(
        key="trade_off",
        title="Fairness against accuracy",
        table=price_ratios.with_columns(losses["deviance"]),
        note="The shaded band, 0.8 to 1.25, is a rule of thumb from hiring practice. It is no "
        "legal test of prices, and a ratio inside it can hide both direct use and proxies.",
        chart=charts.trade_off,
        formats={"deviance": ".6g"},
    )


def _attribution(findings: Findings) -> Section:
    table = findings.tables["proxy_attribution"]
    note = f"Shapley values of the departure, from {table['rows_used'][0]:,} policies."
    if not any(findings.has_proxy(name) for name in findings.judged):
        note += " No proxy was found, so these may be noise."
    return Section(
        key="proxy_attribution",
        title=f"Where {table['premium'][0]} departs from a proxy-free price",
        table=table,
        note=note,
        chart=charts.proxy_attribution,
        formats={"contribution": ".2%"},
    )


def _distributions(findings: Findings) -> list[Section]:
    evidence = findings.evidence
    prices = evidence.prices_at_total_of(evidence.prices[findings.audited])
    points = int(evidence.group.counts().min()) // _POLICIES_PER_QUANTILE
    points = min(max(points, _FEWEST_QUANTILES), _MOST_QUANTILES)
    sections = []
    for name in (findings.audited, findings.alternative):
        table = metrics.price_distribution(
            {name: prices[name]}, evidence.group, weights=evidence.portfolio.years, points=points
        )
        title = f"Each group's prices under {name}"
        sections.append(
            Section(f"distribution_{name}", title, table, chart=charts.price_distribution)
        )
    return sections


def _effects(findings: Findings) -> Section:
    evidence = findings.evidence
    if evidence.actual is not None:
        ending = "."
    elif "frequency" in evidence.contents.summaries["best_estimate"]:
        ending = ", as the model expects it."
    else:
        ending = ", which needs claims and is left out."
    return Section(
        key="effects",
        title="Effects",
        table=findings.effects(),
        note=f"A direct effect is found from {LEAST_DIRECT:.0%} and a proxy effect from "
        f"{LEAST_PROXY:.1%}, if its interval lies above 0. A proxy also needs features that tell "
        "the groups apart. Its interval includes the uncertainty of the groups' own effect on "
        f"claims{ending}",
        formats={"size": ".2%", "low": ".2%", "high": ".2%", "level": ".0%"},
        folded=True,
    )


def _answers() -> Section:
    table = pl.DataFrame({"answer": list(ANSWERS), "when": list(ANSWERS.values())})
    return Section("answers", "What the summary's answers mean", table, folded=True)


def _intervals(findings: Findings) -> list[Section]:
    note = f"low and high bound a 95% interval, from {RESAMPLES} draws of the policies."
    return [
        Section(name, f"Intervals: {name}", table, note, folded=True)
        for name, table in findings.tables.items()
        if name != "proxy_attribution"
    ]
