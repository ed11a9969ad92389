"""gbm and rpart, pasted and imported, against their predictions in a separate R."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")]

BANDS = ["low", "mid", "high", "top"]
ALL = "Gender + Type + Region + Age + Power + Band"
DEEP = "n.trees = 15, interaction.depth = 4"
BUSHY = "cp = 0.002, minbucket = 4"
CALLS = {
    "poisson": f'gbm(Claims ~ {ALL} + offset(log(Years)), "poisson", d, {DEEP})',
    "guessed": "gbm(as.integer(Claims > 0) ~ log(Power) + factor(Doors) + Years, data = d)",
    "weighted": f'gbm(Cost ~ Age + Band + Type, "gaussian", d, Years, c(-1, 1, 0), {DEEP})',
    "adaboost": f'gbm(pmin(Claims, 1) ~ {ALL} + offset(Years), "adaboost", d, {DEEP})',
    "quantile": f'gbm(Cost ~ {ALL}, list(name = "quantile", alpha = 0.7), d, train.fraction = 0.7)',
    "folds": f'gbm(Claims ~ {ALL}, "poisson", d, Years, cv.folds = 3, shrinkage = 0.3)',
    "one_core": (
        f'gbm(pmin(Claims, 1) ~ {ALL}, "bernoulli", d, cv.folds = 2, n.cores = 1, '
        "class.stratify.cv = TRUE, train.fraction = 0.9)"
    ),
    "rates": f"rpart(cbind(Years, Claims) ~ {ALL} + Garage, d, {BUSHY})",
    "unshrunk": (
        f"rpart(cbind(2 * Years, Claims) ~ {ALL}, d, Month, parms = list(shrink = 3), {BUSHY}, "
        "usesurrogate = 1, surrogatestyle = 1)"
    ),
    "offset": f'rpart(Claims ~ Age + Type + offset(log(Years)), d, method = "poisson", {BUSHY})',
    "anova": f"prune(rpart(Cost ~ {ALL} + I(Month > 6), d, {BUSHY}, usesurrogate = 0), cp = 0.004)",
    "condition": f"rpart(Claims > 0 ~ Age + Region, d, cost = c(1, 2), {BUSHY})",
    "classes": (
        f"rpart(Gender ~ Type + Age + Region, d, {BUSHY}, parms = list(prior = c(0.5, 0.5), "
        'split = "information", loss = matrix(c(0, 2, 1, 0), 2)))'
    ),
    "root": "rpart(cbind(Years, Claims) ~ Age + Region, d, cp = 0.9)",
    "pruned_to_root": f"prune(rpart(Cost ~ Age + Region, d, {BUSHY}), cp = 0.9)",
}
REFUSED = {
    "refused_huberized": ('gbm(pmin(Claims, 1) ~ Age + Type, "huberized", d)', "huberized"),
    "refused_classes": ("rpart(Region ~ Age, d)", "two classes|Region is a category"),
    "refused_curve": ("rpart(Cost ~ poly(Month, 2), d)", r"poly\(Month, 2\)"),
}


def with_gaps(size, seed):
    """A tenth of most features is missing, and some rows lack them all."""
    random = np.random.default_rng(seed)
    frame = policies(size, seed)
    frame = frame.with_columns(Band=np.take(BANDS, np.searchsorted([60, 80, 110], frame["Power"])))
    for name in ("Type", "Region", "Age", "Power", "Band", "Doors"):
        gaps = np.append(np.flatnonzero(random.random(size) < 0.1), [3, 4, 5])
        frame = frame.with_columns(frame[name].clone().scatter(gaps, None))
    return frame


DATA = with_gaps(700, 0)
# Half of the numbers lie on the thresholds, which are halfway between whole ages.
NEW = with_gaps(400, 1).with_columns(pl.col("Age") + pl.int_range(400) % 2 / 2)


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trees")
    calls = CALLS | {name: call for name, (call, _) in REFUSED.items()}
    listed = ", ".join(f"{name} = {json.dumps(call)}" for name, call in calls.items())
    code = f"""
        blank <- function(x) droplevels(replace(x, !is.na(x) & x == "", NA))
        d <- blank(d); new <- blank(new)
        calls <- list({listed}); folder <- {json.dumps(str(folder))}
        {Path(__file__).with_name("trees.R").read_text()}
        saveRDS(d, file.path(folder, "d.rds"))
    """
    return folder, rscript(code, d=DATA, new=NEW)


def assert_prices(tariff, expected, folder):
    tariff.save(folder / "saved.tariff")
    prices = fp.Tariff.load(folder / "saved.tariff").price(NEW)["imported"]
    np.testing.assert_allclose(prices, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", CALLS)
def test_a_pasted_call_gives_rs_predictions(name, in_r):
    folder, expected = in_r
    tariff = fp.fit(fp.read_table(folder / "d.rds"), r_call=CALLS[name])
    assert_prices(tariff, expected[name], folder)


@pytest.mark.parametrize("name", [*CALLS, "plain"])
def test_an_import_gives_rs_predictions(name, in_r):
    folder, expected = in_r
    assert_prices(fp.import_model(folder / f"{name}.rds"), expected[name], folder)


@pytest.mark.parametrize("name", REFUSED)
def test_what_gives_no_price_is_refused_by_name(name, in_r):
    call, message = REFUSED[name]
    with pytest.raises(fp.InputError, match=message):
        fp.import_model(in_r[0] / f"{name}.rds")
    with pytest.raises(fp.InputError, match=message):
        fp.fit(DATA, r_call=call)


@pytest.mark.parametrize("name", ["poisson", "rates"])
def test_with_the_exposure_the_price_is_annual(name, in_r):
    folder, expected = in_r
    imported = fp.import_model(folder / f"{name}.rds", exposure="Years")
    pasted = fp.fit(fp.read_table(folder / "d.rds"), r_call=CALLS[name], exposure="Years")
    for tariff in (imported, pasted):
        prices = tariff.price(NEW.drop("Years"))["imported"]
        np.testing.assert_allclose(prices, expected[name] / NEW["Years"], rtol=1e-10)


def test_an_unknown_level_or_a_missing_offset_is_rejected(in_r):
    tariff = fp.import_model(in_r[0] / "poisson.rds")
    bad = NEW.head(3).with_columns(Type=pl.Series(["A", "Z", "A"]), Years=pl.Series([1, 1, None]))
    assert tariff.rejects(bad).rows() == [
        (2, "Type has a level that this tariff was not fitted on: Z"),
        (3, "Years is missing"),
    ]


@pytest.mark.parametrize("name", ["damaged_gbm", "damaged_rpart"])
def test_positions_that_would_crash_r_never_reach_it(name, in_r):
    with pytest.raises(fp.InputError, match="damaged"):
        fp.import_model(in_r[0] / f"{name}.rds")


def test_a_trees_own_functions_are_not_run(in_r):
    folder, expected = in_r
    assert_prices(fp.import_model(folder / "planted.rds"), expected["rates"], folder)
    assert not (folder / "ran").exists()


def test_only_a_spec_with_rs_meaning_fits_other_than_rates():
    spec = {"formula": "Claims ~ Gender + Month", "exposure": "Years", "protected": "Gender"}
    for model, params in {
        "gbm": {"distribution": "gaussian"},
        "rpart": {"method": "anova"},
    }.items():
        with pytest.raises(fp.InputError, match="as_in_r"):
            fp.fit_spec(DATA, spec | {"model": model, "params": params, "group_effect": "plain"})


def test_constraints_follow_their_features_when_the_protected_column_is_dropped():
    call = 'gbm(Claims ~ Gender + Month + Years, "poisson", d, var.monotone = c(0, -1, 1))'
    tariff = fp.fit(DATA, r_call=call, protected="Gender", refit=True)
    months = pl.DataFrame({"Month": range(1, 13), "Years": 0.5})
    assert (np.diff(tariff.price(months, "unaware").to_series()) <= 0).all()
    years = pl.DataFrame({"Month": 6, "Years": np.linspace(0.1, 1, 12)})
    prices = tariff.price(years, "unaware").to_series()
    assert (np.diff(prices) >= 0).all()
    assert prices[-1] > 2 * prices[0]
