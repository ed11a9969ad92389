"""One policy's price, taken apart."""

import math
from itertools import permutations
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.forks import guarded
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.explain.axes import base_axes, grid
from fairprice_r.explain.probe import Probe
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import label
from fairprice_r.tariff.tariff import Tariff

_MOST_ORDERS = 720


def _either(chosen: np.ndarray, own: Values, base: Values) -> Values:
    if isinstance(own, Factor) and isinstance(base, Factor):
        return Factor(np.where(chosen, own.codes, base.codes), own.levels)
    return np.where(chosen, np.asarray(own), np.asarray(base))


@guarded
def breakdown(
    tariff: Tariff, policy: Any, *, premium: str = "best_estimate", seed: int = 0
) -> pl.DataFrame:
    """The steps from the base policy's price to this one's: each feature's `factor`.

    The first row is the base policy, and the last `price` is the policy's own. Where features
    interact, the factors are Shapley values of the log price, from 720 orders at most; they always
    multiply to the price. Protected columns change together.
    """
    if hasattr(policy, "iloc") and policy.ndim == 1:
        policy = policy.to_frame().T
    if len(policy) != 1:
        raise InputError(f"A breakdown is of one policy, not {len(policy):,}. Pick one row.")
    probe = Probe(tariff, premium, "log")
    own, base = probe.draw(policy, None, 1, seed).rows, grid(base_axes(probe.contents), [])
    protected = [name for name in probe.names if name in probe.contents.groups.columns]
    players = [[name] for name in probe.names if name not in protected]
    if protected:
        players.append(protected)
    count, random = len(players), np.random.default_rng(seed)
    if math.factorial(count) <= _MOST_ORDERS:
        turns = np.array(list(permutations(range(count))), dtype=int)
    else:
        turns = np.array([random.permutation(count) for _ in range(_MOST_ORDERS // 2)])
        turns = np.vstack([turns, count - 1 - turns])
    changed = turns[:, None, :] < np.arange(count + 1)[:, None]
    columns = {
        name: _either(changed[:, :, i].ravel(), own[name], base[name])
        for i, names in enumerate(players)
        for name in names
    }
    logs = probe.price(Rows(columns, len(turns) * (count + 1))).reshape(len(turns), count + 1)
    if not np.isfinite(logs).all():
        raise InputError(
            f"{premium} has no price for some mix of this policy and the base policy, so it cannot "
            "be taken apart. Take apart the best_estimate instead."
        )
    steps = np.take_along_axis(np.diff(logs), turns, axis=1).mean(axis=0)

    def text(name: str) -> str:
        if isinstance(values := own[name], Factor):
            return values.levels[values.codes[0]]
        number = np.exp(values[0]) if probe.feature(name).steps.log else values[0]
        return label(float(f"{number:.12g}"))

    order = np.argsort(-np.abs(steps), kind="stable")
    return pl.DataFrame(
        {
            "feature": ["(base policy)", *(", ".join(players[i]) for i in order)],
            "value": [None, *(", ".join(map(text, players[i])) for i in order)],
            "factor": [1.0, *np.exp(steps[order])],
            "price": np.exp(logs[0, 0] + np.append(0, steps[order].cumsum())),
        },
        schema_overrides={"value": pl.String},
    )
