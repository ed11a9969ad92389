"""Tariff cells, and fits that are flat, saturated, aliased or slow to converge."""

import itertools
import re

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.data.membership import Membership
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor
from fairprice_r.models.trees.classifier import classify
from tests.support import policies, rscript, worst_gap

pytestmark = pytest.mark.filterwarnings("ignore:.*not identical to gam")

LESS_WORK = {"bagging": {"n_estimators": 10}, "forest": {"n_estimators": 10}}
LESS_WORK["ebm"] = {"outer_bags": 2, "interactions": 0}
GBM = pytest.param("gbm", marks=pytest.mark.r)
IN_R = [("glm", "r"), ("gam", "r"), ("gam", "bam")]
each_engine = pytest.mark.parametrize(
    ("model", "engine"),
    [("glm", "python"), ("gam", "python"), *(pytest.param(*e, marks=pytest.mark.r) for e in IN_R)],
)


def cells(regions="ABC", ages=1, years=20_000):
    """Region B has twice the frequency and 1.5 times the severity. Men claim 30% more often."""
    random = np.random.default_rng(0)
    keys = list(itertools.product("FM", regions, range(ages)))
    frame = pl.DataFrame(keys, schema=["Gender", "Region", "Age"], orient="row")
    exposure = years * random.lognormal(0, 0.5, len(frame))
    in_b = (frame["Region"] == "B").to_numpy()
    frequency = 0.1 * np.where(frame["Gender"] == "M", 1.3, 1) * np.where(in_b, 2, 1)
    severity = np.where(in_b, 1500.0, 1000.0)
    claims = random.poisson(frequency * exposure)
    return frame.with_columns(
        Years=exposure,
        Claims=claims,
        Amount=random.gamma(claims, severity),
        Frequency=frequency,
        Cost=frequency * severity,
    )


def spec(model, formula="Claims ~ Gender + Region", params=None, **settings):
    params = LESS_WORK.get(model, {}) | (params or {})
    common = {"exposure": "Years", "protected": "Gender"}
    return common | {"model": model, "formula": formula, "params": params} | settings


def best(tariff, data):
    return tariff.price(data, "best_estimate").to_series().to_numpy()


@pytest.mark.parametrize("data", [cells("AB"), cells(ages=8, years=10_000)], ids=["4", "48"])
@pytest.mark.parametrize(
    "model",
    ["lightgbm", "xgboost", "tree", "forest", "abt", "ebm", "network", GBM],
)
def test_every_learner_finds_the_frequency_of_cells(model, data):
    formula = "Claims ~ Gender + Region" + (" + Age" if len(data) > 4 else "")
    tariff = fp.fit_spec(data, spec(model, formula))
    # A cell has 1,000 claims or more on average, so its own rate is good to 3%.
    assert np.mean(np.abs(best(tariff, data) / data["Frequency"].to_numpy() - 1)) < 0.04


@pytest.mark.parametrize("model", ["lightgbm", "xgboost", "abt", "ebm"])
@pytest.mark.parametrize(
    "money",
    [
        {"severity_formula": "Amount ~ Gender + Region"},
        {"formula": "Amount ~ Gender + Region", "params": {"family": "tweedie"}},
    ],
    ids=["severity", "tweedie"],
)
def test_money_is_found_in_six_cells(model, money):
    data = cells()
    assert worst_gap(best(fp.fit_spec(data, spec(model, **money)), data), data["Cost"]) < 0.12


def test_the_groups_shares_are_learnt_from_cells():
    region = Factor(np.tile(np.arange(3), 2), ("A", "B", "C"))
    years = np.array([9000.0, 5000, 2000, 1000, 5000, 8000])
    rows = Rows({"Region": region}, 6)
    membership = Membership.of_codes(np.repeat([0, 1], 3), group_count=2)
    (odds,) = classify(rows, ["Region"], membership, years, are_cells=True).odds
    assert odds.rate(rows)[:3] == pytest.approx([1 / 9, 1, 4], rel=0.1)


def test_tuning_holds_out_a_share_of_every_cell():
    tuning = {"grid": {"ccp_alpha": [10.0, 0.0]}, "jobs": 1}
    tariff = fp.fit_spec(cells("AB"), spec("tree", tuning=tuning))
    assert tariff.summary().tuned == {"ccp_alpha": 0.0}


