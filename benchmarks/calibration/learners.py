"""How much of a proxy effect each learner's discrimination-free price keeps."""

import numpy as np
import polars as pl

from benchmarks.calibration.portfolios import Scenario, gap, portfolio, proxy_effect
from fairprice_r.fitting.learners import load_spec
from fairprice_r.fitting.pipeline import Pipeline
from fairprice_r.record import Floats
from fairprice_r.tariff.prepared import prepare_portfolio


def kept(scenario: Scenario, seed: int, fits: list[tuple[str, str]]) -> list[dict[str, object]]:
    """For each learner and `group_effect` setting, the share that it keeps on one portfolio.

    That is the gap between the last group and the first in the fitted price, less a GLM's on the
    same portfolio, over the true unaware price's proxy effect. The GLM takes out most of the noise.
    With opposite effects, it is the mean of that over the two segments.
    """
    data = portfolio(scenario, seed)
    glm = _price(data, scenario.glm_spec())
    rows: list[dict[str, object]] = []
    for model, setting in fits:
        price = _price(data, scenario.spec(model, group_effect=setting))
        shares = [_share(data, price, glm, segment) for segment in _segments(scenario, data)]
        rows.append({"learner": model, "group_effect": setting, "kept": float(np.mean(shares))})
    return rows


def _price(data: pl.DataFrame, spec: dict[str, object]) -> Floats:
    """The discrimination-free price, without the unaware model that a whole tariff would fit."""
    prepared = prepare_portfolio(data, load_spec(spec))
    best_estimate = Pipeline(prepared).fit_model("best_estimate", prepared.rows).model
    shares = prepared.membership.totals(prepared.years) / prepared.years.sum()
    return shares @ best_estimate.rates(prepared.rows, prepared.groups.variants(len(data)))


def _segments(scenario: Scenario, data: pl.DataFrame) -> list[np.ndarray]:
    if scenario.effect != "opposite":
        return [np.ones(len(data), dtype=bool)]
    first = data["Region"].is_in(["North", "East"]).to_numpy()
    return [first, ~first]


def _share(data: pl.DataFrame, price: Floats, glm: Floats, rows: np.ndarray) -> float:
    data = data.filter(rows)
    groups = data["Group"].unique().sort()
    pair = (groups[-1], groups[0])
    excess = gap(data, price[rows], *pair) - gap(data, glm[rows], *pair)
    return excess / proxy_effect(data, data["Unaware"], *pair)
