"""The groups' mean prices, compared."""

from typing import Any

import polars as pl

from fairprice_r.data.frames import label
from fairprice_r.data.rows import to_series
from fairprice_r.errors import InputError, listing
from fairprice_r.metrics import inputs


def disparate_impact(
    prices: Any,
    groups: Any,
    *,
    numerator: object = None,
    denominator: object = None,
    weights: Any = None,
) -> pl.DataFrame:
    """One group's mean price over another's, as `ratio`, with both groups named.

    Without a `denominator` it is the first group; without a `numerator` there is a row for every
    other group. A ratio of 1 says nothing about proxies, nor about policies alike in all else.

    >>> disparate_impact([1, 3, 3], ["F", "F", "M"]).rows()
    [('price', 'M', 'F', 3.0, 2.0, 1.5)]
    """
    columns = inputs.price_columns(prices)
    size = len(next(iter(columns.values())))
    group = inputs.groups(groups, size)
    top, bottom = (None if name is None else label(name) for name in (numerator, denominator))
    for name in (top, bottom):
        if name is not None and name not in group.levels:
            raise InputError(f'There is no group "{name}". Choose from: {listing(group.levels)}.')
    if len(group.levels) < 2 or (top is not None and top == bottom):
        raise InputError("A ratio needs two different groups. Check the groups and their names.")
    bottom = bottom or next(level for level in group.levels if level != top)
    tops = [top] if top else [level for level in group.levels if level != bottom]
    frame = (
        to_series("group", group).to_frame().with_columns(w=inputs.weights_or_ones(weights, size))
    )
    mean = (pl.col("price") * pl.col("w")).sum() / pl.col("w").sum()
    lines = []
    for name, price in columns.items():
        means = dict(frame.with_columns(price=price).group_by("group").agg(mean).rows())
        lines += [(name, level, bottom, means[level], means[bottom]) for level in tops]
    names = ["premium", "numerator", "denominator", "numerator_mean", "denominator_mean"]
    table = pl.DataFrame(lines, schema=names, orient="row")
    return table.with_columns(ratio=pl.col("numerator_mean") / pl.col("denominator_mean"))
