"""The claims by each feature in turn, and the noise about them, found without any learner."""

from dataclasses import dataclass

import numpy as np

from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.formula.formula import Formula
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers

_BANDS = 10
_SWEEPS = 20
# The squared coefficient of variation of a heavy-tailed claim, and of one policy-year's cost.
_CLAIM_VARIANCE = 4.0
_COST_VARIANCE = 100.0
# A mean annual rate above this is money, whatever the family.
_HIGHEST_FREQUENCY = 20.0
# The variance of cells is held to this multiple of the typical one.
_MOST_OVERDISPERSION = 10
# Stands for an expected total of 0, so that a band with no claims gets a relativity of 0.
_TINY = 1e-300


@dataclass(frozen=True)
class Margins:
    bands: dict[str, Integers]
    """For each variable, each row's level, or the decile of its number."""
    null_totals: Floats
    """Each row's expected total at one rate for all."""
    variance: float
    """The squared coefficient of variation of the rate of one year, or for severity one claim."""


def fit_margins(formula: Formula, training: Training, power: float, prior: float = 1.0) -> Margins:
    """Fit main effects, and estimate the variance about them from Pearson's statistic X².

        variance = (X² + prior * typical variance) / (residual degrees of freedom + 1)

    A few cells leave few degrees of freedom or none, so the prior counts as one more. The
    residuals of cells are often interaction rather than noise, so there the result is capped.
    """
    total = training.total
    bands = {name: _bands(evaluate(name, training.rows)) for name in formula.variables}
    exposure = training.weight * training.known_factor
    null_totals = exposure * total.sum() / exposure.sum()
    fitted = _marginal_totals(total, null_totals, list(bands.values()))

    positive = fitted > 0
    unit_variances = fitted * null_totals / training.weight
    pearson = np.sum((total - fitted)[positive] ** 2 / unit_variances[positive])
    parameters = 1 + sum(band.max() for band in bands.values())
    residual_df = max(len(total) - parameters, 0)
    typical = _typical_variance(training, power)
    variance = (pearson + prior * typical) / (residual_df + 1)
    if training.are_cells:
        variance = min(variance, _MOST_OVERDISPERSION * typical)
    if are_counts(training, power):
        # Counts are at least as noisy as Poisson's.
        variance = max(variance, typical)
    return Margins(bands=bands, null_totals=null_totals, variance=float(variance))


def _marginal_totals(total: Floats, start: Floats, bands: list[Integers]) -> Floats:
    """The method of marginal totals: scale each band in turn to its observed total."""
    fitted = start
    for _ in range(_SWEEPS):
        for band in bands:
            expected = np.maximum(np.bincount(band, fitted), _TINY)
            actual_over_expected = np.bincount(band, total) / expected
            fitted = fitted * actual_over_expected[band]
    return fitted


def are_counts(training: Training, power: float) -> bool:
    """Whether the totals are numbers of claims, rather than money."""
    mean = training.total.sum() / training.weight.sum()
    return training.role == "frequency" and power == 1 and mean < _HIGHEST_FREQUENCY


def _typical_variance(training: Training, power: float) -> float:
    if are_counts(training, power):
        return training.weight.sum() / training.total.sum()
    return _CLAIM_VARIANCE if training.role == "severity" else _COST_VARIANCE


def _bands(values: Values) -> Integers:
    if isinstance(values, Factor):
        return values.observed().codes
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= _BANDS:
        return codes
    edges = np.quantile(values, np.arange(1, _BANDS) / _BANDS)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
