"""The measures of disparity that a search can lower. Each is 0 at best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fairprice_r.data.membership import Membership
from fairprice_r.metrics.distributions import masp_by_weights
from fairprice_r.metrics.proxies import ProxyFreeFit
from fairprice_r.record import Floats
from fairprice_r.stats.means import weighted_variance

ByWeights: TypeAlias = Callable[[Floats], float]
"""A measure of one price, as a function of the rows' weights."""

# A price whose variance is below this share of its squared mean is flat but for rounding.
_FLAT = 1e-24


@dataclass(frozen=True)
class Measure:
    meaning: str
    of: Callable[[Floats, Membership, Floats], ByWeights]
    """Takes a price, the groups, and the best estimate mu(x, d) with a row for each group."""
    needs_best_estimate: bool = False


def _group_means(price: Floats, membership: Membership, weights: Floats) -> tuple[Floats, Floats]:
    """The mean price and the weight of each group that has any."""
    sizes = membership.totals(weights)
    is_present = sizes > 0
    return membership.totals(price * weights)[is_present] / sizes[is_present], sizes[is_present]


def _mean_gap(price: Floats, membership: Membership, _: Floats) -> ByWeights:
    def measure(weights: Floats) -> float:
        means, _ = _group_means(price, membership, weights)
        return float(means.max() / means.min() - 1) if len(means) > 1 else np.nan

    return measure


def _demographic_unfairness(price: Floats, membership: Membership, _: Floats) -> ByWeights:
    def measure(weights: Floats) -> float:
        means, sizes = _group_means(price, membership, weights)
        if len(means) < 2:
            return np.nan
        variance = weighted_variance(price, weights)
        is_flat = variance <= _FLAT * means.mean() ** 2
        return 0.0 if is_flat else weighted_variance(means, sizes) / variance

    return measure


def _masp(price: Floats, membership: Membership, _: Floats) -> ByWeights:
    return masp_by_weights(price, membership)


def _proxy_discrimination(price: Floats, _: Membership, by_group: Floats) -> ByWeights:
    # As in the audit, the shares may have any sum, so that a loading is not taken for a proxy.
    fit = ProxyFreeFit({"price": price}, by_group, np.ones(len(price)), total="free")
    return lambda weights: float(np.average(fit.residuals(weights)[0] ** 2, weights=weights))


MEASURES = {
    "mean_gap": Measure(
        "how far the dearest group's mean price lies above the cheapest group's", _mean_gap
    ),
    "masp": Measure("the largest gap between two groups' distribution functions of price", _masp),
    "demographic_unfairness": Measure(
        "the share of the price's variance that lies between the groups", _demographic_unfairness
    ),
    "proxy_discrimination": Measure(
        "the share of the price's variance that no fixed mix of the groups' best estimates "
        "explains",
        _proxy_discrimination,
        needs_best_estimate=True,
    ),
}
