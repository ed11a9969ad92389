"""Whether claims vary clearly more about a Poisson fit than the Poisson allows."""

import numpy as np

from fairprice_r.models.training import Fit, Training

# At this dispersion, a 95% interval covers 92.6% of the time.
_LEAST_DISPERSION = 1.2
_LEAST_STANDARD_ERRORS = 4
# Past this many rows, a sample of them is judged.
_MOST_ROWS = 100_000


def overdispersion(fit: Fit, training: Training) -> float | None:
    """The variance of the claims over the Poisson's, or None unless it is clearly above 1.

    For counts y with fitted means m, it is the sum of (y - m)² over the sum of m, times n / (n - p)
    for the p degrees of freedom of the fit. It divides sums, because one claim on a day's cover
    would swamp Pearson's mean over rows. Under the Poisson, each (y - m)² has the mean m and the
    variance m + 2 m², which gives the test.
    """
    figures = fit.summary.statistics
    used = figures.get("edf", figures.get("rank"))
    rows = int(np.count_nonzero(training.weight))
    if not isinstance(used, int | float) or rows <= used:
        return None
    if training.rows.size > _MOST_ROWS:
        sample = np.random.default_rng(0).choice(training.rows.size, _MOST_ROWS, replace=False)
        training = training.take(np.sort(sample))
    means = training.weight * training.expected_rate(fit.scorer.rate(training.rows))
    squares = np.sum((training.total - means) ** 2)
    error = np.sqrt(np.sum(means + 2 * means**2))
    if not squares - means.sum() > _LEAST_STANDARD_ERRORS * error:
        return None
    dispersion = float(squares / means.sum() * rows / (rows - used))
    return dispersion if dispersion >= _LEAST_DISPERSION else None
