"""Partial dependence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.data.frames import Frame
from fairprice_r.errors import InputError
from fairprice_r.explain.axes import Axis, cells
from fairprice_r.explain.probe import Probe, Scale, whole
from fairprice_r.tariff.tariff import Tariff


def _thinned(axis: Axis, most: int) -> Axis:
    """The largest levels; or numbers spread evenly over all but the outer 0.5% of exposure."""
    if len(axis.points) <= most:
        return axis
    if not axis.is_number:
        return axis.take(np.sort(np.argsort(-axis.years, kind="stable")[:most]))
    shown = axis.shown.to_numpy()
    low, high = shown[(axis.years.cumsum() / axis.years.sum()).searchsorted([0.005, 0.995])]
    return axis.take(np.unique(shown.searchsorted(np.linspace(low, high, most))))


@by_position
def partial_dependence(
    tariff: Tariff,
    data: Frame,
    features: str | Sequence[str],
    *,
    premium: str = "best_estimate",
    by_group: bool = False,
    scale: Scale = "price",
    weights: Any = None,
    points: int = 25,
    rows: int = 2000,
    seed: int = 0,
) -> pl.DataFrame:
    """The mean `price` if every policy had the same value of one feature, or of two.

    A second feature is in `feature_2`, `level_2` and `number_2`. With `by_group`, the mean is taken
    over each protected `group`'s own policies. This samples `rows` policies, and each feature at
    up to `points` values. Where features are correlated, it prices policies that do not occur.
    """
    probe, names = Probe(tariff, premium, scale), list(np.atleast_1d(features).tolist())
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise InputError(f"Partial dependence takes one feature or two, not {names}.")
    most, groups = whole("points", points, 2), probe.contents.groups
    axes = [_thinned(Axis.of(probe.contents, probe.feature(name)), most) for name in names]
    drawn = probe.draw(data, weights, rows, seed, *(groups.levels if by_group else ()))
    places = list(zip(axes, cells(axes), ("", "_2"), strict=False))
    settings = {axis.name: axis.values(place) for axis, place, _ in places}
    prices = probe.crossed(drawn.rows, settings, len(places[0][1]))
    keys = pl.DataFrame([c for axis, place, suffix in places for c in axis.columns(place, suffix)])
    group = groups.of(drawn.rows) if by_group else np.zeros(drawn.rows.size, dtype=int)
    return pl.concat(
        keys.with_columns(
            group=pl.lit(groups.labels[code] if by_group else None, pl.String),
            price=np.average(prices, axis=1, weights=drawn.weights * (group == code)),
        ).fill_nan(None)
        for code in np.unique(group[group >= 0])
    )
