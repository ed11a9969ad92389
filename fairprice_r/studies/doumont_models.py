"""Chapter 2 of Doumont's study: the EBM beside three other models."""

import time
from typing import Any

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.studies import doumont_data as setting
from fairprice_r.studies.doumont_data import CLAIMS, EXPOSURE, FEATURES, Split, deviance
from fairprice_r.studies.study import Figure, Section, beside

# Each model's test deviance, and its mean seconds per fit in cross-validation (Table 2.1).
_PUBLISHED = {
    "EBM": ("17687.33", 107.08),
    "GAM": ("17709.89", 7.89),
    "forest": ("17686.53", 124.72),
    "LightGBM": ("17684.55", 1.96),
}


def chapter_2(data: Split, quick: bool) -> list[Section]:
    learners = setting.ebm(quick), setting.gam(), setting.forest(quick), setting.lightgbm()
    models: dict[str, Any] = dict(zip(_PUBLISHED, learners, strict=True))
    train, times = data.train, []
    for name, model in models.items():
        start = time.process_time()
        with progress.step(f"Fitting the {name} on {len(train):,} rows"):
            model.fit(train[FEATURES], train[CLAIMS] / train[EXPOSURE], train[EXPOSURE])
        times.append((name, _PUBLISHED[name][1], round(time.process_time() - start, 1)))
    seconds = pl.DataFrame(times, schema=["model", "published", "ours"], orient="row")
    note = "Ours are CPU seconds of one fit. Machines and amounts of work differ from the thesis's."
    return [
        _deviances(models, data),
        _importance(models, data.test, repeats=1 if quick else 3),
        Section("seconds", "Seconds per fit (Table 2.1)", seconds, note),
        *_tables(models["EBM"]),
    ]


def _deviances(models: dict[str, Any], data: Split) -> Section:
    ours = {name: deviance(data.test, model.predict(data.test)) for name, model in models.items()}
    figures = [
        Figure(f"Test deviance, {name}", published, ours[name], tolerance=0.01)
        for name, (published, _) in _PUBLISHED.items()
    ]
    mean = data.train.select(pl.sum(CLAIMS) / pl.sum(EXPOSURE)).item()
    flat = deviance(data.test, np.full(len(data.test), mean))
    theirs = sorted(_PUBLISHED, key=lambda name: float(_PUBLISHED[name][0]))
    note = (
        f"Best first, ours run {', '.join(sorted(ours, key=ours.__getitem__))}; the thesis's "
        f"{', '.join(theirs)}. One flat rate has a deviance of {flat:.2f}, so 1% is a wide band: "
        "it is needed because the split moves a deviance more than the choice of model does. "
        "The next table has the EBM's range over splits, as best_estimate.\n"
        "The settings are those that the thesis chose by cross-validation; its searches are not "
        f"repeated. To save time the forest has {models['forest'].n_estimators} trees, not 5,000, "
        "and the EBM no inner bags, not 25. The GAM has the thesis's basis sizes, but cubic "
        "regression splines smoothed by GCV in place of pyGAM's B-splines."
    )
    return Section("deviances", "The four models (sections 2.2 and 2.3)", beside(figures), note)


def _importance(models: dict[str, Any], test: pl.DataFrame, repeats: int) -> Section:
    random = np.random.default_rng(setting.SEED)
    orders = [random.permutation(len(test)) for _ in range(repeats)]
    columns: dict[str, Any] = {"feature": FEATURES}
    for name in progress.track(models, "Permuting features"):
        predict = models[name].predict
        intact, columns[name] = deviance(test, predict(test)), []
        for feature in FEATURES:
            shuffled = (test.with_columns(pl.col(feature).gather(order)) for order in orders)
            loss = np.mean([deviance(test, predict(rows)) for rows in shuffled])
            columns[name].append((loss - intact) / len(test))
    table = pl.DataFrame(columns).sort("EBM", descending=True)
    note = (
        "The rise in the mean test deviance per row when a feature is shuffled. The thesis finds "
        "ageph first in every model, and use and fleet of almost no importance."
    )
    return Section("importance", "Permutation importance (Figure 2.3)", table, note)


def _tables(ebm: fp.EBM) -> list[Section]:
    terms, pairs = ebm.summary_.table("terms"), ebm.summary_.table("pair_scores")
    strongest = terms.filter(pl.col("term").str.contains(":"))["term"][0]
    note = (
        "Importance is the mean absolute score. The thesis's strongest pair is sex:ageph; ours is "
        f"{strongest}."
    )
    cells = pairs.filter(term="sex:ageph").select(
        "score", "share", sex="level", lower="lower_2", upper="upper_2"
    )
    bins = "Scores are on the log scale and centred. A bin holds its lower end."
    return [
        Section("terms", "The EBM's terms", terms, note),
        Section(
            "scores",
            "The EBM's single features (Figures 2.1 and B.1)",
            ebm.summary_.table("scores"),
            bins,
        ),
        Section(
            "sex_and_age",
            "The EBM's pair of sex and age (Figure 2.2)",
            cells.select("sex", "lower", "upper", "score", "share"),
            bins if len(cells) else "The EBM did not pick this pair.",
        ),
    ]
