"""R's families and links, against one plain R process."""

import warnings

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.scoring import links
from tests.support import policies, rscript, worst_gap

DATA = policies(600).with_columns(
    Size=pl.col("Cost") + 0.2,
    Trials=pl.col("Claims") + pl.col("Doors"),
    Said=pl.when(pl.col("Claims") > 0).then(pl.lit("yes")).otherwise(pl.lit("no")),
    Weight=pl.col("Month") % 4,
)
X = "Gender + Type + Age"
SMOOTH = "Gender + s(Age, k = 4)"
YEARS = "offset(log(Years))"
COUNTS = f"Claims ~ {X} + {YEARS}"
PAIR = f"cbind(Claims, Trials - Claims) ~ {X}"


def case(formula, in_r, weights=None, **params):
    return formula, in_r, weights, params


# Each has a formula, the rest of R's call, the prior weights, and the same in a spec's parameters.
GLMS = [
    case(f"{COUNTS} + offset(log(Power) / 10)", "poisson", family="poisson"),
    case(f"Claims ~ {X}", "poisson('sqrt')", family="poisson", link="sqrt"),
    case(f"Claims ~ {X}", "poisson(power(1/3))", family="poisson", link=1 / 3),
    case(
        "Trials ~ Gender + Years",
        "poisson('identity'), start = c(5, 0.1, 0.3)",
        family="poisson",
        link="identity",
        start=[5, 0.1, 0.3],
    ),
    case(f"Claims / Years ~ {X}", "quasipoisson", "Years", family="quasipoisson"),
    case(COUNTS, "quasipoisson", "Weight", family="quasipoisson"),
    case(COUNTS, "MASS::negative.binomial(2)", family="nb", theta=2),
    case(f"Size ~ {X}", "Gamma", family="Gamma"),
    case(f"Size ~ {X} + {YEARS}", "Gamma('log')", "Doors", family="gamma", link="log"),
    case(f"Size ~ {X}", "Gamma('identity')", family="gamma", link="identity"),
    case("Size ~ Gender + Type", "inverse.gaussian", family="inverse_gaussian"),
    case(f"Size ~ {X}", "inverse.gaussian('log')", family="inverse.gaussian", link="log"),
    case(f"log(1000 * Size) ~ {X} + {YEARS}", "gaussian", "Weight"),
    case(f"Size ~ {X}", "gaussian('log')", link="log"),
    case(f"Said ~ {X}", "binomial", family="binomial"),
    case(f"Garage ~ {X}", "binomial('cauchit')", family="binomial", link="cauchit"),
    case(
        f"I(Claims > 0) ~ {X} + {YEARS}", "binomial('cloglog')", family="binomial", link="cloglog"
    ),
    case(PAIR, "binomial('probit')", "Doors", family="binomial", link="probit"),
    case(f"Claims / Trials ~ {X}", "quasibinomial", "Trials", family="quasibinomial"),
    case(f"Size ~ {X}", "quasi('log', 'mu^2')", family="quasi", link="log", variance="mu^2"),
    case(f"Amount ~ {X} + {YEARS}", "statmod::tweedie(1.4, 0)", family="tweedie", power=1.4),
    case(f"Size ~ {X}", "statmod::tweedie(2.5, -0.25)", family="tweedie", power=2.5, link=-0.25),
]
GAMS = [
    case(f"Claims ~ {SMOOTH} + {YEARS}", "poisson, scale = -1", family="poisson", scale=-1),
    case(f"Claims ~ {SMOOTH} + {YEARS}", "nb(), method = 'ML'", family="nb", method="ML"),
    case(f"Claims ~ {SMOOTH}", "nb(theta = 2)", family="nb", theta=2, extended=True),
    case(f"log(1000 * Size) ~ {SMOOTH}", "gaussian, sp = 3", "Doors", sp=[3]),
    case(f"Size ~ {SMOOTH}", "Gamma, method = 'GACV.Cp'", family="gamma", method="GACV.Cp"),
    case(
        f"cbind(Claims, Trials - Claims) ~ {SMOOTH}",
        "binomial, optimizer = c('outer', 'bfgs')",
        family="binomial",
        optimizer=["outer", "bfgs"],
    ),
    case(
        f"Amount ~ {SMOOTH} + {YEARS}",
        "tw(theta = -1.3, a = 1.1, b = 1.6)",
        family="tweedie",
        init_power=1.3,
        power_range=[1.1, 1.6],
    ),
]
CASES = [
    *(("glm", *one) for one in GLMS),
    *(("gam", *one) for one in GAMS),
    ("MASS::glm.nb", *case(COUNTS, "link = log", family="nb")),
    ("MASS::glm.nb", *case(f"Claims ~ {X}", "link = sqrt", family="nb", link="sqrt")),
    ("lm", *case(f"log(1000 * Size) ~ {X} + {YEARS}", "singular.ok = TRUE", "Weight", engine="lm")),
    ("bam", *case(f"log(1000 * Size) ~ {SMOOTH}", "gaussian", engine="bam")),
    ("bam", *case(f"Said ~ {SMOOTH}", "binomial", engine="bam", family="binomial")),
]


