"""Fills in protected attributes that only some policies have, so that every row can be used.

Each such policy gets a group drawn from its posterior: P(d | x), times the likelihood of its claims
under mu(x, d). Both factors come from fits on the policies whose group is known.

A point is one value of the protected columns: a group of categories has one, and a band of a
number has several (see fairness/groups.py). Arrays here have a line for each point.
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
from fairprice_r.stats.deviance import Loss
from fairprice_r.tariff.contents import IMPUTATION_ASSUMPTION
from fairprice_r.tariff.prepared import PreparedPortfolio

_GOLDEN_RATIO_MINUS_1 = (np.sqrt(5) - 1) / 2
# The prior's factor for a point that contradicts a recorded value, and the posterior's floor.
# Neither is 0, so that a row always has some point to take.
_CONTRADICTED = 1e-30
_LEAST_POSTERIOR = 1e-300


def announce(known: np.ndarray, columns: Sequence[str]) -> None:
    """Warn of how many rows are imputed, and of what that assumes."""
    unknown_count = int((~known).sum())
    warn(
        f"{' or '.join(columns)} is not known in {counted(unknown_count)} "
        f"({1 - known.mean():.0%}), and is imputed from their other features and claims. "
        + IMPUTATION_ASSUMPTION
    )


def log_likelihoods(
    scorer: Scorer, loss: Loss, training: Training, known: np.ndarray, groups: Groups
) -> Floats:
    """For each point and each row that is not known, the quasi-likelihood of the row's claims.

    It is -w D(y, mu) / (2 phi), with D the unit deviance. The dispersion phi is estimated by
    moments on the rows that are known: phi = sum of (w (y - mu))² / sum of w V(mu).
    """
    recorded = training.take(known)
    fitted = recorded.expected_rate(scorer.rate(recorded.rows))
    squared_errors = np.sum((recorded.weight * (recorded.rate - fitted)) ** 2)
    dispersion = squared_errors / (recorded.weight @ loss.variance(fitted))

    unknown = training.take(~known)
    at_each_point = groups.variants(unknown.rows.size)
    rates = unknown.expected_rate(scorer.rates(unknown.rows, at_each_point))
    # A row's claims say nothing if it gets no rate, as at a level that no known row has, or one
    # that the family lacks, as a negative one under the identity link.
    with np.errstate(all="ignore"):
        deviances = loss.deviance(unknown.rate, rates)
    deviances[:, ~np.isfinite(deviances).all(axis=0)] = 0
    return np.nan_to_num(-unknown.weight * deviances / (2 * dispersion))


def imputed_rows(
    portfolio: PreparedPortfolio, classifier: Classifier, log_likelihood: Floats
) -> Rows:
    """The rows with every gap in a protected column filled.

    `log_likelihood` has a line for each point, and a column for each row whose group is not known.
    """
    unknown = ~portfolio.is_group_recorded
    prior = _prior(portfolio, portfolio.rows.take(unknown), classifier)
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0))
    posterior = prior * likelihood + _LEAST_POSTERIOR
    posterior /= posterior.sum(axis=0)
    has_claims = portfolio.observed[unknown] > 0
    chosen = _systematic_sample(posterior, has_claims)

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
    share_of_group = np.array([point.weight for point in groups.points])
    prior = propensities[group_of_point] * share_of_group[:, None]

    # Both have a line for each protected column. A code below 0 is a gap.
    codes_of_rows = groups.codes(rows)
    codes_of_points = np.array(groups.members)[group_of_point].T
    for row_codes, point_codes in zip(codes_of_rows, codes_of_points, strict=True):
        is_possible = (row_codes < 0) | (row_codes == point_codes[:, None])
        prior *= np.where(is_possible, 1, _CONTRADICTED)
    return prior


def _systematic_sample(probabilities: Floats, has_claims: np.ndarray) -> Integers:
    """One point for each row, by a low-discrepancy sequence along rows that are alike.

    Counts then come out near their expectations, so that a single imputation adds little noise.
    """
    mean_point = np.arange(len(probabilities)) @ probabilities
    order = np.lexsort((mean_point, has_claims))
    uniforms = np.empty(len(order))
    uniforms[order] = (0.5 + np.arange(len(order)) * _GOLDEN_RATIO_MINUS_1) % 1
    # This inverts each row's distribution function, whose last value may round to below 1.
    chosen = (probabilities.cumsum(axis=0) < uniforms).sum(axis=0)
    return np.minimum(chosen, len(probabilities) - 1)


def _filled(values: Values, rows: Integers, choices: Sequence[Values], chosen: Integers) -> Values:
    """`values` with its gaps among `rows` taken from the choice of each row."""
    if isinstance(values, Factor):
        codes = values.codes.copy()
        is_gap = codes[rows] < 0
        codes[rows[is_gap]] = _stacked(choices)[chosen[is_gap]]
        return replace(values, codes=codes)
    numbers = values.copy()
    is_gap = np.isnan(numbers[rows])
    numbers[rows[is_gap]] = _stacked(choices)[chosen[is_gap]]
    return numbers


def _stacked(choices: Sequence[Values]) -> np.ndarray:
    """Each point's number, or the code of its level."""
    return np.concatenate([one.codes if isinstance(one, Factor) else one for one in choices])
