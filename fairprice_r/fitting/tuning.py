"""Choosing among learners by cross-validated deviance, on the training rows alone."""

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import joblib
import numpy as np

from fairprice_r import progress
from fairprice_r.errors import FairpriceWarning, FitError, InputError, counted, warn
from fairprice_r.formula.formula import Formula
from fairprice_r.models import cells
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Training
from fairprice_r.record import Integers, Table, table
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.tariff.search_space import Tuning


def folds(tuning: Tuning, training: Training, units: Integers | None = None) -> Integers:
    """Each row's fold. Units, by default rows, are dealt out in order of their claims."""
    units = (
        np.arange(training.rows.size) if units is None else np.unique(units, return_inverse=True)[1]
    )
    claims = np.bincount(units, training.total)
    if (with_claims := int(np.count_nonzero(claims))) < tuning.folds:
        raise InputError(
            f"Every fold needs a claim, but there are {tuning.folds} folds and only "
            f"{counted(with_claims, 'group' if tuning.group else 'row')} with claims. Lower "
            "folds."
        )
    order = np.random.default_rng(tuning.seed).permutation(len(claims))
    order = order[np.argsort(claims[order], kind="stable")]
    return (np.argsort(order) % tuning.folds)[units]


def _splits(
    tuning: Tuning, formula: Formula, training: Training, power: float, units: Integers | None
) -> Iterator[tuple[Training, Training]]:
    """For each fold, what is fitted and what is held out: some rows, or a share of every cell."""
    if units is not None or not training.are_cells:
        fold = folds(tuning, training, units)
        for k in range(tuning.folds):
            yield training.take(fold != k), training.take(fold == k)
        return
    parts = np.full(training.rows.size, tuning.folds)
    divided = cells.divide(formula, training, parts, power, tuning.seed)
    for k in range(tuning.folds):
        held = divided.take(np.arange(k, divided.rows.size, tuning.folds))
        total = np.maximum(training.total - held.total, 0)
        yield replace(training, total=total, weight=training.weight - held.weight), held


def _loss(
    learner: Learner, fitted: Training, test: Training, power: float
) -> tuple[float, float] | str:
    """One fold's total deviance and weight, or why its fit failed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairpriceWarning)  # The final fit gives them once.
        try:
            with progress.shown_by(progress.silent):
                scorer = learner.fit_rows(fitted).scorer
        except FitError as error:
            return str(error).splitlines()[0]
    rates = scorer.rate(test.rows) * (1.0 if test.relativity is None else test.relativity)
    # A level that only this fold has gets no rate, from any candidate.
    known = ~np.isnan(rates)
    losses = unit_deviance(test.rate[known], rates[known], power)
    return float(losses @ test.weight[known]), float(test.weight[known].sum())


def search(
    tuning: Tuning,
    candidates: Sequence[Learner],
    training: Training,
    power: float,
    units: Integers | None = None,
) -> tuple[int, Table]:
    """The best of the learners made from `tuning.points()`, and a table of them all."""
    formula = candidates[0].parsed()
    count = len(candidates) * tuning.folds
    tasks = (
        joblib.delayed(_loss)(learner, fitted, test, power)
        for learner in candidates
        for fitted, test in _splits(tuning, formula, training, power, units)
    )
    # Processes, because embedded R serves one thread at a time.
    pool = joblib.Parallel(min(tuning.jobs or joblib.cpu_count(), count), return_as="generator")
    results = []
    label = f"Tuning: {counted(len(candidates), 'candidate')} on {tuning.folds} folds"
    with progress.step(label, count) as advance:
        for result in pool(tasks):
            results.append(result)
            advance(1)
    failures = [result for result in results if isinstance(result, str)]
    sums = np.array([(np.nan, np.nan) if isinstance(r, str) else r for r in results])
    losses, weights = sums.reshape(len(candidates), tuning.folds, 2).transpose(2, 0, 1)
    deviance = losses.sum(axis=1) / weights.sum(axis=1)
    if not np.isfinite(deviance).any():
        raise FitError(f"No candidate could be fitted on every fold. {''.join(failures[:1])}")
    if failures:
        warn(f"Tuning passed over candidates that failed on a fold. {failures[0]}")
    best = int(np.nanargmin(deviance))
    points = tuning.points()
    names = dict.fromkeys(name for point in points for name in point)
    with np.errstate(invalid="ignore"):
        by_fold = losses / weights
    return best, table(
        {name: [_plain(point.get(name)) for point in points] for name in names}
        | {
            "deviance": deviance,
            # Folds differ far more than candidates do, so the error is that of the paired gap.
            "gap_std_error": (by_fold - by_fold[best]).std(axis=1, ddof=1) / np.sqrt(tuning.folds),
            "chosen": np.arange(len(points)) == best,
        }
    )


def _plain(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | tuple | dict) else value
