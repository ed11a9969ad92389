"""The audit's first screen, in plain words."""

import polars as pl

from fairprice_r.auditing.effects import LEAST_DIRECT, LEAST_PROXY, LEVEL, Effect
from fairprice_r.auditing.findings import Cost, Findings
from fairprice_r.data.display import cell
from fairprice_r.errors import listing
from fairprice_r.report.page import Part, Section, Statement

_FREE = "discrimination_free"
# An interval that reaches this far clears nobody.
_UNSURE = 0.05
# Smaller figures would be shown as 0.0%, and as 0.00%.
_LEAST_SHOWN_GAP = 5e-4
_LEAST_SHOWN_COST = 5e-5
# The page and the manual both show this table.
ANSWERS = {
    "Yes": "The effect is a finding, and its size follows",
    "No": "The price cannot have the effect: it does not read the group, it is the same for "
    "everyone, or it is free of proxies by construction",
    "Does not apply": "The price reads the group itself, so proxies are not looked for",
    "Cannot tell": "The interval reaches above 5%, or the features give the group away",
    "Not established": "The estimate reaches the limit, but it may be chance, or the features do "
    "not tell the groups apart",
    "Too small to count": "The estimate is below the limit, and its interval lies above a fifth of "
    "the limit",
    "No sign of it": "The estimate is below the limit, and its interval reaches down to a fifth of "
    "the limit or lower",
}


def part(findings: Findings) -> Part:
    statements = []
    for name in findings.judged:
        statements += [
            _direct(findings, name),
            _proxy(findings, name),
            _gap(findings, name),
            _remedy(findings, name),
        ]
    return Part("Summary", [_remedies(findings)], statements=statements)


def _percent(value: float | None, sign: str = "") -> str:
    return cell(value, f"{sign}.1%")


def _interval(effect: Effect) -> str:
    return f"{LEVEL:.0%} interval: {_percent(effect.low)} to {_percent(effect.high)}"


def _verdict(effect: Effect, limit: float) -> str:
    """Which of `ANSWERS` to give for an effect that is no finding."""
    if effect.high > _UNSURE:
        return "Cannot tell"
    if effect.size >= limit:
        return "Not established"
    if effect.low > limit / 5:
        return "Too small to count"
    return "No sign of it"


def _direct(findings: Findings, name: str) -> Statement:
    attribute = findings.evidence.attribute
    question = f"Does {findings.title(name)} depend on {attribute} directly?"
    if name in findings.direct:
        return _estimated_direct(findings, name, question)
    if not findings.uses_group(name):
        return Statement(question, "No", f"Changing only {attribute} changes no policy's price.")
    gaps = findings.row("individual_fairness", name)
    detail = (
        f"Changing only {attribute} moves a policy's price by that much on average, and by up to "
        f"{_percent(gaps['largest_gap'])}."
    )
    return Statement(question, f"Yes, by {_percent(gaps['mean_gap'])}", detail, alarm=True)


def _estimated_direct(findings: Findings, name: str, question: str) -> Statement:
    effect = findings.direct[name]
    answer = _verdict(effect, LEAST_DIRECT)
    if findings.direct_size(name) is None:
        detail = "Too few policies are alike in the benchmark's features but differ in group."
        return Statement(question, answer, detail)
    if effect.found:
        answer = f"Yes, by an estimated {_percent(effect.size)}"
        if effect.among:
            answer += f", for {effect.among}"
    who = findings.evidence.who
    where = "there" if effect.among else "on average"
    detail = (
        f"Among policies alike in the benchmark's features, {who(effect.group)} pays "
        f"{_percent(effect.size)} more than {who(effect.other)} {where} ({_interval(effect)}). "
        "This is an estimate: a rating factor that the benchmark lacks can look the same."
    )
    return Statement(question, answer, detail, alarm=effect.found)


def _proxy(findings: Findings, name: str) -> Statement:
    evidence = findings.evidence
    question = f"Does {findings.title(name)} depend on {evidence.attribute} through proxies?"
    if name not in findings.proxy:
        detail = "It reads the attribute itself, so it has no need of a stand-in."
        return Statement(question, "Does not apply", detail)

    effect = findings.proxy[name]
    detail = (
        f"Against a price free of proxies, {evidence.who(effect.group)} pays "
        f"{_percent(effect.size)} more relative to {evidence.who(effect.other)} "
        f"({_interval(effect)})."
    )
    if effect.found:
        carriers = findings.carriers(name)
        if carriers:
            detail += f" {_runs_through(carriers)}"
        return Statement(question, f"Yes, by {_percent(effect.size)}", detail, alarm=True)
    if name == _FREE:
        detail = "It is free of them by construction, as far as the model is right."
        return Statement(question, "No", detail)
    if findings.is_flat(name):
        return Statement(question, "No", "It is the same for every policy.")
    return Statement(question, _verdict(effect, LEAST_PROXY), f"{detail} {_why_no_proxy(effect)}")


