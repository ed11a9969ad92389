"""Fitted terms price new rows as R does, and their coefficients bear R's names."""

import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript, worst_gap

pytestmark = pytest.mark.r

DATA = policies(500)
NEW = policies(60, seed=1).with_columns(Age=pl.col("Age") * 1.2 - 8, Month=pl.col("Month") * 1.3)

GLMS = [
    "ns(Age, 4) * Gender + bs(log(Power), 4) + C(Region, sum)",
    "Region:Type + Type + poly(Age, Month, degree = 2)",
    'Gender / ns(Age, 2) + (Type == "B") * C(Region, poly, 2) - 1',
]
GAMS = [
    "ordered(Type) + s(Age, by = ordered(Type), k = 4) + s(log(Power), k = 4)",
    "Type:C(Region, 'contr.sum') + C(Region, 'contr.sum') + ns(Month, 2) + s(Age, k = 5, pc = 40)",
    's(Age, bs = "bs", k = 6, m = c(2, 1)) + s(Month, bs = "cp", k = 6)',
    's(Age, bs = "ad", k = 12, m = 3) + s(Power, k = 5, xt = list(max.knots = 40, seed = 2))',
    's(Age, Type, bs = "fs", k = 4, xt = "cr") + s(Month, Power, bs = "ds", k = 8, m = c(1, 0.5))',
    "Type + s(Age, by = Type, id = 1, k = 5) + "
    'te(Month, Power, bs = c("cp", "cr"), k = 4, np = FALSE)',
    "t2(Age, Power, k = 3, full = TRUE)",
]


@pytest.fixture(scope="module")
def in_r():
    calls = [f"glm(Claims ~ {right}, poisson, d, epsilon = 1e-13)" for right in GLMS]
    calls += [f'gam(Claims ~ {right}, poisson, d, method = "REML")' for right in GAMS]
    return rscript(
        f"""library(splines)
        fits <- list({", ".join(calls)})
        result <- do.call(rbind, Map(function(fit, i) data.frame(
          i, rate = as.numeric(predict(fit, new, type = "response")),
          names = paste(grep("^(s|te|t2)[(]", names(coef(fit)), value = TRUE, invert = TRUE),
                        collapse = "|"),
          smooths = paste(c("", sapply(fit$smooth, `[[`, "label")), collapse = "|")
        ), fits, seq_along(fits) - 1))""",
        d=DATA,
        new=NEW,
    )


def assert_as_in_r(model, theirs, tolerance):
    model = model.fit(DATA, DATA["Claims"])
    assert "|".join(model.summary_.table("coefficients")["name"]) == theirs["names"][0]
    assert worst_gap(model.predict(NEW), theirs["rate"]) < tolerance
    return model


@pytest.mark.parametrize("engine", ["r", "python"])
@pytest.mark.parametrize("i", range(len(GLMS)))
def test_a_glm(in_r, i, engine):
    model = fp.GLM(f"~ {GLMS[i]}", family="poisson", engine=engine, tolerance=1e-13)
    assert_as_in_r(model, in_r.filter(i=i), 1e-8)


@pytest.mark.parametrize("i", range(len(GAMS)))
def test_a_gam(in_r, i):
    theirs = in_r.filter(i=len(GLMS) + i)
    model = assert_as_in_r(fp.GAM(f"~ {GAMS[i]}", family="poisson", method="REML"), theirs, 1e-6)
    assert "|".join(["", *model.summary_.table("smooths")["name"]]) == theirs["smooths"][0]


def test_a_smooth_of_what_is_frozen_keeps_its_name():
    sp = {"s(scale(Age))": 2.0}
    model = fp.GAM("~ s(scale(Age), bs = 'cr', k = 4)", sp=sp).fit(DATA, DATA["Claims"])
    assert model.summary_.table("smoothing").rows() == list(sp.items())
    assert f"center = {DATA['Age'].mean():g}" in model.summary_.predvars["scale(Age)"]
    assert worst_gap(model.predict(DATA[:3]), model.predict(DATA)[:3]) < 1e-12


def test_the_native_engine_gives_an_ordered_factors_first_level_no_smooth():
    formula = "~ ordered(Type) + s(Age, by = ordered(Type), bs = 'cr', k = 4, sp = 3)"
    fits = [fp.GAM(formula, engine=engine).fit(DATA, DATA["Claims"]) for engine in ("r", "python")]
    assert worst_gap(fits[0].predict(NEW), fits[1].predict(NEW)) < 1e-6


@pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")
def test_terms_are_learnt_before_a_subset_and_after_a_filter():
    calls = [
        "glm(Claims ~ ns(Age, 3) + scale(Power) + I(Age > 99), poisson, d, subset = Age > 35)",
        "glm(Claims ~ ns(Age, 3) + scale(Power), poisson, subset(d, Age > 35))",
        "glm(Claims ~ C(Region, poly, 2) + relevel(Type, 'B'), poisson, d, subset = Type != 'B')",
        "glm(Claims ~ C(Region, poly, 2), poisson, subset(d, Region != 'R6'))",
        "glm(Claims ~ C(factor(Doors), poly, 1), poisson, d, subset = Doors != 3)",
    ]
    theirs = (
        rscript(
            f"""library(splines)
        fits <- list({", ".join(calls)})
        result <- do.call(rbind, Map(function(fit, i) data.frame(
          i, name = names(coef(fit)), estimate = unname(coef(fit))
        ), fits, seq_along(fits) - 1))""",
            d=DATA,
        )
        .with_columns(pl.col("estimate").cast(pl.Float64, strict=False))
        .drop_nulls()
    )
    for i, call in enumerate(calls):
        ours = fp.fit(DATA, r_call=call).summary().table("coefficients")
        estimates = dict(ours.select("name", "estimate").rows())
        for name, estimate in theirs.filter(i=i).select("name", "estimate").rows():
            assert estimates[name] == pytest.approx(estimate, abs=1e-8), call
