"""Huyghe, Trufin and Denuit's adaptive boosting trees, beside the tree learners before them."""

import time
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.charts import shapes
from fairprice_r.charts.canvas import BLUE, GREY, canvas
from fairprice_r.stats.deviance import rise
from fairprice_r.stats.intervals import Z_95
from fairprice_r.studies.doumont.data import (
    CLAIMS,
    EXPOSURE,
    FEATURES,
    FORMULA,
    SEED,
    split,
)
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import CUT, Section, Study

_TREES = 100
_QUICK_TREES = 20
_MAX_SPLITS = (2, 4, 6)
_LEARNING_RATES = (0.1, 0.3, 1.0)
_CHAPTERS = {"models": "The learners", "sizes": "Tree by tree", "settings": "Settings"}


@dataclass(frozen=True)
class _Fitted:
    model: Any
    seconds: float


def run(quick: bool = False) -> Study:
    data = split()
    introduction = (
        f"Claim frequency on beMTPL97, by {', '.join(FEATURES)}. The split is 80/20, stratified "
        f"by claim count, with seed {SEED}: {len(data.train):,} and {len(data.test):,} policies. "
        "Huyghe's slides publish no figures, so what they expect of ABT is tested instead. No "
        "learner is tuned. Deviances are Poisson, weighted by exposure and divided by its total."
    )
    if quick:
        introduction += f" {CUT}: bagging and the forest have {_QUICK_TREES} trees, not {_TREES}."
    trees = _QUICK_TREES if quick else _TREES
    title = "Adaptive boosting trees beside other tree learners"
    return Study(title, introduction, sections(data, trees), chapters=_CHAPTERS)


def sections(data: Split, trees: int) -> list[Section]:
    learners = {
        "tree": fp.Tree(FORMULA),
        "bagging": fp.Bagging(FORMULA, n_estimators=trees),
        "forest": fp.Forest(FORMULA, n_estimators=trees),
        "gradient boosting": fp.LightGBM(FORMULA),
        "ABT": fp.ABT(FORMULA),
    }
    fits = {name: _fit(learner, data.train) for name, learner in learners.items()}
    return [*_side_by_side(data, fits), *_steps(data, fits["ABT"].model), _settings(data)]


def _fit(model: Any, rows: pl.DataFrame) -> _Fitted:
    start = time.process_time()
    with progress.step(f"Fitting the model {model.name}"):
        model.fit(rows, rows[CLAIMS] / rows[EXPOSURE], rows[EXPOSURE])
    return _Fitted(model, time.process_time() - start)


def _accuracy(rows: pl.DataFrame, rates: dict[str, Any]) -> pl.DataFrame:
    return fp.metrics.accuracy(rows[CLAIMS] / rows[EXPOSURE], rates, weights=rows[EXPOSURE])


def _side_by_side(data: Split, fits: dict[str, _Fitted]) -> list[Section]:
    train_rates = {name: fit.model.predict(data.train) for name, fit in fits.items()}
    test_rates = {name: fit.model.predict(data.test) for name, fit in fits.items()}
    years = data.test[EXPOSURE].to_numpy()
    observed = data.test[CLAIMS].to_numpy() / years
    rises = [rise(observed, test_rates["ABT"], rates, years, 1) for rates in test_rates.values()]
    test_accuracy = _accuracy(data.test, test_rates)
    columns = {
        "model": list(fits),
        "trees": [fit.model.summary_.statistics["trees"] for fit in fits.values()],
        "leaves": [fit.model.summary_.statistics["leaves"] for fit in fits.values()],
        "train_deviance": _accuracy(data.train, train_rates)["deviance"],
        "test_deviance": test_accuracy["deviance"],
        "above_abt": [gap for gap, _ in rises],
        "std_error": [std_error for _, std_error in rises],
        "test_gini": test_accuracy["gini"],
        "cpu_seconds": [round(fit.seconds, 1) for fit in fits.values()],
    }
    note = (
        "above_abt is the test deviance less ABT's; its error is over test rows, for these fits. "
        "Gradient boosting is LightGBM, whose time includes finding its number of trees on "
        "held-out training rows. ABT holds no rows out."
    )
    table = pl.DataFrame(columns)
    gap = pl.col("above_abt")
    margin = Z_95 * pl.col("std_error")
    others = table.filter(pl.col("model") != "ABT")
    return [
        Section("models", "The five learners", table, note),
        Section(
            "gaps",
            "The other learners against ABT",
            others.select("model", gap, low=gap - margin, high=gap + margin),
            "With 95% intervals. Where one crosses 0, the test rows cannot tell the two apart.",
            _draw_gaps,
        ),
    ]


