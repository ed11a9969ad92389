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
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats
from fairprice_r.tariff.tariff import Tariff


def _centred(values: Floats) -> Floats:
    return values - values.mean()


def _dependence(probe: Probe, rows: Rows, names: Sequence[str]) -> tuple[Floats, Floats]:
    """At each row, the centred partial dependence on these features, and on all the others."""
    columns = [v.codes if isinstance(v := rows[name], Factor) else v for name in names]
    _, first, which, counts = np.unique(
        np.column_stack(columns), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    prices = probe.crossed(rows, {name: rows[name][first] for name in names}, len(first))
    return _centred(prices.mean(axis=1)[which.ravel()]), _centred(counts @ prices / rows.size)


def _share(rest: Floats, whole: Floats) -> float:
    # Where nothing varies, rounding error over rounding error would pass for an interaction.
    return float(rest @ rest / (whole @ whole)) if whole.std() > 1e-12 else 0.0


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
    premium: str = "best_estimate",
    scale: Scale = "log",
    rows: int = 300,
    seed: int = 0,
) -> pl.DataFrame:
    """For each feature, Friedman's `h` with all the others, and its square.

    `h_squared` is the share of the variance of the log price that is left once the feature's
    partial dependence and that of all the others are taken out. It is 0 for a product of one-way
    tables. This averages over `rows` policies, and its time grows with their square.
    """
    probe = Probe(tariff, premium, scale)
    some = probe.draw(data, None, rows, seed).rows
    whole = _centred(probe.price(some))
    shares = (_share(whole - np.add(*_dependence(probe, some, [n])), whole) for n in probe.names)
    return _table(list(zip(probe.names, shares, strict=True)), "feature")


@guarded
def pair_interactions(
    tariff: Tariff,
    data: Frame,
    feature: str | None = None,
    *,
    premium: str = "best_estimate",
    scale: Scale = "log",
    rows: int = 300,
    seed: int = 0,
) -> pl.DataFrame:
    """Friedman's `h` for every pair of features, or for those that include `feature`.

    `h_squared` is the share of the pair's own joint effect that is no sum of two, so two weak
    features can have a large one. R's `interact.gbm` gives `h`, but walks the trees where this
    averages over policies: the two agree only for independent features.
    """
    probe = Probe(tariff, premium, scale)
    pairs = list(combinations(probe.names, 2))
    if feature is not None:
        pairs = [(feature, name) for name in probe.names if name != probe.feature(feature).name]
    some = probe.draw(data, None, rows, seed, *filter(None, [feature])).rows
    alone = cache(lambda name: _dependence(probe, some, [name])[0])
    lines: list[tuple[object, ...]] = []
    for one, other in pairs:
        joint = _dependence(probe, some, [one, other])[0]
        lines.append((one, other, _share(joint - alone(one) - alone(other), joint)))
    return _table(lines, "feature", "feature_2")
