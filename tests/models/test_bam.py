"""engine="bam", against bam and predict.bam(discrete=FALSE) in a separate Rscript process."""

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import fairprice_r as fp
from fairprice_r.cli import main
from fairprice_r.errors import FairpriceWarning
from tests.support import policies, rscript, worst_gap

pytestmark = [
    pytest.mark.r,
    pytest.mark.filterwarnings("ignore:mgcv..bam is not identical", "ignore:Priced .* beyond"),
]

# More rows than bam places its knots on, and more distinct values than it rounds to.
TRAIN = policies(10_500)
NEW = policies(1500, seed=1).with_columns(Power=pl.col("Power") * 1.2 + pl.int_range(1500) / 1e4)
SMALL = TRAIN.head(800)
SIMPLE = "Gender + Type + s(Power, bs='cr', k=5)"
CASES = [
    ("Gender + s(Age, k=5, by=Gender) + s(Power, bs='cr', k=5) + s(Region, bs='re')", False),
    ("Gender + te(Age, Power, bs=c('tp', 'ps'), k=4) + s(Month, bs='cc', k=4)", False),
    ("Gender * Type + s(Age, k=5, by=Gender) + s(Power, bs='cr', k=5)", True),
    ("Gender + te(Age, Power, k=c(3, 4))", True),
]


def spec(terms=SIMPLE, **params):
    settings = {"formula": f"Claims ~ {terms}", "exposure": "Years", "protected": "Gender"}
    return settings | {"params": {"engine": "bam"} | params}


@pytest.fixture(scope="module")
def from_r():
    lines = ["result <- list()"]
    for i, (terms, discrete) in enumerate(CASES):
        lines += [
            f"fit <- bam(Claims / Years ~ {terms}, quasipoisson, train, weights = Years,",
            f"           discrete = {str(discrete).upper()})",
            "p <- predict.bam(fit, new, type = 'response', se.fit = TRUE, discrete = FALSE)",
            f"result$rate{i} <- as.numeric(p$fit); result$se{i} <- as.numeric(p$se.fit)",
            f"result$scale{i} <- summary(fit, re.test = FALSE)$dispersion",
        ]
    return rscript("\n".join(lines), train=TRAIN, new=NEW)


@pytest.mark.parametrize("case", range(len(CASES)))
def test_saved_prices_are_bams_in_any_batch(case, from_r, tmp_path):
    terms, discrete = CASES[case]
    fp.fit_spec(TRAIN, spec(terms, discrete=discrete)).save(tmp_path / "t")
    tariff = fp.Tariff.load(tmp_path / "t")
    prices = tariff.price(NEW, tariff.premiums)
    assert worst_gap(prices["best_estimate"], from_r[f"rate{case}"]) < 1e-8
    assert worst_gap(tariff.standard_errors(NEW)["std_error"], from_r[f"se{case}"]) < 1e-6
    assert (tariff.summary().statistics.get("rounding_gap", 0) > 0) == discrete
    assert tariff.summary().statistics["scale"] == pytest.approx(from_r[f"scale{case}"][0])
    order = np.random.default_rng(0).permutation(len(NEW))[:700]
    assert tariff.price(NEW[order], tariff.premiums).equals(prices[order])
    assert tariff.price(NEW[3], tariff.premiums).equals(prices[3])


def test_fit_and_show_say_that_it_is_not_gam(tmp_path):
    data, out = str(tmp_path / "d.csv"), str(tmp_path / "t")
    SMALL.write_csv(data)
    flags = ["--formula", f"Claims ~ {SIMPLE}", "--exposure", "Years", "--protected", "Gender"]
    fit = CliRunner().invoke(main, ["fit", data, *flags, "--param", "engine=bam", "--out", out])
    assert fit.exit_code == 0
    assert "bam is not identical to gam" in fit.output
    assert "mgcv::bam (not identical to gam)" in CliRunner().invoke(main, ["show", out]).output


@pytest.mark.parametrize(
    "params", [{"family": "nb"}, {"discrete": True}, {"method": "GCV", "sp": {"s(Power)": 10}}]
)
def test_parity(params):
    severity = {"severity_formula": "Amount ~ Gender + Power", "severity_model": "glm"}
    result = fp.parity.check_spec(SMALL, spec(**params) | severity)
    assert set(result.stages["status"]) == {"passed"}, result.stages
    assert "premiums" in result.stages["stage"]


def test_coarse_rounding_is_warned_of():
    data = SMALL.with_columns(pl.col("Power") + pl.int_range(800) / 1e3)
    data = pl.concat([data, TRAIN.tail(1500)])
    data = data.with_columns(data["Age"].cast(float).scatter(0, 1e5) + data["Power"] / 1e3)
    with pytest.warns(FairpriceWarning) as caught:
        fp.fit_spec(data, spec("Gender + Age + s(Month, k=3)", discrete=True))
    assert any("rounds the features so coarsely" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (spec(max_iterations=2), "did not converge in 2"),
        (spec(max_iterations=2, discrete=True), "did not converge in 2"),
        (spec(engine="r", discrete=True), "discrete needs engine=bam"),
        (spec(method="GCV", discrete=True), "the method REML"),
        (spec("Gender + te(Age, Power, k=c(5, 4))", discrete=True), "must come last"),
        (spec("Gender + s(Type, Region, bs='re')", discrete=True), "takes one variable"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(fp.FairpriceError, match=message):
        fp.fit_spec(SMALL, settings)
