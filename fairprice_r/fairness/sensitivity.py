"""How a premium's balance moves with its model's coefficients, for the delta method.

A balanced price is scale * u(x) + shift, where u is the unbalanced one. The scale, the shift and
any tilted shares were set so that the training portfolio pays its observed claims, T. They
therefore change with the coefficients, and so does T.

T is taken to move in proportion to the best estimate's total. For a Poisson model with the log link
and an intercept the two are equal. For other models they differ by a term that is uncorrelated with
the coefficients, and small beside the error of one policy's price.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import LearningContext, Mixture, Models, Premium
from fairprice_r.record import FloatArray, Floats, Record

# A total's gradient is a mean over policies. This many give a standard error to within about 1%.
_SAMPLE_ROWS = 10_000
# Groups whose totals lie this close, relative to their size, give a tilt nothing to move.
_SAME_TOTALS = 1e-9


class Sensitivity(Record):
    """The gradients of a premium's `scale`, `shift` and `shares` in its model's coefficients."""

    scale: FloatArray
    shift: FloatArray
    shares: FloatArray | None = None
    """A line for each group, if the shares were tilted."""

    @classmethod
    def learn(cls, premium: Premium, context: LearningContext, has_total: bool) -> Self | None:
        """None if some training row has no gradient.

        `has_total` says that the balanced premium was then rescaled to a total that the user set.
        """
        models = context.models
        model = models[premium.model]
        sample = _Sample.of(context, model.block_rows)
        balancing = premium.balancing(context.options)
        # The gradients of the logs of two totals: the unbalanced premium's, and the observed one.
        own = sample.log_gradient(
            partial(premium.unbalanced, models=models), partial(premium.gradient, models=models)
        )
        observed = sample.log_gradient(model.rate, model.gradient)

        log_scale = np.zeros_like(own)
        shift = np.zeros_like(own)
        shares = None
        if balancing == "tilt":
            assert isinstance(premium, Mixture)
            shares = _tilt_gradient(premium.shares, context, sample, observed)
        if balancing == "uniform":
            mean = premium.scale * context.observed_total / context.years.sum()
            shift = mean * observed - (mean - premium.shift) * own
        elif balancing != "none" and shares is None:
            log_scale = observed - own
        if has_total:
            collected = own if balancing == "none" else observed
            log_scale = log_scale - collected
            shift = shift - premium.shift * collected

        if not all(np.isfinite(one).all() for one in (log_scale, shift, shares) if one is not None):
            return None
        return cls(scale=premium.scale * log_scale, shift=shift, shares=shares)

    def gradient(self, premium: Premium, rows: Rows, models: Models) -> Floats:
        """What the balance adds to the gradient of each row's price."""
        gradient = np.outer(premium.unbalanced(rows, models), self.scale) + self.shift
        if self.shares is not None:
            gradient += premium.scale * models.by_group(rows).T @ self.shares
        return gradient


@dataclass(frozen=True)
class _Sample:
    """Training rows that stand for them all."""

    blocks: list[tuple[Rows, Floats]]
    """Rows and their exposure, few enough at a time for a gradient to be held."""

    @classmethod
    def of(cls, context: LearningContext, block_rows: int) -> Self:
        size = context.rows.size
        chosen = np.arange(size)
        if size > _SAMPLE_ROWS:
            chosen = np.random.default_rng(0).choice(size, _SAMPLE_ROWS, replace=False)
        pieces = [chosen[start : start + block_rows] for start in range(0, len(chosen), block_rows)]
        return cls([(context.rows.take(piece), context.years[piece]) for piece in pieces])

    def total(self, per_year: Callable[[Rows], Floats]) -> Floats:
        """The sum over the rows of exposure times a rate, or times its gradient."""
        return np.sum([years @ per_year(rows) for rows, years in self.blocks], axis=0)

    def log_gradient(
        self, rate: Callable[[Rows], Floats], gradient: Callable[[Rows], Floats]
    ) -> Floats:
        """The gradient of the log of what a rate collects."""
        return self.total(gradient) / self.total(rate)


def _tilt_gradient(
    shares: Floats, context: LearningContext, sample: _Sample, log_observed: Floats
) -> Floats | None:
    """The gradient of tilted shares s(d), or None if all groups' totals are the same.

    The shares are proportional to P*(d) exp(b z(d)), and the mean of z under them is T. So, with
    means, variances and covariances taken under the shares,

        ds(d) = s(d) [(z(d) - mean z) db + b (dz(d) - mean dz)],
        db = [dT - mean dz - b cov(z, dz)] / var z.
    """
    models = context.models
    totals = models.by_group(context.rows) @ context.years
    if np.ptp(totals) <= _SAME_TOTALS * totals.max():
        return None
    sampled_totals = sample.total(lambda rows: models.by_group(rows).T)
    sampled_gradients = [
        sample.total(partial(models.mixed_gradient, shares=only_one))
        for only_one in np.eye(len(shares))
    ]
    gradients = (totals / sampled_totals)[:, None] * sampled_gradients

    deviations = totals - shares @ totals
    weighted = shares * deviations
    variance = weighted @ deviations
    slope = weighted @ np.log(shares / context.shares()) / variance
    mean_gradient = shares @ gradients
    shortfall = context.observed_total * log_observed - mean_gradient - slope * weighted @ gradients
    by_slope = np.outer(weighted, shortfall / variance)
    return by_slope + slope * shares[:, None] * (gradients - mean_gradient)
