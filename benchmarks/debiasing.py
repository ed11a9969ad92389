"""Each learner's default fit against its plain one: held-out deviance, and processor time.

`python -m benchmarks.debiasing LEARNER...` measures only those.
"""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

import fairprice_r as fp
from benchmarks.harness import Bound, Comparison
from fairprice_r.models import LEARNERS, learner_class

SPECS = {
    "pg15training": {
        "formula": "Numtppd ~ Gender + Type + Category + Occupation + Age + Group1 + Bonus"
        " + Poldur + Value + Adind + Group2 + Density",
        "exposure": "Exppdays",
        "exposure_unit": "days",
        "protected": "Gender",
    },
    "beMTPL97": {
        "formula": "nclaims ~ sex + coverage + fuel + use + fleet + ageph + agec + power + bm",
        "exposure": "expo",
        "protected": "sex",
    },
}
SHRINKING = [name for name in LEARNERS if learner_class(name).shrinks_group_effect]
WARM_UP_ROWS = 3_000


def run(learners: Sequence[str] = SHRINKING) -> Iterator[Bound | Comparison]:
    datasets = {name: fp.load_dataset(name) for name in SPECS}
    for learner in learners:
        for name, data in datasets.items():
            spec = SPECS[name] | {"model": learner, "split": {"test": 0.2}}
            _fit(data.sample(WARM_UP_ROWS, seed=0), spec)  # Imports and compiling are not timed.
            deviance, seconds = _fit(data, spec)
            plain_deviance, plain_seconds = _fit(data, spec | {"group_effect": "plain"})
            job = f"{learner} on {name}"
            rise = 100 * (deviance / plain_deviance - 1)
            yield Bound(f"{job}, rise in held-out deviance", rise, most=0.1, unit="%")
            yield Comparison(job, "the plain learner", seconds, plain_seconds, at_most_slower=2)


def _fit(data: pl.DataFrame, spec: dict[str, Any]) -> tuple[float, float]:
    """The best estimate's held-out deviance, and the whole fit's seconds on the processor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        start = time.process_time()
        tariff = fp.fit_spec(data, spec)
        seconds = time.process_time() - start
    return tariff.overview().filter(premium="best_estimate")["test_deviance"].item(), seconds


if __name__ == "__main__":
    for measure in run(sys.argv[1:] or SHRINKING):
        print(measure.line(), flush=True)
