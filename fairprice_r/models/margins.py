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


@dataclass(frozen=True)
class Margins:
    bands: dict[str, Integers]
    """For each variable, each row's level, or the decile of its number."""
    flat: Floats
    """Each row's total at one rate for all."""
    fitted: Floats
    """Each row's total under one relativity for each band."""
    variance: float
    """The squared coefficient of variation of the rate of one year, or for severity one claim."""


def margins(formula: Formula, training: Training, power: float, prior: float = 1.0) -> Margins:
    """Fit main effects by the method of marginal totals, and take Pearson's variance about them.

    A few cells leave few degrees of freedom or none, so `prior` times the variance of
    heavy-tailed claims counts as one more. What main effects leave of cells is often interaction
    rather than noise, so there the result is held to ten times that variance.
    """
    total = training.total
    bands = {name: _bands(evaluate(name, training.rows)) for name in formula.variables}
    exposure = training.weight * (1.0 if training.relativity is None else training.relativity)
    flat = exposure * total.sum() / exposure.sum()
    fitted = flat
    for _ in range(_SWEEPS):
        for band in bands.values():
            expected = np.maximum(np.bincount(band, fitted), 1e-300)
            fitted = fitted * (np.bincount(band, total) / expected)[band]

    paying = fitted > 0
    squares = (total - fitted)[paying] ** 2 / (fitted * flat / training.weight)[paying]
    parameters = 1 + sum(band.max() for band in bands.values())
    residual_df = max(len(total) - parameters, 0)
    typical = _typical_variance(training, power)
    variance = (squares.sum() + prior * typical) / (residual_df + 1)
    if training.are_cells:
        variance = min(variance, 10 * typical)
    if are_counts(training, power):
        variance = max(variance, typical)
    return Margins(bands, flat, fitted, float(variance))


def are_counts(training: Training, power: float) -> bool:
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