def _runs_through(carriers: list[tuple[str, float]]) -> str:
    extent = "mostly" if sum(share for _, share in carriers) > 0.5 else "partly"
    features = listing(f"{feature} ({share:.0%})" for feature, share in carriers)
    return f"It runs {extent} through {features}."


def _why_no_proxy(effect: Effect) -> str:
    if effect.high > _UNSURE and effect.low <= 0:
        return "The data is too thin to show a proxy or to rule one out."
    if effect.size < LEAST_PROXY:
        return f"Under {LEAST_PROXY:.1%} counts as none."
    if effect.low > 0:
        return "But the features do not clearly tell these groups apart, as a proxy must."
    return "Chance could explain that."


def _gap(findings: Findings, name: str) -> Statement:
    evidence = findings.evidence
    price_ratio = findings.row("ratio", name)
    gap = price_ratio["ratio"] - 1
    low = price_ratio["low"] - 1
    high = price_ratio["high"] - 1
    direction = "more" if gap >= 0 else "less"
    answer = (
        f"{evidence.who(price_ratio['numerator'])} pays {_percent(abs(gap))} {direction} than "
        f"{evidence.who(price_ratio['denominator'])}"
    )
    unit = "claims a year" if _is_claim_count(findings, name) else "a year"
    detail = (
        f"Under {name} they are {cell(price_ratio['numerator_mean'])} and "
        f"{cell(price_ratio['denominator_mean'])} {unit} (95% interval of the gap: "
        f"{_percent(low, '+')} to {_percent(high, '+')})."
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
    return Statement("How far apart are the groups' mean prices?", answer, detail)


def _is_claim_count(findings: Findings, name: str) -> bool:
    """Whether a price is a claim frequency, and not money."""
    contents = findings.evidence.contents
    if name in findings.evidence.foreign or contents.spec.total:
        return False
    return list(contents.summaries["best_estimate"]) == ["frequency"]


def _extreme_shifts(findings: Findings, shifts: pl.DataFrame, premium: str) -> list[str]:
    """The groups whose mean price rises most and falls most; or nothing, if no group's moves."""
    descending = shifts.filter(premium=premium).sort("relative", descending=True)
    groups = descending.select("level", "relative").rows()
    extremes = [groups[0], groups[-1]]
    if max(abs(shift) for _, shift in extremes) < _LEAST_SHOWN_GAP:
        return []
    return [f"{findings.evidence.who(label)} {_percent(shift, '+')}" for label, shift in extremes]


def _remedy(findings: Findings, name: str) -> Statement:
    before = "unaware" if name == _FREE else name
    shifts = findings.shifts(before).filter(premium=_FREE)
    total_years = findings.evidence.portfolio.years.sum()
    pay_more = (shifts["pay_more"].dot(shifts["weight"]) or 0) / total_years
    pay_less = (shifts["pay_less"].dot(shifts["weight"]) or 0) / total_years
    detail = (
        f"At the same total, {pay_more:.0%} of the exposure would pay over 1% more, and "
        f"{pay_less:.0%} over 1% less."
    )
    cost = findings.cost(before, _FREE)
    if cost is not None:
        detail += f" {_change_in_fit(cost)}"
    extremes = _extreme_shifts(findings, shifts, _FREE)
    answer = ", ".join(extremes) if extremes else "No group, on average"
    return Statement(f"Who would pay more if {_FREE} replaced {before}?", answer, detail)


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


def _direct_in_short(findings: Findings, name: str) -> str:
    if findings.uses_group(name):
        return _percent(findings.direct_size(name))
    if name in findings.direct:
        return _verdict(findings.direct[name], LEAST_DIRECT).lower()
    return "no"


def _proxy_in_short(findings: Findings, name: str) -> str | None:
    if name not in findings.proxy:
        return None
    effect = findings.proxy[name]
    if effect.found:
        return _percent(effect.size)
    if name == _FREE or findings.is_flat(name):
        return "no"
    return _verdict(effect, LEAST_PROXY).lower()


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
            "Direct": _direct_in_short(findings, name),
            "Proxies": _proxy_in_short(findings, name),
            price_ratio_heading: findings.row("ratio", name)["ratio"],
            "Deviance": None,
            "Pays more": None,
            "Pays less": None,
        }
        if name != audited:
            cost = findings.cost(audited, name)
            if cost is not None:
                row["Deviance"] = cost.rise
            extremes = _extreme_shifts(findings, shifts, name)
            if extremes:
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