def _draw_gaps(table: pl.DataFrame) -> Figure:
    figure, axes = shapes.dots(table, "model", "above_abt", None, ("Test deviance less ABT's", ""))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    return figure


def _draw_by_tree(table: pl.DataFrame, column: str, label: str) -> Figure:
    figure, axes = canvas("Tree", label)
    axes.vlines(table["tree"], 0, table[column], color=BLUE, linewidth=1)
    axes.plot(table["tree"], table[column], "o", color=BLUE, markersize=4)
    axes.locator_params(integer=True)
    return figure


def _steps(data: Split, model: fp.ABT) -> list[Section]:
    mean_rate = data.train[CLAIMS].sum() / data.train[EXPOSURE].to_numpy().sum()
    flat_rates = {"flat": np.full(len(data.train), mean_rate)}
    null_deviance = _accuracy(data.train, flat_rates)["deviance"].item()
    deviance = pl.col("deviance")
    gain = deviance.shift(fill_value=null_deviance) - deviance
    table = model.summary_.table("trees").select(
        "tree", "splits", train_deviance=deviance, gain=gain
    )
    splits = table["splits"].to_numpy()
    # The stopping tree is left out: counting its 0 would make any fit seem to shrink.
    grown = splits[splits > 0] if splits.any() else splits
    half = max(len(grown) // 2, 1)
    ending = "stopped by itself" if splits[-1] == 0 else "reached n_estimators without stopping"
    note = (
        f"ABT {ending}, at tree {len(table)}. Of the trees that split, at most "
        f"{model.max_splits} times, the first {half} average {grown[:half].mean():.1f} splits and "
        f"the last {half} average {grown[-half:].mean():.1f}. The slides expect the trees to "
        "simplify step by step, but nothing forces that: a tree is small only when pruning skips "
        "the larger sizes."
    )
    sizes = partial(_draw_by_tree, column="splits", label="Splits")
    gains = partial(_draw_by_tree, column="gain", label="Fall in training deviance")
    return [
        Section("sizes", "Each tree's size", table["tree", "splits"], note, sizes),
        Section("trees", "Each tree's gain", table, chart=gains),
    ]


def _settings(data: Split) -> Section:
    lines = []
    grid = list(product(_MAX_SPLITS, _LEARNING_RATES))
    for max_splits, learning_rate in progress.track(grid, "Varying ABT's settings"):
        model = fp.ABT(FORMULA, max_splits=max_splits, learning_rate=learning_rate)
        with progress.shown_by(progress.silent):
            _fit(model, data.train)
        splits = model.summary_.table("trees")["splits"]
        loss = _accuracy(data.test, {"ABT": model.predict(data.test)})["deviance"].item()
        has_stopped = splits[-1] == 0
        lines.append((max_splits, learning_rate, len(splits), has_stopped, splits.mean(), loss))
    columns = ["max_splits", "learning_rate", "trees", "stopped", "mean_splits", "test_deviance"]
    note = "This shows how much the settings matter. None was chosen by it."
    table = pl.DataFrame(lines, schema=columns, orient="row")
    return Section("settings", "ABT under other settings", table, note)
