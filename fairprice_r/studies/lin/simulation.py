"""Lin's simulations: chapter 5 of the thesis, read as new random splits with a refit on each."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import percent
from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.studies.lin import gbm as lin_gbm
from fairprice_r.studies.lin.data import (
    BEST,
    FREE,
    PAIRS,
    PREMIUMS,
    UNAWARE,
    accuracy,
    r_squared,
)
from fairprice_r.studies.splits import Split, verdict
from fairprice_r.studies.study import CUT, Figure, Section, beside

# A split serves two simulations. Cheaper boosters would save as much, but their noise lowers R².
_SPLITS = 50
_FEWEST_RUNS = 10
_SHARES = {"claims_25": 0.25, "claims_50": 0.5, "claims_75": 0.75}
_KEYS = ["model", "measure", "price"]


def redrawn(data: Split, seed: int) -> Split:
    """A new random split of the same rows, of the same sizes."""
    rows = pl.concat([data.train, data.test])
    train = np.random.default_rng(seed).permutation(len(rows)) < len(data.train)
    return Split(rows.filter(train), rows.filter(~train))


def measured(prices: pl.DataFrame, test: pl.DataFrame) -> Iterator[tuple[str, str, float]]:
    """The measure, the price or pair of prices, and the value."""
    for name, rmse in accuracy(prices, test).select("premium", "rmse").rows():
        yield "rmse", name, rmse
    for name, pair in PAIRS.items():
        yield "r_squared", name, r_squared(prices, *pair)
    curves = fp.metrics.concentration(test["Numtppd"], prices, points=4)
    for measure, share in _SHARES.items():
        for name, claims in curves.filter(share=share).select("premium", "claims").rows():
            yield measure, name, claims


def simulate(data: Split, sp: dict[str, float], splits: int) -> pl.DataFrame:
    """Every measure of every run, with the GAM's smoothing parameters fixed at `sp`."""
    lines = []
    for seed in progress.track(range(1, splits + 1), "Simulating"):
        split = redrawn(data, seed)
        with progress.shown_by(progress.silent):
            gam = lin_gam.native(split.train, sp=sp).price(split.test, PREMIUMS)
            prices = {"GAM": gam, "GBM": lin_gbm.refitted(split)}
        halves = np.random.default_rng([seed, 1]).permutation(len(split.test)) % 2
        for half, model in product((0, 1), prices):
            run = 2 * seed - 1 + half
            in_half = halves == half
            values = measured(prices[model].filter(in_half), split.test.filter(in_half))
            lines += [(run, seed, model, *line) for line in values]
    return pl.DataFrame(lines, schema=["run", "split", *_KEYS, "value"], orient="row")


def _spread(runs: pl.DataFrame) -> pl.DataFrame:
    ends = {"mean": pl.mean("value"), "low": pl.min("value"), "high": pl.max("value")}
    return runs.group_by(_KEYS, maintain_order=True).agg(**ends)


def sections(gam: fp.Tariff, data: Split, quick: bool) -> list[Section]:
    smoothing = dict(gam.summary().table("smoothing").rows())
    runs = simulate(data, smoothing, 1 if quick else _SPLITS)
    count = runs["run"].n_unique()
    note = (
        "The thesis does not say what it redraws. It names cross-validation and indexes the "
        "features by simulation, so we redraw the 80/20 split of the real policies and claims, "
        "and refit every model. The formula, the final GAM's smoothing parameters (in the native "
        "engine) and the published boosting settings are held fixed. To halve the time, a split "
        "serves two simulations, each scored on its own half of the test rows. That leaves the "
        "means alone, but widens the ranges and makes close contests closer."
    )
    if quick:
        note += f"\n{CUT}: {count} simulations of {2 * _SPLITS}, too few for a verdict."
    note += (
        "\nA claim holds if true in at least 80% of the simulations, and fails if in at most 20%."
    )
    title = f"The thesis's claims, in {count} simulations"
    found = [Section("simulation_claims", title, verdicts(runs), note), *_charts(runs)]
    if not quick:
        found.append(_published(runs))
    found.append(Section("simulations", "Every simulation's figures", runs, folded=True))
    return found