@pytest.fixture(scope="module")
def in_r():
    """For each case, R's prediction on each row and its standard error."""
    lines = ["result <- list()"]
    for i, (function, formula, rest, weights, params) in enumerate(CASES):
        dispersion = ", dispersion = 1" if function == "glm" and "theta" in params else ""
        lines += [
            f"fit <- {function}({formula}, {rest}, data = d, weights = {weights or 'NULL'})",
            f"p <- predict(fit, d, type = 'response', se.fit = TRUE{dispersion})",
            f"result$mean{i} <- as.numeric(p$fit); result$error{i} <- as.numeric(p$se.fit)",
        ]
    return rscript("\n".join(lines), d=DATA)


def fit(formula, model="glm", data=DATA, settings=None, **params):
    spec = {"formula": formula, "model": model, "params": params} | (settings or {})
    return fp.fit_spec(data, spec)


def prices(tariff, data=DATA):
    return tariff.price(data, "best_estimate").to_series().to_numpy()


def as_in_r(i, **more):
    function, formula, _, weights, params = CASES[i]
    model = "gam" if function in ("gam", "bam") else "glm"
    return fit(formula, model, settings={"as_in_r": True, "weights": weights}, **params | more)


def assert_is_rs(tariff, in_r, i, tolerance):
    assert worst_gap(prices(tariff), in_r[f"mean{i}"]) < tolerance
    errors = tariff.standard_errors(DATA).to_series(-1)
    assert worst_gap(errors, in_r[f"error{i}"]) < 1e-4


def name(i):
    return f"{CASES[i][0]}-{CASES[i][2]}"


@pytest.mark.r
@pytest.mark.parametrize("i", range(len(CASES)), ids=name)
def test_as_in_r_gives_rs_predictions_and_standard_errors(in_r, i):
    assert_is_rs(as_in_r(i), in_r, i, 1e-9)


@pytest.mark.r
@pytest.mark.parametrize("i", range(len(GLMS)), ids=name)
def test_python_takes_rs_steps_and_stops_where_r_does(in_r, i):
    assert_is_rs(as_in_r(i, engine="python"), in_r, i, 1e-9)


@pytest.mark.r
def test_python_estimates_theta_as_glm_nb_does(in_r):
    i = len(GLMS) + len(GAMS)
    ours, theirs = as_in_r(i, engine="python"), as_in_r(i)
    assert_is_rs(ours, in_r, i, 1e-6)
    theta = theirs.summary().statistics["theta"]
    assert ours.summary().statistics["theta"] == pytest.approx(theta, rel=1e-5)


@pytest.mark.r
def test_links_are_rs_even_in_the_tails():
    eta = np.array([-800, -40, -30.5, -9, -1e-3, 1e-3, 0.7, 9, 31, 40])
    names = ["log", "identity", "inverse", "logit", "probit", "cauchit", "cloglog", "sqrt"]
    theirs = rscript(
        f"links <- lapply(c{tuple(names)}, make.link)\n"
        "result <- c(lapply(links, function(l) l$linkinv(d$eta)),\n"
        "  lapply(links, function(l) l$mu.eta(d$eta)))\n"
        "names(result) <- seq_along(result)",
        d=pl.DataFrame({"eta": eta}),
    )
    ours = [function(link, eta) for function in (links.mean, links.slope) for link in names]
    np.testing.assert_allclose(np.array(ours).T, theirs.to_numpy(), rtol=1e-12)


