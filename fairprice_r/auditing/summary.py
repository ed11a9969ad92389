"""The audit's first screen, in plain words."""

import polars as pl

from fairprice_r.auditing.effects import LEAST_DIRECT, LEAST_PROXY, LEVEL, Effect
from fairprice_r.auditing.findings import Findings
from fairprice_r.data.display import cell
from fairprice_r.errors import listing
from fairprice_r.report.page import Part, Section, Statement

_FREE = "discrimination_free"
# An interval that reaches this far clears nobody.
_UNSURE = 0.05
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


def _percent(value: float | None, sign: str = "") -> str:
    return cell(value, f"{sign}.1%")


def _interval(effect: Effect) -> str:
    return f"{LEVEL:.0%} interval: {_percent(effect.low)} to {_percent(effect.high)}"


def _verdict(effect: Effect, least: float) -> str:
    """What to say of an effect that was not found."""
    if effect.high > _UNSURE:
        return "Cannot tell"
    if effect.size >= least:
        return "Not established"
    return "Too small to count" if effect.low > least / 5 else "No sign of it"


def _direct(findings: Findings, name: str) -> Statement:
    attribute, who = findings.evidence.attribute, findings.evidence.who
    question = f"Does {findings.title(name)} depend on {attribute} directly?"
    if effect := findings.direct.get(name):
        answer = _verdict(effect, LEAST_DIRECT)
        if findings.direct_effect(name) is None:
            detail = "Too few policies are alike in the benchmark's features but differ in group."
            return Statement(question, answer, detail)
        if effect.found:
            answer = f"Yes, by an estimated {_percent(effect.size)}"
            answer += f", for {effect.among}" if effect.among else ""
        detail = (
            f"Among policies alike in the benchmark's features, {who(effect.group)} pays "
            f"{_percent(effect.size)} more than {who(effect.other)} "
            f"{'there' if effect.among else 'on average'} ({_interval(effect)}). "
            "This is an estimate: a rating factor that the benchmark lacks can look the same."
        )
        return Statement(question, answer, detail, effect.found)
    if not findings.uses_group(name):
        return Statement(question, "No", f"Changing only {attribute} changes no policy's price.")
    line = findings.line("individual_fairness", name)
    detail = (
        f"Changing only {attribute} moves a policy's price by that much on average, and by up to "
        f"{_percent(line['largest_gap'])}."
    )
    return Statement(question, f"Yes, by {_percent(line['mean_gap'])}", detail, alarm=True)


def _proxy(findings: Findings, name: str) -> Statement:
    attribute, who = findings.evidence.attribute, findings.evidence.who
    question = f"Does {findings.title(name)} depend on {attribute} through proxies?"
    if (effect := findings.proxy.get(name)) is None:
        detail = "It reads the attribute itself, so it has no need of a stand-in."
        return Statement(question, "Does not apply", detail)
    detail = (
        f"Against a price free of proxies, {who(effect.group)} pays {_percent(effect.size)} more "
        f"relative to {who(effect.other)} ({_interval(effect)})."
    )
    if effect.found:
        if carriers := findings.carriers(name):
            how = "mostly" if sum(share for _, share in carriers) > 0.5 else "partly"
            detail += f" It runs {how} through {listing(f'{n} ({s:.0%})' for n, s in carriers)}."
        return Statement(question, f"Yes, by {_percent(effect.size)}", detail, alarm=True)
    if _is_free(findings, name):
        detail = "It is free of them by construction, as far as the model is right."
        return Statement(question, "No", detail)
    if findings.is_flat(name):
        return Statement(question, "No", "It is the same for every policy.")
    if effect.high > _UNSURE and effect.low <= 0:
        detail += " The data is too thin to show a proxy or to rule one out."
    elif effect.size < LEAST_PROXY:
        detail += f" Under {LEAST_PROXY:.1%} counts as none."
    elif effect.low > 0:
        detail += " But the features do not clearly tell these groups apart, as a proxy must."
    else:
        detail += " Chance could explain that."
    return Statement(question, _verdict(effect, LEAST_PROXY), detail)


def _is_free(findings: Findings, name: str) -> bool:
    return name == _FREE and not findings.proxy[name].found


