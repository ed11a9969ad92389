"""The Python engine, against mgcv in a separate Rscript process and against closed forms."""

import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.targets import targets
from fairprice_r.formula.formula import parse_formula
from fairprice_r.tariff.spec import make_spec
from tests.support import policies, rscript, without_r, worst_gap

TRAIN = policies().with_columns(Constant=2.5)
# A third of these lie outside the training ranges.
NEW = policies(200, seed=1).with_columns(Age=pl.col("Age") * 1.3 - 12.5, Constant=2.5)
FAMILIES = {"quasipoisson": "Claims", "poisson": "Claims", "gamma": "Cost"}
BY = "Gender + Type + s(Age, bs='cr', by=Gender, k=5)"
NESTED = "Gender + s(Age, bs='cr') + s(Age, bs='cr', by=Gender, k=4)"


def fit(formula, data=TRAIN, **params):
    rate = data[parse_formula(formula).response] / data["Years"]
    return fp.GAM(formula, engine="python", **params).fit(data, rate, data["Years"])


def tariff(formula, data=TRAIN, settings=None, **params):
    portfolio = fp.Portfolio(data, exposure="Years", protected="Gender")
    return fp.fit(portfolio, fp.GAM(formula, engine="python", **params), **(settings or {}))


def training(formula, data=TRAIN):
    settings = {"formula": formula, "exposure": "Years", "protected": "Gender"}
    return targets(checked_portfolio(data, make_spec(settings)))["frequency"].training


def gam_call(response, terms, family, data, more=""):
    if family == "poisson":
        return f"gam({response} ~ {terms} + offset(log(Years)), poisson, {data}{more})"
    name = "Gamma('log')" if family == "gamma" else family
    return f"gam({response}/Years ~ {terms}, {name}, {data}, weights=Years{more})"


def in_r(code, **frames):
    """Run code that calls `keep(case, name=numbers, ...)`, and give the numbers by both keys."""
    prelude = """result <- NULL
    keep <- function(case, ...) for (name in names(list(...))) if (length(x <- list(...)[[name]]))
      result <<- rbind(result, data.frame(case, name, label=c(names(x), rep("", length(x)))[
        seq_along(x)], value=as.numeric(x)))
    """
    found = rscript(prelude + code, **frames).with_columns(pl.col("value").cast(pl.String))
    found = found.with_columns(pl.col("value").cast(pl.Float64, strict=False))
    return found.partition_by("case", "name", as_dict=True)


def named(theirs, case, name):
    return (
        dict(theirs[case, name].select("label", "value").rows()) if (case, name) in theirs else {}
    )


# Against mgcv, term by term ----------------------------------------------------------------------

KNOTS = [18, 22, 30, 50, 70]
CASES = [
    *((terms, family, {}, "") for terms in (BY, NESTED) for family in FAMILIES),
    *(("Gender * Type + Garage + log(Power)", family, {}, "") for family in FAMILIES),
    ("0 + Gender + Type/Age", "poisson", {}, ""),
    ("Gender + poly(Age, 2):poly(Power, 2) + factor(Doors)", "quasipoisson", {}, ""),
    ("Gender + Age + I(Age^2) + I(Age^3) + I(Age^4)", "quasipoisson", {}, ""),
    ("Gender + s(Age, bs='cr', by=Power, k=5) + s(log(Power), bs='cr', k=3)", "gamma", {}, ""),
    ("Gender + s(Age, bs='cr', by=Constant, k=5)", "quasipoisson", {}, ""),
    ("Gender + s(Power, bs='cr', fx=TRUE, k=4) + s(Age, bs='cr', k=6)", "poisson", {}, ""),
    ("Gender + Type + s(Age, bs='cr', by=Type, sp=20) + s(Month, bs='cr')", "gamma", {}, ""),
    ("Gender + Age + s(Age, bs='cr', k=6)", "quasipoisson", {}, ""),
    (BY, "quasipoisson", {"gamma": 1.4}, ", gamma=1.4"),
    (BY, "poisson", {"gamma": 2}, ", gamma=2"),
    (BY, "quasipoisson", {"knots": {"Age": KNOTS}}, f", knots=list(Age=c{tuple(KNOTS)})"),
    (BY, "quasipoisson", {"sp": {"s(Age):GenderMale": 0}}, ", sp=c(-1, 0)"),
]
each_case = pytest.mark.parametrize(
    "case", range(len(CASES)), ids=[f"{t} {f} {p or ''}" for t, f, p, _ in CASES]
)


