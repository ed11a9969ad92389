"""The warning that a fit is flat where the data is not. It serves every learner."""

import numpy as np
from scipy.special import chdtrc

from fairprice_r.errors import listing, warn
from fairprice_r.formula.formula import Formula
from fairprice_r.models.margins import Margins, fit_margins
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.scorer import Scorer, without_offsets

# A fit is flat if its rates' coefficient of variation (CV) is under _LITTLE_CV, and also under
# _LITTLE_SHARE of the one that a single feature shows in the data.
_LITTLE_CV = 0.1
_LITTLE_SHARE = 0.2
# The p-value from which the bands of a feature plainly differ.
_SIGNIFICANCE = 1e-7
# A band is credible if its rate's relative standard error is under this.
_CREDIBLE_ERROR = 0.2
_SAMPLE_ROWS = 5000
_ROUNDING = 1e-9


def warn_if_flat(
    formula: Formula, training: Training, scorer: Scorer, power: float, remedy: str
) -> None:
    """Warn if the fitted rates hardly vary, though the observed ones plainly do by a feature."""
    training = training.net_of_offsets(formula, power)
    scorer = without_offsets(scorer)
    sample = slice(None, None, training.rows.size // _SAMPLE_ROWS + 1)
    sample_rates = scorer.rate(training.rows.take(sample))
    fitted_cv = _coefficient_of_variation(sample_rates, training.weight[sample])
    if np.isnan(fitted_cv) or fitted_cv >= _LITTLE_CV:
        return
    margins = fit_margins(formula, training, power)
    missed = [
        variable
        for variable, band in margins.bands.items()
        if fitted_cv < _LITTLE_SHARE * _significant_cv(band, training, margins)
    ]
    if not missed:
        return
    # The sample may have missed a small level with a rate of its own.
    rates = scorer.rate(training.rows)
    if _coefficient_of_variation(rates, training.weight) > 2 * fitted_cv + _ROUNDING:
        return
    warn(
        f"The fit of {formula.text} is flat, or nearly so: its rates run from "
        f"{rates.min():.4g} to {rates.max():.4g}, though the data plainly differs by "
        f"{listing(missed)}. {remedy}"
    )


def _coefficient_of_variation(rates: Floats, weights: Floats) -> float:
    relative = rates / np.average(rates, weights=weights)
    return float(np.sqrt(np.average((relative - 1) ** 2, weights=weights)))


def _significant_cv(band: Integers, training: Training, margins: Margins) -> float:
    """The CV of the credible bands' observed rates, or 0 if they may differ only by noise.

    The test is Cochran's Q, the sum of (r_b - mean r)² / Var(r_b) over the bands' relativities
    r_b. Where they are equal it is chi-squared, with one degree of freedom fewer than bands.
    """
    weight = np.bincount(band, training.weight).astype(float)
    expected = np.bincount(band, margins.null_totals)
    relativity = np.bincount(band, training.total) / expected
    variance = margins.variance / weight
    credible = variance < _CREDIBLE_ERROR**2
    if credible.sum() < 2:
        return 0.0
    if not training.are_cells:
        # One huge claim makes its own band's rate uncertain, far beyond the pooled variance.
        residuals = training.total - margins.null_totals
        robust_variance = np.bincount(band, residuals**2) / expected**2
        variance = np.maximum(variance, robust_variance)

    relativity = relativity[credible]
    precision = 1 / variance[credible]
    statistic = precision @ (relativity - np.average(relativity, weights=precision)) ** 2
    p_value = chdtrc(credible.sum() - 1, statistic)
    if p_value > _SIGNIFICANCE:
        return 0.0
    return _coefficient_of_variation(relativity, weight[credible])
