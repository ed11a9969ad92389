"""Friedman's H: the part of a price's variation that features make only together."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np
import polars as pl

from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.rows import Rows
from fairprice_r.explain.probe import Probe, Scale
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats
from fairprice_r.tariff.tariff import MAIN_MODEL, Tariff


def _centred(values: Floats) -> Floats:
    return values - values.mean()


def _as_numbers(values: Values) -> np.ndarray:
    return values.codes if isinstance(values, Factor) else values


def _dependence(probe: Probe, rows: Rows, names: Sequence[str]) -> tuple[Floats, Floats]:
    """At each row, the centred partial dependence on these features, and on all the others."""
    values = np.column_stack([_as_numbers(rows[name]) for name in names])
    _, first_rows, setting_of_row, counts = np.unique(
        values, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    settings = {name: rows[name][first_rows] for name in names}
    curves = probe.ice_curves(rows, settings, len(first_rows))
    on_these = curves.mean(axis=1)[setting_of_row.ravel()]
    on_others = counts @ curves / rows.size
    return _centred(on_these), _centred(on_others)


def _h_squared(residual: Floats, joint: Floats) -> float:
    # Where nothing varies, rounding error over rounding error would pass for an interaction.
    return float(residual @ residual / (joint @ joint)) if joint.std() > 1e-12 else 0.0


def _table(lines: list[tuple[object, ...]], *keys: str) -> pl.DataFrame:
    schema = dict.fromkeys(keys, pl.String) | {"h_squared": pl.Float64}
    table = pl.DataFrame(lines, schema=schema, orient="row").fill_nan(None)
    table = table.select(*keys, h=pl.col("h_squared").sqrt(), h_squared="h_squared")
    return table.sort("h", descending=True, nulls_last=True, maintain_order=True)


@guarded
def interactions(
    tariff: Tariff,
    data: Frame,
    *,
    premium: str = MAIN_MODEL,
    scale: Scale = "log",
    rows: int = 300,
    seed: int = 0,
) -> pl.DataFrame:
    """For each feature, Friedman's `h` with all the others, and its square.

    `h_squared` is the share of the variance of the log price that is left once the feature's
    partial dependence and that of all the others are taken out. It is 0 for a product of one-way
    tables. With every function centred (Friedman and Popescu 2008):

        H_j^2 = sum_i (f(x_i) - PD_j(x_i) - PD_others(x_i))^2 / sum_i f(x_i)^2

    Args:
        tariff: The tariff to explain.
        data: The policies to average over.
        premium: The premium to explain. By default `imported`, or else the best estimate.
        scale: "log" for the log price, or "price".
        rows: The most policies to sample. The time grows with their square.
        seed: The seed of the sample.

    Returns:
        A row for each `feature`, the largest `h` first.

    Raises:
        InputError: The premium is unknown, an argument is out of range, or the data has no rows,
            or rows that cannot be priced.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> interactions(tariff, data)["h"].round(3).to_list()
    [0.0, 0.0]
    """
    probe = Probe(tariff, premium, scale)
    policies = probe.sample(data, rows, seed).rows
    prices = _centred(probe.price(policies))
    lines: list[tuple[object, ...]] = []
    for name in probe.names:
        on_feature, on_others = _dependence(probe, policies, [name])
        residual = prices - (on_feature + on_others)
        lines.append((name, _h_squared(residual, prices)))
    return _table(lines, "feature")


@guarded
def pair_interactions(
    tariff: Tariff,
    data: Frame,
    feature: str | None = None,
    *,
    premium: str = MAIN_MODEL,
    scale: Scale = "log",
    rows: int = 300,
    seed: int = 0,
) -> pl.DataFrame:
    """Friedman's `h` for every pair of features, or for those that include `feature`.

    `h_squared` is the share of the pair's own joint effect that is no sum of two, so two weak
    features can have a large one. With every function centred (Friedman and Popescu 2008):

        H_jk^2 = sum_i (PD_jk(x_i) - PD_j(x_i) - PD_k(x_i))^2 / sum_i PD_jk(x_i)^2

    R's `interact.gbm` gives `h`, but walks the trees where this averages over policies: the two
    agree only for independent features.

    Args:
        tariff: The tariff to explain.
        data: The policies to average over.
        feature: Keep to the pairs that include this feature.
        premium: The premium to explain. By default `imported`, or else the best estimate.
        scale: "log" for the log price, or "price".
        rows: The most policies to sample. The time grows with their square.
        seed: The seed of the sample.

    Returns:
        A row for each pair of `feature` and `feature_2`, the largest `h` first.

    Raises:
        InputError: The feature or premium is unknown, an argument is out of range, or the data has
            no rows, or rows that cannot be priced.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> pairs = pair_interactions(tariff, data, "Sex", scale="price")
    >>> pairs.select("feature", "feature_2", pl.col("h_squared").round(3)).rows()
    [('Sex', 'Area', 0.071)]
    """
    probe = Probe(tariff, premium, scale)
    if feature is None:
        pairs = list(combinations(probe.names, 2))
        policies = probe.sample(data, rows, seed).rows
    else:
        probe.feature(feature)  # It refuses an unknown name.
        pairs = [(feature, name) for name in probe.names if name != feature]
        policies = probe.sample(data, rows, seed, also=[feature]).rows

    @cache
    def dependence_on(*names: str) -> Floats:
        return _dependence(probe, policies, names)[0]

    lines: list[tuple[object, ...]] = []
    for first, second in pairs:
        joint = dependence_on(first, second)
        residual = joint - dependence_on(first) - dependence_on(second)
        lines.append((first, second, _h_squared(residual, joint)))
    return _table(lines, "feature", "feature_2")
