"""Pasted calls, against the same text run by a plain Rscript."""

import json
import warnings

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.fitting.r_call.translation import translated
from tests.support import fairprice_without_r, policies, rscript, worst_gap

POISSON = "family = poisson, offset = log(Years)"
CALLS = [
    # Argument matching, and the spellings of a family
    "glm(Claims ~ Gender + Type, poisson, d, offset = log(Years))",
    "fit <- stats::glm(formula = Claims ~ Age, fam = 'quasipoisson', dat = d, off = log(Years))",
    "glm(Claims / Years ~ Type, quasi(link = log, variance = 'mu'), d, d$Years)",
    "glm(Cost ~ Type + Age, Gamma(power(1/3)), d, control = list(epsilon = 1e-4))",
    "glm(Cost ~ Type + Age, Gamma, d)",
    "glm(Amount ~ Type + offset(log(Years)), statmod::tweedie(1.5, 0), d)",
    "glm(Claims > 0 ~ Type + Years, binomial(link = make.link('probit')), d)",
    f"glm(Claims ~ Type + offset(log(Years)), data = d, {POISSON})",
    f"glm(Claims ~ Region, data = d, contrasts = list(Region = 'contr.sum'), {POISSON})",
    "lm(log(Amount) ~ Type * Gender, d, Claims > 0, Claims)",
    "MASS::glm.nb(Claims ~ Type + Age + offset(log(Years)), d)",
    # Terms are learnt after subset() around the data, but before subset =
    "glm(Amount ~ ns(Age, 3), Gamma('log'), subset(d, Claims > 0))",
    "glm(Amount ~ ns(Age, 3), Gamma('log'), d, subset = Claims > 0)",
    # Rows and columns
    "glm(Amount ~ Age, Gamma('log'), d[d$Claims > 0, ], weights = d$Claims[d$Claims > 0])",
    f"glm(Claims ~ Age, data = d[-(1:21), ], {POISSON})",
    f"glm(Claims ~ Age, data = d[-which(d$Gaps > 60), ], {POISSON})",
    f"glm(Claims ~ Age, data = na.omit(d), {POISSON})",
    f"glm(Claims ~ Alarm + Gaps, data = d, {POISSON})",
    "glm(Claims ~ ., poisson, d[, c('Claims', 'Type', 'Years')], offset = log(Years))",
    "glm(Claims ~ . - Alarm, poisson, subset(d, select = c(Gender:Type, Alarm, Claims)))",
    "glm(Mean ~ Age, Gamma('log'), transform(subset(d, Claims > 0), Mean = Amount / Claims))",
    "glm(Amount ~ Age, Gamma, subset(subset(d, Claims > 0), Amount < quantile(Amount, 0.9)))",
    # step
    f"step(glm(Claims ~ Type * Gender + Age + Month + Doors, data = d, {POISSON}), trace = 0)",
    f"step(glm(Claims ~ Month, data = d, {POISSON}), list(lower = ~ ., upper = ~ . + Age + Doors))",
    "MASS::stepAIC(lm(log(Cost) ~ Type + Region + Years + Month, d), k = log(nrow(d)))",
    # Rows and columns that are worked out
    "glm(Claims ~ ., poisson, d[1:floor(0.8 * nrow(d)), names(d) %in% c('Claims', 'Age')])",
    # mgcv
    "gam(Claims ~ s(Age, bs = 'cr', k = 4) + offset(log(Years)), poisson, d, offset = Power / 100)",
    "gam(Claims ~ s(Age, bs = 'cr', k = 4), poisson, d, select = TRUE, method = 'REML',"
    " knots = list(Age = seq(18, 80, length = 4)))",
    "bam(Claims ~ s(Age, bs = 'cr', k = 4) + Type, poisson, d, discrete = TRUE)",
    # Trees
    "gbm::gbm(Cost ~ Age + Type + Gaps, 'gaussian', d, n.trees = 10)",
    "set.seed(7); gbm::gbm(Cost ~ Age + Type, 'gaussian', d, n.trees = 10)",
    "rpart::rpart(Cost ~ Age + Years + Gaps, d, control = list(cp = 0.002))",
    "rpart::prune(rpart::rpart(Cost ~ Age + Years + Type, d, cp = 0), cp = 0.02)",
]
PREDICT = """
library(splines)
predicted <- function(text) {
  set.seed(1)
  capture.output(fit <- eval(parse(text = text), globalenv()))
  if (inherits(fit, "gbm")) return(predict(fit, new, fit$n.trees))
  if (inherits(fit, "rpart")) return(predict(fit, new))
  if (!inherits(fit, "gam")) return(predict(fit, new, type = "response"))
  offset <- if (is.null(fit$call$offset)) 0 else eval(fit$call$offset, new)
  as.numeric(fit$family$linkinv(predict.gam(fit, new) + offset))
}
result <- data.frame(lapply(c(%s), predicted))
names(result) <- seq_along(result)
"""


