"""How much each feature matters."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.errors import InputError
from fairprice_r.explain.probe import Probe, whole_number
from fairprice_r.metrics import inputs
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.tariff.tariff import MAIN_MODEL, Tariff


@guarded
def split_importance(
    tariff: Tariff, *, model: str = MAIN_MODEL, part: str | None = None
) -> pl.DataFrame:
    """Each feature's `share` of the fall in training loss over all the splits of a tree model.

    It favours features with many values, which offer more splits. A debiased fit has the
    groups' own effect, and part of each proxy's, in an offset and not in splits. A `note` marks
    those features, and `permutation_importance` counts their whole effect.

    Args:
        tariff: The tariff to explain.
        model: Which of its models, such as "best_estimate" or "unaware".
        part: Which part of the model, such as "severity". By default the first.

    Returns:
        A row for each `feature`, the largest `share` first.

    Raises:
        InputError: The model or part is unknown, or is not made of trees.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.LightGBM("Claims ~ Sex + Area", n_estimators=5, early_stopping=False)
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> split_importance(tariff)["feature"].to_list()
    ['Area', 'Sex']
    """
    summary = tariff.summary(model, part)
    if "importance" not in summary.tables:
        raise InputError(
            f"Only tree models record their splits' gains, and this one, by {summary.engine}, has "
            "none. Use permutation_importance."
        )
    return summary.table("importance").sort("share", descending=True, maintain_order=True)


@by_position
def permutation_importance(
    tariff: Tariff,
    data: Frame,
    actual: Any,
    *,
    premium: str = MAIN_MODEL,
    weights: Any = None,
    repeats: int = 3,
    rows: int = 100_000,
    seed: int = 0,
) -> pl.DataFrame:
    """The `rise` in the mean deviance when one feature is shuffled, and its `share` of all rises.

    rise = sum_i w_i (d(y_i, shuffled price_i) - d(y_i, price_i)) / sum_i w_i, where d is the
    tariff's unit deviance (after Breiman 2001). Correlated features can hide each other.
    An offset's column that holds the exposure is shuffled together with the exposure.

    Args:
        tariff: The tariff to explain.
        data: The policies.
        actual: Each policy's observed annual rate, or what else the tariff's prices estimate.
        premium: The premium to explain. By default `imported`, or else the best estimate.
        weights: Each policy's weight, such as its exposure. By default they count equally.
        repeats: How many shuffles to average over.
        rows: The most policies to sample.
        seed: The seed of the sample and of the shuffles.

    Returns:
        A row for each `feature`, the largest `rise` first. A fall has a `share` of 0.

    Raises:
        InputError: The premium is unknown, an argument is out of range or of the wrong length, or
            the data has no rows, or rows that cannot be priced.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> permutation_importance(tariff, data, data["Claims"] / data["Years"])["feature"].to_list()
    ['Area', 'Sex']
    """
    probe = Probe(tariff, premium)
    sample = probe.sample(data, rows, seed, weights)
    every_rate = inputs.numbers("actual", actual, len(data))
    power = probe.contents.spec.deviance_power
    if power != 0:
        inputs.require("actual", "must not be negative", every_rate >= 0)
    observed = every_rate[sample.positions]
    policies = sample.rows
    own_prices = probe.price(policies)
    if power != 0 and (own_prices <= 0).any():
        raise InputError(
            f"This deviance needs prices above 0, but {probe.premium.name} gives "
            f"{own_prices.min():.4g}. Leave such rows out, or use partial_dependence."
        )
    baseline = unit_deviance(observed, own_prices, power)
    random = np.random.default_rng(seed)
    shuffles = [random.permutation(policies.size) for _ in range(whole_number("repeats", repeats))]

    def rise(names: list[str], shuffle: np.ndarray) -> float:
        prices = probe.price(policies.replace({name: policies[name][shuffle] for name in names}))
        # A shuffle can make a combination that has no price.
        priced = np.isfinite(prices) if power == 0 else prices > 0
        rises = unit_deviance(observed[priced], prices[priced], power) - baseline[priced]
        return float(np.average(rises, weights=sample.weights[priced]))

    units = probe.units(policies)
    rises = [np.mean([rise(names, shuffle) for shuffle in shuffles]) for names in units.values()]
    table = pl.DataFrame(
        {"feature": list(units), "rise": rises}, {"feature": pl.String, "rise": pl.Float64}
    )
    positive_rise = pl.col("rise").clip(lower_bound=0)
    table = table.with_columns(share=(positive_rise / positive_rise.sum()).fill_nan(0))
    return table.sort("rise", descending=True, maintain_order=True)
