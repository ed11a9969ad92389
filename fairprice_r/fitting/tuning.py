"""Choosing among learners by cross-validated deviance, on the training rows alone."""

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import joblib
import numpy as np

from fairprice_r import progress
from fairprice_r.errors import FairpriceWarning, FitError, InputError, counted, warn
from fairprice_r.formula.formula import Formula
from fairprice_r.models import cells
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers, Table, table
from fairprice_r.stats.deviance import Loss
from fairprice_r.tariff.search_space import Tuning


class _FoldLoss(NamedTuple):
    """How one candidate did on one held-out fold. If its fit failed, the numbers are NaN."""

    total_deviance: float
    weight: float
    failure: str | None = None


def search(
    tuning: Tuning,
    candidates: Sequence[Learner],
    training: Training,
    loss: Loss,
    clusters: Integers | None = None,
) -> tuple[int, Table]:
    """The position of the best of the learners made from `tuning.points()`, and a table of all.

    The best has the lowest weighted mean deviance, that of the `loss`, over the held-out rows.
    Rows that share a number in `clusters` are held out together.
    """
    losses = _cross_validate(tuning, candidates, training, loss, clusters)
    shape = (len(candidates), tuning.folds)
    totals = np.reshape([fold.total_deviance for fold in losses], shape)
    weights = np.reshape([fold.weight for fold in losses], shape)
    deviances = totals.sum(axis=1) / weights.sum(axis=1)

    first_failure = next((fold.failure for fold in losses if fold.failure is not None), "")
    if not np.isfinite(deviances).any():
        raise FitError(f"No candidate could be fitted on every fold. {first_failure}")
    if first_failure:
        warn(f"Tuning passed over candidates that failed on a fold. {first_failure}")

    best = int(np.nanargmin(deviances))
    with np.errstate(invalid="ignore"):
        fold_deviances = totals / weights
    columns: dict[str, Any] = _parameter_columns(tuning.points())
    columns["deviance"] = deviances
    columns["gap_std_error"] = _gap_standard_errors(fold_deviances, best)
    columns["chosen"] = np.arange(len(candidates)) == best
    return best, table(columns)


def folds(tuning: Tuning, training: Training, clusters: Integers | None = None) -> Integers:
    """Each row's fold. Clusters, by default rows, are dealt out in order of their claims."""
    if clusters is None:
        cluster_of_row = np.arange(training.rows.size)
    else:
        _, cluster_of_row = np.unique(clusters, return_inverse=True)
    claims = np.bincount(cluster_of_row, training.total)
    with_claims = int(np.count_nonzero(claims))
    if with_claims < tuning.folds:
        raise InputError(
            f"Every fold needs a claim, but there are {tuning.folds} folds and only "
            f"{counted(with_claims, 'group' if tuning.group else 'row')} with claims. Lower "
            "folds."
        )
    # The shuffle breaks the ties, of which there are many.
    shuffled = np.random.default_rng(tuning.seed).permutation(len(claims))
    by_claims = shuffled[np.argsort(claims[shuffled], kind="stable")]
    rank_of_cluster = np.argsort(by_claims)
    return rank_of_cluster[cluster_of_row] % tuning.folds


def _splits(
    tuning: Tuning, formula: Formula, training: Training, power: float, clusters: Integers | None
) -> Iterator[tuple[Training, Training]]:
    """For each fold, what is fitted and what is held out: some rows, or a share of every cell."""
    if clusters is not None or not training.are_cells:
        fold = folds(tuning, training, clusters)
        for k in range(tuning.folds):
            yield training.take(fold != k), training.take(fold == k)
        return
    part_counts = np.full(training.rows.size, tuning.folds)
    parts = cells.divide(formula, training, part_counts, power, tuning.seed)
    for k in range(tuning.folds):
        held_out = parts.take(np.arange(k, parts.rows.size, tuning.folds))
        # Rounding could leave a total just below 0.
        total = np.maximum(training.total - held_out.total, 0)
        weight = training.weight - held_out.weight
        yield replace(training, total=total, weight=weight), held_out


def _cross_validate(
    tuning: Tuning,
    candidates: Sequence[Learner],
    training: Training,
    loss: Loss,
    clusters: Integers | None,
) -> list[_FoldLoss]:
    """The losses of the first candidate on every fold, then those of the second, and so on."""
    formula = candidates[0].parsed()
    fit_count = len(candidates) * tuning.folds
    tasks = (
        joblib.delayed(_fold_loss)(learner, fitted_on, held_out, loss)
        for learner in candidates
        for fitted_on, held_out in _splits(tuning, formula, training, loss.power, clusters)
    )
    jobs = min(tuning.jobs or joblib.cpu_count(), fit_count)
    # Processes, because embedded R serves one thread at a time.
    pool = joblib.Parallel(jobs, return_as="generator")
    losses = []
    label = f"Tuning: {counted(len(candidates), 'candidate')} on {tuning.folds} folds"
    with progress.step(label, fit_count) as advance:
        for fold in pool(tasks):
            losses.append(fold)
            advance(1)
    return losses


def _fold_loss(learner: Learner, fitted_on: Training, held_out: Training, loss: Loss) -> _FoldLoss:
    with warnings.catch_warnings(), progress.shown_by(progress.silent):
        warnings.simplefilter("ignore", FairpriceWarning)  # The final fit gives them once.
        try:
            scorer = learner.fit_rows(fitted_on).scorer
        except FitError as error:
            return _FoldLoss(np.nan, np.nan, failure=str(error).splitlines()[0])
    rates = held_out.expected_rate(scorer.rate(held_out.rows))
    # A level that only this fold has gets no rate, from any candidate.
    has_rate = ~np.isnan(rates)
    weights = held_out.weight[has_rate]
    with np.errstate(all="ignore"):
        deviances = loss.deviance(held_out.rate[has_rate], rates[has_rate])
    if np.isnan(deviances).any():
        return _FoldLoss(np.nan, np.nan, failure="Its link gave a mean that its family lacks.")
    return _FoldLoss(total_deviance=float(deviances @ weights), weight=float(weights.sum()))


def _gap_standard_errors(fold_deviances: Floats, best: int) -> Floats:
    """The standard error of each candidate's gap to the best, from a line of folds for each.

    Folds differ far more than candidates do, so the gaps are paired: taken fold by fold.
    """
    gaps = fold_deviances - fold_deviances[best]
    return gaps.std(axis=1, ddof=1) / np.sqrt(gaps.shape[1])


def _parameter_columns(parameter_sets: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """A column for each parameter that any candidate sets."""
    names = dict.fromkeys(name for params in parameter_sets for name in params)
    return {name: [_as_cell(params.get(name)) for params in parameter_sets] for name in names}


def _as_cell(value: Any) -> Any:
    """A table's cell holds a number or a text, so anything longer is written as JSON."""
    return json.dumps(value) if isinstance(value, list | tuple | dict) else value
