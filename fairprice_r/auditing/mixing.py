"""How far a price lies from the nearest price that is free of proxies."""

import numpy as np

from fairprice_r.record import Floats
from fairprice_r.stats.projection import NonNegativeProjection

# Best estimates whose variance about a mean of 1 is below this are the same for every policy.
_FLAT_VARIANCE = 1e-24


def departure(price: Floats, by_group: Floats, years: Floats, *, fixed_charge: bool) -> Floats:
    """Each policy's price less the nearest proxy-free price, as a share of the mean price.

    A price is free of proxies if it mixes the groups' best estimates mu(x, d) in shares that are
    the same for every policy (Lindholm, Richman, Tsanakas and Wüthrich). With the price p and each
    mu scaled to a mean of 1, the departure is

        (p - 1) - sum over d of v(d) (mu(x, d) - 1)

    for the shares v(d) >= 0 that minimise its mean square. They sum to 1, so the mix collects the
    same total as the price, and a proportional loading is no departure.

    Args:
        price: For each policy.
        by_group: mu(x, d), with a row for each group.
        years: The exposure, by which all means are weighted.
        fixed_charge: Let a flat price take a share too, so that a fixed charge is no departure.
    """
    weights = years / years.sum()
    relative_price = price / (price @ weights) - 1
    ingredients = by_group / (by_group @ weights)[:, None] - 1
    if fixed_charge:
        flat_price = np.zeros(len(price))
        ingredients = np.vstack([ingredients, flat_price])
    projection = NonNegativeProjection(ingredients, weights, negligible=_FLAT_VARIANCE)
    return projection.residual(relative_price, total="1")
