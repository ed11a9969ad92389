import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import fairprice_without_r, policies, rscript, worst_gap

DATA = policies()
TERMS = "Gender * Type + poly(Power, 2) + log(Age) + Age + I(Age^2) + I(Age^3) + I(Age^4)"
FAMILIES = [
    ("Claims", {}, "Claims/Years", "quasipoisson, weights=Years"),
    ("Claims", {"family": "poisson"}, "Claims", "poisson, offset=log(Years)"),
    ("Claims", {"family": "nb", "theta": 3}, "Claims", "negbin(3), offset=log(Years)"),
    ("Cost", {"family": "gamma"}, "Cost/Years", "Gamma('log'), weights=Years"),
    (
        "Amount",
        {"family": "tweedie", "power": 1.6},
        "Amount/Years",
        "Tweedie(1.6, 'log'), weights=Years",
    ),
]


def fit(formula, data=DATA, **params):
    return fp.fit(
        fp.Portfolio(data, exposure="Years", protected="Gender"), fp.GLM(formula, **params)
    )


@pytest.mark.r
@pytest.mark.parametrize(("response", "params", "left", "family"), FAMILIES)
@pytest.mark.parametrize(
    ("engine", "epsilon", "tolerance"),
    # Gamma and Tweedie fits converge linearly, so a deviance good to 1e-14 leaves 1e-7 in prices.
    [("r", 1e-8, 1e-9), ("python", 1e-15, 1e-6)],
)
def test_both_engines_give_rs_glm(response, params, left, family, engine, epsilon, tolerance):
    tariff = fit(f"{response} ~ {TERMS}", engine=engine, **params)
    theirs = rscript(
        f"fit <- glm({left} ~ {TERMS}, {family}, data=d, epsilon={epsilon}, maxit=200)\n"
        f"s <- coef(summary(fit, dispersion={1 if 'theta' in params else 'NULL'}))\n"
        "rate <- unname(predict(fit, transform(d, Years=1), type='response'))[1:nrow(s)]\n"
        "result <- list(name=rownames(s), estimate=s[, 1], std_error=s[, 2], p_value=s[, 4],\n"
        "  rate=rate, deviance=fit$deviance, null_deviance=fit$null.deviance)",
        d=DATA,
    )
    summary = tariff.summary()
    ours = summary.table("coefficients")
    assert ours["name"].to_list() == theirs["name"].to_list()
    assert (
        worst_gap(tariff.price(DATA.head(len(ours)), "best_estimate").to_series(), theirs["rate"])
        < tolerance
    )
    assert (
        (ours["estimate"] - theirs["estimate"]).abs() / theirs["std_error"]
    ).max() < 10 * tolerance
    np.testing.assert_allclose(
        ours["std_error", "p_value"], theirs["std_error", "p_value"], rtol=1e-4
    )
    for name in ("deviance", "null_deviance"):
        assert summary.statistics[name] == pytest.approx(theirs[name][0], rel=1e-8)


@pytest.mark.r
@pytest.mark.parametrize("engine", ["r", "python"])
def test_term_tests_are_mgcvs(engine):
    formula = "Claims ~ Gender * Type + Region + Age"
    portfolio = fp.Portfolio(DATA, exposure="Years", protected="Gender")
    theirs = fp.fit(portfolio, fp.GAM(formula, family="poisson")).summary().table("terms")
    ours = fit(formula, engine=engine, family="poisson").summary().table("terms")
    assert ours["term"].equals(theirs["term"])
    np.testing.assert_allclose(ours.drop("term"), theirs.drop("term"), rtol=1e-3)


@pytest.mark.r
@pytest.mark.parametrize("engine", ["r", "python"])
def test_the_later_of_two_aliased_columns_goes(engine):
    data = DATA.with_columns(Twice=2 * pl.col("Age") + 1)
    with pytest.warns(fp.FairpriceWarning, match="set to 0: Twice"):
        tariff = fit("Claims ~ Gender + Age + Twice + Type", data, engine=engine)
    assert tariff.summary().table("coefficients").filter(name="Twice")["estimate"].item() is None
    assert worst_gap(tariff.price(data), fit("Claims ~ Gender + Age + Type").price(data)) < 1e-7


@pytest.mark.parametrize(
    ("formula", "params", "error", "message"),
    [
        ("Claims ~ Gender + s(Age)", {}, fp.InputError, "no smooths, but the formula has s"),
        ("Amount ~ Gender", {"family": "tweedie"}, fp.InputError, "does not estimate power"),
        ("Claims ~ Gender + Age", {"max_iterations": 1}, fp.FitError, "did not converge"),
    ],
)
def test_refusals(formula, params, error, message):
    with pytest.raises(error, match=message):
        fit(formula, engine="python", **params)


def test_level_with_no_claims_warns():
    data = DATA.with_columns(Claims=pl.when(Region="R2").then(0).otherwise("Claims"))
    with pytest.warns(fp.FairpriceWarning, match='no claims: Region "R2"'):
        fit("Claims ~ Gender + Region", data, engine="python")


def test_python_engine_fits_pure_premiums_with_no_r(tmp_path):
    DATA.write_csv(tmp_path / "d.csv")
    done = fairprice_without_r(
        *("fit", tmp_path / "d.csv", "--exposure", "Years", "--protected", "Gender"),
        *("--formula", "Claims ~ Gender + Type", "--severity-formula", "Amount ~ Power"),
        *("--model", "glm", "--param", "engine=python", "--out", tmp_path / "t"),
    )
    assert done.returncode == 0, done.stderr
    assert fp.Tariff.load(tmp_path / "t").summary(part="severity").engine == "statsmodels"
