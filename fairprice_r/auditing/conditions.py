"""The conditions under which an audit fails a pipeline."""

from typing import Any

from fairprice_r.auditing.findings import WEIGHTED_FIGURES, Findings
from fairprice_r.auditing.thresholds import Conditions, Limits, Threshold
from fairprice_r.errors import InputError, warn

CONDITIONS = Conditions(
    findings={"direct": "direct_effect", "proxy": "proxy_effect", "undecided": "`tolerance`"},
    figures={
        "direct_effect": Limits(">", 0),
        "proxy_effect": Limits(">", 0),
        "ratio": Limits(">", 1),
        "masp": Limits(">", 0, 1),
        "demographic_unfairness": Limits(">", 0, 1),
        "proxy_discrimination": Limits(">", 0, 1),
        "proxy_discrimination_unbounded": Limits(">", 0, 1),
        "gini": Limits("<", 0, 1),
        "balance": Limits("<>", 0),
    },
    example="proxy or 'ratio > 1.25'",
)


def failures(findings: Findings, thresholds: list[Threshold]) -> list[str]:
    """The conditions that each judged price meets."""
    if any(threshold.figure in ("proxy", "proxy_effect") for threshold in thresholds):
        _warn_of_unchecked_proxies(findings)
    met = []
    for figures in findings.figures.to_dicts():
        if figures["premium"] not in findings.judged:
            continue
        # A pipeline cannot know beforehand that a model reads the group, and so has no proxies.
        fails_as_direct = figures["direct"] and any(t.figure == "direct" for t in thresholds)
        for threshold in thresholds:
            is_unmeasured = threshold.figure.startswith("proxy") and figures["proxy"] is None
            if fails_as_direct and is_unmeasured:
                continue
            if threshold.figure in WEIGHTED_FIGURES and figures[threshold.figure] is None:
                if fails_as_direct:
                    continue
                raise InputError(
                    f"{figures['premium']} is found to read the group, so probabilities would "
                    f"understate its {threshold.figure}, and {threshold.text!r} cannot be tested. "
                    "Add direct to `fail_if`."
                )
            value = figure_for(threshold, figures)
            if threshold.is_met(value):
                met.append(f"{figures['premium']}: {threshold.failure(f'{value:.4g}')}")
    return met


def figure_for(threshold: Threshold, figures: dict[str, Any]) -> float:
    """What a condition tests, from one price's row of `Findings.figures`."""
    if threshold.figure == "undecided":
        verdicts = {figures["direct_verdict"], figures["proxy_verdict"]}
        return not verdicts.isdisjoint({"undecided", "not checked"})
    value: float | None = figures[threshold.figure]
    if value is None:
        raise InputError(
            f"{threshold.figure} is not measured for {figures['premium']} on this data, so "
            f"{threshold.text!r} cannot be tested. Leave it out."
        )
    return value


def _warn_of_unchecked_proxies(findings: Findings) -> None:
    """A condition on proxies must not pass in silence where the claims could not test it."""
    uses = [findings.proxy[name] for name in findings.judged if name in findings.proxy]
    if findings.evidence.actual is None:
        warn(
            "The data has no claims, so proxies are not checked: the condition on them is tested "
            "against the tariff's own discrimination-free price alone. Add exposure and claims."
        )
    elif any(use.effect.is_unknown for use in uses):
        warn(
            "The claims cannot compare some groups, so proxies are undecided, and proxy_effect is "
            "measured against the tariff's own discrimination-free price. To fail on this, add "
            "undecided to `fail_if`."
        )
