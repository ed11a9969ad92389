"""One policy's price, taken apart."""

import math
from dataclasses import replace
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
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff.tariff import MAIN_MODEL, Tariff

_MOST_ORDERS = 720
_MISSING = "(missing)"

Player = list[str]
"""The features that change together, and share one Shapley value."""


@guarded
def breakdown(
    tariff: Tariff, policy: Any, *, premium: str = MAIN_MODEL, seed: int = 0
) -> pl.DataFrame:
    """The steps from the base policy's price to this one's: each feature's `factor`.

    The features change one by one from the base policy's values to this one's. A log factor is
    the step that its feature makes in the log price, averaged over the orders of change: its
    Shapley value. Beyond 720 orders they are sampled. The factors always multiply to the price.
    Protected columns change together.

    Args:
        tariff: The tariff to explain.
        policy: A frame of one row, or a row of a pandas frame.
        premium: The premium to explain. By default `imported`, or else the best estimate.
        seed: The seed of the orders, where they are sampled.

    Returns:
        A row for the base policy, then one for each `feature`, the largest step first, with its
        `value`, its `factor` and the `price` so far. The last `price` is the policy's own.

    Raises:
        InputError: The premium is unknown, there is not exactly one policy, or the policy or some
            mix of it and the base policy has no price.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> breakdown(tariff, data[3]).with_columns(pl.col("factor", "price").round(3)).rows()
    [('(base policy)', None, 1.0, 1.0), ('Area', 'B', 3.0, 3.0), ('Sex', 'M', 2.0, 6.0)]
    """
    is_pandas_row = hasattr(policy, "iloc") and policy.ndim == 1
    if is_pandas_row:
        policy = policy.to_frame().T
    if len(policy) != 1:
        raise InputError(f"A breakdown is of one policy, not {len(policy):,}. Pick one row.")
    probe = Probe(tariff, premium, "log")
    own = probe.sample(policy, 1, seed).rows
    players = _players(probe)
    turns = _turns(len(players), seed)
    log_prices = _log_prices_on_paths(probe, own, players, turns)
    if not np.isfinite(log_prices).all():
        raise InputError(
            f"{probe.premium.name} has no price above 0 for some mix of this policy and the base "
            "policy, so it cannot be taken apart into factors. Try another premium, or "
            "partial_dependence."
        )
    steps_by_player = np.take_along_axis(np.diff(log_prices), turns, axis=1)
    shapley_values = steps_by_player.mean(axis=0)

    largest_first = np.argsort(-np.abs(shapley_values), kind="stable")
    steps = shapley_values[largest_first]
    players = [players[i] for i in largest_first]
    values = [", ".join(_shown(probe, own, name) for name in player) for player in players]
    log_base_price = log_prices[0, 0]
    return pl.DataFrame(
        {
            "feature": ["(base policy)", *(", ".join(player) for player in players)],
            "value": [None, *values],
            "factor": [1.0, *np.exp(steps)],
            "price": np.exp(log_base_price + np.append(0, steps.cumsum())),
        },
        schema_overrides={"value": pl.String},
    )


def _players(probe: Probe) -> list[Player]:
    protected = [name for name in probe.names if name in probe.contents.groups.columns]
    players = [[name] for name in probe.names if name not in protected]
    if protected:
        players.append(protected)
    return players


def _turns(player_count: int, seed: int) -> Integers:
    """A row for each order of change, which gives each player's turn in it."""
    if math.factorial(player_count) <= _MOST_ORDERS:
        return np.array(list(permutations(range(player_count))), dtype=int)
    random = np.random.default_rng(seed)
    sampled = np.array([random.permutation(player_count) for _ in range(_MOST_ORDERS // 2)])
    # With each order's reverse, an interaction of two features is split exactly in half.
    reverses = player_count - 1 - sampled
    return np.vstack([sampled, reverses])


def _log_prices_on_paths(probe: Probe, own: Rows, players: list[Player], turns: Integers) -> Floats:
    """A row for each order: the log price of the base policy, and after each turn."""
    base = grid(base_axes(probe.contents), [])
    turns_taken = np.arange(len(players) + 1)
    columns = dict(own.take(np.zeros(turns_taken.size * len(turns), dtype=np.intp)).columns)
    for i, player in enumerate(players):
        has_changed = turns[:, [i]] < turns_taken
        for name in player:
            columns[name] = _where(has_changed.ravel(), own[name], base[name])
    log_prices = probe.price(Rows(columns, len(turns) * len(turns_taken)))
    return log_prices.reshape(len(turns), len(turns_taken))


def _where(has_changed: np.ndarray, own: Values, base: Values) -> Values:
    if isinstance(own, Factor) and isinstance(base, Factor):
        return replace(own, codes=np.where(has_changed, own.codes, base.codes))
    return np.where(has_changed, np.asarray(own), np.asarray(base))


def _shown(probe: Probe, policy: Rows, name: str) -> str:
    """The policy's value of a feature, as it stands in raw data."""
    values = policy[name]
    if isinstance(values, Factor):
        return _MISSING if values.codes[0] < 0 else values.levels[values.codes[0]]
    if np.isnan(values[0]):
        return _MISSING
    number = np.exp(values[0]) if probe.feature(name).steps.log else values[0]
    return label(float(f"{number:.12g}"))
