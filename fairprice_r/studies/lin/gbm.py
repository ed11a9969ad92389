"""Lin's boosted models: section 4.2 of the thesis."""

from dataclasses import dataclass
from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.r import bridge
from fairprice_r.studies.lin.data import (
    BEST,
    FREE,
    PREMIUMS,
    UNAWARE,
    accuracy,
    r_squared,
    years,
)
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import CUT, Figure, Section, beside
from fairprice_r.studies.tariffs import fit_tariff

SPEC: dict[str, Any] = {
    "formula": "Numtppd ~ Gender + Type + Category + Occupation + Adind + Group2 + Group1"
    " + Density + Poldur + Age + Bonus + Value",
    "exposure": "Exppdays",
    "exposure_unit": "days",
    "protected": "Gender",
    "mix": "rows",
    "columns": {"Group1": {"categorical": True}},
}
# Splits per tree, learning rate, trees and subsample, with the published test deviance.
_TABLE_4_8 = {
    (4, 0.14, 399, 0.75): "0.4850212",
    (3, 0.08, 403, 1.0): "0.4851113",
    (5, 0.09, 593, 1.0): "0.4852663",
    (7, 0.2, 375, 1.0): "0.4853259",
    (2, 0.23, 278, 0.75): "0.4858241",
    (1, 0.16, 399, 0.75): "0.4860617",
    (6, 0.17, 599, 1.0): "0.4862308",
    (4, 0.07, 581, 0.5): "0.4865334",
    (3, 0.12, 581, 0.5): "0.4869393",
    (2, 0.14, 393, 0.5): "0.4870474",
}
_WITH_GENDER = (4, 0.14, 399, 0.75)
_WITHOUT_GENDER = (3, 0.18, 474, 0.8)
# Each premium's published test deviance and RMSE.
LOSSES = {
    BEST: ("0.4863853", "0.3960513"),
    UNAWARE: ("0.5083443", "0.4028289"),
    FREE: ("0.491571", "0.4020983"),
}
FIDELITY = {(BEST, UNAWARE): "0.92172", (BEST, FREE): "0.92824", (FREE, UNAWARE): "0.98201"}
_NAMES = {"lightgbm": "LightGBM", "gbm": "R's gbm"}
_Setting = tuple[int, float, int, float]


def params(setting: _Setting = _WITH_GENDER, model: str = "lightgbm") -> dict[str, Any]:
    """One of the thesis's settings, as the parameters of LightGBM or of R's gbm."""
    splits, rate, trees, subsample = setting
    shared = {"learning_rate": rate, "n_estimators": trees, "subsample": subsample}
    if model == "gbm":
        return shared | {"interaction_depth": splits}
    return shared | {"num_leaves": splits + 1, "early_stopping": False}


@dataclass(frozen=True)
class Boosted:
    """The thesis gives the model without gender settings of its own, so there are two fits."""

    tariff: fp.Tariff
    unaware: Any

    def price(self, policies: pl.DataFrame) -> pl.DataFrame:
        prices = self.tariff.price(policies, [BEST, FREE])
        return prices.with_columns(unaware=self.unaware.predict(policies)).select(PREMIUMS)


def published(train: pl.DataFrame) -> Boosted:
    """The thesis's two final models."""
    tariff = fit_tariff(train, SPEC | {"model": "lightgbm", "params": params()})
    return Boosted(tariff, fitted(train, gender=False))


def fitted(train: pl.DataFrame, *, gender: bool, model: str = "lightgbm") -> Any:
    """One of the two, with no tariff."""
    settings = params(_WITH_GENDER if gender else _WITHOUT_GENDER, model)
    formula = SPEC["formula"].replace("Group1", "factor(Group1)")
    if not gender:
        formula = formula.replace("Gender + ", "")
    learner = {"lightgbm": fp.LightGBM, "gbm": fp.GBM}[model](formula, **settings)
    return learner.fit(train, train["Numtppd"] / years(train), years(train))


