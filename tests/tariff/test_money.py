"""Frequency times severity, and amounts from a table of claims."""

import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript, worst_gap

POLICIES = pl.DataFrame(
    {
        "Id": [100000.0, 2, 3, 4, 5, 6],
        "Gender": ["F", "F", "F", "M", "M", "M"],
        "Years": [1.0, 1, 2, 1, 0.5, 0.5],
        "N": [2, 1, 0, 1, 2, 0],
    }
)
CLAIMS = pl.DataFrame({"Id": [100000, 100000, 2, 4, 5, 5], "Paid": [100, 200, 900, 300, 500, 4000]})
SPEC = {
    "formula": "N ~ Gender",
    "severity_formula": "Paid ~ Gender",
    "exposure": "Years",
    "protected": "Gender",
    "model": "glm",
    "params": {"engine": "python"},
    "policy_id": "Id",
}
BOTH = pl.DataFrame({"Gender": ["F", "M"]})


def fit(claims=CLAIMS, data=POLICIES, **settings):
    return fp.fit_spec(data, SPEC | settings, claims=claims)


def best(tariff):
    return tariff.price(BOTH, "best_estimate").to_series()


@pytest.mark.parametrize(
    "keys", [CLAIMS["Id"], pl.Series(["1e+05", "100000", "2", "4.0", "5", "5"])]
)
def test_closed_form(keys):
    tariff = fit(CLAIMS.with_columns(Id=keys))
    assert worst_gap(tariff.parts(BOTH), [[0.75, 400], [1.5, 1600]]) < 1e-7
    # The product is mixed, not each factor: that would give 1 * 800.
    assert tariff.price(BOTH)["discrimination_free"][0] == pytest.approx(300 * 4 / 6 + 2400 * 2 / 6)
    assert tariff.mismatches().is_empty()


def test_equal_weights():
    assert worst_gap(fit(severity_weights="equal").parts(BOTH)["severity"], [525, 1275]) < 1e-7


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "formula": "Paid ~ Gender",
            "severity_formula": None,
            "params": {"engine": "python", "family": "tweedie", "power": 1.5},
        },
    ],
)
def test_excess_over_the_cap_is_spread_back(settings):
    tariff = fit(claim_cap=1000, **settings)
    assert worst_gap(best(tariff), [1200 / 4 * 2, 1800 / 2 * 2]) < 1e-7
    assert tariff.overview()["bias"][0] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("balance", ["none", "uniform"])
def test_stated_total(balance):
    tariff = fit(total=7500, balance=balance)
    collected = (tariff.price(POLICIES, tariff.premiums) * POLICIES["Years"]).sum().row(0)
    assert collected == pytest.approx([7500] * 3, rel=1e-12)


def test_mismatches_are_reported():
    odd = pl.DataFrame({"Id": [99, 3, 4], "Paid": [70, 50, 600]})
    claims = pl.concat([CLAIMS.filter(pl.col("Id") != 2), odd])
    with pytest.warns(fp.FairpriceWarning) as caught:
        tariff = fit(claims)
    said = [str(warning.message) for warning in caught]
    assert [text.split(" (")[0] for text in said if "too few to judge" not in text] == [
        "Claims with no policy: 1, worth 70.00",
        "Claims with no amount: 1",
        "Amounts with no claim: 1, worth 50.00",
        "Amounts beyond the claim count: 1",
    ]
    assert len(tariff.mismatches()) == 4
    assert worst_gap(tariff.parts(BOTH), [[0.75, 150], [1.5, 1350]]) < 1e-7
    with pytest.raises(
        fp.InputError, match=r"Claims with no amount: 1 \(in 1 row, the first is row 2"
    ):
        fit(claims, amount_mismatch="refuse")


def test_claims_of_filtered_policies_are_no_orphans():
    assert fit(filter="Id != 2").mismatches().is_empty()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"claims": None}, "needs: Paid"),
        ({"policy_id": None}, "go together"),
        ({"claims": None, "policy_id": None, "claim_cap": 5}, "applies to single claims"),
        ({"claims": CLAIMS.with_columns(Paid=-1)}, "must not be negative"),
        ({"claims": CLAIMS.with_columns(pl.col("Id") + 50)}, "No claim's Id is in the portfolio"),
        ({"data": POLICIES.with_columns(Id=2)}, "Id repeats"),
        ({"claims": CLAIMS.head(3)}, "these levels of Gender have none: M"),
        ({"formula": "Paid ~ Gender", "severity_formula": None}, "need a model of money"),
        ({"params": {"family": "gamma"}}, "main model is of claim counts"),
    ],
)
@pytest.mark.filterwarnings("ignore:Claims with no amount")
def test_refusals(arguments, message):
    with pytest.raises(fp.InputError, match=message):
        fit(**arguments)


@pytest.mark.r
def test_glm_frequency_times_gam_severity_as_in_r():
    data = policies()
    tariff = fp.fit(
        fp.Portfolio(data, exposure="Years", protected="Gender"),
        fp.GLM("Claims ~ Gender + Type + Age"),
        severity=fp.GAM("Amount ~ Gender + s(Power, k=5)"),
    )
    theirs = rscript(
        """f <- glm(Claims/Years ~ Gender + Type + Age, quasipoisson, d, weights=Years)
        s <- gam(Amount/Claims ~ Gender + s(Power, k=5), Gamma("log"), subset(d, Claims > 0),
                 weights=Claims)
        as <- function(g) { d$Gender[] <- g; as.numeric(exp(predict(f, d) + predict(s, d))) }
        women <- weighted.mean(d$Gender == "Female", d$Years)
        result <- list(fair=women * as("Female") + (1 - women) * as("Male"))""",
        d=data,
    )
    assert worst_gap(tariff.price(data)["discrimination_free"], theirs["fair"]) < 1e-8


@pytest.mark.real_data
def test_fremtpl2s_mismatches():
    data, claims = fp.load_dataset("freMTPL2freq"), fp.load_dataset("freMTPL2sev")
    spec = {"formula": "ClaimNb ~ VehGas", "severity_formula": "ClaimAmount ~ 1"}
    spec |= {"exposure": "Exposure", "protected": "VehGas", "policy_id": "IDpol"}
    with pytest.warns(fp.FairpriceWarning):
        found = dict(fit(claims, data, **spec).mismatches().select("kind", "claims").rows())
    matched = (
        claims.cast({"IDpol": pl.String}).cast({"IDpol": float}).join(data, on="IDpol", how="semi")
    )
    assert found["claims with no amount"] == data["ClaimNb"].sum() - len(matched)
    assert found.get("claims with no policy", 0) == len(claims) - len(matched)