@pytest.fixture(scope="module")
def from_r():
    lines = ["new$Years <- 1"]
    for i, (terms, family, _, more) in enumerate(CASES):
        lines.append(f"""
        fit <- {gam_call(FAMILIES[family], terms, family, "train", more)}
        s <- summary(fit); p <- predict(fit, new, type="response", se.fit=TRUE)
        keep({i}, rate=p$fit, se=p$se.fit, sp=if (is.null(fit$full.sp)) fit$sp else fit$full.sp,
          coefficients=s$p.table, terms=s$pTerms.table, smooths=s$s.table,
          statistics=c(rank=fit$rank, coefficients=length(coef(fit)), edf=sum(fit$edf),
            deviance=fit$deviance, null_deviance=fit$null.deviance, deviance_explained=s$dev.expl,
            adjusted_r_squared=s$r.sq, scale=fit$scale, score=unname(fit$gcv.ubre), aic=AIC(fit)))
        """)
    return in_r("".join(lines), train=TRAIN, new=NEW)


@pytest.mark.r
@pytest.mark.filterwarnings("ignore:Priced .* beyond the training range")
@each_case
@pytest.mark.filterwarnings("ignore:.*Age and s.Age")
def test_at_mgcvs_smoothing_the_fit_is_mgcvs(case, from_r):
    terms, family, params, _ = CASES[case]
    formula, params = f"{FAMILIES[family]} ~ {terms}", {"family": family, **params}
    statistics = named(from_r, case, "statistics")
    searched = fit(formula, **params).summary_
    assert searched.statistics["score"] <= statistics["score"] + 1e-6 * abs(statistics["score"])

    sp = from_r[case, "sp"]["value"].to_list() if (case, "sp") in from_r else []
    if "sp=" in terms:
        formula = formula.replace("s(Month, bs='cr')", f"s(Month, bs='cr', sp={sp[-1]!r})")
    else:
        params["sp"] = dict(zip(searched.table("smoothing")["name"], sp, strict=True))
    fitted = tariff(formula, **params)
    assert worst_gap(fitted.price(NEW, "best_estimate")[:, 0], from_r[case, "rate"]["value"]) < 1e-8
    assert worst_gap(fitted.standard_errors(NEW)["std_error"], from_r[case, "se"]["value"]) < 1e-6

    summary = fitted.summary()
    assert summary.engine == "python"
    if statistics["aic"] is None:
        assert summary.statistics["aic"] is statistics.pop("aic")
    assert {n: summary.statistics[n] for n in statistics} == pytest.approx(statistics, rel=1e-7)
    if statistics["rank"] == statistics["coefficients"]:
        for name in ["coefficients", "terms", *["smooths"] * ("s(" in terms)]:
            ours = summary.table(name).select(pl.col(pl.Float64)).to_numpy().ravel("F")
            # mgcv computes a smooth's p-value to 2e-5.
            atol = 2e-5 if name == "smooths" else 1e-12
            np.testing.assert_allclose(ours, from_r[case, name]["value"], rtol=1e-6, atol=atol)


@pytest.mark.r
@pytest.mark.parametrize("terms", ["Gender * Type", f"{BY} + s(Month, bs='cr', by=Doors, k=4)"])
def test_names_are_the_r_engines(terms):
    known = {"relativities": {"Region": {f"R{i}": 1 + i / 5 for i in range(1, 7)}}}
    portfolio = fp.Portfolio(TRAIN, exposure="Years", protected="Gender")
    theirs = fp.fit(portfolio, fp.GAM(f"Claims ~ {terms}"), **known)
    sp = dict(theirs.summary().table("smoothing").rows())
    ours = tariff(f"Claims ~ {terms}", settings=known, sp=sp)
    assert (
        worst_gap(ours.price(TRAIN, "best_estimate"), theirs.price(TRAIN, "best_estimate")) < 1e-8
    )
    assert ours.summary().statistics == {
        name: pytest.approx(value, rel=1e-7) if isinstance(value, float) else value
        for name, value in theirs.summary().statistics.items()
        if name != "search"
    }
    for name, table in ours.summary().tables.items():
        other = theirs.summary().tables[name]
        assert list(table) == list(other)
        assert all(table.get(key) == other.get(key) for key in ("name", "term"))


# Against mgcv, on random models and on Lin's -----------------------------------------------------


def random_model(seed):
    random = np.random.default_rng(seed)
    data = policies(int(random.choice([300, 800, 2000])), seed)
    family = list(FAMILIES)[seed % 3]
    log_rate, terms = random.uniform(-1.5, 0), ["Gender", "Type"]
    for name in random.choice(["Age", "Power", "Month"], random.integers(1, 4), replace=False):
        x = data[str(name)].to_numpy()
        phase = random.uniform(1, 12) * (x - x.min()) / np.ptp(x) + random.uniform(0, 6)
        log_rate = log_rate + random.choice([0, 0.2, 0.7]) * np.sin(phase)
        for by in [[""], [", by=Gender"], ["", ", by=Gender"], [", by=Doors"]][random.integers(4)]:
            terms.append(f"s({name}, bs='cr', k={random.integers(4, 11)}{by})")
    mean = np.exp(log_rate) * data["Years"].to_numpy()
    y = random.gamma(2, mean / 2) if family == "gamma" else random.poisson(mean)
    return data.with_columns(y=y), " + ".join(terms), family


