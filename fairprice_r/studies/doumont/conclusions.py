"""Doumont's conclusions, each put as a test of one split's figures."""

from collections.abc import Callable
from itertools import pairwise

import polars as pl

from fairprice_r.studies.doumont.criteria import criteria
from fairprice_r.studies.doumont.measures import SCENARIOS, Figures
from fairprice_r.studies.doumont.methods import ZEROED
from fairprice_r.studies.splits import verdict
from fairprice_r.studies.study import Section

_BEST, _UNAWARE, _REMOVER = "best_estimate", "unaware", "correlation_remover"
_DIRS = _CLASSICAL, _WEIGHTED, _CONDITIONAL = "classical_dir", "weighted_dir", "conditional_dir"
_TEST, _TRAIN = "Test deviance", "Training deviance"


def claims(f: Figures, parity: float) -> dict[tuple[str, str], bool]:
    """Whether each holds, by the thesis's section and the claim."""

    def rising(measure: str, *subjects: str) -> bool:
        return all(f[measure][a] < f[measure][b] for a, b in pairwise(subjects))

    def apart(measure: str, one: str, other: str) -> float:
        return abs(f[measure][one] - f[measure][other])

    def evener(measure: str, repaired: str) -> bool:
        return abs(f[measure][repaired] - 1) < abs(f[measure][_UNAWARE] - 1)

    def dirs(holds: Callable[[str], bool]) -> bool:
        return all(map(holds, _DIRS))

    rules, fuel, masp = criteria(parity), f["Unaware over zeroed"], f["MASP"]
    strong, middle, weak = (
        f[f"MASP at {s}"][_UNAWARE] - f[f"MASP at {s}"]["repaired"] for s in SCENARIOS
    )
    individual = [rules["individual"](f, method) for method in (_BEST, _UNAWARE, ZEROED)]
    lines = [
        (
            "3.2.1",
            "The two unaware prices are close (2% on average over the profile's ages)",
            f["Profile gap"]["analytical_unaware"] <= 0.02,
        ),
        (
            "3.2.2",
            "The discrimination-free and zeroed prices are close (likewise)",
            f["Profile gap"]["discrimination_free"] <= 0.02,
        ),
        (
            "3.2.3",
            "From 40 to 80, women's mean best estimate is above men's for both fuels",
            min(f["Women over men"].values()) > 1,
        ),
        (
            "3.2.3",
            "There, unaware is below zeroed for diesel and above it for gasoline",
            fuel["diesel"] < 1 < fuel["gasoline"],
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
            not any(rules["parity"](f, method) for method in (_UNAWARE, ZEROED)),
        ),
        (
            "4.4.1",
            "At age 45, zeroed is far from parity (MASP over 0.1)",
            f["MASP at age 45"][ZEROED] > 0.1,
        ),
        (
            "4.4.2",
            "Unaware and zeroed are individually fair; the best estimate is not",
            individual == [False, True, True],
        ),
        (
            "4.4.3",
            "Every repair, and the post-processing, discriminates directly",
            not any(rules["individual"](f, m) for m in (_REMOVER, *_DIRS, "corrective")),
        ),
        ("4.4.4.1", "The correlation remover raises the MASP", rising("MASP", _UNAWARE, _REMOVER)),
        ("4.4.4.1", "It brings the EPR nearer to 1", evener("EPR", _REMOVER)),
        (
            "4.4.4.1",
            "With simulated sex it lowers the MASP, more so at the strongest correlation",
            strong > middle > 0,
        ),
        ("4.4.4.1", "At the weakest correlation it does not lower the MASP", weak <= 0),
        (
            "4.4.4.1",
            "It brings the EPR nearer to 1 in all three scenarios",
            all(evener(f"EPR at {s}", "repaired") for s in SCENARIOS),
        ),
        (
            "4.4.4.2",
            "Every DIR lowers the MASP, in training and test",
            dirs(lambda m: rising("MASP", m, _UNAWARE) and rising("Training MASP", m, _UNAWARE)),
        ),
        (
            "4.4.4.2",
            "Every DIR raises the training deviance",
            dirs(lambda m: rising(_TRAIN, _UNAWARE, m)),
        ),
        (
            "4.4.4.2",
            "The classical and weighted DIRs have the same deviances (to 0.01)",
            max(apart(d, _CLASSICAL, _WEIGHTED) for d in (_TRAIN, _TEST)) <= 0.01,
        ),
        (
            "4.4.4.2",
            "The conditional DIR has the lowest training deviance of the three",
            all(rising(_TRAIN, _CONDITIONAL, m) for m in _DIRS[:2]),
        ),
        (
            "4.4.4.2",
            "It has the lowest test deviance of the three",
            all(rising(_TEST, _CONDITIONAL, m) for m in _DIRS[:2]),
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
            dirs(lambda m: apart("MASP", m, "corrective") <= 0.01),
        ),
    ]
    return {(where, claim): holds for where, claim, holds in lines}


def section(ours: Figures, others: list[Figures], parity: float) -> Section:
    repeats, lines = [claims(figures, parity) for figures in others], []
    for key, holds in claims(ours, parity).items():
        count = sum(repeat[key] for repeat in repeats)
        lines.append((*key, holds, count, verdict(holds + count, 1 + len(others))))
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
