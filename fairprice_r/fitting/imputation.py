"""Fills in protected attributes that only some policies have, so that every row can be used.

Each such policy gets a group drawn from its posterior: P(d | x), times the likelihood of its claims
under mu(x, d). Both factors come from fits on the policies whose group is known.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import counted, warn
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.fairness.groups import Groups
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.scorer import Scorer
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.tariff.contents import IMPUTATION_ASSUMPTION
from fairprice_r.tariff.prepared import PreparedPortfolio

_GOLDEN_RATIO_MINUS_1 = (np.sqrt(5) - 1) / 2


def announce(known: np.ndarray, columns: Sequence[str]) -> None:
    warn(
        f"{' or '.join(columns)} is not known in {counted(int((~known).sum()))} "
        f"({1 - known.mean():.0%}), and is imputed from their other features and claims. "
        + IMPUTATION_ASSUMPTION
    )


def log_likelihoods(
    scorer: Scorer, power: float, training: Training, known: np.ndarray, groups: Groups
) -> Floats:
    """For each point and each row that is not known, the quasi-likelihood of the row's claims.

    It is -w D(y, mu) / (2 phi), with D the unit deviance. The dispersion phi is estimated by
    moments on the rows that are known.
    """
    relativity = np.ones(len(known)) if training.relativity is None else training.relativity
    recorded = training.take(known)
    fitted = scorer.rate(recorded.rows) * relativity[known]
    squared_errors = np.sum((recorded.weight * (recorded.rate - fitted)) ** 2)
    dispersion = squared_errors / (recorded.weight @ fitted**power)

    unknown = training.take(~known)
    rates = scorer.rates(unknown.rows, groups.variants(unknown.rows.size)) * relativity[~known]
    deviances = unit_deviance(unknown.rate, rates, power)
    # A level that no known row has gets no rate, and its claims then say nothing.
    return np.nan_to_num(-unknown.weight * deviances / (2 * dispersion))


def imputed_rows(
    portfolio: PreparedPortfolio, classifier: Classifier, log_likelihood: Floats
) -> Rows:
    """The rows with every gap in a protected column filled.

    `log_likelihood` has a line for each point, and a column for each row whose group is not known.
    """
    unknown = ~portfolio.is_group_recorded
    prior = _prior(portfolio, portfolio.rows.take(unknown), classifier)
    posterior = prior * np.exp(log_likelihood - log_likelihood.max(axis=0)) + 1e-300
    has_claims = portfolio.observed[unknown] > 0
    chosen = _systematic_sample(posterior / posterior.sum(axis=0), has_claims)

    filled = {}
    for name in portfolio.groups.levels:
        choices = [variant[name] for variant in portfolio.groups.variants(1)]
        filled[name] = _filled(portfolio.rows[name], np.flatnonzero(unknown), choices, chosen)
    return portfolio.rows.replace(filled)


def _prior(portfolio: PreparedPortfolio, rows: Rows, classifier: Classifier) -> Floats:
    """P(point | x), a line for each point. A row keeps the protected values that it has."""
    groups = portfolio.groups
    group_sizes = portfolio.membership.totals(np.ones(len(portfolio)))
    overall_shares = group_sizes / group_sizes.sum()
    propensities = classifier.propensities(rows)
    propensities = np.where(np.isnan(propensities), overall_shares[:, None], propensities)

    group_of_point = np.array([point.group for point in groups.points])
    prior = propensities[group_of_point]
    prior *= np.array([point.weight for point in groups.points])[:, None]
    levels_of_points = np.array(groups.members)[group_of_point].T
    for recorded, of_points in zip(groups.codes(rows), levels_of_points, strict=True):
        is_possible = (recorded < 0) | (recorded == of_points[:, None])
        prior *= np.where(is_possible, 1, 1e-30)
    return prior


def _systematic_sample(probabilities: Floats, has_claims: np.ndarray) -> Integers:
    """One point for each row, by a low-discrepancy sequence along rows that are alike.

    Counts then come out near their expectations, so that a single imputation adds little noise.
    """
    mean_point = np.arange(len(probabilities)) @ probabilities
    order = np.lexsort((mean_point, has_claims))
    uniforms = np.empty(len(order))
    uniforms[order] = (0.5 + np.arange(len(order)) * _GOLDEN_RATIO_MINUS_1) % 1
    chosen = (probabilities.cumsum(axis=0) < uniforms).sum(axis=0)
    return np.minimum(chosen, len(probabilities) - 1)


def _filled(values: Values, rows: Integers, choices: Sequence[Values], chosen: Integers) -> Values:
    """`values` with its gaps among `rows` taken from the choice of each row."""
    numbers = _as_array(values).copy()
    replacements = np.concatenate([_as_array(choice) for choice in choices])[chosen]
    is_gap = numbers[rows] < 0 if isinstance(values, Factor) else np.isnan(numbers[rows])
    numbers[rows[is_gap]] = replacements[is_gap]
    return replace(values, codes=numbers) if isinstance(values, Factor) else numbers


def _as_array(values: Values) -> np.ndarray:
    return values.codes if isinstance(values, Factor) else values
