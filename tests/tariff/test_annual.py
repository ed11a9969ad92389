"""A model's own prediction, its annual rate and its premiums with no refit, against plain R."""

import json
import tomllib

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import fairprice_without_r, policies, rscript, worst_gap

pytestmark = [
    pytest.mark.r,
    pytest.mark.filterwarnings("ignore:Priced .* beyond the training range"),
]

DATA = policies(1200).with_columns(
    Days=pl.col("Years") * 365,
    LogYears=pl.col("Years").log(),
    Prior=pl.col("Years") * (0.2 + pl.col("Age") / 200),
    Freq=pl.col("Claims") / pl.col("Years"),
    Any=(pl.col("Claims") > 0).cast(pl.Int64),
    Male=(pl.col("Gender") == "Male").cast(pl.Int64),
    Gappy=pl.when(pl.int_range(pl.len()) % 9 > 0).then("Power"),
)
NEW = DATA.head(60)
# Each call, the exposure's column and unit, and R's expression for the annual rate.
YEAR = "at(Years = 1, Days = 365, LogYears = 0)"
CASES = {
    "offset": ("glm(Claims ~ Gender + Age + offset(log(Years)), poisson, d)", "Years", YEAR),
    "days": ("glm(Claims ~ Gender + Age + offset(log(Days)), poisson, d)", "Days", YEAR),
    "other unit": ("glm(Claims ~ Age + offset(log(Days)), poisson, d)", "Years", YEAR),
    "logged": ("glm(Any ~ Age + offset(LogYears), binomial('cloglog'), d)", "Years", YEAR),
    "term": ("glm(Any ~ Age + Years, binomial, d)", "Years", YEAR),
    "prior": ("glm(Claims ~ Type + offset(log(Prior)), poisson, d)", "Days", "at() / new$Years"),
    "prior rate": (
        "glm(Claims ~ Type + offset(log(Years)) + offset(log(Prior / Years)), poisson, d)",
        "Years",
        "at() / new$Years",
    ),
    "not exposure": (
        "glm(Claims ~ Type + offset(log(Years)) + offset(log(Power)), poisson, d)",
        "Years",
        YEAR,
    ),
    "rate": ("glm(Freq ~ Type, quasipoisson, d, weights = Years)", "Years", "at()"),
    "unweighted rate": ("glm(Freq ~ Type, quasipoisson, d)", "Years", "at()"),
    "daily rate": ("glm(Claims / Days ~ Type, quasipoisson, d, Days)", "Days", "365 * at()"),
    "gaps": (
        "glm(Claims ~ splines::ns(Age, 3) + Gappy + offset(log(Years)), poisson, d, "
        "subset = Age > 30)",
        "Years",
        YEAR,
    ),
}
PLAIN = CASES["offset"][0]
UNAWARE = "glm(Claims ~ Type + Age + offset(log(Years)), poisson, d)"


@pytest.fixture(scope="module")
def truth():
    lines = [
        "at <- function(...) {",
        "  new[names(list(...))] <- list(...)",
        "  predict(m, new, type = 'response')",
        "}",
        "result <- list()",
    ]
    for name, (call, _, annual) in CASES.items():
        lines += [f"m <- {call}", f"result$`{name}` <- {annual}", f"result$`own {name}` <- at()"]
    for gender in ("Female", "Male"):
        lines += [f"m <- {PLAIN}", f"result${gender} <- at(Years = 1, Gender = '{gender}')"]
    lines += [f"m <- {UNAWARE}", "result$unaware <- at(Years = 1)"]
    lines += ["m <- update(m, . ~ . + Gender)", "result$best_estimate <- at(Years = 1)"]
    lines += ["m <- lm(Claims ~ Power, d)", "result$line <- at(Power = -5000)"]
    new = NEW.with_columns(Gappy="Power")
    return rscript("\n".join(lines), d=DATA, new=new)


def reopened(tariff, folder):
    tariff.save(folder / "t")
    return fp.Tariff.load(folder / "t")


@pytest.mark.filterwarnings("ignore:As R does, this leaves out")
@pytest.mark.parametrize("name", CASES)
def test_own_prediction_and_annual_rate(name, truth, tmp_path):
    call, exposure, annual = CASES[name]
    new = NEW.with_columns(Gappy="Power")
    own = reopened(fp.fit(DATA, r_call=call), tmp_path).price(new)
    assert own.columns == ["imported"]
    assert worst_gap(own["imported"], truth[f"own {name}"]) < 1e-9

    unit = "days" if exposure == "Days" else "years"
    tariff = reopened(fp.fit(DATA, r_call=call, exposure=exposure, exposure_unit=unit), tmp_path)
    if "new$" not in annual:
        new = new.drop("Years", "Days", "LogYears")
    assert worst_gap(tariff.price(new)["imported"], truth[name]) < 1e-9
    if "poisson" in call and name != "unweighted rate":
        assert abs(tariff.overview()["bias"].item()) < 1e-7  # A Poisson GLM is balanced.


def test_rows_with_gaps_are_counted():
    lacking = DATA.filter(pl.col("Age") > 30)["Gappy"].null_count()
    with pytest.warns(fp.FairpriceWarning, match=f"leaves out {lacking} rows .* Gappy"):
        fp.fit(DATA, r_call=CASES["gaps"][0])


