"""The audit's first screen, in plain words."""

import polars as pl

from fairprice_r.auditing.effects import LEAST_DIRECT, LEAST_PROXY, LEVEL, Effect
from fairprice_r.auditing.findings import Findings
from fairprice_r.errors import listing
from fairprice_r.report.formats import cell
from fairprice_r.report.page import Part, Section, Statement

_FREE = "discrimination_free"


def _percent(value: float, sign: str = "") -> str:
    return cell(float(value), f"{sign}.1%")


def _interval(effect: Effect) -> str:
    return f"{LEVEL:.0%} interval: {_percent(effect.low)} to {_percent(effect.high)}"


def _direct(findings: Findings, name: str) -> Statement:
    attribute = findings.evidence.attribute
    question = f"Does {findings.title(name)} depend on {attribute} directly?"
    if effect := findings.direct.get(name):
        answer = "No sign of it"
        if effect.found:
            answer = f"Yes, by an estimated {_percent(effect.size)}"
        elif effect.high > 5 * LEAST_DIRECT:
            answer = "Cannot tell"
        detail = (
            f"Among policies alike in the benchmark's features, {effect.group} pays "
            f"{_percent(effect.size)} more than {effect.other} on average ({_interval(effect)}). "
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
    attribute = findings.evidence.attribute
    question = f"Does {findings.title(name)} depend on {attribute} through proxies?"
    if (effect := findings.proxy.get(name)) is None:
        detail = "It reads the attribute itself, so it has no need of a stand-in."
        return Statement(question, "Does not apply", detail)
    detail = (
        f"Against a price free of proxies, {effect.group} pays {_percent(effect.size)} more "
        f"relative to {effect.other} ({_interval(effect)})."
    )
    if effect.found:
        if carriers := [f"{n} ({share:.0%})" for n, share in findings.carriers(name)]:
            detail += f" It runs mostly through {listing(carriers)}."
        return Statement(question, f"Yes, by {_percent(effect.size)}", detail, alarm=True)
    if name == _FREE:
        detail = "It is free of them by construction, as far as the model is right."
        return Statement(question, "No", detail)
    if effect.size < LEAST_PROXY:
        detail += f" Under {LEAST_PROXY:.1%} counts as none."
        return Statement(question, "No sign of it", detail)
    return Statement(question, "Not established", f"{detail} Chance could explain that.")


def _gap(findings: Findings, name: str) -> Statement:
    line = findings.line("ratio", name)
    size, low, high = (line[key] - 1 for key in ("ratio", "low", "high"))
    answer = (
        f"{line['numerator']} pays {_percent(abs(size))} {'more' if size >= 0 else 'less'} than "
        f"{line['denominator']}"
    )
    detail = (
        f"Under {name} they are {cell(line['numerator_mean'])} and "
        f"{cell(line['denominator_mean'])} a year (95% interval of the gap: "
        f"{_percent(low, '+')} to {_percent(high, '+')}). The gap includes what other features "
        "explain, so it need not come from discrimination."
    )
    return Statement("How far apart are the groups' mean prices?", answer, detail)


def _ends(shifts: pl.DataFrame, premium: str) -> tuple[str, str]:
    """The group whose mean price rises most, and the one whose falls most."""
    own = shifts.filter(premium=premium).sort("relative", descending=True)
    top, bottom = (own.select("level", "relative").row(i) for i in (0, -1))
    return f"{top[0]} {_percent(top[1], '+')}", f"{bottom[0]} {_percent(bottom[1], '+')}"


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
        verdict = "worse" if cost[0] > cost[1] else "better" if cost[0] < -cost[1] else None
        detail += (
            f" The fit to claims would be {verdict or 'about as good'}: deviance "
            f"{cell(cost[0], '+.2%')} ± {cost[1]:.2%}."
        )
    question = f"Who would pay more if {_FREE} replaced {before}?"
    return Statement(question, ", ".join(_ends(shifts, _FREE)), detail)


def _remedies(findings: Findings) -> Section:
    first, lines = findings.judged[0], []
    shifts, ratio = findings.shifts(first), findings.line("ratio", first)
    over = f"{ratio['numerator']} over {ratio['denominator']}"
    for name in findings.evidence.prices:
        proxy, cost = findings.proxy.get(name), findings.cost(first, name)
        ends = (None, None) if name == first else _ends(shifts, name)
        lines.append(
            {
                "Price": name,
                "Direct": _percent(findings.direct_effect(name))
                if findings.uses_group(name)
                else "no",
                "Proxies": proxy and (_percent(proxy.size) if proxy.found else "none found"),
                over: findings.line("ratio", name)["ratio"],
                "Deviance": cost[0] if cost and name != first else None,
                "Pays more": ends[0],
                "Pays less": ends[1],
            }
        )
    note = (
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
