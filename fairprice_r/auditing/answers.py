"""The answers on direct use and on proxies, in plain words."""

from fairprice_r.auditing.effects import Effect
from fairprice_r.auditing.findings import Findings
from fairprice_r.auditing.proxy import ProxyUse
from fairprice_r.auditing.sample import SAMPLE_SIZE
from fairprice_r.data.display import cell
from fairprice_r.errors import listing
from fairprice_r.metrics.predictors import LEAST_GAP
from fairprice_r.report.page import Statement

FREE = "discrimination_free"
# From this share of its variance, a price clearly uses more than the benchmark's features.
_LEAST_UNEXPLAINED = 0.01
# The features that a price lacks must carry this much of a finding to be named as its cause.
_LEAST_LACKING_SHARE = 1 / 3
_MOST_USEFUL_MULTIPLE = 1000
# The page and the manual both show this table.
ANSWERS = {
    "Yes": "The effect is above the tolerance: its whole interval is. Its size follows",
    "Within tolerance": "The whole interval lies within the tolerance, on both sides of 0",
    "Undecided": "The interval reaches to both sides of the tolerance, or the groups cannot be "
    "compared. The page says how many policies would settle it",
    "No": "The price cannot have the effect: it does not read the group, or it is the same for "
    "everyone",
    "Not checked": "The data has no claims, and proxies can be judged only against claims",
    "Does not apply": "The price reads the group itself, so proxies are not looked for",
}
_ANSWER_OF_VERDICT = {
    "within": "Within tolerance",
    "undecided": "Undecided",
    "not checked": "Not checked",
}


def percent(value: float | None, sign: str = "") -> str:
    return cell(value, f"{sign}.1%")


def _share(value: float) -> str:
    """A level or a tolerance, with no more digits than it has."""
    return f"{100 * value:.4g}%"


def _interval(effect: Effect) -> str:
    return f"{_share(effect.level)} interval: {percent(effect.low)} to {percent(effect.high)}"


def _answer(effect: Effect, manner: str = "") -> str:
    if effect.verdict != "above":
        return _ANSWER_OF_VERDICT[effect.verdict]
    answer = f"Yes, by {manner}{percent(effect.size)}"
    return f"{answer}, for {effect.among}" if effect.among else answer


def _against_tolerance(effect: Effect, policies: int) -> str:
    """The tolerance, and for an undecided effect what would settle it."""
    sentence = f"The tolerance is {_share(effect.tolerance)}."
    if effect.rows_needed is None:
        return sentence
    side = "above" if effect.size > effect.tolerance else "within"
    multiple = effect.rows_needed / policies
    if multiple > _MOST_USEFUL_MULTIPLE:
        needed = f"over {_MOST_USEFUL_MULTIPLE:,} times as many policies"
    else:
        needed = f"about {effect.rows_needed:,} policies like these"
    return (
        f"{sentence} If the estimate held, it would take {needed} to show that the price is {side} "
        f"it. An effect above {percent(effect.at_most)} is already ruled out."
    )


def direct_statement(findings: Findings, name: str) -> Statement:
    attribute = findings.evidence.attribute
    question = f"Does {findings.title(name)} depend on {attribute} directly?"
    if name in findings.direct:
        return _estimated_direct(findings, name, question)
    gaps = findings.row("individual_fairness", name)
    if gaps["mean_gap"] <= LEAST_GAP:
        return Statement(question, "No", f"Changing only {attribute} changes no policy's price.")
    detail = (
        f"Changing only {attribute} moves a policy's price by {percent(gaps['mean_gap'])} on "
        f"average, and by up to {percent(gaps['largest_gap'])}."
    )
    if findings.direct_verdict(name) == "within":
        return Statement(question, _ANSWER_OF_VERDICT["within"], detail)
    return Statement(question, f"Yes, by {percent(gaps['mean_gap'])}", detail, alarm=True)


def _estimated_direct(findings: Findings, name: str, question: str) -> Statement:
    effect = findings.direct[name].effect
    answer = _answer(effect, "an estimated ")
    who = findings.evidence.who
    is_probable = findings.evidence.is_probable
    if effect.is_unknown and is_probable:
        detail = (
            f"The probabilities of {who(effect.group)} and {who(effect.other)} vary too little "
            "among policies alike in the benchmark's features, so no effect can be estimated."
        )
        return Statement(question, answer, detail)
    if effect.is_unknown:
        detail = (
            f"Too few policies of {who(effect.group)} and {who(effect.other)} are alike in the "
            "benchmark's features."
        )
        return Statement(question, answer, detail)
    where = "there" if effect.among else "on average"
    sentences = [
        f"Among policies alike in the benchmark's features, {who(effect.group)} pays "
        f"{percent(effect.size)} more than {who(effect.other)} {where} ({_interval(effect)}).",
        _against_tolerance(effect, len(findings.evidence.portfolio)),
    ]
    if (effect.rows_needed or 0) > SAMPLE_SIZE:
        sentences.append(
            f"But this estimate reads {SAMPLE_SIZE:,} policies at most. To narrow it, give the "
            "benchmark every rating factor that the price uses."
        )
    if is_probable:
        sentences.append(
            "This is the linear estimator. It supposes that the price reads neither the "
            "probabilities nor what they come from, such as the area, beyond those features."
        )
    if effect.found:
        sentences.append(_what_the_benchmark_lacks(findings, name))
    return Statement(question, answer, " ".join(sentences), alarm=effect.found)