def with_gaps(frame):
    """To R's read.csv, the text NA is a gap and a question mark is a level."""
    row = pl.int_range(pl.len())
    alarm = (row % 7).replace_strict({0: "NA", 1: "?", 2: "Yes"}, default="No")
    return frame.with_columns(Gaps=pl.when(row % 9 > 0).then(pl.col("Power")), Alarm=alarm)


DATA = with_gaps(policies(600))
NEW = policies(40, seed=1).with_columns(Gaps="Power", Alarm=pl.lit("?"))


def fit(call, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        return fp.fit(DATA, r_call=call, **settings)


def prices(tariff, premium="imported"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        return tariff.price(NEW, premium).to_series()


@pytest.fixture(scope="module")
def in_r():
    result = rscript(PREDICT % ", ".join(map(json.dumps, CALLS)), d=DATA, new=NEW)
    return dict(zip(CALLS, result, strict=True))


@pytest.mark.r
@pytest.mark.parametrize("call", CALLS)
def test_a_call_gives_the_predictions_of_r(call, in_r):
    assert worst_gap(prices(fit(call)), in_r[call]) < 1e-8


@pytest.mark.r
@pytest.mark.parametrize("call", [CALLS[12], CALLS[19], CALLS[23]])
def test_the_tariffs_own_spec_fits_it_again_with_or_without_the_call(call, in_r):
    spec = fit(call).spec
    without_call = {name: value for name, value in spec.items() if name != "r_call"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        for settings in (spec, without_call):
            assert worst_gap(prices(fp.fit_spec(DATA, settings)), in_r[call]) < 1e-8


@pytest.mark.r
def test_the_command_fits_a_call_that_is_then_priced_without_r(run, in_r, tmp_path):
    call = CALLS[18]
    DATA.write_csv(tmp_path / "data.csv")
    NEW.write_csv(tmp_path / "new.csv")
    tariff, out = tmp_path / "t.tariff", tmp_path / "out.csv"
    done = run("fit", str(tmp_path / "data.csv"), "--r-call", call, "--out", str(tariff))
    assert done.exit_code == 0, done.output
    priced = fairprice_without_r("price", tariff, tmp_path / "new.csv", "--out", out)
    assert priced.returncode == 0, priced.stderr
    assert worst_gap(pl.read_csv(out)["imported"], in_r[call]) < 1e-8


@pytest.mark.r
def test_a_tariff_applies_the_calls_transform_with_what_it_learnt_before_the_subset():
    source = "subset(transform(d, Over = pmax(Age - mean(Age), 0), Power = log(Power)), Age > 40)"
    call = f"glm(Claims ~ Over + Power, poisson, {source})"
    expected = rscript(
        "rows <- transform(new, Over = pmax(Age - mean(d$Age), 0), Power = log(Power))\n"
        f"result <- data.frame(price = predict({call}, rows, type = 'response'))",
        d=DATA,
        new=NEW,
    )
    with pytest.warns(fp.FairpriceWarning, match=r"replaces Power with log\(Power\)"):
        tariff = fp.fit(DATA, r_call=call)
    assert worst_gap(prices(tariff), expected["price"]) < 1e-8


@pytest.mark.r
def test_a_refit_keeps_the_protected_column_that_step_would_drop():
    call = f"step(glm(Claims ~ Garage + Age, data = d, {POISSON}))"
    settings = {"exposure": "Years", "protected": "Garage"}
    assert "discrimination_free" not in fit(call, **settings).premiums
    refitted = fit(call, refit=True, **settings)
    assert not np.allclose(prices(refitted, "best_estimate"), prices(refitted, "unaware"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("glm(f, poisson, d)", "If f is a variable of your script"),
        ("glm(Claims ~ Age, fam1, d)", "family fam1"),
        ("glm(Claims ~ Age, poisson, d, weights = w)", "reads w, which is no column"),
        ("glm(Claims ~ age, poisson, d)", "Did you mean Age"),
        ("glm(Claims ~ Age, poisson, d[train, ])", "reads train"),
        ("glm(Claims ~ Age, poisson, d, weights = other$Years)", "other is another variable"),
        ("glm(Claims ~ Age, poisson, subset(d, Age > 30), weights = d$Years)", "other rows"),
        ("glm(Claims ~ Age, poisson, d[, c('Claims', 'Type')])", "reads Age"),
        ("glm(Claims ~ Age, poisson, d[c(3, 3, 1), ])", "rising row numbers"),
        ("glm(Claims ~ Age, poisson, subset(d, Age > 30)[1:9, ])", "by number"),
        ("glm(Claims ~ Age, poisson, merge(d, e))", r"cannot be merge\(d, e\)"),
        ("glm(Claims ~ my_band(Age), poisson, d)", "my_band"),
        ("glm(Claims ~ Age, poisson, d, subset = system('ls'))", "system"),
        ("glm(Claims ~ Age, poisson, d, method = 'brglmFit')", "brglmFit"),
        ("glm(Claims ~ Age, poisson, d, mustart = Years)", "mustart"),
        ("glm(Claims ~ Age, poisson, d, wieghts = Years)", "no argument wieghts"),
        ("glm(Claims ~ Age, poisson(link = my_link), d)", "my_link"),
        ("glm(Claims ~ Age, tw(), d)", "family of gam"),
        ("glmer(Claims ~ Age, poisson, d)", r"glmer\(\) is not a call"),
        ("Claims ~ Age", "a whole call"),
        ("gam(Claims ~ offset(Age) + offset(Years), poisson, d)", "only the first offset"),
        ("gam(Claims ~ s(Age), poisson, d, paraPen = list(Age = 1))", "paraPen"),
        ("gam(Claims ~ s(Age), poisson, d, control = list(mgcv.tol = 1))", "mgcv.tol"),
        ("bam(Claims ~ s(Age), poisson, d, rho = 0.5)", "rho = 0.5"),
        ("gbm(Claims ~ Age, 'poisson', d, n.trees = B)", "If B is a variable"),
        ("gbm(Claims ~ Age, 'poisson', d, offset = Years)", "no place for offset"),
        ("rpart(Cost ~ Age, d, control = list(minbucket = 2))", "Versions of rpart"),
        ("step(fit)", "fit is a variable of your script"),
        ("step(gam(Claims ~ s(Age), poisson, d))", "select = TRUE"),
        ("step(lm(Cost ~ Age, d), ~ Type)", "Add Age"),
        ("prune(rpart(Cost ~ Age, d), cp = best)", "If best is a variable"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(call, message):
    with pytest.raises(fp.InputError, match=message):
        translated({"r_call": call}, DATA)


def test_a_setting_beside_a_call_adds_to_it_but_cannot_contradict_it():
    call = "gbm(Cost ~ Age, 'gaussian', d)"
    settings = translated({"r_call": call, "params": {"seed": 5}}, DATA)
    assert (settings["params"]["seed"], settings["params"]["n_estimators"]) == (5, 100)
    for name, value in {"formula": "Cost ~ Type", "model": "glm", "weights": "Years"}.items():
        with pytest.raises(fp.InputError, match=f"already decides `{name}`"):
            translated({"r_call": call, name: value}, DATA)
