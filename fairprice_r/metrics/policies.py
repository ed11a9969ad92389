"""Measures that ask a tariff about each single policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, like
from fairprice_r.data.problems import refuse
from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import Premium
from fairprice_r.metrics import inputs
from fairprice_r.record import Floats
from fairprice_r.stats.bootstrap import Bootstrap
from fairprice_r.tariff.pricing import Pricer
from fairprice_r.tariff.tariff import Tariff

# A smaller relative gap between two prices is rounding error.
LEAST_GAP = 1e-12


@by_position
def individual_fairness(
    tariff: Tariff,
    data: Frame,
    premiums: str | Sequence[str] | None = None,
    *,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """How far a policy's price moves when only its protected group is changed.

    A policy's gap is its highest price over its lowest, less 1. If all gaps are 0, there is no
    direct discrimination; proxies do not show here.

    Args:
        tariff: The tariff to ask.
        data: The policies. They need no protected column.
        premiums: The premiums to measure. By default all of the tariff's.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.

    Returns:
        Each `premium`, its `mean_gap` with an interval from `low` to `high`, its `largest_gap`, and
        the `share_affected` of the weight.

    Raises:
        InputError: If the tariff lacks a premium, a policy cannot be priced, or the weights are not
            a number above 0 for each policy. If `resamples` is neither 0 nor 20 or more, or `level`
            is not between 0 and 1.

    Men claim twice as often as women.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Gender": ["F", "M"] * 20, "Claims": [1, 2] * 20, "Years": 1.0})
    >>> spec = {"formula": "Claims ~ Gender", "exposure": "Years", "protected": "Gender"}
    >>> tariff = fp.fit_spec(data, spec | {"model": "glm", "params": {"engine": "python"}})
    >>> individual_fairness(tariff, data).select("premium", pl.col("mean_gap").round(3)).rows()
    [('best_estimate', 1.0), ('unaware', 0.0), ('discrimination_free', 0.0)]
    """
    pricer = tariff._pricer(premiums or tariff.premiums)
    rows = pricer.ordinary_rows(data)
    w = inputs.weights_or_ones(weights, rows.size)
    gaps = np.array([_gaps(pricer, premium, rows) for premium in pricer.premiums])

    def mean_gaps(resampled: Floats) -> Floats:
        return gaps @ resampled / resampled.sum()

    return pl.DataFrame({"premium": [premium.name for premium in pricer.premiums]}).with_columns(
        *Bootstrap(resamples, level, seed).columns("mean_gap", mean_gaps, w),
        largest_gap=gaps.max(axis=1),
        share_affected=(gaps > LEAST_GAP) @ w / w.sum(),
    )


def _gaps(pricer: Pricer, premium: Premium, rows: Rows) -> Floats:
    """Each policy's highest price in any group over its lowest, less 1."""
    groups = pricer.models.groups
    if premium.columns(pricer.models).isdisjoint(groups.columns):
        return np.zeros(rows.size)  # Pricing never hands it the group.

    lowest = np.full(rows.size, np.inf)
    highest = np.zeros(rows.size)
    for variant in groups.variants(rows.size, groups.typical_points()):
        price = pricer.score(premium, rows.replace(variant))
        lowest = np.minimum(lowest, price)
        highest = np.maximum(highest, price)

    unpriced = np.flatnonzero(~(lowest > 0))  # This finds NaN too.
    if unpriced.size:
        first_group = groups.variants(unpriced.size)[0]
        problems = pricer.why(premium, rows.take(unpriced).replace(first_group))
        refuse([problem.within(unpriced) for problem in problems], "Leave these rows out.")
    return highest / lowest - 1


@guarded
def proxy_vulnerability(tariff: Tariff, data: Frame) -> Any:
    """What each policy pays for resembling a group, after Côté, Côté and Charpentier.

    The figures carry the two models' noise, and the discrimination-free price's bias.

    Args:
        tariff: The tariff to ask.
        data: The policies. They need no protected column.

    Returns:
        A frame of the same kind as `data`, with a row for each policy. `vulnerability` is the
        unaware price less the discrimination-free one, and `relative` is that over the latter.

    Raises:
        InputError: If the data lacks a feature, or a policy cannot be priced.

    Women claim once a year and men three times, so the discrimination-free price is 2. But three in
    four sports cars are men's, so their unaware price is 2.5.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({
    ...     "Gender": list("FFFMFMMM") * 5,
    ...     "Car": (["City"] * 4 + ["Sports"] * 4) * 5,
    ...     "Claims": [1, 1, 1, 3, 1, 3, 3, 3] * 5,
    ...     "Years": 1.0,
    ... })
    >>> spec = {"formula": "Claims ~ Gender + Car", "exposure": "Years", "protected": "Gender"}
    >>> tariff = fp.fit_spec(data, spec | {"model": "glm", "params": {"engine": "python"}})
    >>> table = proxy_vulnerability(tariff, pl.DataFrame({"Car": ["City", "Sports"]}))
    >>> table.select(pl.all().round(3)).rows()
    [(-0.5, -0.25), (0.5, 0.25)]
    """
    prices = pl.DataFrame(tariff.price(data, ["unaware", "discrimination_free"]))
    gap = pl.col("unaware") - pl.col("discrimination_free")
    table = prices.select(vulnerability=gap, relative=gap / pl.col("discrimination_free"))
    return like(data, table)