@pytest.mark.parametrize("model", ["lightgbm", "tree", "abt"])
def test_a_given_leaf_size_counts_cells_and_the_flat_fit_says_so(model):
    data = cells()
    with pytest.warns(
        fp.FairpriceWarning, match=r"flat.*differs by.*Region\. Lower min_samples_leaf"
    ):
        tariff = fp.fit_spec(
            data, spec(model, params={"min_samples_leaf": 5}, group_effect="plain")
        )
    assert np.ptp(best(tariff, data)) == 0
    lowered = fp.fit_spec(data, spec(model, params={"min_samples_leaf": 1}))
    assert worst_gap(best(lowered, data), data["Frequency"]) < 0.08


def test_a_straight_line_through_a_u_is_flat():
    age = np.tile(np.arange(-5, 6), 1000)
    claims = np.random.default_rng(0).poisson(0.2 + 0.02 * age**2)
    with pytest.warns(fp.FairpriceWarning, match=r"flat.*differs by Age"):
        fp.GLM("~ Age", engine="python").fit(pl.DataFrame({"Age": age}), claims)


@pytest.mark.parametrize("years", [1, 1000])
@pytest.mark.parametrize("family", ["poisson", "tweedie"])
def test_a_flat_fit_of_pure_noise_is_no_cause_for_alarm(family, years):
    random = np.random.default_rng(0)
    size = 6 if years > 1 else 5000
    frame = pl.DataFrame({"Region": np.resize(list("ABC"), size), "Age": np.arange(size) % 2})
    for _ in range(20):
        totals = random.poisson(0.3 * years, size).astype(float)
        if family == "tweedie":
            totals = np.array([random.lognormal(7, 1.5, int(n)).sum() for n in totals])
        model = fp.ABT(family=family, min_samples_leaf=size)
        model.fit(frame, totals / years, np.full(size, years))
        assert np.ptp(model.predict(frame)) == 0


@each_engine
@pytest.mark.parametrize("years", [5000, 5_000_000])
def test_a_saturated_model_gives_each_cell_its_own_cost_and_no_errors(model, engine, years):
    data = cells(years=years)
    settings = spec(model, "Claims ~ Gender * Region", {"engine": engine})
    tariff = fp.fit_spec(data, settings | {"severity_formula": "Amount ~ Gender * Region"})
    assert worst_gap(best(tariff, data), data["Amount"] / data["Years"]) < 1e-7
    assert tariff.summary().statistics["scale"] is None
    assert tariff.summary().table("coefficients")["p_value"].null_count() == 6


@pytest.mark.r
def test_what_a_saturated_model_cannot_estimate_is_refused():
    data = cells()
    tweedie = spec("gam", "Amount ~ Gender * Region", {"family": "tweedie"})
    with pytest.raises(fp.InputError, match="every power gives the same prices"):
        fp.fit_spec(data, tweedie)
    tweedie["params"]["power"] = 1.5
    assert worst_gap(best(fp.fit_spec(data, tweedie), data), data["Amount"] / data["Years"]) < 1e-7
    with pytest.raises(fp.InputError, match="no estimate of the scale"):
        fp.fit_spec(data, spec("glm", "Claims ~ Gender * Region", eliminate=0.05))


@pytest.mark.filterwarnings("ignore:No training row")
@pytest.mark.parametrize("engine", ["python", pytest.param("r", marks=pytest.mark.r)])
def test_more_coefficients_than_cells_are_fitted_as_advised(engine):
    data = cells().head(5)
    settings = spec("gam", "Claims ~ Gender * Region", {"engine": engine})
    with pytest.raises(fp.InputError, match=r'only 5 rows.*Use `model="glm"`'):
        fp.fit_spec(data, settings)
    with pytest.warns(fp.FairpriceWarning, match="set to 0: GenderM:RegionC"):
        tariff = fp.fit_spec(data, settings | {"model": "glm"})
    assert worst_gap(best(tariff, data), data["Claims"] / data["Years"]) < 1e-7


POLICIES = policies(600).with_columns(
    Title=pl.col("Gender").replace({"Female": "Ms", "Male": "Mr"}),
    Born=2020 - pl.col("Age"),
    Height=pl.col("Power") / 1000 + (pl.col("Gender") == "Male"),
)


@each_engine
def test_aliased_terms_are_named(model, engine):
    with pytest.warns(fp.FairpriceWarning) as caught:
        fp.fit_spec(POLICIES, spec(model, "Claims ~ Title + Gender + Type", {"engine": engine}))
    assert any("told apart: Title and Gender." in str(one.message) for one in caught)


@pytest.mark.parametrize(
    "engine", ["python", *(pytest.param(e, marks=pytest.mark.r) for e in ("r", "bam"))]
)
def test_smooths_are_aliased_with_other_terms_but_not_with_their_own_groups(engine):
    def fit(terms):
        formula = f"Claims ~ Gender + s(Age, bs='cr', k=4) + {terms}"
        return fp.fit_spec(POLICIES, spec("gam", formula, {"engine": engine}))

    for term, named in (("Born", "Born and s(Age)"), ("s(Born, bs='cr', k=4)", "and s(Born)")):
        with pytest.warns(fp.FairpriceWarning, match=re.escape(named)):
            fit(term)
    assert fit("s(Age, bs='cr', k=4, by=Gender)").summary().statistics["coefficients"] == 11