@pytest.mark.r
def test_counts_that_are_not_whole_get_rs_fit_and_one_warning():
    for family in ("poisson", "nb"):
        with pytest.warns(fp.FairpriceWarning) as caught:
            tariff = fit(f"I(Claims * 2.5) ~ Gender + {YEARS}", family=family)
        assert ["not a whole number" in str(one.message) for one in caught] == [True]
    with pytest.warns(fp.FairpriceWarning, match="not a whole number"):
        tariff = fit(f"I(Claims * 2.5) ~ 1 + {YEARS}", family="poisson")
    assert prices(tariff).sum() == pytest.approx(2.5 * DATA["Claims"].sum())


@pytest.mark.r
def test_an_unconverged_fit_is_rs_under_as_in_r_and_is_otherwise_refused():
    params = {"family": "gamma", "link": "identity", "max_iterations": 2}
    theirs = rscript(
        f"fit <- glm(Size ~ {X}, Gamma('identity'), d, maxit = 2)\n"
        "result <- list(mu = fitted(fit))",
        d=DATA,
    )
    with pytest.warns(fp.FairpriceWarning, match="did not converge"):
        tariff = fit(f"Size ~ {X}", settings={"as_in_r": True}, **params)
    assert worst_gap(prices(tariff), theirs["mu"]) < 1e-10
    with warnings.catch_warnings(action="ignore"), pytest.raises(fp.FitError, match="converge"):
        fit(f"Size ~ {X}", **params)


@pytest.mark.parametrize("engine", [pytest.param("r", marks=pytest.mark.r), "python"])
def test_a_fit_that_r_cannot_start_begins_at_the_mean(engine):
    """With one category, any family's fit is each level's mean."""
    tariff = fit("Amount ~ Type", engine=engine, family="gaussian", link="log")
    means = DATA.select(pl.col("Amount").mean().over("Type")).to_series()
    assert worst_gap(prices(tariff), means) < 1e-6


@pytest.mark.parametrize(
    ("formula", "model", "params", "message"),
    [
        (f"{COUNTS} + offset(log(Power))", "gam", {}, r"offset\(log\(Years\) \+ log\(Power\)\)"),
        (PAIR, "glm", {}, "two columns, which only binomial"),
        (COUNTS, "glm", {"family": "binomial"}, "must lie from 0 to 1"),
        (f"Amount ~ {X}", "glm", {"family": "inverse_gaussian"}, "must be above 0"),
        (f"log(Cost) ~ {X}", "glm", {}, "must not be negative"),
        (
            f"Trials ~ {X}",
            "glm",
            {"family": "nb", "link": "log", "init_theta": 1, "theta": 2},
            "one",
        ),
        ("I(Garage + 0) ~ Type", "glm", {"family": "nb"}, "no finite estimate"),
        (COUNTS, "glm", {"variance": "mu"}, "variance belongs to family=quasi"),
        (COUNTS, "glm", {"family": "tweedie", "power": 0.5}, "0 or from 1 to 3"),
        (COUNTS, "glm", {"start": [0.0]}, "has 5 coefficients"),
        (COUNTS, "glm", {"contrasts": {"Typ": "contr.sum"}}, "names Typ, which is in no term"),
        (COUNTS, "glm", {"engine": "lm", "family": "poisson"}, "only family=gaussian"),
    ],
)
def test_refusals(formula, model, params, message):
    with pytest.raises(fp.InputError, match=message):
        fit(formula, model, **{"engine": "python"} | params)


def test_a_gaussian_learner_takes_negative_values():
    model = fp.GLM("~ x0", engine="python", family="gaussian").fit([[0], [1], [2]], [-3, -1, 1.5])
    np.testing.assert_allclose(model.predict([[1]]), [-2.5 / 3])
