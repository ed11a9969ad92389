"""Run the study, and print the tables of docs/calibration.md.

    python -m benchmarks.calibration [learners | audit] [--out DIR]

Each portfolio's results are kept in DIR, so a run that is stopped goes on where it was. Empty DIR
after a change to the code.
"""

import argparse
import json
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import polars as pl

from benchmarks.calibration import audits, learners, tables
from benchmarks.calibration.portfolios import SCENARIOS
from fairprice_r import FairpriceWarning
from fairprice_r.models import LEARNERS

AUDITED = dict.fromkeys(SCENARIOS, 50) | {
    "base": 200,
    "10,000 policies": 200,
    "250,000 policies": 20,
    "a million policies": 6,
}
# Direct use is estimated on one portfolio in this many.
DIRECT_EVERY = 10
DEBIASED = [(name, "auto") for name in LEARNERS if name not in ("gam", "glm")]
PLAIN = [(name, "plain") for name, _ in DEBIASED]
BOOSTER = [("lightgbm", "auto"), ("lightgbm", "plain")]


class Task(NamedTuple):
    study: str
    scenario: str
    number: int

    @property
    def seed(self) -> int:
        return 10_000 * list(SCENARIOS).index(self.scenario) + self.number

    def fits(self) -> list[tuple[str, str]]:
        """Every learner on the base case, a few times plain too; elsewhere LightGBM alone."""
        if self.scenario != "base":
            return BOOSTER
        return DEBIASED + PLAIN if self.number < 5 else [*DEBIASED, BOOSTER[1]]


def tasks(study: str) -> list[Task]:
    if study == "audit":
        counts = AUDITED
    else:
        counts = dict.fromkeys(SCENARIOS, 10) | {"base": 12, "10,000 policies": 40}
        counts |= {"250,000 policies": 4, "a million policies": 2}
        # With no proxy effect there is none to keep, and a GLM lacks the proxies' interaction.
        del counts["no effect"], counts["proxies that interact"]
    return [Task(study, name, number) for name, count in counts.items() for number in range(count)]


def run(task: Task, folder: Path) -> list[dict[str, object]]:
    path = folder / f"{task.study}-{task.seed}.json"
    if not path.exists():
        warnings.simplefilter("ignore", FairpriceWarning)
        scenario = SCENARIOS[task.scenario]
        if task.study == "audit":
            rows = audits.verdicts(scenario, task.seed, task.number % DIRECT_EVERY == 0)
        else:
            rows = learners.kept(scenario, task.seed, task.fits())
        path.write_text(json.dumps(rows), encoding="utf-8")
    rows = json.loads(path.read_text(encoding="utf-8"))
    return [{"scenario": task.scenario, **row} for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("study", nargs="?", choices=["learners", "audit"])
    parser.add_argument("--out", type=Path, default=Path("out/calibration"))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    # One thread for each worker: more would only fight over the cores.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    context = multiprocessing.get_context("spawn")
    for study in [arguments.study] if arguments.study else ["learners", "audit"]:
        todo = tasks(study)
        with ProcessPoolExecutor(arguments.workers, mp_context=context) as pool:
            results = pool.map(run, todo, [arguments.out] * len(todo))
            rows = pl.DataFrame([row for result in results for row in result])
        print(tables.of_audits(rows) if study == "audit" else tables.of_learners(rows))
