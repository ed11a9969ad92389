"""The Tweedie density, for a power p between 1 and 2, by the series of Dunn and Smyth (2005).

A Tweedie amount is the sum of a Poisson number j of Gamma claims, each of shape s = (2 - p) /
(p - 1). Where the mean is y itself, m = y^(2-p) / ((2 - p) phi) claims are expected, and

    y f(y) = sum over j >= 1 of exp(j ((1 + s) log m + s log s) - (1 + s) m) / (j! Gamma(j s))

The terms form a bell around j = m, with a variance near m / (1 + s).
"""

import numpy as np
from scipy.special import gammaln

from fairprice_r.record import Floats

# The terms that are summed lie within this many standard deviations of m, plus a few for skew.
_DEVIATIONS = 8
_EXTRA_TERMS = 6
# Above this m the bell is far from j = 1, and a few terms in each standard deviation give its sum.
_MANY_CLAIMS = 40
_TERMS_PER_DEVIATION = 1.5
# Above this m the series would lose its digits, and the saddlepoint approximation is as good.
_MOST_CLAIMS = 1e6
_CHUNK = 1000


def saturated_series(log_claims: Floats, power: float) -> Floats:
    """Three lines: log(y f(y)), and its first two derivatives in log m. It is quickest sorted."""
    starts = range(0, len(log_claims), _CHUNK)
    chunks = [_series(log_claims[start : start + _CHUNK], power) for start in starts]
    return np.hstack([np.empty((3, 0)), *chunks])


def _series(log_claims: Floats, power: float) -> Floats:
    shape = (2 - power) / (power - 1)
    log_m = np.minimum(log_claims, np.log(_MOST_CLAIMS))
    m = np.exp(log_m)
    deviation = np.sqrt(m / (1 + shape))
    stride = np.where(m > _MANY_CLAIMS, np.maximum(deviation // _TERMS_PER_DEVIATION, 1), 1)
    reach = np.ceil(_DEVIATIONS * deviation / stride) + _EXTRA_TERMS
    first = np.maximum(np.round(m) - reach * stride, 1)
    count = int(np.max((m - first) / stride + reach)) + 1
    j = first + np.arange(count)[:, None] * stride

    def log_denominator(j: Floats) -> Floats:
        return gammaln(j + 1) + gammaln(j * shape)

    terms = j * ((1 + shape) * log_m + shape * np.log(shape))
    if j[-1].max() < j.size:
        terms -= log_denominator(np.arange(j[-1].max() + 1)).take(j.astype(np.intp))
    else:
        terms -= log_denominator(j)
    largest = terms.max(axis=0)
    shares = np.exp(terms - largest)
    total = shares.sum(axis=0)
    j -= m
    shares *= j
    excess = shares.sum(axis=0) / total
    variance = np.einsum("ij,ij->j", shares, j) / total - excess**2

    # By the saddlepoint approximation, y f(y) grows as the root of m.
    beyond = log_claims - log_m
    value = largest + np.log(total * stride) - (1 + shape) * m + beyond / 2
    slope = np.where(beyond > 0, 0.5, (1 + shape) * excess)
    curvature = np.where(beyond > 0, 0, (1 + shape) * ((1 + shape) * variance - m))
    return np.array([value, slope, curvature])