def refitted(data: Split, model: str = "lightgbm") -> pl.DataFrame:
    """The three test prices from two fits, where a tariff would make a third that goes unused."""
    aware = fitted(data.train, gender=True, model=model)
    unaware = fitted(data.train, gender=False, model=model)
    shares = data.train["Gender"].value_counts(normalize=True).sort("Gender").rows()
    free = sum(
        share * aware.predict(data.test.with_columns(Gender=pl.lit(gender)))
        for gender, share in shares
    )
    prices = {BEST: aware.predict(data.test), UNAWARE: unaware.predict(data.test), FREE: free}
    return pl.DataFrame(prices)


def sections(boosted: Boosted, gam: fp.Tariff, data: Split, quick: bool) -> list[Section]:
    search, tuned = _search(data, quick)
    as_published = boosted.price(data.test)
    found = [search, _final("lightgbm", as_published, data)]
    prices = {
        "GAM": gam.price(data.test, PREMIUMS),
        "LightGBM, published settings": as_published,
        "LightGBM, cross-validated": tuned.price(data.test, PREMIUMS),
    }
    note = ""
    if quick:
        note = f"{CUT}: the two final models in R's gbm."
    elif not bridge.package_version("gbm"):
        note = "R's gbm is not installed, so its two models are left out."
    else:
        in_r = refitted(data, "gbm")
        found.append(_final("gbm", in_r, data))
        prices["R's gbm, published settings"] = in_r
    lines = [(name, *accuracy(each, data.test)["deviance"]) for name, each in prices.items()]
    table = pl.DataFrame(lines, schema=["model", *PREMIUMS], orient="row")
    return [*found, Section("gam_and_gbm", "Test deviance, GAM against boosting", table, note)]


def _search(data: Split, quick: bool) -> tuple[Section, fp.Tariff]:
    settings = list(_TABLE_4_8)
    folds = 5
    if quick:
        settings = settings[:2]
        folds = 2
    tuning = {"candidates": [params(setting) for setting in settings], "folds": folds}
    tuned = fit_tariff(data.train, SPEC | {"model": "lightgbm", "tuning": tuning})
    summary = tuned.summary()
    table = pl.DataFrame(
        settings, schema=["splits", "learning_rate", "trees", "subsample"], orient="row"
    ).with_columns(
        published_test=pl.Series([float(_TABLE_4_8[setting]) for setting in settings]),
        ours_cross_validated=summary.table("tuning")["deviance"],
        chosen=pl.Series([params(setting) == summary.tuned for setting in settings]),
    )
    note = (
        f"The thesis chooses by test deviance, per row. We choose by {folds}-fold cross-validation "
        "on the training rows, in LightGBM, with the deviance per year of exposure, so compare "
        "each column only with itself. The thesis's tree size is read as the number of splits."
    )
    if quick:
        note += f" {CUT}: eight of the ten settings."
    return Section("gbm_settings", "The ten boosting settings (Table 4.8)", table, note), tuned


def _final(library: str, prices: pl.DataFrame, data: Split) -> Section:
    figures = []
    for premium, deviance, rmse in accuracy(prices, data.test)[
        "premium", "deviance", "rmse"
    ].rows():
        published_deviance, published_rmse = LOSSES[premium]
        figures += [
            Figure(f"Test deviance, {premium}", published_deviance, deviance, tolerance=0.02),
            Figure(f"Test RMSE, {premium}", published_rmse, rmse, tolerance=0.02),
        ]
    figures += [
        Figure(f"R², {one} and {other}", printed, r_squared(prices, one, other), tolerance=0.02)
        for (one, other), printed in FIDELITY.items()
    ]
    title = f"The three boosted prices, by {_NAMES[library]} (Tables 4.9 and 4.10)"
    note = "At the published settings. 2% is about what the split alone moves a deviance."
    return Section(library, title, beside(figures), note)
