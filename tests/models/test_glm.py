import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript, without_r, worst_gap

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


@pytest.fixture(scope="module")
def in_r():
    """R's summary for each family, at its usual tolerance and at full convergence."""
    lines = ["result <- NULL"]
    for _, _, left, family in FAMILIES:
        dispersion = 1 if "negbin" in family else "NULL"
        lines.append(f"""for (epsilon in c(1e-8, 1e-14)) {{
          fit <- glm({left} ~ {TERMS}, {family}, data=d, epsilon=epsilon, maxit=200)
          s <- coef(summary(fit, dispersion={dispersion}))
          rate <- unname(predict(fit, transform(d, Years=1), type='response'))[1:nrow(s)]
          result <- rbind(result, data.frame(family="{family}", epsilon, name=rownames(s),
            estimate=s[, 1], std_error=s[, 2], p_value=s[, 4], rate, deviance=fit$deviance,
            null_deviance=fit$null.deviance))
        }}""")
    return rscript("\n".join(lines), d=DATA)


@pytest.mark.r
@pytest.mark.parametrize(("response", "params", "left", "family"), FAMILIES)
@pytest.mark.parametrize(
    ("engine", "epsilon", "tolerance"),
    # Gamma and Tweedie fits converge linearly, so from its own start statsmodels ends 1e-7 away.
    [("r", 1e-8, 1e-9), ("python", 1e-14, 1e-8), ("statsmodels", 1e-14, 1e-6)],
)
def test_every_engine_gives_rs_glm(
    in_r, response, params, left, family, engine, epsilon, tolerance
):
    tariff = fit(f"{response} ~ {TERMS}", engine=engine, **params)
    theirs = in_r.filter(family=family, epsilon=epsilon)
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
    assert worst_gap(ours["std_error"], theirs["std_error"]) < 100 * tolerance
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


WITHOUT_R = """
import warnings, polars as pl, fairprice_r as fp
data = pl.read_csv(sys.argv[1])
roles = {"exposure": "Years", "protected": "Gender"}
specs = [
    {"formula": "Claims ~ Gender + s(Age)", "severity_formula": "Amount ~ Power"} | roles,
    {"formula": "Claims ~ Gender + ns(Age, 3)", "model": "glm", "eliminate": 0.5} | roles,
    {"r_call": "lm(Power ~ Age, d)"},
    {"r_call": "gam(Claims ~ s(Age, k = 4), poisson, d)"},
]
for spec in specs:
    with warnings.catch_warnings(record=True, action="always") as warned:
        tariff = fp.fit_spec(data, spec)
    said = " ".join(str(one.message) for one in warned)
    print(tariff.spec["params"]["engine"], "R cannot be used" in said, "of its own" in said)
with warnings.catch_warnings(action="ignore"):
    print(fp.GLM().fit(data.select("Age"), data["Claims"]).summary_.engine)
try:
    fp.GLM(engine="r").fit(data.select("Age"), data["Claims"])
except fp.RError as error:
    print(str(error).splitlines()[-1])
"""


def test_without_r_the_native_engine_fits_and_says_so_unless_r_is_asked_for(tmp_path):
    DATA.write_csv(tmp_path / "d.csv")
    done = without_r(WITHOUT_R, tmp_path / "d.csv")
    assert done.stdout.splitlines() == [
        *["python True False"] * 3,
        "python True True",
        "python",
        'Or fit without R: `engine="python"`',
    ], done.stderr


@pytest.mark.r
def test_with_r_it_is_the_default_and_the_tariff_records_that():
    tariff = fit("Claims ~ Gender")
    assert (tariff.summary().engine, tariff.spec["params"]["engine"]) == ("stats::glm", "r")
