"""The freMTPL2 course project: six models of claim frequency on French motor policies."""

from itertools import pairwise

import numpy as np
import polars as pl
from matplotlib.figure import Figure

import fairprice_r as fp
from fairprice_r.charts import shapes
from fairprice_r.stats.deviance import rise
from fairprice_r.studies.fremtpl2 import models
from fairprice_r.studies.fremtpl2.data import SEED, split
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import CUT, Section, Study

_QUICK_ROWS = 100_000
# The paper expects the first of each pair to beat the second.
_EXPECTED = [("extended GLM", "plain GLM"), ("network", "plain GLM"), ("network", "extended GLM")]
_AGE_STARTS = [18, 21, 26, 31, 41, 51, 61, 71]
_BONUS_MALUS_STARTS = [50, 51, 71, 100]
_CHAPTERS = {"losses": "The models", "by_age": "Age and bonus-malus", "searches": "Settings"}


def run(quick: bool = False) -> Study:
    data = split()
    introduction = (
        f"Claim frequency on freMTPL2freq, split 90/10 at random with seed {SEED}: "
        f"{len(data.train):,} and {len(data.test):,} policies. The paper sets exercises and "
        "publishes no figures, so its expectations are tested instead. Deviances are weighted by "
        "exposure and divided by its total. Every model reads the features as exercise 1(a) "
        "prepares them, but the three tree models split on a category's levels without one-hot "
        "columns, and the GLMs, having no penalty, need no standardising."
    )
    if quick:
        data = Split(data.train.head(_QUICK_ROWS), data.test)
        introduction += f" {CUT}: the models saw {_QUICK_ROWS:,} of the training rows."
    title = "The freMTPL2 project: claim prediction"
    return Study(title, introduction, sections(data), chapters=_CHAPTERS)


def sections(data: Split) -> list[Section]:
    chosen = models.fit_all(data.train)
    train_rates = _rates(chosen, data.train)
    test_rates = _rates(chosen, data.test)
    losses = _losses(data, train_rates, test_rates)
    deviances = losses.table["model", "rows", "deviance"]
    note = "The two sets hold different policies, so compare models within a set."
    return [
        losses,
        _expectations(data.test, test_rates),
        Section("deviances", "The six models' deviances", deviances, note, _draw_deviances),
        *_buckets(data.train, train_rates),
        _searches(chosen),
    ]


def _rates(chosen: dict[str, models.Chosen], rows: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame({name: choice.model.predict(rows) for name, choice in chosen.items()})


def _draw_deviances(table: pl.DataFrame) -> Figure:
    figure, axes = shapes.dots(
        table, "model", "deviance", "rows", ("Deviance (lower is better)", "")
    )
    axes.locator_params(axis="x", nbins=4)
    return figure


def _losses(data: Split, train_rates: pl.DataFrame, test_rates: pl.DataFrame) -> Section:
    parts = []
    for name, rows, rates in (("train", data.train, train_rates), ("test", data.test, test_rates)):
        unweighted = fp.metrics.accuracy(rows["rate"], rates)
        weighted = fp.metrics.accuracy(rows["rate"], rates, weights=rows["Exposure"])
        columns = {
            "model": unweighted["premium"],
            "rows": name,
            "deviance": weighted["deviance"],
            "mae": unweighted["mae"],
            "mse": unweighted["rmse"] ** 2,
            "weighted_mae": weighted["mae"],
            "weighted_mse": weighted["rmse"] ** 2,
        }
        parts.append(pl.DataFrame(columns))
    note = (
        "Errors are of annual frequencies. The paper does not say whether MAE and MSE are weighted "
        "by exposure, so both are given. A claim on a few days' cover is a frequency of hundreds, "
        "which swamps the MSE, and the MAE rewards rates that are too low: judge by the deviance."
    )
    return Section("losses", "The six models", pl.concat(parts), note)


def _expectations(test: pl.DataFrame, rates: pl.DataFrame) -> Section:
    years = test["Exposure"].to_numpy()
    observed = test["ClaimNb"].to_numpy() / years
    lines = []
    for better, worse in _EXPECTED:
        gain, error = rise(observed, rates[better].to_numpy(), rates[worse].to_numpy(), years, 1)
        verdict = "holds" if gain > 0 else "fails"
        if abs(gain) < 2 * error:
            verdict += ", but within two standard errors"
        lines.append((f"The {better} beats the {worse}", gain, error, verdict))
    columns = ["expectation", "gain", "std_error", "verdict"]
    note = "The gain is the fall in test deviance; its error is over test rows, for these fits."
    table = pl.DataFrame(lines, schema=columns, orient="row")
    return Section("expectations", "What the paper expects", table, note)


def _searches(chosen: dict[str, models.Chosen]) -> Section:
    table = pl.concat(
        choice.search.select(pl.lit(name).alias("model"), pl.all())
        for name, choice in chosen.items()
        if choice.search is not None
    )
    note = (
        "The networks are judged on the tenth of the training rows on which they stop early, and "
        f"the others by {models.FOLDS}-fold cross-validation on the training rows, so compare "
        f"deviances only within a model. Forests have {models.SEARCH_TREES} trees in the search "
        f"and {models.FOREST_TREES} after it. The grids are bounded by about five minutes of CPU "
        "for the whole study; where the choice is at a grid's edge, a wider one might do better."
    )
    return Section("searches", "The choice of settings", table, note)


def _bands(values: pl.Series, starts: list[int]) -> pl.Series:
    names = [str(a) if a == b - 1 else f"{a}-{b - 1}" for a, b in pairwise(starts)]
    names.append(f"{starts[-1]}+")
    places = np.searchsorted(starts, values.to_numpy(), side="right") - 1
    return pl.Series(values.name, names, pl.Enum(names)).gather(places)


def _buckets(train: pl.DataFrame, rates: pl.DataFrame) -> list[Section]:
    ages = _bands(train["DrivAge"], _AGE_STARTS)
    levels = _bands(train["BonusMalus"], _BONUS_MALUS_STARTS)
    shown = rates["plain GLM", "extended GLM", "network"]

    def by_age(included: pl.Series) -> pl.DataFrame:
        rows = train.filter(included)
        bands = ages.filter(included).cast(pl.String)
        return fp.metrics.actual_expected(
            rows["rate"], shown.filter(included), by=bands, weights=rows["Exposure"]
        )

    note = (
        "On the training rows; the band is a 95% interval of the observed frequency. In the plain "
        "GLM the rate is a power of age, the same at every bonus-malus level. The extended GLM "
        "adds age, its square, and their products with the capped level (none as logarithms), so "
        "its age curve can turn and can differ by level."
    )
    title = "Frequency by driver's age (exercise 1(c))"
    return [Section("by_age", title, by_age(ages.is_not_null()), note, _draw_ages)] + [
        Section(
            f"bonus_malus_{level}",
            f"Frequency by age at bonus-malus {level}",
            by_age(levels == level),
            chart=_draw_ages,
        )
        for level in levels.unique().sort()
    ]


def _draw_ages(table: pl.DataFrame) -> Figure:
    observed = table.unique("level", maintain_order=True).select(
        "level", "low", "high", premium=pl.lit("observed"), expected="actual"
    )
    both = pl.concat([observed, table["level", "premium", "expected"]], how="diagonal")
    labels = ("Driver's age", "Claims per year")
    figure, _ = shapes.lines(both, "level", "expected", "premium", labels)
    return figure
