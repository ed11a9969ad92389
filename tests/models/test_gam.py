"""Every kind of term and family, against gam and predict.gam in a separate Rscript process."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript, worst_gap

pytestmark = pytest.mark.r

TRAIN = policies()
# New policies, a third of them far outside the training ranges on either side.
NEW = policies(300, seed=1).with_columns(
    Age=pl.col("Age") * 1.3 - 12.5,
    Power=pl.col("Power") ** 1.6 / 14,
    Month=pl.col("Month") * 2.3 - 7,
)

TERMS = [
    "Gender",
    "Gender + Type + Garage + Power",
    "Gender * Type + Gender:Power",
    "Type:Gender + Region",
    "0 + Type + Gender + Age",
    "(Gender + Type + Garage)^2 - Type:Garage",
    "Gender + Type/Age",
    "Gender + log(Power) + I(Age^2) + I((Power - 80)/10) + sqrt(Age) + pmin(Age, 40)",
    "Gender + I(Age < 25) + I(Type == 'B' & Power > 90)",
    "Gender + ifelse(Region %in% c('R1', 'R2'), Age, 0)",
    "Gender + as.numeric(Type) + ifelse(Age < 25, 'young', 'old') + round(Power / 20)",
    "Gender * poly(Age, 3) + poly(log(Power), degree=2, raw=TRUE)",
    "Gender + poly(Age, 2):poly(Power, 2)",
    "Gender * factor(Doors) + as.factor(Age > 50)",
    "Gender + s(Age) + s(Power)",
    "Gender + s(Age, bs='cr') + s(Age, bs='cr', by=Gender, k=4)",
    "Gender + s(Age, by=Gender) + s(log(Power), bs='ts', k=6)",
    "Gender + s(Age, bs='cs', k=7) + s(Power, bs='cr', fx=TRUE, k=4)",
    "Gender + s(Month, bs='cc', k=6) + s(Month, bs='cc', k=5, by=Type)",
    "Gender + s(Age, bs='ps') + s(Power, bs='ps', k=8, m=c(3, 1), by=Gender)",
    "Gender + s(Age, bs='ps', m=1, sp=2)",
    "Gender + s(Age, k=5) + s(Age, by=Gender, m=1, k=5) + s(Power, m=3, k=6)",
    "Gender + s(Age, by=Power, k=5)",
    "Gender + s(Region, bs='re') + s(Type, Gender, bs='re') + s(Power, Region, bs='re')",
    "Gender + s(Age, Power)",
    "Gender + s(Age, k=5) + s(Age, Power, k=12, by=Gender)",
    "Gender + s(Age, Power, Month, k=15)",
    "Gender + te(Age, Power)",
    "Gender + te(Age, Power, bs=c('ps', 'tp'), k=c(5, 4), by=Gender)",
    "Gender + s(Age, bs='cr') + te(Age, Month, bs=c('cr', 'cc'), k=4)",
    "Gender + te(Age, Power, Month, d=c(2, 1), k=c(6, 3))",
    "Gender + te(Age, Type, bs=c('cr', 're'))",
    "Gender + ti(Age) + ti(Power) + ti(Age, Power, k=4)",
    "Gender + ti(Age, Month, bs=c('tp', 'cc'), k=4, by=Type)",
]
SMOOTH = "Gender + Type + s(Age, bs='cr', by=Gender, k=5)"
RATE = f"Claims/Years ~ {SMOOTH}, weights=Years"
COUNT = f"Claims ~ {SMOOTH} + offset(log(Years))"
COST, AMOUNT = (RATE.replace("Claims", name) for name in ("Cost", "Amount"))
FAMILIES = [
    ("Claims", {"method": "REML"}, f"{RATE}, family=quasipoisson, method='REML'"),
    ("Claims", {"family": "poisson"}, f"{COUNT}, family=poisson"),
    ("Claims", {"family": "poisson", "method": "REML"}, f"{COUNT}, family=poisson, method='REML'"),
    ("Claims", {"family": "negative_binomial"}, f"{COUNT}, family=nb"),
    ("Claims", {"family": "nb", "theta": 3}, f"{COUNT}, family=negbin(3)"),
    ("Cost", {"family": "gamma"}, f"{COST}, family=Gamma('log')"),
    ("Cost", {"family": "gamma", "method": "REML"}, f"{COST}, family=Gamma('log'), method='REML'"),
    ("Amount", {"family": "tweedie"}, f"{AMOUNT}, family=tw"),
    ("Amount", {"family": "tweedie", "power": 1.4}, f"{AMOUNT}, family=Tweedie(1.4, 'log')"),
    (
        "Claims",
        {"select": True, "gamma": 1.4},
        f"{RATE}, family=quasipoisson, select=TRUE, gamma=1.4",
    ),
    ("Claims", {"sp": {"s(Age):GenderMale": 5}}, f"{RATE}, family=quasipoisson, sp=c(-1, 5)"),
    (
        "Claims",
        {"knots": {"Age": [18, 22, 30, 50, 79]}},
        f"{RATE}, family=quasipoisson, knots=list(Age=c(18, 22, 30, 50, 79))",
    ),
]
CASES = [
    (f"Claims ~ {terms}", {}, f"Claims/Years ~ {terms}, weights=Years, family=quasipoisson")
    for terms in TERMS
] + [(f"{response} ~ {SMOOTH}", params, call) for response, params, call in FAMILIES]


def fit(formula, data=TRAIN, settings=None, **params):
    portfolio = fp.Portfolio(data, exposure="Years", protected="Gender")
    return fp.fit(portfolio, fp.GAM(formula, **params), **(settings or {}))


@pytest.fixture(scope="module")
def from_r():
    lines = ["result <- list(); new$Years <- 1"]
    for i, (_, _, call) in enumerate(CASES):
        lines.append(f"p <- predict(gam({call}, data=train), new, type='response', se.fit=TRUE)")
        lines.append(f"result$rate{i} <- as.numeric(p$fit); result$se{i} <- as.numeric(p$se.fit)")
    return rscript("\n".join(lines), train=TRAIN, new=NEW)


@pytest.mark.filterwarnings("ignore:Priced .* beyond the training range")
@pytest.mark.filterwarnings("ignore:.*nearly free insurance", "ignore:The other terms already")
@pytest.mark.parametrize("case", range(len(CASES)), ids=[f"{f} {p or ''}" for f, p, _ in CASES])
@pytest.mark.filterwarnings("ignore:The fit of .*by = Type. is flat")
def test_saved_tariff_gives_mgcvs_prices(case, from_r, tmp_path):
    formula, params, _ = CASES[case]
    fit(formula, **params).save(tmp_path / "t")
    tariff = fp.Tariff.load(tmp_path / "t")
    prices = tariff.price(NEW, tariff.premiums)
    assert worst_gap(prices["best_estimate"], from_r[f"rate{case}"]) < 1e-8
    assert worst_gap(tariff.standard_errors(NEW)["std_error"], from_r[f"se{case}"]) < 1e-6

    order = np.random.default_rng(0).permutation(len(NEW))
    assert tariff.price(NEW[order], tariff.premiums).equals(prices[order])
    alone = pl.concat(tariff.price(NEW[i], tariff.premiums) for i in range(20))
    assert alone.equals(prices.head(20))
    large = tariff.price(pl.concat([NEW] * 8), tariff.premiums)
    assert large.tail(len(NEW)).equals(prices)


def test_thin_plate_on_more_points_than_mgcv_keeps_as_knots():
    train = policies(2600, seed=2).with_columns(pl.col("Power") * 250 + pl.int_range(2600) / 7)
    terms = "Gender + s(Power, k=6)"
    theirs = rscript(
        f"fit <- gam(Claims/Years ~ {terms}, quasipoisson, train, weights=Years)\n"
        "result <- list(rate=as.numeric(predict(fit, train, type='response')))",
        train=train,
    )
    ours = fit(f"Claims ~ {terms}", train).price(train, "best_estimate")
    assert worst_gap(ours["best_estimate"], theirs["rate"]) < 1e-8


def test_summary_is_rs_own():
    terms = "Gender * Type + log(Power) + s(Age, by=Gender, k=5) + te(Power, Month, k=3)"
    summary = fit(f"Claims ~ {terms}").summary()
    theirs = rscript(
        f"fit <- gam(Claims/Years ~ {terms}, quasipoisson, train, weights=Years)\n"
        "s <- summary(fit)\n"
        "tables <- list(s$p.table, s$pTerms.table, s$s.table, cbind(fit$sp),\n"
        "  cbind(c(score=unname(fit$gcv.ubre), scale=s$scale, deviance_explained=s$dev.expl)))\n"
        "result <- list(name=unlist(lapply(tables, rownames)),\n"
        "  first=unlist(lapply(tables, function(t) t[, 1])),\n"
        "  last=unlist(lapply(tables, function(t) t[, ncol(t)])))",
        train=TRAIN,
    )
    ours = [
        *summary.table("coefficients").select("name", "estimate", "p_value").rows(),
        *summary.table("terms").select("term", "df", "p_value").rows(),
        *summary.table("smooths").select("name", "edf", "p_value").rows(),
        *((name, sp, sp) for name, sp in summary.table("smoothing").rows()),
        *((n, *[summary.statistics[n]] * 2) for n in ("score", "scale", "deviance_explained")),
    ]
    assert [line[0] for line in ours] == theirs["name"].to_list()
    np.testing.assert_allclose(
        [line[1:] for line in ours], theirs.drop("name"), rtol=1e-7, atol=1e-12
    )
    assert summary.statistics["converged"] is True


def test_awkward_names_and_levels_stay_text():
    evil = '"); stop("ran'
    names = {"Age": "Vehicle age", "Type": "if", "Power": "T", "Claims": "N°", "Region": ".y"}
    odd = TRAIN.with_columns(pl.col("Type").replace({"B": evil})).rename(names)
    tariff = fit("`N°` ~ Gender + `if` + log(T) + .y + s(`Vehicle age`, by=`if`, k=4)", odd)
    plain = fit("Claims ~ Gender + Type + log(Power) + Region + s(Age, by=Type, k=4)")
    assert worst_gap(tariff.price(odd), plain.price(TRAIN)) < 1e-6
    assert f"s(`Vehicle age`):`if`{evil}" in tariff.summary().table("smooths")["name"]


@pytest.mark.filterwarnings("ignore:Gender is an ordered factor")
def test_ordered_category_is_an_ordinary_factor():
    frame = TRAIN.to_pandas()
    frame["Gender"] = frame["Gender"].astype("category").cat.as_ordered()
    formula = "Claims ~ Gender + s(Age, by=Gender, k=4)"
    assert fit(formula, frame).price(TRAIN).equals(fit(formula).price(TRAIN))


def test_one_row_of_two_years_is_two_rows_of_one():
    doubled = TRAIN.with_columns(pl.col("Years", "Claims") * 2)
    formula = "Claims ~ Gender + Type + poly(Age, 2)"
    assert (
        worst_gap(
            fit(formula, doubled).price(TRAIN), fit(formula, pl.concat([TRAIN] * 2)).price(TRAIN)
        )
        < 1e-7
    )


def test_elimination_drops_noise_in_order_and_respects_margins():
    data = policies(4000, seed=3)
    formula = "Claims ~ Gender * Region + Type + s(Age, k=5) + s(Month, k=4)"
    tariff = fit(formula, data, {"eliminate": 0.01})
    summary = tariff.summary()
    dropped = summary.table("elimination")["dropped"].to_list()
    assert set(dropped) == {"Gender:Region", "Region", "s(Month, k = 4)"}
    assert dropped.index("Gender:Region") < dropped.index("Region")
    assert tariff.summary("unaware").formula == "Claims ~ Type + s(Age, k = 5)"
    assert tariff.price(data.select("Type", "Age")).equals(fit(summary.formula, data).price(data))


def test_elimination_keeps_the_protected_column():
    data = TRAIN.with_columns(pl.col("Gender").shuffle(seed=0))
    summary = fit("Claims ~ Gender + Region", data, {"eliminate": 1e-9}).summary()
    assert summary.formula == "Claims ~ Gender"


@pytest.mark.parametrize(
    ("terms", "params", "error", "message"),
    [
        ("s(Doors)", {}, fp.InputError, "k is 10.*distinct values of Doors, which is 4. Set k=4"),
        ("te(Age, Doors)", {}, fp.InputError, "k is 5.*Doors"),
        ("poly(Doors, 4)", {}, fp.InputError, "Doors.*distinct values, which is 4"),
        ("s(factor(Doors))", {}, fp.InputError, "is a category, but a spline needs a number"),
        ("s(Type)", {}, fp.InputError, 'Type must be a finite number: "'),
        ("log(Age - 18)", {}, fp.InputError, r"log\(Age - 18\) is not a finite number \(\d+ rows"),
        ("I(Type == 'D')", {}, fp.InputError, 'Type has no level "D"'),
        ("factor(pmin(Age, 0))", {}, fp.InputError, "needs two levels or more"),
        ("factor(Power):factor(Age)", {}, fp.InputError, "5,000 coefficients at most"),
        ("s(Age)", {"max_iterations": 1}, fp.FitError, "did not converge in 1 iterations"),
        ("Age", {"max_iterations": 1}, fp.FitError, "did not converge"),
        ("Age", {"family": "gamma"}, fp.InputError, "Claims must be above 0 for the gamma"),
        ("Age", {"family": "normal"}, fp.InputError, "family should be 'quasipoisson'"),
        ("Age", {"theta": 2}, fp.InputError, "theta belongs to family=negative_binomial"),
        ("Age", {"family": "tw", "method": "GCV"}, fp.InputError, "REML only"),
        ("s(Age)", {"sp": {"s(age)": 1}}, fp.FitError, r"sp names s\(age\).*s\(Age\)"),
        ("s(Age)", {"knots": {"age": [1, 2]}}, fp.InputError, "knots names age"),
    ],
)
@pytest.mark.filterwarnings("ignore::fairprice_r.RWarning")
def test_refusals(terms, params, error, message):
    with pytest.raises(error, match=message):
        fit(f"Claims ~ Gender + {terms}", **params)


def test_counts_must_be_whole():
    with pytest.raises(fp.InputError, match="Cost must be a whole number for the poisson family"):
        fit("Cost ~ Gender", family="poisson")


def test_level_with_no_claims_is_free_insurance():
    data = TRAIN.with_columns(Claims=pl.when(Region="R2").then(0).otherwise("Claims"))
    with pytest.warns(fp.FairpriceWarning, match='free insurance.*no claims: Region "R2"'):
        fit("Claims ~ Gender + Region", data)


@pytest.mark.filterwarnings("ignore:The other terms already")
def test_combination_that_no_row_has_is_named():
    data = TRAIN.filter((pl.col("Gender") != "Female") | (pl.col("Type") != "B"))
    with pytest.warns(fp.FairpriceWarning, match="combinations of Gender:Type: Female:B"):
        fit("Claims ~ Gender * Type", data)
