"""The audit's first screen, in plain words."""

import polars as pl

from fairprice_r.auditing import probable
from fairprice_r.auditing.answers import (
    FREE,
    direct_in_short,
    direct_statement,
    percent,
    proxy_in_short,
    proxy_statement,
)
from fairprice_r.auditing.findings import Cost, Findings
from fairprice_r.data.display import cell
from fairprice_r.report.page import Part, Section, Statement
from fairprice_r.tariff.spec import IMPORTED

# Smaller figures would be shown as 0.0%, and as 0.00%.
_LEAST_SHOWN_GAP = 5e-4
_LEAST_SHOWN_COST = 5e-5
_NEEDS_GROUP = "That needs each policy's own group"
_GAP_QUESTION = "How far apart are the groups' mean prices?"


def part(findings: Findings) -> Part:
    statements = []
    for name in findings.judged:
        statements += [
            direct_statement(findings, name),
            proxy_statement(findings, name),
            _gap(findings, name),
            _remedy(findings, name),
        ]
    sections = [_remedies(findings)]
    if findings.evidence.is_probable:
        sections.append(probable.gaps_section(findings))
    return Part("Summary", sections, statements=statements)


def _gap(findings: Findings, name: str) -> Statement:
    evidence = findings.evidence
    if findings.is_gap_understated(name):
        detail = (
            f"{name} is found to read the group, so the weighted estimator would understate its "
            f"gap. {_other_gaps(findings, name)}"
        )
        return Statement(_GAP_QUESTION, _NEEDS_GROUP, detail)
    price_ratio = findings.row("ratio", name)
    gap = price_ratio["ratio"] - 1
    low = price_ratio["low"] - 1
    high = price_ratio["high"] - 1
    if evidence.is_probable:
        # The table of estimators stands beside this sentence, so both give the same interval.
        weighted, *_ = probable.gaps(findings, name)
        if weighted["gap"] is not None:
            low, high = weighted["low"], weighted["high"]
    direction = "more" if gap >= 0 else "less"
    answer = (
        f"{evidence.who(price_ratio['numerator'])} pays {percent(abs(gap))} {direction} than "
        f"{evidence.who(price_ratio['denominator'])}"
    )
    unit = "claims a year" if _is_claim_count(findings, name) else "a year"
    if not evidence.is_annual:
        unit = "on average"
    detail = (
        f"Under {name} they are {cell(price_ratio['numerator_mean'])} and "
        f"{cell(price_ratio['denominator_mean'])} {unit} (95% interval of the gap: "
        f"{percent(low, '+')} to {percent(high, '+')})."
    )
    if abs(gap) < _LEAST_SHOWN_GAP:
        answer = "They are the same"
    elif low <= 0 <= high:
        detail += " Chance could explain that."
    else:
        detail += (
            " The gap includes what other features explain, so it need not come from "
            "discrimination."
        )
    group_count = len(evidence.group.levels)
    if group_count > 2:
        detail += f" These are the furthest apart of {group_count} groups under {findings.audited}."
    if evidence.is_probable:
        detail += f" That is the weighted estimator. {_other_gaps(findings, name)}"
    return Statement(_GAP_QUESTION, answer, detail)


def _other_gaps(findings: Findings, name: str) -> str:
    """The linear estimate and the bounds, which stand beside the weighted estimate."""
    _, linear, bounds = probable.gaps(findings, name)
    who = findings.evidence.who
    estimate = "no figure here" if linear["gap"] is None else percent(linear["gap"], "+")
    return (
        f"The linear estimator gives {estimate}. With neither estimator's assumption, "
        f"{who(bounds['group'])} pays between {percent(bounds['low'], '+')} and "
        f"{percent(bounds['high'], '+')} against {who(bounds['other'])}."
    )