@pytest.mark.r
@pytest.mark.filterwarnings("ignore:.*terms are aliased")
def test_search_is_no_worse_than_mgcvs_on_random_models():
    models = [random_model(seed) for seed in range(int(os.environ.get("FUZZ_ROUNDS", "6")))]
    methods = [("GCV.Cp", "REML")[seed % 2] for seed in range(len(models))]
    code = [
        f"fit <- {gam_call('y', terms, family, f'd{i}', f', method={methods[i]!r}')}\n"
        f"keep({i}, score=fit$gcv.ubre, sp=fit$sp, rate=predict(fit, transform(d{i}, Years=1)))\n"
        for i, (_, terms, family) in enumerate(models)
    ]
    theirs = in_r("".join(code), **{f"d{i}": model[0] for i, model in enumerate(models)})
    for i, (data, terms, family) in enumerate(models):
        score = theirs[i, "score"]["value"].item()
        searched = fit(f"y ~ {terms}", data, family=family, method=methods[i])
        ours = searched.summary_.statistics["score"]
        assert ours <= score + 1e-6 * abs(score), terms
        fixed = fit(f"y ~ {terms}", data, family=family, sp=named(theirs, i, "sp"))
        assert worst_gap(fixed.predict(data), theirs[i, "rate"]["value"].exp()) < 1e-8, terms


@pytest.mark.r
@pytest.mark.real_data
def test_lins_final_model():
    from fairprice_r.studies.lin import data as lin_data
    from fairprice_r.studies.lin import gam as lin_gam

    # mgcv's own search is too slow to repeat here; the tests of the study check these figures.
    stored = json.loads((Path(__file__).parents[1] / "studies" / "lin_summary.json").read_text())
    sp, score = stored["final"]["sp"], stored["final"]["gcv"]
    spec = make_spec(lin_gam.SPEC)
    rows = targets(checked_portfolio(lin_data.split().train, spec))["frequency"].training
    data = rows.rows.to_frame().with_columns(N=rows.total, Years=rows.weight)
    terms = spec.formulas[0].right_side(str)
    given = f", sp=c({', '.join(repr(sp[name]) for name in sorted(sp))})"
    theirs = rscript(
        "train <- transform(train, Adind=factor(Adind), Group1=factor(Group1))\n"
        f"fit <- {gam_call('N', terms, 'quasipoisson', 'train', given)}\n"
        "result <- list(rate=fitted(fit))",
        train=data,
    )["rate"]
    fixed, searched = (
        fp.GAM(spec.formula, engine="python", sp=held).fit_rows(rows) for held in (sp, None)
    )
    assert worst_gap(fixed.scorer.rate(rows.rows), theirs) < 1e-8
    assert fixed.summary.statistics["score"] == pytest.approx(score, rel=1e-9)
    assert [fixed.summary.statistics[name] for name in ("rank", "coefficients")] == [63, 64]
    assert searched.summary.statistics["score"] <= score * (1 + 1e-6)
    assert worst_gap(searched.scorer.rate(rows.rows), theirs) < 0.003


# Closed forms and properties ---------------------------------------------------------------------


@pytest.mark.parametrize("family", FAMILIES)
def test_one_rate_per_cell_is_claims_over_years(family):
    total = FAMILIES[family]
    cells = TRAIN.select((pl.sum(total) / pl.sum("Years")).over("Gender", "Type"))[:, 0]
    assert worst_gap(fit(f"{total} ~ Gender * Type", family=family).predict(TRAIN), cells) < 1e-9


def test_a_huge_penalty_leaves_a_line_and_none_leaves_the_whole_basis():
    def prices(term):
        return fit(f"Claims ~ Gender + {term}").predict(NEW)

    assert worst_gap(prices("s(Age, bs='cr', sp=1e30)"), prices("Age")) < 1e-9
    assert worst_gap(prices("s(Age, bs='cr', sp=0)"), prices("s(Age, bs='cr', fx=TRUE)")) < 1e-9