def _charts(runs: pl.DataFrame) -> Iterator[Section]:
    # Each measure's title, and the label of its axis.
    charts = {
        "rmse": ("Test RMSE (Figure 5.1)", "RMSE of claim counts (lower is better)"),
        "r_squared": ("R² between the prices (Figure 5.2)", "R², against the first price"),
    }
    for letter, (measure, share) in zip("abc", _SHARES.items(), strict=True):
        title = f"Concentration at {share:.0%} (Figure 5.4{letter})"
        charts[measure] = (title, "Share of claims (lower is better)")
    spread = _spread(runs)
    for measure, (title, label) in charts.items():
        note = f"The mean and the range of {runs['run'].n_unique()} simulations."
        if measure == "rmse":
            note += (
                " The rows drawn move all six together, so the counts above compare them better."
            )
        table = spread.filter(measure=measure).drop("measure")
        chart = partial(_draw_ranges, label=label, shares=measure in _SHARES)
        yield Section(f"simulated_{measure}", title, table, note, chart)


def _draw_ranges(table: pl.DataFrame, label: str, shares: bool) -> Any:
    figure, axes = shapes.dots(table, "price", "mean", "model", (label, ""))
    figure.set_figheight(2.5)
    axes.locator_params(axis="x", nbins=4)
    if shares:
        percent(axes.xaxis)
    return figure


def _published(runs: pl.DataFrame) -> Section:
    spread = _spread(runs.group_by("split", *_KEYS, maintain_order=True).agg(pl.mean("value")))
    printed = {
        "GAM": dict(lin_gam.RMSE),
        "GBM": {premium: rmse for premium, (_, rmse) in lin_gbm.LOSSES.items()},
    }
    for name, pair in PAIRS.items():
        printed["GAM"][name] = lin_gam.FIDELITY[pair]
        printed["GBM"][name] = lin_gbm.FIDELITY[pair]
    labels = {"rmse": "RMSE", "r_squared": "R²"}
    figures = []
    for model, measure, price, mean, low, high in spread.rows():
        if measure in labels:
            label = labels[measure]
            ends = round(low, 5), round(high, 5)
            figures.append(Figure(f"{model} {label}: {price}", printed[model][price], mean, ends))
    title = "Chapter 4's figures against the simulations' mean and range"
    note = "Here a split's two halves are averaged, since the thesis scores all its test rows."
    return Section("simulated_figures", title, beside(figures), note)


def verdicts(runs: pl.DataFrame) -> pl.DataFrame:
    """In how many of the runs each of the thesis's claims is true."""
    parts = runs.sort("run").partition_by(_KEYS, as_dict=True)
    values = {key: part["value"].to_numpy() for key, part in parts.items()}

    def gbm_lower(measure: str, name: str) -> np.ndarray:
        return values["GBM", measure, name] < values["GAM", measure, name]

    claims = {f"The GBM has the lower RMSE: {name}": gbm_lower("rmse", name) for name in PREMIUMS}
    for model in ("GAM", "GBM"):
        best, unaware, free = (values[model, "rmse", name] for name in (BEST, UNAWARE, FREE))
        to_unaware, to_free, _ = (values[model, "r_squared", name] for name in PAIRS)
        free_is_nearer = to_free > to_unaware
        claims |= {
            f"{model}: the best estimate has the lowest RMSE": best < np.minimum(unaware, free),
            f"{model}: the free price has a lower RMSE than the unaware": free < unaware,
            f"{model}: the free price is nearer the best estimate than the unaware is": (
                free_is_nearer
            ),
        }
    for other, pair in (("best estimate", "best estimate, free"), ("unaware", "free, unaware")):
        claim = f"The free price is nearer the {other} in the GBM than in the GAM"
        claims[claim] = values["GBM", "r_squared", pair] > values["GAM", "r_squared", pair]
    for key, share in _SHARES.items():
        claim = f"The GBM's concentration curve is the lower at {share:.0%}, for all three prices"
        claims[claim] = np.all([gbm_lower(key, name) for name in PREMIUMS], axis=0)
    lines = []
    for claim, holds in claims.items():
        times_true = int(holds.sum())
        outcome = "too few" if len(holds) < _FEWEST_RUNS else verdict(times_true, len(holds))
        lines.append((claim, outcome, f"{times_true} of {len(holds)}"))
    return pl.DataFrame(lines, schema=["claim", "verdict", "true_in"], orient="row")
