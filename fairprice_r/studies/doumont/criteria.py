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


def noise(sex: pl.Series) -> float:
    """The MASP that two samples of these sizes from one distribution exceed once in a hundred."""
    return float(kstwobign.isf(0.01) * (1 / sex.value_counts()["count"]).to_numpy().sum() ** 0.5)


def criteria(parity: float) -> Criteria:
    return {
        "individual": lambda f, method: f["Flip gap"][method] <= 1e-9,
        "fixed_mix": lambda f, method: f["Proxy discrimination"][method] <= 1e-4,
        "parity": lambda f, method: f["MASP"][method] <= parity,
        "loose_parity": lambda f, method: f["MASP"][method] < 0.1,
        "equal_means": lambda f, method: abs(f["EPR"][method] - 1) <= 0.01,
    }


def sections(ours: Figures, others: list[Figures], parity: float) -> list[Section]:
    methods, rules = list(ours["MASP"]), criteria(parity)
    shown = {
        "extra_deviance": "Extra test deviance",
        "masp": "MASP",
        "masp_at_45": "MASP at age 45",
        "epr": "EPR",
        "flip_gap": "Flip gap",
        "proxy": "Proxy discrimination",
    }
    measures = {column: [ours[name][m] for m in methods] for column, name in shown.items()}
    verdicts = {
        name: [
            f"{_yes(meets(ours, m))} ({sum(meets(f, m) for f in others)}/{len(others)})"
            for m in methods
        ]
        for name, meets in rules.items()
    }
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
            f"indirect discrimination either. parity: a MASP of at most {parity:.4f}, the 1% "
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
    def having(name: str) -> list[str]:
        return [
            m for m in figures["MASP"] if (rules[name](figures, m) if name in rules else m == name)
        ]

    lines = []
    for first, second, published in _IMPLICATIONS:
        against = [method for method in having(first) if method not in having(second)]
        ours = _yes(not against) if having(first) else "untested"
        lines.append((first, second, _yes(published), ours, ", ".join(against)))
    names = ["if", "then", "published", "ours", "counterexamples"]
    return pl.DataFrame(lines, schema=names, orient="row")


def _yes(holds: bool) -> str:
    return "yes" if holds else "no"