@pytest.mark.parametrize("proxy", ["Title", "Height"])
def test_trees_cannot_tell_a_perfect_proxy_apart_either(proxy):
    with pytest.warns(fp.FairpriceWarning, match=f"Gender has a perfect proxy.*: {proxy}\\."):
        fp.fit_spec(
            POLICIES, spec("tree", f"Claims ~ Gender + Power + {proxy}", group_effect="plain")
        )


def heavy_tailed():
    random = np.random.default_rng(1)
    data = policies(1000).with_columns(Size=random.normal(0, 1.5, 1000).round(2), Years=1.0)
    return data.with_columns(Cost=np.exp(7 + 0.2 * data["Size"] + random.normal(0, 3, 1000)))


@pytest.mark.r
def test_rs_own_glm_fails_on_the_heavy_tails():
    code = "fit <- try(glm(Cost ~ Gender + Region + Size, Gamma('log'), d, maxit=200))\n"
    code += "result <- list(failed = inherits(fit, 'try-error') || !fit$converged)"
    assert rscript(code, d=heavy_tailed())["failed"].item()


@each_engine
def test_heavy_tailed_amounts_reach_the_optimum(model, engine):
    """There, the Gamma's score is 0: each level's mean of cost over price is 1."""
    data = heavy_tailed()
    params = {"engine": engine, "family": "gamma"}
    tariff = fp.fit_spec(data, spec(model, "Cost ~ Gender + Region + Size", params))
    ratios = data.with_columns(ratio=data["Cost"] / best(tariff, data))
    assert worst_gap(ratios.group_by("Region").agg(pl.mean("ratio"))["ratio"], 1) < 5e-3


@pytest.mark.r
@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (heavy_tailed(), spec("glm", "Cost ~ Gender + Region + Size", {"family": "gamma"})),
        (cells(), spec("gam", "Claims ~ Gender * Region")),
        (cells(), spec("gbm")),
    ],
    ids=["heavy tails", "saturated", "gbm on cells"],
)
def test_plain_r_agrees(data, settings):
    result = fp.parity.check_spec(data, settings)
    assert result.passed, result


@pytest.mark.r
def test_the_aic_is_rs():
    data = policies(500)
    terms = "Gender + s(Age, bs='cr', k=5)"
    counts = f"Claims ~ {terms} + offset(log(Years))"
    jobs = [
        (
            "Claims",
            {"family": "poisson", "method": "REML"},
            f"gam({counts}, poisson, d, method='REML')",
        ),
        ("Claims", {"family": "poisson", "engine": "bam"}, f"bam({counts}, poisson, d)"),
        ("Claims", {"family": "nb"}, f"gam({counts}, nb(), d)"),
        (
            "Cost",
            {"family": "gamma", "method": "REML"},
            f"gam(Cost / Years ~ {terms}, Gamma('log'), d, weights=Years, method='REML')",
        ),
        (
            "Amount",
            {"family": "tweedie", "power": 1.5},
            f"gam(Amount / Years ~ {terms}, Tweedie(1.5, 'log'), d, weights=Years)",
        ),
        ("Claims", {}, f"gam(Claims / Years ~ {terms}, quasipoisson, d, weights=Years)"),
    ]
    calls = ", ".join(f"AIC({call})" for _, _, call in jobs)
    theirs = rscript(f"result <- list(aic = c({calls}))", d=data)["aic"]
    for (left, params, _), aic in zip(jobs, theirs, strict=True):
        summary = fp.fit_spec(data, spec("gam", f"{left} ~ {terms}", params)).summary()
        assert summary.statistics["aic"] == (None if aic is None else pytest.approx(aic, rel=1e-8))


@pytest.mark.r
def test_gbm_warns_of_leaves_with_no_claims_until_they_are_larger():
    data = policies(1000).with_columns(Claims=pl.when(Month=1).then(0).otherwise("Claims"))
    settings = spec("gbm", "Claims ~ Gender + Month", {"n_estimators": 20})
    with pytest.warns(fp.FairpriceWarning, match="no claims.*-19 before gbm 2.3.*min_samples_leaf"):
        fp.fit_spec(data, settings)
    settings["params"]["min_samples_leaf"] = 120
    assert best(fp.fit_spec(data, settings), data).min() > 0.1
