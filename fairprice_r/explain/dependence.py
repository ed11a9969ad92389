"""Partial dependence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.data.frames import Frame
from fairprice_r.errors import InputError
from fairprice_r.explain.axes import Axis, cells
from fairprice_r.explain.probe import Probe, Scale, whole_number
from fairprice_r.record import Floats
from fairprice_r.tariff.tariff import MAIN_MODEL, Tariff


def _thinned(axis: Axis, most: int) -> Axis:
    """The largest levels; or numbers spread evenly over all but the outer 0.5% of exposure."""
    if len(axis.points) <= most:
        return axis
    if not axis.is_number:
        largest = np.argsort(-axis.years, kind="stable")[:most]
        return axis.take(np.sort(largest))
    shown = axis.shown.to_numpy()
    cumulative_share = axis.years.cumsum() / axis.years.sum()
    low, high = shown[cumulative_share.searchsorted([0.005, 0.995])]
    evenly_spaced = np.linspace(low, high, most)
    return axis.take(np.unique(shown.searchsorted(evenly_spaced)))


@by_position
def partial_dependence(
    tariff: Tariff,
    data: Frame,
    features: str | Sequence[str],
    *,
    premium: str = MAIN_MODEL,
    by_group: bool = False,
    scale: Scale = "price",
    weights: Any = None,
    points: int = 25,
    rows: int = 2000,
    seed: int = 0,
) -> pl.DataFrame:
    """The mean `price` if every policy had the same value of one feature, or of two.

    PD(v) = sum_i w_i price(v, policy i's other features) / sum_i w_i (Friedman 2001). Where
    features are correlated, it prices policies that do not occur.

    Args:
        tariff: The tariff to explain.
        data: The policies to average over.
        features: The name of one feature, or of two.
        premium: The premium to explain. By default `imported`, or else the best estimate.
        by_group: Take the mean over each protected `group`'s own policies.
        scale: "price", or "log" for the mean of the log price.
        weights: Each policy's weight, such as its exposure. By default they count equally.
        points: The most values at which to price each feature.
        rows: The most policies to sample.
        seed: The seed of the sample.

    Returns:
        A row for each value and group: `feature`, `level` or `number`, `group` and `price`. A
        second feature is in `feature_2`, `level_2` and `number_2`.

    Raises:
        InputError: A feature or the premium is unknown, an argument is out of range, or the data
            has no rows, or rows that cannot be priced.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> partial_dependence(tariff, data, "Area").select("level", pl.col("price").round(3)).rows()
    [('A', 1.5), ('B', 4.5)]
    """
    probe = Probe(tariff, premium, scale)
    names = list(np.atleast_1d(features).tolist())
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise InputError(f"Partial dependence takes one feature or two, not {names}.")
    points = whole_number("points", points, least=2)
    axes = [_thinned(Axis.of(probe.contents, probe.feature(name)), points) for name in names]
    groups = probe.contents.groups
    sample = probe.sample(data, rows, seed, weights, also=groups.levels if by_group else ())

    settings = {}
    key_columns = []
    for axis, index, suffix in zip(axes, cells(axes), ("", "_2"), strict=False):
        settings[axis.name] = axis.values(index)
        key_columns += axis.columns(index, suffix)
    keys = pl.DataFrame(key_columns)
    curves = probe.ice_curves(sample.rows, settings, len(keys))

    def mean_curve(group: str | None, policy_weights: Floats) -> pl.DataFrame:
        price = np.average(curves, axis=1, weights=policy_weights)
        return keys.with_columns(group=pl.lit(group, pl.String), price=price).fill_nan(None)

    if not by_group:
        return mean_curve(None, sample.weights)
    codes = groups.of(sample.rows)
    return pl.concat(
        mean_curve(groups.labels[code], np.where(codes == code, sample.weights, 0))
        for code in np.unique(codes[codes >= 0])
    )
