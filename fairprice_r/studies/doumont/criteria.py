"""Which of Doumont's methods meets which criterion, by thresholds on the measured figures."""

from collections.abc import Callable
from typing import TypeAlias

import polars as pl
from scipy.stats import kstwobign

from fairprice_r.studies.doumont.measures import Figures
from fairprice_r.studies.doumont.methods import ZEROED
from fairprice_r.studies.study import Section

Criteria: TypeAlias = dict[str, Callable[[Figures, str], bool]]

# Table 4.2: whether the first implies the second.
_IMPLICATIONS = [
    ("unaware", "parity", False),
    ("unaware", "individual", True),
    (ZEROED, "parity", False),
    (ZEROED, "individual", True),
    ("parity", "unaware", False),
    ("parity", ZEROED, False),
    ("parity", "individual", False),
    ("individual", "unaware", False),
    ("individual", ZEROED, False),
    ("individual", "parity", False),
]


def critical_masp(sex: pl.Series) -> float:
    """The MASP that two samples of these sizes from one distribution exceed once in a hundred.

    It is the Kolmogorov-Smirnov test's asymptotic critical value, K(0.99) sqrt(1/n + 1/m).
    """
    sizes = sex.value_counts()["count"].to_numpy()
    return float(kstwobign.isf(0.01) * (1 / sizes).sum() ** 0.5)


def criteria(masp_limit: float) -> Criteria:
    """Each criterion's test of a method. A MASP up to `masp_limit` is demographic parity."""
    return {
        "individual": lambda figures, method: figures["Flip gap"][method] <= 1e-9,
        "fixed_mix": lambda figures, method: figures["Proxy discrimination"][method] <= 1e-4,
        "parity": lambda figures, method: figures["MASP"][method] <= masp_limit,
        "loose_parity": lambda figures, method: figures["MASP"][method] < 0.1,
        "equal_means": lambda figures, method: abs(figures["EPR"][method] - 1) <= 0.01,
    }


def sections(ours: Figures, others: list[Figures], masp_limit: float) -> list[Section]:
    methods = list(ours["MASP"])
    rules = criteria(masp_limit)
    shown = {
        "extra_deviance": "Extra test deviance",
        "masp": "MASP",
        "masp_at_45": "MASP at age 45",
        "epr": "EPR",
        "flip_gap": "Flip gap",
        "proxy": "Proxy discrimination",
    }
    measures = {column: [ours[name][m] for m in methods] for column, name in shown.items()}
    verdicts: dict[str, list[str]] = {name: [] for name in rules}
    for name, meets in rules.items():
        for method in methods:
            times_met = sum(meets(figures, method) for figures in others)
            verdicts[name].append(f"{_yes(meets(ours, method))} ({times_met}/{len(others)})")
    gaps = ours["Profile gap"]
    return [
        Section(
            "methods",
            "Every method on our test set",
            pl.DataFrame({"method": methods} | measures),
            "flip_gap is the most that a policy's price moves with sex alone. proxy is the share "
            "of the price's variance that no fixed mix of the two sexes' best estimates explains; "
            "for a refitted model it includes the noise of refitting.\n"
            "no_protected_effect is the product's premium, which averages the log rate over the "
            f"sexes. It differs from {ZEROED} by {gaps['no_protected_effect']:.2%} on average over "
            "the ages of Figure 3.2: a pair's table is centred as a whole, not at each age, so "
            "zeroing it also removes some of the effect of age.",
        ),
        Section(
            "criteria",
            "Which method meets which criterion",
            pl.DataFrame({"method": methods} | verdicts),
            "On our split, and in brackets on how many of the others. individual: a flip gap of at "
            "most 1e-9, so no direct discrimination. fixed_mix: proxy at most 0.0001, so no "
            f"indirect discrimination either. parity: a MASP of at most {masp_limit:.4f}, the "
            "1% "
            "critical value of the Kolmogorov-Smirnov test on this many women and men. "
            "loose_parity: a MASP under 0.1, which the thesis calls acceptable. equal_means: an "
            "EPR within 0.01 of 1. Only the 0.1 is the thesis's threshold.",
        ),
        Section(
            "implications",
            "What implies what (Table 4.2)",
            implications(ours, rules),
            "A counterexample is a method that has the first property on our split and lacks the "
            "second. One refutes an implication; finding none does not prove it.",
        ),
    ]


def implications(figures: Figures, rules: Criteria) -> pl.DataFrame:
    def methods_with(name: str) -> list[str]:
        """Those that meet a criterion. A name that is no criterion's is itself a method's."""
        methods = figures["MASP"]
        if name in rules:
            return [method for method in methods if rules[name](figures, method)]
        return [method for method in methods if method == name]

    lines = []
    for premise, conclusion, published in _IMPLICATIONS:
        cases = methods_with(premise)
        counterexamples = [method for method in cases if method not in methods_with(conclusion)]
        ours = _yes(not counterexamples) if cases else "untested"
        lines.append((premise, conclusion, _yes(published), ours, ", ".join(counterexamples)))
    names = ["if", "then", "published", "ours", "counterexamples"]
    return pl.DataFrame(lines, schema=names, orient="row")


def _yes(holds: bool) -> str:
    return "yes" if holds else "no"
