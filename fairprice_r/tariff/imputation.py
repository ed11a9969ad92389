"""Fills in protected attributes that only some policies have, so that every row can be used."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairprice_r.data.rows import Factor, Rows, Values
from fairprice_r.errors import InputError, counted, warn
from fairprice_r.fairness.groups import Groups
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.deviance import unit_deviance
from fairprice_r.scoring.scorer import Scorer

ASSUMPTION = (
    "This assumes that, among policies with the same other features, leaving it out depends "
    "neither on the attribute itself nor on the claims. The data cannot show whether that holds."
)


def is_known(rows: Rows, columns: Sequence[str]) -> np.ndarray:
    values = (rows[column] for column in columns)
    return np.all([v.codes >= 0 if isinstance(v, Factor) else ~np.isnan(v) for v in values], axis=0)


def announce(known: np.ndarray, columns: Sequence[str]) -> None:
    if not known.any():
        raise InputError(f"No training row has all of {', '.join(columns)}. Some must.")
    warn(
        f"{' or '.join(columns)} is not known in {counted(int((~known).sum()))} "
        f"({1 - known.mean():.0%}), and is imputed from their other features and claims. "
        + ASSUMPTION
    )


def log_likelihoods(
    scorer: Scorer, power: float, training: Training, known: np.ndarray, groups: Groups
) -> Floats:
    """For each point and each row that is not known, the quasi-likelihood of the row's claims."""
    factor = np.ones(len(known)) if training.relativity is None else training.relativity
    given, rest = training.take(known), training.take(~known)
    fitted = scorer.rate(given.rows) * factor[known]
    scale = np.sum((given.weight * (given.rate - fitted)) ** 2) / (given.weight @ fitted**power)
    rates = scorer.rates(rest.rows, groups.variants(rest.rows.size)) * factor[~known]
    # A level that no known row has gets no rate, and its claims then say nothing.
    return np.nan_to_num(-rest.weight * unit_deviance(rest.rate, rates, power) / (2 * scale))


def complete(
    train: Training, known: np.ndarray, groups: Groups, classifier: Classifier, evidence: Floats
) -> Rows:
    """Draw each unknown row's group from P(d | x) times the likelihood of its claims."""
    rest, points = train.take(~known), groups.points
    group = np.array([point.group for point in points])
    overall = np.bincount(groups.of(train.rows.take(known))) / known.sum()
    chances = classifier.chances(rest.rows)
    prior = np.where(np.isnan(chances), overall[:, None], chances)[group]
    prior *= np.array([point.weight for point in points])[:, None]
    for given, member in zip(
        groups.codes(rest.rows), np.array(groups.members)[group].T, strict=True
    ):
        prior *= np.where((given < 0) | (given == member[:, None]), 1, 1e-30)
    posterior = prior * np.exp(evidence - evidence.max(axis=0)) + 1e-300
    drawn = _balanced_draw(posterior / posterior.sum(axis=0), rest.total > 0)
    filled = {}
    for name in groups.levels:
        choices = [variant[name] for variant in groups.variants(1)]
        filled[name] = _fill(train.rows[name], np.flatnonzero(~known), choices, drawn)
    return train.rows.replace(filled)


def _balanced_draw(chances: Floats, claimed: np.ndarray) -> Integers:
    """One draw per row, from an even sequence along rows that are alike, so that counts come out
    near their expectations and a single draw adds little noise."""
    order = np.lexsort((np.arange(len(chances)) @ chances, claimed))
    levels = np.empty(len(order))
    levels[order] = (0.5 + np.arange(len(order)) * (np.sqrt(5) - 1) / 2) % 1
    return np.minimum((chances.cumsum(axis=0) < levels).sum(axis=0), len(chances) - 1)


def _fill(values: Values, where: Integers, choices: Sequence[Values], drawn: Integers) -> Values:
    def plain(column: Values) -> np.ndarray:
        return column.codes if isinstance(column, Factor) else column

    whole, new = plain(values).copy(), np.concatenate(list(map(plain, choices)))[drawn]
    gaps = whole[where] < 0 if isinstance(values, Factor) else np.isnan(whole[where])
    whole[where[gaps]] = new[gaps]
    return replace(values, codes=whole) if isinstance(values, Factor) else whole