@pytest.mark.parametrize(
    ("awkward", "plain"),
    [
        ("Gender * poly(Age, 8, raw=TRUE)", "Gender * poly(Age, 8)"),
        ("Gender * poly(I(Month + 2000), 3, raw=TRUE)", "Gender * poly(Month, 3)"),
        ("I(Age + 1e7) + s(Power, bs='cr', sp=3)", "Age + s(Power, bs='cr', sp=3)"),
        ("Age + Month + I(Age - 2 * Month) + I(0 * Age)", "Age + Month"),
        ("poly(Age, 6, raw=TRUE) + I(Age^3) + Gender", "poly(Age, 6) + Gender"),
        ("s(I(Power * 1e9), bs='cr', sp=3)", "s(Power, bs='cr', sp=3)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*terms are aliased")
def test_ill_conditioned_and_aliased_terms_give_the_same_prices(awkward, plain):
    one, other = fit(f"Claims ~ {awkward}"), fit(f"Claims ~ {plain}")
    assert one.summary_.statistics["rank"] == other.summary_.statistics["rank"]
    assert worst_gap(one.predict(TRAIN), other.predict(TRAIN)) < 1e-6


def test_fit_is_repeatable_and_ignores_row_order():
    prices = fit(f"Claims ~ {NESTED}").predict(NEW)
    assert np.array_equal(fit(f"Claims ~ {NESTED}").predict(NEW), prices)
    assert worst_gap(fit(f"Claims ~ {NESTED}", TRAIN.reverse()).predict(NEW), prices) < 1e-6


# Hard data, refusals, and no R -------------------------------------------------------------------


@pytest.mark.parametrize("level", ["R1", "R2"], ids=["the reference level", "another level"])
@pytest.mark.parametrize("smooth", ["s(Age, bs='cr')", "s(Age, bs='cr', by=Region, k=4)"])
def test_level_with_no_claims_is_free_insurance(level, smooth):
    data = TRAIN.with_columns(Claims=pl.when(Region=level).then(0).otherwise("Claims"))
    formula, rest = f"Claims ~ Gender + Region + {smooth}", data.filter(pl.col("Region") != level)
    with pytest.warns(fp.FairpriceWarning, match=f'free insurance.*no claims: Region "{level}"'):
        tariff(formula, data)
    fitted = fit(formula, data)
    assert fitted.predict(data.filter(Region=level)).max() < 1e-7
    expected = fitted.predict(rest) @ rest["Years"].to_numpy()
    assert expected == pytest.approx(rest["Claims"].sum(), rel=1e-8)


def test_a_perfect_fit_and_a_saturated_one():
    flat = TRAIN.with_columns(Cost=pl.col("Years") * 3)
    assert worst_gap(fit(f"Cost ~ {BY}", flat, family="gamma").predict(NEW), 3) < 1e-9
    two = TRAIN.unique("Gender", keep="first")
    saturated = fit("Cost ~ Gender", two)
    assert worst_gap(saturated.predict(two), two["Cost"] / two["Years"]) < 1e-9
    assert saturated.summary_.statistics["scale"] is None
    with pytest.raises(fp.InputError, match="3 coefficients, but only 2 rows"):
        fit("Cost ~ Gender + Power", two)


@pytest.mark.parametrize(
    ("terms", "params", "message"),
    [
        ("Age", {"method": "P-REML"}, "lacks method=P-REML. Use method=GCV, REML or ML"),
        ("s(Age, bs='cr')", {"sp": {"s(age)": 1}}, r"sp names s\(age\).*s\(Age\)"),
        ("s(Age, bs='cr', sp=1)", {"sp": {"s(Age)": 1}}, "not both"),
        ("s(Age, bs='cr')", {"knots": {"Age": [20, 40, 60]}}, "needs 10 knots"),
        ("s(Age, bs='cr', k=3)", {"knots": {"Age": [20, 20, 60]}}, "in increasing order"),
        ("s(Age, bs='cr')", {"gamma": 1000}, "Lower gamma"),
        ("I(Age * 1e200)", {}, "overflow. Rescale"),
    ],
)
def test_refusals(terms, params, message):
    with pytest.raises(fp.InputError, match=message):
        fit(f"Claims ~ Gender + {terms}", **params)


@pytest.mark.parametrize("terms", ["Age", "s(Age, bs='cr')"])
def test_unconverged_fit_is_refused(terms):
    with pytest.raises(fp.FitError, match="did not converge in 2 iterations"):
        fit(f"Claims ~ {terms}", max_iterations=2)


def test_fits_where_there_is_no_r(tmp_path):
    TRAIN.write_parquet(tmp_path / "train.parquet")
    done = without_r(
        "import polars as pl, fairprice_r as fp\n"
        "data = pl.read_parquet(sys.argv[1])\n"
        "portfolio = fp.Portfolio(data, exposure='Years', protected='Gender')\n"
        "fp.fit(portfolio, fp.GAM(sys.argv[2], engine='python')).save(sys.argv[3])\n"
        "assert 'fairprice_r.models.additive.mgcv' not in sys.modules",
        tmp_path / "train.parquet",
        f"Claims ~ {NESTED}",
        tmp_path / "t",
    )
    assert done.returncode == 0, done.stderr
    here = tariff(f"Claims ~ {NESTED}").price(TRAIN)
    assert worst_gap(fp.Tariff.load(tmp_path / "t").price(TRAIN), here) < 1e-9
