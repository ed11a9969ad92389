"""The native engine's families, links and criteria, against R in a separate Rscript process."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import fairprice_r as fp
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import fitting, smooths
from fairprice_r.models.additive.native.criterion import PredictionError
from fairprice_r.models.additive.native.likelihood import Likelihood
from fairprice_r.models.additive.native.marginal import MarginalLikelihood
from fairprice_r.models.additive.native.matrix import Matrix
from fairprice_r.models.additive.native.pirls import Stop, pirls
from fairprice_r.models.additive.native.problem import reparameterise
from fairprice_r.models.additive.native.saturated import Saturated
from fairprice_r.models.additive.native.settings import Settings
from fairprice_r.models.additive.native.shape import Shape
from fairprice_r.models.additive.native.starts import first_fit
from fairprice_r.models.additive.native.tweedie import saturated_series
from fairprice_r.models.families import Distribution, Response
from tests.models.test_native_gam import in_r, named, training
from tests.support import policies, worst_gap

_RANDOM = np.random.default_rng(1)
TRAIN = policies(400).with_columns(
    Any=(pl.col("Claims") > 0).cast(pl.Int64),
    Count=pl.col("Claims") + _RANDOM.negative_binomial(4, 0.5, 400),
    Steady=_RANDOM.binomial(3, 0.5, 400),
    Size=pl.col("Cost") + 1,
    Weight=(pl.col("Years") * 3).ceil(),
    Sparse=pl.when(Month=1).then(0).otherwise(pl.col("Years") * 3).ceil(),
)
TERMS = "Gender + Doors + s(Age, bs='cr', k=6) + s(Power, bs='cr', k=5)"
NEGATIVE_BINOMIAL = Distribution("negative_binomial")
TWEEDIE = Distribution("tweedie")

# By R's name for each: the response, and the distribution.
FAMILIES = {
    "poisson": ("Claims", Distribution("poisson")),
    "quasipoisson": ("Claims", Distribution("quasipoisson")),
    "poisson('identity')": ("Count", Distribution("poisson", "identity")),
    "poisson('sqrt')": ("Count", Distribution("poisson", "sqrt")),
    "gaussian": ("Size", Distribution("gaussian", "identity")),
    "gaussian('log')": ("Size", Distribution("gaussian")),
    "Gamma": ("Size", Distribution("gamma", "inverse")),
    "Gamma('log')": ("Size", Distribution("gamma")),
    "Gamma(power(0.3))": ("Size", Distribution("gamma", 0.3)),
    "inverse.gaussian": ("Size", Distribution("inverse_gaussian", "1/mu^2")),
    "inverse.gaussian('log')": ("Size", Distribution("inverse_gaussian")),
    **{
        f"binomial('{link}')": ("Any", Distribution("binomial", link))
        for link in ("logit", "probit", "cloglog", "cauchit")
    },
    "quasibinomial": ("Any", Distribution("quasibinomial", "logit")),
    "quasi('log', 'mu^2')": ("Size", Distribution("quasi", variance="mu^2")),
    "negbin(3)": ("Count", Distribution("negative_binomial", shape=3)),
    "Tweedie(1.5)": ("Amount", Distribution("tweedie", shape=1.5)),
}
EXTENDED = {
    "nb()": ("Count", NEGATIVE_BINOMIAL),
    "nb(link='sqrt')": ("Count", Distribution("negative_binomial", "sqrt")),
    "tw()": ("Amount", TWEEDIE),
    "tw(1.5)": FAMILIES["Tweedie(1.5)"],
}


class Case(NamedTuple):
    family: str
    method: str = "REML"
    terms: str = TERMS
    weights: str = "Weight"
    scale: float = 0
    gamma: float = 1
    has_offset: bool = False

    def __str__(self):
        return " ".join(str(value) for value in self if value not in (TERMS, "Weight", 0, 1))


def design_of(terms, data=TRAIN):
    rows = training(f"Claims ~ {terms}", data).rows
    return Design(parse_formula(f"Claims ~ {terms}"), rows)


def response_of(name, weights="Weight", has_offset=False, data=TRAIN):
    y, weights, years = (data[column].cast(float).to_numpy() for column in (name, weights, "Years"))
    return Response(y, weights, offset=np.log(years) * has_offset)


def solve(name, distribution, terms=TERMS, data=TRAIN, as_glm=False, **settings):
    design, response = design_of(terms, data), response_of(name, data=data)
    return fitting.solve(design, response, distribution, Settings(**settings), as_glm=as_glm)


# Against mgcv and glm ----------------------------------------------------------------------------

CASES = [
    *(Case(family) for family in FAMILIES | EXTENDED),
    *(Case(family, "GCV") for family in ("binomial('cloglog')", "negbin(3)", "Tweedie(1.5)")),
    *(Case(family, "ML") for family in ("quasipoisson", "nb()")),
    *(Case(family, "GCV", weights="Sparse") for family in ("gaussian", "quasipoisson")),
    Case("Gamma('log')", weights="Sparse", gamma=1.5),
    Case("poisson", "GCV", scale=-1),
    Case("poisson", scale=2),
    Case("negbin(3)", "GCV", scale=2),
    Case("nb()", scale=0.8),
    Case("gaussian", "GCV", scale=0.1),
    Case("gaussian", scale=0.1),
    Case("quasipoisson", terms=f"{TERMS} + Age"),
    Case("tw()", terms="0 + Gender + Age", has_offset=True),
    Case("binomial('cloglog')", has_offset=True),
]


@pytest.fixture(scope="module")
def from_r():
    lines = []
    for i, case in enumerate(CASES):
        name, _ = (FAMILIES | EXTENDED)[case.family]
        lines.append(f"""
        fit <- gam({name} ~ {case.terms} {"+ offset(log(Years))" * case.has_offset}, {case.family},
          train, weights={case.weights}, method='{case.method.replace("GCV", "GCV.Cp")}',
          scale={case.scale}, gamma={case.gamma}, control=list(epsilon=1e-12))
        keep({i}, mu=fitted(fit), sp=fit$sp, variances=diag(fit$Vp)[1:2],
          figures=c(score=unname(fit$gcv.ubre), edf=sum(fit$edf), deviance=fit$deviance,
            null_deviance=fit$null.deviance, scale=fit$sig2, plain_aic=fit$aic, aic=AIC(fit),
            shape=if (length(fit$family$n.theta)) fit$family$getTheta(TRUE)))
        """)
    lines.append("""
    fit <- MASS::glm.nb(Count ~ Gender + Age, train, weights=Weight, epsilon=1e-14, maxit=200)
    keep(-1, mu=fitted(fit), variances=diag(vcov(fit)),
      figures=c(theta=fit$theta, null_deviance=fit$null.deviance))
    """)
    return in_r("".join(lines), train=TRAIN)


@pytest.mark.r
@pytest.mark.parametrize("index", range(len(CASES)), ids=map(str, CASES))
def test_the_fit_is_mgcvs_and_the_search_is_no_worse(index, from_r):
    case = CASES[index]
    name, distribution = (FAMILIES | EXTENDED)[case.family]
    design = design_of(case.terms)
    response = response_of(name, case.weights, case.has_offset)
    settings = Settings(
        method=case.method, scale=case.scale, gamma=case.gamma, extended=case.family in EXTENDED
    )
    theirs = named(from_r, index, "figures")

    searched = fitting.solve(design, response, distribution, settings)
    assert searched.score <= theirs["score"] + 1e-6 * abs(theirs["score"])
    if distribution.estimates_shape:
        assert searched.distribution.shape == pytest.approx(theirs["shape"], rel=1e-3)
        distribution = replace(distribution, shape=theirs["shape"])

    held = replace(settings, sp=named(from_r, index, "sp"))
    fixed = fitting.solve(design, response, distribution, held)
    assert worst_gap(fixed.means.mu, from_r[index, "mu"]["value"]) < 1e-8
    for figure in ("score", "deviance", "null_deviance"):
        assert getattr(fixed, figure) == pytest.approx(theirs[figure], rel=1e-8)
    assert fixed.solution.edf == pytest.approx(theirs["edf"], rel=1e-8)
    # tw's scale is one of the unknowns of mgcv's search, and only as exact as that.
    tolerance = 1e-4 if case.family.startswith("tw") else 1e-8
    assert fixed.scale == pytest.approx(theirs["scale"], rel=tolerance)
    variances = fixed.covariance.diagonal()[:2]
    assert worst_gap(variances, from_r[index, "variances"]["value"]) < tolerance

    if theirs["plain_aic"] in (None, np.inf):
        assert np.isnan(fixed.aic)
    else:
        assert fixed.aic == pytest.approx(theirs["plain_aic"], abs=1e-2)
        # Allowing for estimated smoothness adds from 0.4 to 1.8 in these cases.
        if case.method != "GCV":
            assert searched.aic == pytest.approx(theirs["aic"], abs=0.2)


@pytest.mark.r
def test_a_glms_theta_is_that_of_glm_nb(from_r):
    solved = solve("Count", NEGATIVE_BINOMIAL, "Gender + Age", as_glm=True)
    theirs = named(from_r, -1, "figures")
    assert solved.distribution.shape == pytest.approx(theirs["theta"], rel=1e-7)
    assert solved.null_deviance == pytest.approx(theirs["null_deviance"], rel=1e-7)
    assert worst_gap(solved.means.mu, from_r[-1, "mu"]["value"]) < 1e-8
    assert worst_gap(solved.covariance.diagonal(), from_r[-1, "variances"]["value"]) < 1e-6


@pytest.mark.r
@pytest.mark.parametrize(
    ("name", "params"),
    [("Size", {"family": "gaussian"}), ("Count", {"family": "nb", "theta": 3})],
)
def test_both_engines_report_the_same_statistics(name, params):
    theirs, ours = (
        fp.GAM(f"{name} ~ s(Age, sp=1)", engine=engine, **params)
        .fit(TRAIN, TRAIN[name])
        .summary_.statistics
        for engine in ("r", "python")
    )
    assert ours == {
        name: pytest.approx(value, rel=1e-6) if isinstance(value, float) else value
        for name, value in theirs.items()
    }


# Derivatives and closed forms --------------------------------------------------------------------


def problem_of(name, distribution):
    design = design_of(f"{TERMS} + s(Month, bs='cr', k=4, sp=9)")
    likelihood = Likelihood(distribution, response_of(name))
    return reparameterise(design, smooths.curves(design, {}, {}), likelihood)


def criterion_of(method, problem):
    likelihood = problem.likelihood
    scale = 1.0 if likelihood.distribution.has_known_scale else None
    if method == "GCV":
        return PredictionError(len(TRAIN), 1.3, scale)
    saturated = Saturated(likelihood.response)
    return MarginalLikelihood(method, problem, saturated, len(TRAIN), 1.3, scale)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_approximation_has_the_exact_scores_gradient(family):
    problem = problem_of(*FAMILIES[family])
    centre, steps = np.array([4.0, 3.0]), 1e-3 * np.eye(2)
    middle, *sides = (first_fit(problem, centre + step, Stop(50)) for step in (0, *steps, *-steps))
    for method in ("GCV", "REML", "ML"):
        criterion = criterion_of(method, problem)
        evaluate = criterion.approximate(criterion.score(middle)).evaluate
        derivatives = evaluate(centre).derivatives()
        up, down = np.reshape([criterion.score(side).score for side in sides], (2, 2))
        np.testing.assert_allclose(derivatives.gradient, (up - down) / 2e-3, rtol=1e-4)

        up, down = (
            np.array([evaluate(centre + step).derivatives().gradient for step in sign * steps])
            for sign in (1, -1)
        )
        np.testing.assert_allclose(derivatives.hessian, (up - down) / 2e-3, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("family", ["negbin(3)", "Tweedie(1.5)"])
def test_the_slope_in_the_shape_is_the_exact_scores(family, method):
    name, distribution = FAMILIES[family]
    problem = problem_of(name, distribution)
    criterion = criterion_of(method, problem)
    shape = Shape.of(distribution, problem.likelihood.response, Settings())
    log_sp = np.array([4.0, 3.0])
    centre = criterion.score(first_fit(problem, log_sp, Stop(50)))
    slope = shape.slope(centre, criterion.approximate(centre), criterion.profile)

    def score(step):
        moved = replace(problem, likelihood=problem.likelihood.with_shape(shape.at(slope.t + step)))
        shifted = log_sp + step * slope.log_scale_slope
        return criterion.score(first_fit(moved, shifted, Stop(50))).score

    assert slope.score.slope == pytest.approx((score(1e-4) - score(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("power", [1.01, 1.2, 1.5, 1.99])
def test_the_tweedie_series_is_a_poisson_mixture_of_gammas(power):
    expected_claims = np.array([1e-4, 0.3, 1, 2.5, 9, 39, 41, 300, 2e4])
    shape = (2 - power) / (power - 1)
    claims = np.arange(1, 25_000)[:, None]
    # The density at y = 1, where the mean is 1.
    terms = stats.poisson.logpmf(claims, expected_claims) + stats.gamma.logpdf(
        1, claims * shape, scale=1 / (expected_claims * shape)
    )
    value, slope, curvature = saturated_series(np.log(expected_claims), power)
    np.testing.assert_allclose(value, special.logsumexp(terms, axis=0), atol=1e-8)

    up, down = (
        saturated_series(np.log(expected_claims) + h, power)[:2, :-1] for h in (2e-5, -2e-5)
    )
    np.testing.assert_allclose(
        [slope[:-1], curvature[:-1]], (up - down) / 4e-5, rtol=1e-4, atol=1e-4
    )


def test_a_search_takes_few_passes_over_the_rows(monkeypatch):
    passes = []
    gram = Matrix.gram
    monkeypatch.setattr(Matrix, "gram", lambda *given: passes.append(1) or gram(*given))
    solve("Poisson", Distribution("poisson"), data=policies(8000).with_columns(Weight=1.0))
    assert 0 < len(passes) <= 25


# Hard data ---------------------------------------------------------------------------------------


def test_under_reml_a_level_with_no_claims_leaves_the_others_as_they_are():
    data = TRAIN.with_columns(Claims=pl.when(Region="R1").then(0).otherwise("Claims"))
    is_other = (data["Region"] != "R1").to_numpy()
    knots = {"Age": [18, 30, 45, 60, 79]}
    terms = "Region + s(Age, bs='cr', k=5)"
    whole, rest = (
        solve("Claims", Distribution("poisson"), terms, rows, method="REML", knots=knots)
        for rows in (data, data.filter(is_other))
    )
    assert whole.means.mu[~is_other].max() < 1e-7
    assert worst_gap(whole.means.mu[is_other], rest.means.mu) < 1e-3
    # Further steps lower that level's rate, and must not lower the score.
    solution = whole.solution
    further = pirls(solution.problem, solution.log_sp, solution.beta, Stop(50))
    criterion = criterion_of("REML", solution.problem)
    assert criterion.score(further).score == pytest.approx(
        criterion.score(solution).score, abs=1e-4
    )


def test_counts_that_are_not_overdispersed_get_the_poissons_prices():
    poisson = solve("Steady", Distribution("poisson"), method="REML")
    solved = solve("Steady", NEGATIVE_BINOMIAL)
    assert solved.distribution.shape > 1e6
    assert solved.score == pytest.approx(poisson.score, rel=1e-8)
    with pytest.raises(fp.InputError, match="theta has no finite estimate"):
        solve("Steady", NEGATIVE_BINOMIAL, "Gender", as_glm=True)


@pytest.mark.parametrize("distribution", [TWEEDIE, Distribution("gamma", "inverse")], ids=str)
def test_the_unit_of_money_changes_nothing(distribution):
    small, large = (
        solve("Y", distribution, data=TRAIN.with_columns(Y=pl.col("Cost") * unit), method="REML")
        for unit in (1e-6, 1e6)
    )
    assert worst_gap(small.means.mu * 1e12, large.means.mu) < 1e-3


def test_the_power_stays_in_its_range():
    assert solve("Amount", TWEEDIE).distribution.shape < 1.7
    assert solve("Amount", TWEEDIE, power_range=(1.7, 1.8)).distribution.shape == 1.7


def test_a_loose_tolerance_ends_a_fit_sooner():
    def glm(**settings):
        return solve("Claims", Distribution("poisson"), "Type + Age", as_glm=True, **settings)

    with pytest.raises(fp.FitError, match="did not converge in 3 iterations"):
        glm(max_iterations=3)
    assert worst_gap(glm(max_iterations=3, tolerance=0.1).means.mu, glm().means.mu) < 1e-2


@pytest.mark.parametrize(
    ("name", "distribution", "settings", "message"),
    [
        ("Young", Distribution("poisson", "identity"), {}, "means that are not above 0"),
        ("Flat", TWEEDIE, {}, "power cannot be estimated from 400 rows"),
        ("Amount", TWEEDIE, {"power_range": (1.7, 1.2)}, "must rise"),
        ("Amount", TWEEDIE, {"power_range": (1.2, 1.4), "first_shape": 1.5}, "from 1.2 to 1.4"),
        ("Size", Distribution("gamma"), {"method": "REML", "gamma": 500}, "Lower gamma"),
        ("Amount", Distribution("quasi", variance="mu^2"), {}, "lacks zeros"),
    ],
)
def test_refusals(name, distribution, settings, message):
    data = TRAIN.with_columns(Flat=3.0, Young=pl.col("Count") * (pl.col("Age") < 30))
    with pytest.raises(fp.FairpriceError, match=message):
        solve(name, distribution, data=data, **settings)
