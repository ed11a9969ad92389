"""A fit's scale, null deviance and AIC, as R computes them."""

from contextlib import suppress

import numpy as np

from fairprice_r.models.additive.native.cholesky import NotConverged
from fairprice_r.models.additive.native.likelihood import Likelihood, Means
from fairprice_r.models.additive.native.saturated import Saturated
from fairprice_r.models.additive.native.scalar import Parabola, minimise_scalar
from fairprice_r.models.additive.native.variances import Power
from fairprice_r.scoring import links

# With fewer residual degrees of freedom than this, the model is saturated.
_LEAST_RESIDUAL_DF = 1e-6
# mgcv's lower bound on Fletcher's correction, which keeps the scale positive.
_LEAST_CORRECTION = -0.9


def pearson_scale(means: Means, residual_df: float) -> float:
    """phi = X² / (n - tau), where X² sums a (y - mu)² / V(mu). NaN for a saturated model."""
    if residual_df < _LEAST_RESIDUAL_DF:
        return np.nan
    residuals = means.likelihood.y - means.mu
    return float(means.score_residuals @ (residuals / means.slope) / residual_df)


def fletcher_scale(means: Means, residual_df: float) -> float:
    """Pearson's over 1 + s, where s is the mean of V'(mu) (y - mu) / V(mu) (Fletcher 2012)."""
    likelihood = means.likelihood
    correction = np.mean(likelihood.variance.log_slope(means.mu) * (likelihood.y - means.mu))
    return pearson_scale(means, residual_df) / (1 + max(float(correction), _LEAST_CORRECTION))


def null_deviance(likelihood: Likelihood, *, intercept: bool, as_glm: bool) -> float:
    """The deviance of the intercept and the offset. NaN if they give no valid means.

    Without an intercept, `glm` takes the offset alone, and mgcv the mean alone.
    """
    if as_glm and not intercept:
        deviance = likelihood.at(likelihood.offset).deviance
    elif not intercept or not likelihood.offset.any():
        mu = np.full(len(likelihood.y), likelihood.mean)
        with np.errstate(all="ignore"):
            deviance = likelihood.deviance(mu, lambda: np.full_like(mu, np.log(likelihood.mean)))
    elif likelihood.link == "log" and isinstance(likelihood.variance, Power):
        deviance = likelihood.at(likelihood.null_predictor() + likelihood.offset).deviance
    else:
        deviance = _least_deviance(likelihood)
    return max(deviance, 0.0) if np.isfinite(deviance) else np.nan


def _least_deviance(likelihood: Likelihood) -> float:
    """Over the constants that may be added to the offset."""
    # Under a power link eta has the size of a power of y, so the constant is measured by that.
    level = links.predictor(likelihood.link, np.array([likelihood.mean]))[0]
    unit = (abs(level) or 1.0) if likelihood.link_power else 1.0

    def parabola(x: float) -> Parabola:
        means = likelihood.at(likelihood.offset + unit * x)
        if means.deviance == np.inf:
            return Parabola(np.inf, np.nan, 1)
        slope = -2 * unit * means.score_residuals.sum()
        return Parabola(means.deviance, slope, 2 * unit**2 * means.newton_weights.sum())

    offset = likelihood.offset
    for start in (likelihood.null_predictor(), level - offset.min(), level - offset.max()):
        with suppress(NotConverged):
            return minimise_scalar(parabola, start / unit)[1]
    return np.nan


def log_likelihood(means: Means, saturated: Saturated, scale: float, is_given: bool) -> float:
    """The one in R's AIC. NaN for a quasi family, which has none, and for an exact fit."""
    likelihood = means.likelihood
    distribution = likelihood.distribution
    if distribution.family.startswith("quasi"):
        return np.nan
    if distribution.has_known_scale:
        return saturated(distribution, 0).value - means.deviance / 2
    # For the two normal families R writes the likelihood at its best scale, the mean deviance.
    total_weight = likelihood.weights.sum()
    scaled_deviance = means.deviance / scale if scale > 0 else np.nan
    if distribution.family == "inverse_gaussian":
        scaled_deviance = total_weight
    elif distribution.family == "gaussian":
        scaled_deviance = len(likelihood.y) if likelihood.weights.all() else np.nan
        scale = (scale * total_weight if is_given else means.deviance) / len(likelihood.y)
    if not scale > 0:
        return np.nan
    return saturated.as_repeats(distribution, np.log(scale)) - scaled_deviance / 2
