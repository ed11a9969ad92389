"""Measures that ask a tariff about each single policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.arguments import by_position, distinct_names
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, like
from fairprice_r.data.problems import refuse, rows_of
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness.premium import Premium
from fairprice_r.metrics import inputs
from fairprice_r.metrics.predictors import LEAST_GAP, Predictor, are_predictors, named_predictors
from fairprice_r.record import Floats
from fairprice_r.stats.bootstrap import Bootstrap
from fairprice_r.tariff.pricing import Pricer
from fairprice_r.tariff.tariff import Names, Tariff


@by_position
def individual_fairness(
    tariff: Any,
    data: Frame,
    premiums: str | Sequence[str] | None = None,
    *,
    protected: str | Sequence[str] = (),
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """How far a policy's price moves when only its protected group is changed.

    A policy's gap is its highest price over its lowest, less 1. If all gaps are 0, there is no
    direct discrimination; proxies do not show here.

    Args:
        tariff: The tariff to ask; or a function of a frame, a fitted estimator, or a dict of these.
        data: The policies. For a tariff with groups they need no protected column.
        premiums: The premiums to measure. By default all of the tariff's.
        protected: The columns to change, for a function, an estimator or a tariff with no groups.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.

    Returns:
        Each `premium`, its `mean_gap` with an interval from `low` to `high`, its `largest_gap`, and
        the `share_affected` of the weight.

    Raises:
        InputError: If the tariff lacks a premium, a policy cannot be priced, or the weights are not
            a number above 0 for each policy. If `protected` is needed and not given. If `resamples`
            is neither 0 nor 20 or more, or `level` is not between 0 and 1.

    Men claim twice as often as women.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Gender": ["F", "M"] * 20, "Claims": [1, 2] * 20, "Years": 1.0})
    >>> spec = {"formula": "Claims ~ Gender", "exposure": "Years", "protected": "Gender"}
    >>> tariff = fp.fit_spec(data, spec | {"model": "glm", "params": {"engine": "python"}})
    >>> individual_fairness(tariff, data).select("premium", pl.col("mean_gap").round(3)).rows()
    [('best_estimate', 1.0), ('unaware', 0.0), ('discrimination_free', 0.0)]
    >>> def quote(policies):
    ...     return [120 if gender == "M" else 100 for gender in policies["Gender"]]
    >>> individual_fairness(quote, data, protected="Gender")["mean_gap"].round(3).item()
    0.2
    """
    columns = distinct_names(protected)
    if isinstance(tariff, Tariff) and set(columns) in (set(), tariff._contents.groups.columns):
        gaps = tariff_gaps(tariff, data, premiums)
    else:
        gaps = _probed_gaps(tariff, data, premiums, columns)
    if isinstance(weights, str):
        weights = cells.pick(data, [weights], "`weights`")[weights]
    w = inputs.weights_or_ones(weights, len(data))
    return gap_table(gaps, w, Bootstrap(resamples, level, seed))


def gap_table(by_premium: dict[str, Floats], weights: Floats, bootstrap: Bootstrap) -> pl.DataFrame:
    """The result of `individual_fairness`, from each policy's gap under each premium."""
    gaps = np.array(list(by_premium.values()))

    def mean_gaps(resampled: Floats) -> Floats:
        return gaps @ resampled / resampled.sum()

    return pl.DataFrame({"premium": list(by_premium)}).with_columns(
        *bootstrap.columns("mean_gap", mean_gaps, weights),
        largest_gap=gaps.max(axis=1),
        share_affected=(gaps > LEAST_GAP) @ weights / weights.sum(),
    )


def tariff_gaps(tariff: Tariff, data: Frame, premiums: Names = None) -> dict[str, Floats]:
    """Each policy's gap among the tariff's own groups."""
    if not tariff._contents.groups.columns:
        raise InputError("This tariff has no groups. Name the column to change with `protected`.")
    pricer = tariff._pricer(premiums or tariff.premiums)
    rows = pricer.ordinary_rows(data)
    return {premium.name: _gaps(pricer, premium, rows) for premium in pricer.premiums}


def _probed_gaps(
    model: Any, data: Frame, premiums: Names, protected: list[str]
) -> dict[str, Floats]:
    if isinstance(model, Tariff):
        chosen = model._pricer(premiums or model.premiums).premiums
        predictors = [Predictor.of_premium(model, premium.name) for premium in chosen]
    elif are_predictors(model):
        predictors = named_predictors(model)
    else:
        raise InputError(
            "individual_fairness prices each policy again, so it needs a Tariff, a function or a "
            f"fitted estimator, not {type(model).__name__}. For a column of prices, use audit."
        )
    if not protected:
        raise InputError("A function or an estimator needs `protected`: the column to change.")
    with rows_of(data):
        return {predictor.name: predictor.gaps(data, protected) for predictor in predictors}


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