def test_a_count_that_ignores_the_exposure_is_not_annual():
    with pytest.warns(fp.FairpriceWarning, match="takes no account of Years"):
        tariff = fp.fit(DATA, r_call="glm(Claims ~ 1, poisson, d)", exposure="Years")
    assert np.allclose(tariff.price(NEW)["imported"], DATA["Claims"].mean())
    assert abs(tariff.overview()["bias"].item()) < 1e-7
    with pytest.raises(fp.InputError, match="for each row as it stands"):
        tariff.price(NEW, for_exposure=True)


@pytest.mark.parametrize("protected", ["Gender", "Male"])
def test_a_model_that_reads_the_group_gets_every_premium_with_no_refit(protected, truth, tmp_path):
    call = PLAIN.replace("Gender", protected)
    tariff = reopened(fp.fit(DATA, r_call=call, exposure="Years", protected=protected), tmp_path)
    assert tariff.price(NEW).columns == ["imported"]
    assert set(tariff.premiums) == {
        *("imported", "best_estimate", "discrimination_free", "analytical_unaware"),
        *("no_protected_effect", "corrective", "hyperaware"),
    }
    men = DATA.filter(Gender="Male")["Years"].sum() / DATA["Years"].sum()
    free = tariff.price(NEW.select("Age"), "discrimination_free").to_series()
    assert worst_gap(free, men * truth["Male"] + (1 - men) * truth["Female"]) < 1e-9
    with pytest.raises(fp.InputError, match="refit=True"):
        tariff.price(NEW, "unaware")


def test_a_model_that_does_not_is_an_unaware_price(truth, tmp_path):
    settings = {"r_call": UNAWARE, "exposure": "Years", "protected": "Gender"}
    tariff = reopened(fp.fit(DATA, **settings), tmp_path)
    assert tariff.premiums == ["imported", "unaware"]
    assert worst_gap(tariff.price(NEW.drop("Gender"))["imported"], truth["unaware"]) < 1e-9
    assert tariff.summary().formula == tariff.summary("imported").formula
    for refused in (
        lambda: tariff.price(NEW, "discrimination_free"),
        lambda: tariff.by_group(NEW),
        lambda: fp.fit(DATA, **settings, premiums="discrimination_free"),
    ):
        with pytest.raises(fp.InputError, match=r"does not read Gender.*refit=True"):
            refused()

    refitted = fp.fit(DATA, **settings, refit=True)
    for name in ("unaware", "best_estimate"):
        assert worst_gap(refitted.price(NEW, name)[name], truth[name]) < 1e-9


def test_a_model_that_reads_only_some_protected_columns_is_refused():
    with pytest.raises(fp.InputError, match="but not Garage"):
        fp.fit(DATA, r_call=PLAIN, protected=["Gender", "Garage"])


def test_a_negative_prediction_is_given_with_a_warning(truth, tmp_path):
    tariff = fp.fit(DATA, r_call="lm(Claims ~ Power, d)")
    new = NEW.with_columns(Power=-5000)
    with pytest.warns(fp.FairpriceWarning, match="predicts 0 or less for 60 rows"):
        assert worst_gap(tariff.price(new)["imported"], truth["line"]) < 1e-9

    tariff.save(tmp_path / "t")
    new.write_csv(tmp_path / "new.csv")
    done = fairprice_without_r(
        "price", tmp_path / "t", tmp_path / "new.csv", "--out", tmp_path / "p.csv"
    )
    assert "predicts 0 or less for 60 rows" in done.stderr
    assert worst_gap(pl.read_csv(tmp_path / "p.csv")["imported"], truth["line"]) < 1e-9


def test_the_spec_that_show_prints_fits_the_same_tariff(run):
    DATA.write_csv("d.csv")
    call = (
        'glm(Claims ~ Type + poly(Age, 2), poisson, subset(d, Region != "R1"), subset = Age > 20, '
        'offset = log(Years), contrasts = list(Type = "contr.sum"))'
    )
    assert run("fit", "d.csv", "--r-call", call, "--exposure", "Years", "--out", "a").exit_code == 0
    text = json.loads(run("show", "a", "--json").stdout)["equivalent_spec"]
    assert text in run("show", "a").stdout
    assert fp.fit_spec(DATA, tomllib.loads(text)).fingerprint == fp.Tariff.load("a").fingerprint


def test_a_formula_with_no_protected_column_and_no_exposure(tmp_path):
    model = fp.GLM("Claims ~ Type", engine="python")
    with pytest.warns(fp.FairpriceWarning, match='ignores Years.*exposure="Years"'):
        fp.fit(fp.Portfolio(DATA), model)
    tariff = reopened(fp.fit(fp.Portfolio(DATA.select("Claims", "Type")), model), tmp_path)
    means = DATA.select(pl.col("Claims").mean().over("Type")).to_series()
    prices = tariff.price(DATA)
    assert prices.columns == ["best_estimate"]
    assert worst_gap(prices.to_series(), means) < 1e-7
    with pytest.raises(fp.InputError, match="no protected column"):
        tariff.price(DATA, "discrimination_free")


def test_the_dot_leaves_out_the_exposure_and_t_is_true():
    data = DATA.select("Claims", "Years", "Type", "Garage")
    spec = {"exposure": "Years", "model": "glm", "params": {"engine": "python"}}
    short = fp.fit_spec(data, spec | {"formula": "Claims ~ .", "filter": "Garage == T | Years < 1"})
    full = fp.fit_spec(
        data, spec | {"formula": "Claims ~ Type + Garage", "filter": "Garage | Years < 1"}
    )
    assert short.price(data).equals(full.price(data))
