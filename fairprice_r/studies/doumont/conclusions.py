"""Doumont's conclusions, each put as a test of one split's figures."""

from itertools import pairwise

import polars as pl

from fairprice_r.studies.doumont.criteria import criteria
from fairprice_r.studies.doumont.measures import SCENARIOS, Figures
from fairprice_r.studies.doumont.methods import ZEROED
from fairprice_r.studies.splits import verdict
from fairprice_r.studies.study import Section

_BEST = "best_estimate"
_UNAWARE = "unaware"
_REMOVER = "correlation_remover"
# The thesis's three disparate impact removers.
_CLASSICAL = "classical_dir"
_WEIGHTED = "weighted_dir"
_CONDITIONAL = "conditional_dir"
_DIRS = (_CLASSICAL, _WEIGHTED, _CONDITIONAL)
_TEST = "Test deviance"
_TRAIN = "Training deviance"


def claims(figures: Figures, masp_limit: float) -> dict[tuple[str, str], bool]:
    """Whether each holds, by the thesis's section and the claim."""

    def rising(measure: str, *methods: str) -> bool:
        values = [figures[measure][method] for method in methods]
        return all(low < high for low, high in pairwise(values))

    def distance(measure: str, one: str, other: str) -> float:
        return abs(figures[measure][one] - figures[measure][other])

    def is_nearer_1_than_unaware(measure: str, method: str) -> bool:
        return abs(figures[measure][method] - 1) < abs(figures[measure][_UNAWARE] - 1)

    rules = criteria(masp_limit)
    fuel = figures["Unaware over zeroed"]
    masp = figures["MASP"]
    # How far the correlation remover lowers the MASP, from the strongest correlation down.
    simulated = [figures[f"MASP at {scenario}"] for scenario in SCENARIOS]
    strong, middle, weak = (values[_UNAWARE] - values["repaired"] for values in simulated)
    individual = [rules["individual"](figures, method) for method in (_BEST, _UNAWARE, ZEROED)]
    lines = [
        (
            "3.2.1",
            "The two unaware prices are close (2% on average over the profile's ages)",
            figures["Profile gap"]["analytical_unaware"] <= 0.02,
        ),
        (
            "3.2.2",
            "The discrimination-free and zeroed prices are close (likewise)",
            figures["Profile gap"]["discrimination_free"] <= 0.02,
        ),
        (
            "3.2.3",
            "From 40 to 80, women's mean best estimate is above men's for both fuels",
            min(figures["Women over men"].values()) > 1,
        ),
        (
            "3.2.3",
            "There, unaware is below zeroed for diesel and above it for gasoline",
            fuel["diesel"] < 1 and fuel["gasoline"] > 1,
        ),
        (
            "3.3",
            "The best estimate has a lower test deviance than unaware and zeroed",
            rising(_TEST, _BEST, _UNAWARE) and rising(_TEST, _BEST, ZEROED),
        ),
        ("3.3", "Unaware has a lower test deviance than zeroed", rising(_TEST, _UNAWARE, ZEROED)),
        (
            "4.4.1",
            "MASP falls from the best estimate to unaware to zeroed",
            rising("MASP", ZEROED, _UNAWARE, _BEST),
        ),
        (
            "4.4.1",
            "Neither unaware nor zeroed has statistical parity",
            not any(rules["parity"](figures, method) for method in (_UNAWARE, ZEROED)),
        ),
        (
            "4.4.1",
            "At age 45, zeroed is far from parity (MASP over 0.1)",
            figures["MASP at age 45"][ZEROED] > 0.1,
        ),
        (
            "4.4.2",
            "Unaware and zeroed are individually fair; the best estimate is not",
            individual == [False, True, True],
        ),
        (
            "4.4.3",
            "Every repair, and the post-processing, discriminates directly",
            not any(
                rules["individual"](figures, method) for method in (_REMOVER, *_DIRS, "corrective")
            ),
        ),
        ("4.4.4.1", "The correlation remover raises the MASP", rising("MASP", _UNAWARE, _REMOVER)),
        ("4.4.4.1", "It brings the EPR nearer to 1", is_nearer_1_than_unaware("EPR", _REMOVER)),
        (
            "4.4.4.1",
            "With simulated sex it lowers the MASP, more so at the strongest correlation",
            middle > 0 and strong > middle,
        ),
        ("4.4.4.1", "At the weakest correlation it does not lower the MASP", weak <= 0),
        (
            "4.4.4.1",
            "It brings the EPR nearer to 1 in all three scenarios",
            all(is_nearer_1_than_unaware(f"EPR at {s}", "repaired") for s in SCENARIOS),
        ),
        (
            "4.4.4.2",
            "Every DIR lowers the MASP, in training and test",
            all(
                rising("MASP", method, _UNAWARE) and rising("Training MASP", method, _UNAWARE)
                for method in _DIRS
            ),
        ),
        (
            "4.4.4.2",
            "Every DIR raises the training deviance",
            all(rising(_TRAIN, _UNAWARE, method) for method in _DIRS),
        ),
        (
            "4.4.4.2",
            "The classical and weighted DIRs have the same deviances (to 0.01)",
            max(distance(d, _CLASSICAL, _WEIGHTED) for d in (_TRAIN, _TEST)) <= 0.01,
        ),
        (
            "4.4.4.2",
            "The conditional DIR has the lowest training deviance of the three",
            all(rising(_TRAIN, _CONDITIONAL, method) for method in (_CLASSICAL, _WEIGHTED)),
        ),
        (
            "4.4.4.2",
            "It has the lowest test deviance of the three",
            all(rising(_TEST, _CONDITIONAL, method) for method in (_CLASSICAL, _WEIGHTED)),
        ),
        (
            "4.4.4.2",
            "It keeps their fairness (MASP at most 0.01 higher)",
            masp[_CONDITIONAL] <= masp[_CLASSICAL] + 0.01,
        ),
        (
            "4.4.5",
            "The post-processing lowers the MASP and raises the test deviance",
            rising("MASP", "corrective", _BEST) and rising(_TEST, _BEST, "corrective"),
        ),
        (
            "4.5",
            "It and the DIRs reach a like MASP (to 0.01)",
            all(distance("MASP", method, "corrective") <= 0.01 for method in _DIRS),
        ),
    ]
    return {(where, claim): holds for where, claim, holds in lines}


def section(ours: Figures, others: list[Figures], masp_limit: float) -> Section:
    repeats = [claims(figures, masp_limit) for figures in others]
    lines = []
    for key, holds in claims(ours, masp_limit).items():
        times_true_elsewhere = sum(repeat[key] for repeat in repeats)
        overall = verdict(int(holds) + times_true_elsewhere, 1 + len(others))
        lines.append((*key, holds, times_true_elsewhere, overall))
    names = ["section", "conclusion", "our_split", "other_splits", "verdict"]
    return Section(
        "conclusions",
        "Which of the thesis's conclusions hold",
        pl.DataFrame(lines, schema=names, orient="row"),
        f"other_splits counts those of the {len(others)} on which it is true. Over all the splits, "
        "a conclusion holds if it is true on at least 80%, and fails if on at most 20%. The "
        "thresholds in brackets are ours, where the thesis judges by eye. Mixed means that the "
        "split, or the noise of the cheaper EBM, decides.",
    )
