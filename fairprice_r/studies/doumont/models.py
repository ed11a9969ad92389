"""Chapter 2 of Doumont's study: the EBM beside three other models."""

import time
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure as Drawing

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.charts import shapes
from fairprice_r.studies.doumont import data as setting
from fairprice_r.studies.doumont.data import CLAIMS, EXPOSURE, FEATURES, deviance
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import Figure, Section, beside

# Each model's test deviance, and its mean seconds per fit in cross-validation (Table 2.1).
_PUBLISHED = {
    "EBM": ("17687.33", 107.08),
    "GAM": ("17709.89", 7.89),
    "forest": ("17686.53", 124.72),
    "LightGBM": ("17684.55", 1.96),
}
# The thesis's figure for each term.
_DRAWN = {
    **dict.fromkeys(["ageph", "power", "agec"], "2.1"),
    "sex:ageph": "2.2",
    "sex:agec": "B.3",
    "fuel:power": "B.2",
    **dict.fromkeys(["coverage", "fuel", "sex", "use", "fleet"], "B.1"),
}


def chapter_2(data: Split, quick: bool) -> list[Section]:
    learners = setting.ebm(quick), setting.gam(), setting.forest(quick), setting.lightgbm()
    models: dict[str, Any] = dict(zip(_PUBLISHED, learners, strict=True))
    train = data.train
    times = []
    for name, model in models.items():
        start = time.process_time()
        with progress.step(f"Fitting the {name} on {len(train):,} rows"):
            model.fit(train[FEATURES], train[CLAIMS] / train[EXPOSURE], train[EXPOSURE])
        _, published_seconds = _PUBLISHED[name]
        times.append((name, published_seconds, round(time.process_time() - start, 1)))
    seconds = pl.DataFrame(times, schema=["model", "published", "ours"], orient="row")
    note = "Ours are CPU seconds of one fit. Machines and amounts of work differ from the thesis's."
    return [
        _deviances(models, data),
        _importance(models, data.test, repeats=1 if quick else 3),
        Section("seconds", "Seconds per fit (Table 2.1)", seconds, note),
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
        "The EBM's range over splits is under Published figures, as best_estimate.\n"
        "The settings are those that the thesis chose by cross-validation; its searches are not "
        f"repeated. To save time the forest has {models['forest'].n_estimators} trees, not 5,000, "
        "and the EBM no inner bags, not 25. The GAM has the thesis's basis sizes, but cubic "
        "regression splines smoothed by GCV in place of pyGAM's B-splines."
    )
    title = "The four models (sections 2.2 and 2.3)"
    formats = {"published": ",.2f", "ours": ",.2f"}
    return Section("deviances", title, beside(figures), note, formats=formats)


def _importance(models: dict[str, Any], test: pl.DataFrame, repeats: int) -> Section:
    """`fp.explain` needs tariffs, and those would fit each model twice: with and without sex."""
    random = np.random.default_rng(setting.SEED)
    orders = [random.permutation(len(test)) for _ in range(repeats)]
    columns: dict[str, Any] = {"feature": FEATURES}
    for name in progress.track(models, "Permuting features"):
        predict = models[name].predict
        intact = deviance(test, predict(test))
        columns[name] = []
        for feature in FEATURES:
            shuffled = (test.with_columns(pl.col(feature).gather(order)) for order in orders)
            loss = np.mean([deviance(test, predict(rows)) for rows in shuffled])
            columns[name].append((loss - intact) / len(test))
    table = pl.DataFrame(columns).sort("EBM", descending=True)
    note = (
        "The rise in the mean test deviance per row when a feature is shuffled. The thesis finds "
        "ageph first in every model, and use and fleet of almost no importance."
    )
    return Section("importance", "Permutation importance (Figure 2.3)", table, note, _draw_rises)


def _draw_rises(table: pl.DataFrame) -> Drawing:
    rises = table.unpivot(index="feature")
    labels = ("Rise in the deviance per row", "")
    return shapes.dots(rises, "feature", "value", "variable", labels)[0]


def _draw_terms(table: pl.DataFrame) -> Drawing:
    return shapes.bars(table["term"].to_list(), table["importance"], "Mean absolute score")[0]


def ebm_sections(tariff: fp.Tariff) -> list[Section]:
    """The terms' importance, then each term that the thesis draws."""
    terms = tariff.summary().table("terms")
    cells = fp.explain.ebm_terms(tariff)
    strongest = terms.filter(pl.col("term").str.contains(":"))["term"][0]
    note = (
        "ageph is the policyholder's age and agec the car's. The thesis's strongest pair is "
        f"sex:ageph; ours is {strongest}. Each curve is flat beyond its ends."
    )
    lacking = [term for term in _DRAWN if term not in terms["term"]]
    if lacking:
        note += f" The thesis also draws {' and '.join(lacking)}, which our EBM did not pick."
    return [Section("terms", "The EBM's terms", terms, note, _draw_terms)] + [
        Section(
            f"term_{term}",
            f"The term {term} (Figure {figure})",
            cells.filter(term=term),
            chart=fp.charts.ebm_terms,
        )
        for term, figure in _DRAWN.items()
        if term not in lacking
    ]