def _what_the_benchmark_lacks(findings: Findings, name: str) -> str:
    unexplained = findings.direct[name].unexplained
    if unexplained < _LEAST_UNEXPLAINED:
        return "A rating factor that the benchmark lacks could look the same."
    group = "the probabilities" if findings.evidence.is_probable else "the group"
    return (
        f"This may come from a rating factor that the benchmark lacks: its features and {group} "
        f"leave {unexplained:.0%} of the price's variance unexplained."
    )


def proxy_statement(findings: Findings, name: str) -> Statement:
    evidence = findings.evidence
    question = f"Does {findings.title(name)} depend on {evidence.attribute} through proxies?"
    if name not in findings.proxy:
        detail = "It reads the attribute itself, so it has no need of a stand-in."
        if name in findings.direct:
            detail = (
                "It seems to read the attribute itself, and that cannot be divided out of a price "
                "without the policy's own group."
            )
        return Statement(question, "Does not apply", detail)
    if findings.is_flat(name):
        return Statement(question, "No", "It is the same for every policy.")

    use = findings.proxy[name]
    effect = use.effect
    if effect.verdict == "not checked":
        sentences = _without_claims(findings, name)
    elif effect.is_unknown:
        sentences = [_not_compared(findings)]
    else:
        sentences = [
            "Against a price free of proxies, estimated from the claims, "
            f"{_pays(findings, effect)}.",
            _against_tolerance(effect, len(evidence.portfolio)),
        ]
        if findings.obstacles:
            sentences.append(_not_compared(findings))
        if evidence.is_probable:
            sentences.append(
                "This supposes that, given the features and the true group, claims do not depend "
                "on the probabilities."
            )
    if use.fixed_charge.share:
        sentences.append(
            f"About {use.fixed_charge.share:.0%} of the price acts as a fixed charge, which is no "
            "proxy and is allowed for."
        )
    if effect.found:
        sentences += _sources(findings, name, use)
    return Statement(question, _answer(effect), " ".join(sentences), alarm=effect.found)


def _pays(findings: Findings, effect: Effect) -> str:
    who = findings.evidence.who
    return (
        f"{who(effect.group)} pays {percent(effect.size)} more relative to {who(effect.other)} "
        f"({_interval(effect)})"
    )


def _without_claims(findings: Findings, name: str) -> list[str]:
    sentences = ["Proxies are judged against claims and exposure, and the data lacks them."]
    effect = findings.proxy[name].effect
    if name != FREE and not effect.is_unknown:
        sentences.append(
            f"Against the tariff's own {FREE} price, which may itself keep proxies, "
            f"{_pays(findings, effect)}."
        )
    return sentences


def _not_compared(findings: Findings) -> str:
    evidence = findings.evidence
    sentences = []
    for obstacle in sorted(set(findings.obstacles.values())):
        codes = [code for code, own in sorted(findings.obstacles.items()) if own == obstacle]
        names = [evidence.who(evidence.group.levels[code]) for code in codes]
        groups = " and ".join(names) if len(names) == 2 else listing(names)
        if obstacle == "too few claims":
            sentences.append(f"There are too few claims to judge {groups}. More years would help.")
        elif evidence.is_probable:
            sentences.append(
                f"The probabilities of {groups} vary too little among policies alike in the "
                "features, so the group's own effect cannot be told from theirs."
            )
        else:
            sentences.append(
                f"The features give {groups} away, so the group's own effect cannot be told from "
                "theirs, however many such policies there are."
            )
    return " ".join(sentences)


def _sources(findings: Findings, name: str, use: ProxyUse) -> list[str]:
    """The features that a finding runs through, and what else than a proxy it may be."""
    sentences = []
    if use.carriers:
        extent = "mostly" if sum(carrier.share for carrier in use.carriers) > 0.5 else "partly"
        features = listing(f"{carrier.feature} ({carrier.share:.0%})" for carrier in use.carriers)
        sentences.append(f"The effect runs {extent} through {features}.")

    evidence = findings.evidence
    means = dict(
        zip(evidence.group.levels, evidence.group_means(evidence.prices[name]), strict=True)
    )
    lacking = {carrier.feature: carrier.share for carrier in use.carriers if carrier.is_lacking}
    if sum(lacking.values()) > _LEAST_LACKING_SHARE:
        sentences.append(
            f"The price hardly varies with {listing(lacking)}, though the claims do, so this may "
            "come from a rating factor that the price lacks."
        )
    elif means[use.effect.group] <= means[use.effect.other] and not use.effect.among:
        sentences.append(
            "The price parts the groups less than their other risks do, so this may come from a "
            "rating factor that the price lacks or flattens."
        )
    if name in findings.direct:
        sentences.append(_what_the_benchmark_lacks(findings, name))
    return sentences


def direct_in_short(findings: Findings, name: str) -> str:
    verdict = findings.direct_verdict(name)
    size = findings.direct_size(name)
    if verdict == "above":
        return percent(size)
    if name not in findings.direct and size is not None and size <= LEAST_GAP:
        return "no"
    return _ANSWER_OF_VERDICT[verdict].lower()


def proxy_in_short(findings: Findings, name: str) -> str | None:
    if name not in findings.proxy:
        return None
    effect = findings.proxy[name].effect
    if findings.is_flat(name):
        return "no"
    if effect.verdict == "above":
        return percent(effect.size)
    answer = _ANSWER_OF_VERDICT[effect.verdict].lower()
    if effect.verdict == "undecided" and not effect.is_unknown:
        answer += f" (at most {percent(effect.at_most)})"
    return answer
