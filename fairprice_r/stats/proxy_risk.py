"""The proxies' own risk, estimated without shrinking it.

A feature that predicts the group may also bear on claims, as mileage does. A learner that shrinks
that effect moves the gap between the groups' mean prices, just as if it had shrunk the group's own.
So, in the spirit of double selection (Belloni, Chernozhukov and Hansen 2014), the part of each such
feature's effect that opens a gap is estimated as a GLM would, and the learner fits the rest.

For feature j, let f be its term in an additive fit of the claims net of the groups' effects, and
m = E[d | x_j] the groups' shares at each of its values. The part that opens a gap is the projection
of f on m. That has one coefficient for each group but the first, however many levels there are.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats
from fairprice_r.stats.group_effect import GroupEffect
from fairprice_r.stats.main_effects import hat_basis, indicators, knots_of
from fairprice_r.stats.regression import weighted_least_squares

# A feature is a proxy if it explains this share of a group's variance, beyond what chance would.
_LEAST_EXPLAINED = 0.005
_CHANCE_MULTIPLE = 3
# The groups' shares in a rare level are pulled towards the overall ones by this many rows.
_PRIOR_ROWS = 10


@dataclass(frozen=True)
class ProxyTerm:
    """A term of the log rate: a value for each level of a category, or each knot of a number."""

    feature: str
    knots: Floats | None
    values: Floats


@dataclass(frozen=True)
class _Shares:
    """E[d | x_j] less the groups' overall shares, with a column for each group but the first."""

    knots: Floats | None
    by_level: Floats
    by_row: Floats


def proxy_terms(effect: GroupEffect, skipped: Collection[str] = ()) -> list[ProxyTerm]:
    """The part of each proxy's own effect that opens a gap between the groups."""
    proxies = {}
    for name, values in effect.nuisances.features.items():
        shares = None if name in skipped else _shares_if_proxy(values, effect)
        if shares is not None:
            proxies[name] = shares
    if not proxies:
        return []

    terms, fitted = effect.nuisances.additive_baseline(effect.rate, effect.own, effect.power)
    # That fit shrinks rare levels. One step of Fisher scoring along the shares restores the loss.
    all_shares = np.column_stack([shares.by_row for shares in proxies.values()])
    information = effect.weights * (fitted * np.exp(effect.own)) ** (2 - effect.power)
    steps = _slopes(all_shares, effect.net_rate / fitted - 1, information).reshape(len(proxies), -1)
    return [
        ProxyTerm(
            feature=name,
            knots=shares.knots,
            values=shares.by_level @ (_slopes(shares.by_row, terms[name], effect.weights) + step),
        )
        for (name, shares), step in zip(proxies.items(), steps, strict=True)
    ]


def _shares_if_proxy(values: Values, effect: GroupEffect) -> _Shares | None:
    knots = None
    if isinstance(values, Factor):
        basis = indicators(values.codes, len(values.levels))
    else:
        knots = knots_of(values)
        if len(knots) < 2:
            return None
        basis = hat_basis(values, knots)
    size, width = basis.shape
    weights = effect.weights / effect.weights.mean()
    groups = effect.membership @ effect.contrasts
    weighted = basis.T @ sparse.diags_array(weights)
    information = sparse.csc_array(weighted @ basis + _PRIOR_ROWS * sparse.eye_array(width))
    by_level = splu(information).solve(weighted @ groups)
    by_row = basis @ by_level
    explained = (weights @ by_row**2) / (weights @ groups**2)
    if explained.max() < _LEAST_EXPLAINED + _CHANCE_MULTIPLE * width / size:
        return None
    return _Shares(knots, by_level, by_row)


def _slopes(columns: Floats, outcome: Floats, weights: Floats) -> Floats:
    """Of a regression with an intercept.

    Directions that the columns barely span get none, or noise in them would get huge ones.
    """
    centred = columns - np.average(columns, axis=0, weights=weights)
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    spanned = axes[:, variances > 1e-3 * variances[-1]]
    return spanned @ weighted_least_squares(centred @ spanned, outcome, weights).coefficients