def _gap(findings: Findings, name: str) -> Statement:
    evidence, line = findings.evidence, findings.line("ratio", name)
    size, low, high = (line[key] - 1 for key in ("ratio", "low", "high"))
    top, bottom = evidence.who(line["numerator"]), evidence.who(line["denominator"])
    answer = f"{top} pays {_percent(abs(size))} {'more' if size >= 0 else 'less'} than {bottom}"
    spec = evidence.contents.spec
    counts = [*evidence.contents.summaries["best_estimate"]] == ["frequency"] and not spec.total
    detail = (
        f"Under {name} they are {cell(line['numerator_mean'])} and {cell(line['denominator_mean'])}"
        f"{' claims' * (counts and name not in evidence.foreign)} a year (95% interval of the gap: "
        f"{_percent(low, '+')} to {_percent(high, '+')})."
    )
    if abs(size) < 5e-4:
        answer = "They are the same"
    elif low <= 0 <= high:
        detail += " Chance could explain that."
    else:
        detail += (
            " The gap includes what other features explain, so it need not come from "
            "discrimination."
        )
    if (count := len(evidence.group.levels)) > 2:
        detail += f" These are the furthest apart of {count} groups under {findings.judged[0]}."
    return Statement("How far apart are the groups' mean prices?", answer, detail)


def _ends(findings: Findings, shifts: pl.DataFrame, premium: str) -> list[str | None]:
    """The group whose mean price rises most, and the one whose falls most."""
    own = shifts.filter(premium=premium).sort("relative", descending=True)
    ends = [own.select("level", "relative").row(i) for i in (0, -1)]
    if max(abs(shift) for _, shift in ends) < 5e-4:
        return [None, None]
    return [f"{findings.evidence.who(label)} {_percent(shift, '+')}" for label, shift in ends]


def _remedy(findings: Findings, name: str) -> Statement:
    before = "unaware" if name == _FREE else name
    shifts = findings.shifts(before)
    own = shifts.filter(premium=_FREE)
    more, less = (own[c].dot(own["weight"]) or 0 for c in ("pay_more", "pay_less"))
    whole = findings.evidence.years.sum()
    detail = (
        f"At the same total, {more / whole:.0%} of the exposure would pay over 1% more, and "
        f"{less / whole:.0%} over 1% less."
    )
    if cost := findings.cost(before, _FREE):
        least = max(cost[1], 5e-5)  # Less would be shown as 0.00%.
        verdict = "worse" if cost[0] > least else "better" if cost[0] < -least else None
        detail += (
            f" The fit to claims would be {verdict or 'about as good'}: deviance "
            f"{cell(cost[0], '+.2%')} ± {cost[1]:.2%}."
        )
    question = f"Who would pay more if {_FREE} replaced {before}?"
    answer = ", ".join(filter(None, _ends(findings, shifts, _FREE)))
    return Statement(question, answer or "No group, on average", detail)


def _in_short(findings: Findings, name: str) -> dict[str, str | None]:
    direct, proxy = findings.direct.get(name), findings.proxy.get(name)
    short: dict[str, str | None] = {"Direct": "no", "Proxies": None}
    if findings.uses_group(name):
        short["Direct"] = _percent(findings.direct_effect(name))
    elif direct:
        short["Direct"] = _verdict(direct, LEAST_DIRECT).lower()
    if proxy and proxy.found:
        short["Proxies"] = _percent(proxy.size)
    elif proxy:
        free = _is_free(findings, name) or findings.is_flat(name)
        short["Proxies"] = "no" if free else _verdict(proxy, LEAST_PROXY).lower()
    return short


def _remedies(findings: Findings) -> Section:
    first, lines = findings.judged[0], []
    shifts, ratio = findings.shifts(first), findings.line("ratio", first)
    over = " over ".join(findings.evidence.who(ratio[k]) for k in ("numerator", "denominator"))
    for name in findings.evidence.prices:
        cost = findings.cost(first, name)
        ends = [None, None] if name == first else _ends(findings, shifts, name)
        lines.append(
            {
                "Price": name,
                **_in_short(findings, name),
                over: findings.line("ratio", name)["ratio"],
                "Deviance": cost[0] if cost and name != first else None,
                "Pays more": ends[0],
                "Pays less": ends[1],
            }
        )
    note = (
        "Direct is the mean gap between a policy's dearest and cheapest group, whichever that is. "
        f"The last three columns are changes from {first}, at the same total. A higher deviance is "
        "a worse fit to the claims."
    )
    table, formats = pl.DataFrame(lines), {over: ".3f", "Deviance": "+.2%"}
    return Section(
        "remedies", "Each price, and what moving to it costs", table, note, formats=formats
    )


def part(findings: Findings) -> Part:
    answers = (_direct, _proxy, _gap, _remedy)
    statements = [answer(findings, name) for name in findings.judged for answer in answers]
    return Part("Summary", [_remedies(findings)], statements=statements)