def _is_claim_count(findings: Findings, name: str) -> bool:
    """Whether a price is a claim frequency, and not money."""
    contents = findings.evidence.contents
    if name in findings.evidence.foreign or contents.spec.total:
        return False
    if contents.spec.takes_any_response:
        return False
    if contents.spec.model == IMPORTED and "family" not in contents.spec.params:
        return False  # A rating table does not say what it prices.
    return list(contents.summaries["best_estimate"]) == ["frequency"]


def _extreme_shifts(findings: Findings, shifts: pl.DataFrame, premium: str) -> list[str]:
    """The groups whose mean price rises most and falls most; or nothing, if no group's moves."""
    descending = shifts.filter(premium=premium).sort("relative", descending=True)
    groups = descending.select("level", "relative").rows()
    extremes = [groups[0], groups[-1]]
    if max(abs(shift) for _, shift in extremes) < _LEAST_SHOWN_GAP:
        return []
    return [f"{findings.evidence.who(label)} {percent(shift, '+')}" for label, shift in extremes]


def _remedy(findings: Findings, name: str) -> Statement:
    before = findings.evidence.unfair if name == FREE else name
    shifts = findings.shifts(before).filter(premium=FREE)
    total_years = findings.evidence.portfolio.years.sum()
    pay_more = (shifts["pay_more"].dot(shifts["weight"]) or 0) / total_years
    pay_less = (shifts["pay_less"].dot(shifts["weight"]) or 0) / total_years
    whole = "exposure" if findings.evidence.is_annual else "portfolio"
    detail = (
        f"At the same total, {pay_more:.0%} of the {whole} would pay over 1% more, and "
        f"{pay_less:.0%} over 1% less."
    )
    cost = findings.cost(before, FREE)
    if cost is not None:
        detail += f" {_change_in_fit(cost)}"
    if name in findings.evidence.probed:
        detail += f" This {FREE} price is the benchmark's, so part of the change is one of model."
    extremes = _extreme_shifts(findings, shifts, FREE)
    answer = ", ".join(extremes) if extremes else "No group, on average"
    if findings.is_gap_understated(before):
        answer = _NEEDS_GROUP
    return Statement(f"Who would pay more if {FREE} replaced {before}?", answer, detail)


def _change_in_fit(cost: Cost) -> str:
    noticeable = max(cost.margin, _LEAST_SHOWN_COST)
    if cost.rise > noticeable:
        verdict = "worse"
    elif cost.rise < -noticeable:
        verdict = "better"
    else:
        verdict = "about as good"
    return (
        f"The fit to claims would be {verdict}: deviance {cell(cost.rise, '+.2%')} "
        f"± {cost.margin:.2%}."
    )


def _remedies(findings: Findings) -> Section:
    audited = findings.audited
    who = findings.evidence.who
    compared = findings.row("ratio", audited)
    price_ratio_heading = f"{who(compared['numerator'])} over {who(compared['denominator'])}"
    shifts = findings.shifts(audited)
    rows = []
    for name in findings.evidence.prices:
        row = {
            "Price": name,
            "Direct": direct_in_short(findings, name),
            "Proxies": proxy_in_short(findings, name),
            price_ratio_heading: findings.row("ratio", name)["ratio"],
            "Deviance": None,
            "Pays more": None,
            "Pays less": None,
        }
        if findings.is_gap_understated(name):
            row[price_ratio_heading] = None
        if name != audited:
            cost = findings.cost(audited, name)
            if cost is not None:
                row["Deviance"] = cost.rise
            extremes = _extreme_shifts(findings, shifts, name)
            if extremes and not any(map(findings.is_gap_understated, (audited, name))):
                row["Pays more"], row["Pays less"] = extremes
        rows.append(row)
    return Section(
        key="remedies",
        title="Each price, and what moving to it costs",
        table=pl.DataFrame(rows),
        note="Direct is the mean gap between a policy's dearest and cheapest group, whichever that "
        f"is. The last three columns are changes from {audited}, at the same total. A higher "
        "deviance is a worse fit to the claims.",
        formats={price_ratio_heading: ".3f", "Deviance": "+.2%"},
    )
