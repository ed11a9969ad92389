"""Whether a price that does not read the protected group charges for it through proxies.

`mixing.departure` gives how far each policy's price lies from the nearest price that is free of
proxies. If features stand in for the group, one group's prices lie above it and another's below.
So the proxy effect of group a against group b is

    mean departure in a - mean departure in b

as a share of the mean price. Its standard error has three parts, which are taken as independent:
that of each of the two means, and that of the benchmark, whose best estimates are fitted to noisy
claims (`ProxyEstimator._benchmark_error`).
"""

from functools import cached_property

import numpy as np

from fairprice_r.auditing.effects import (
    LEAST_PROXY,
    Effect,
    clearest,
    ordered_pairs,
    pairwise_critical_value,
)
from fairprice_r.auditing.sample import Sample
from fairprice_r.record import Floats
from fairprice_r.stats.means import weighted_mean
from fairprice_r.stats.regression import contrast_error, difference_contrast, sandwich_covariance

# Features tell two groups apart if their propensities differ by this many standard errors.
_LEAST_SEPARATION = 4.0
# E[amount²] / E[amount]² for exponential amounts, which are assumed where no claims are given.
_SECOND_MOMENT_OF_AMOUNTS = 2


class ProxyEstimator:
    """Estimates the proxy effects of prices. What does not depend on the price is computed once."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._evidence = sample.evidence
        self._labels = sample.group.levels

    def effect(self, departure: Floats, *, is_foreign: bool) -> Effect:
        """The clearest gap between two groups' mean departures.

        Args:
            departure: For every audited policy, from `mixing.departure`.
            is_foreign: Whether the price comes from another system, and not from the benchmark.
        """
        years = self._evidence.portfolio.years
        means = []
        for code in range(len(self._labels)):
            members = self._evidence.group.codes == code
            means.append(weighted_mean(departure[members], years[members]))

        z = pairwise_critical_value(len(self._labels))
        gaps = []
        for higher, lower in ordered_pairs(np.array([mean.value for mean in means])):
            size = means[higher].value - means[lower].value
            errors = [
                means[higher].standard_error,
                means[lower].standard_error,
                self._benchmark_error(higher, lower, is_foreign),
            ]
            margin = z * float(np.linalg.norm(errors))
            gap = Effect(
                group=self._labels[higher],
                other=self._labels[lower],
                size=size,
                low=size - margin,
                high=size + margin,
                found=size > margin and size >= LEAST_PROXY and self._told_apart(higher, lower),
            )
            gaps.append(gap)
        return clearest(gaps)

    def _told_apart(self, first: int, second: int) -> bool:
        """Whether the features predict which of two groups a policy is in, as a proxy must.

        The score P(first | x) - P(second | x) must be clearly higher in the first group than in
        the second. It is cross-fitted, so it cannot be so by overfitting.
        """
        means = []
        for code in (first, second):
            propensity, years = self._propensity_by_group[code]
            means.append(weighted_mean(propensity[first] - propensity[second], years))
        in_first, in_second = means
        standard_error = np.hypot(in_first.standard_error, in_second.standard_error)
        return bool(in_first.value - in_second.value > _LEAST_SEPARATION * standard_error)

    def _benchmark_error(self, first: int, second: int, is_foreign: bool) -> float:
        """The standard error that the benchmark's own fit passes into two groups' gap.

        What a fit wrongly gives to the groups, it takes from the features that predict them. With
        two groups, let s be the standard error of the group's own effect on log claims, and r the
        gap between the groups' mean propensities, which is the share of the group's variance that
        the features explain.

        - A premium of the tariff is fitted to the same claims as the benchmark, so most of their
          error cancels. Its proxy effect is about r times the group's effect, with an error of r s.
        - A price from elsewhere shares no error with the benchmark. The gap then has the whole
          error of the features' part in it, which is sqrt(r) s: the geometric mean of r s and s.

        With more groups, r is a vector, and r s is the standard error of that contrast.
        """
        covariance = self._covariance_of_group_effects
        propensity_gap = self._mean_propensities[first] - self._mean_propensities[second]
        error_of_premium = contrast_error(covariance, propensity_gap)
        if not is_foreign:
            return error_of_premium
        contrast = difference_contrast(first, second, len(self._labels))
        return float(np.sqrt(error_of_premium * contrast_error(covariance, contrast)))

    @cached_property
    def _propensity_by_group(self) -> list[tuple[Floats, Floats]]:
        """For each group, the propensities and the exposures of its policies in the sample."""
        sample = self._sample
        memberships = (sample.group.codes == code for code in range(len(self._labels)))
        return [(sample.propensity[:, members], sample.years[members]) for members in memberships]

    @cached_property
    def _mean_propensities(self) -> list[Floats]:
        """For each group, the mean over its policies of P(d | x), for every d."""
        return [propensity @ years / years.sum() for propensity, years in self._propensity_by_group]

    @cached_property
    def _covariance_of_group_effects(self) -> Floats:
        """The covariance of the groups' own effects on log claims, against the first group's.

        It is the sandwich covariance of a Poisson regression of the claims on d - E[d | x]. That is
        scaled from the sample's exposure to the exposure with a known group that the fit had.
        """
        sample = self._sample
        rates, claim_residuals = self._rates_and_claim_residuals()
        covariance = sandwich_covariance(
            sample.group_residual[:, 1:], sample.years * rates, claim_residuals
        )
        fit = self._evidence.contents.provenance
        known_years = fit.years * (1 - fit.imputed_rows / fit.training_rows)
        return np.pad(covariance, (1, 0)) * (sample.years.sum() / known_years)

    def _rates_and_claim_residuals(self) -> tuple[Floats, Floats]:
        """The sampled policies' best estimates, and their claims less their expected claims.

        Without claims, a residual's standard deviation under the model stands in for it. That
        needs a model of the claim counts; with none, the residuals are 0.
        """
        evidence = self._evidence
        positions = self._sample.positions
        years = self._sample.years
        if evidence.actual is not None:
            rates = evidence.prices_at_total_of(evidence.actual)["best_estimate"][positions]
            return rates, years * (evidence.actual[positions] - rates)

        rates = evidence.prices["best_estimate"][positions]
        parts = evidence.contents.models["best_estimate"].parts
        if "frequency" not in parts:
            return rates, np.zeros(len(years))
        # A compound Poisson sum has the variance: expected count times E[amount²].
        frequencies = parts["frequency"].rate(evidence.portfolio.rows.take(positions))
        variances = years * rates**2 / frequencies
        if "severity" in parts:
            variances *= _SECOND_MOMENT_OF_AMOUNTS
        return rates, np.sqrt(variances)
