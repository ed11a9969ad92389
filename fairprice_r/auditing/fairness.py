"""The audit's part on how each price treats the groups."""

import polars as pl

from fairprice_r import charts, metrics
from fairprice_r.auditing import probable
from fairprice_r.auditing.answers import ANSWERS
from fairprice_r.auditing.evidence import Experience
from fairprice_r.auditing.findings import RESAMPLES, UNBOUNDED, Findings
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
    return Part("Fairness", sections, probable.understated(findings))


def _figures(findings: Findings) -> Section:
    note = (
        "direct and proxy are yes for a finding, and no for any other verdict. "
        "ratio is the highest group's mean price over the lowest's. masp is the largest gap "
        "between two groups' distributions of price. demographic_unfairness is the share of the "
        "price's variance that the groups explain, and proxy_discrimination the share that no "
        "fixed mix of the groups' best estimates explains. That takes the tariff's own model as "
        f"the truth, and counts a mere loading against a price. {UNBOUNDED} allows a loading, "
        "since its mix's weights may sum to over 1, and it leaves out direct use. balance is "
        "premium over claims."
    )
    if any(use.effect.is_unknown for use in findings.proxy.values()):
        note += (
            " Where the claims cannot compare the groups, proxy_effect is measured against the "
            "tariff's own discrimination_free price, which may itself keep proxies."
        )
    if findings.evidence.is_probable:
        note += (
            " ratio, masp and demographic_unfairness are the weighted estimator's, so they are "
            "left empty for a price that is found to read the group."
        )
    shares = ("direct_effect", "proxy_effect", "demographic_unfairness", "proxy_discrimination")
    formats = dict.fromkeys((*shares, UNBOUNDED), ".2%")
    formats |= dict.fromkeys(("ratio", "masp", "gini", "balance"), ".3f")
    return Section("figures", "The measures", findings.figures, note, formats=formats)


def _trade_off(findings: Findings, experience: Experience) -> Section:
    price_ratios = findings.tables["ratio"].select("premium", "numerator", "denominator", "ratio")
    understated = list(filter(findings.is_gap_understated, findings.evidence.prices))
    losses = metrics.accuracy(
        experience.actual,
        experience.balanced_prices,
        weights=experience.years,
        power=experience.power,
    )
    return Section(
        key="trade_off",
        title="Fairness against accuracy",
        table=price_ratios.with_columns(losses["deviance"]).filter(
            ~pl.col("premium").is_in(understated)
        ),
        note="The shaded band, 0.8 to 1.25, is a rule of thumb from hiring practice. It is no "
        "legal test of prices, and a ratio inside it can hide both direct use and proxies.",
        chart=charts.trade_off,
        formats={"deviance": ".6g"},
    )


def _attribution(findings: Findings) -> Section:
    table = findings.tables["proxy_attribution"]
    note = (
        "Shapley values of the departure from the nearest mix of the tariff's own best estimates, "
        f"from {table['rows_used'][0]:,} policies."
    )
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
    note = (
        "An effect is found if its whole interval lies above the tolerance. Where a price clearly "
        "charges one group more, its proxy effect has a 97.5% interval that is nearly one-sided, "
        "to ask above all whether that group is overcharged. rows_needed would settle an undecided "
        "effect, if its estimate held."
    )
    if findings.evidence.actual is None:
        note += (
            " With no claims, proxy effects are not checked. They are measured against the "
            "tariff's own discrimination_free price, with the error that its fit would have."
        )
    formats = dict.fromkeys(("size", "low", "high", "tolerance"), ".2%") | {"level": ".1%"}
    return Section("effects", "The estimated effects", findings.effects(), note, formats=formats)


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
