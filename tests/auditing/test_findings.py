"""Portfolios with a known truth, on which the first screen could mislead."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.auditing import summary
from fairprice_r.auditing.effects import Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from fairprice_r.auditing.mixing import departure

SPEC = {"formula": "Claims ~ Sex + Car + Zone + Age", "exposure": "Years", "protected": "Sex"}
SPEC |= {"model": "glm", "params": {"engine": "python"}}
pytestmark = pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")


def portfolio(size, effect=1.5):
    """Sports cars are 60% of men's and 10% of women's, and have no effect of their own."""
    random = np.random.default_rng(0)
    male, age = random.random(size) < 0.5, random.integers(20, 70, size)
    rate = 0.3 * np.exp(-0.01 * (age - 45))
    return pl.DataFrame(
        {
            "Sex": np.where(male, "Male", "Female"),
            "Car": np.where(random.random(size) < 0.1 + 0.5 * male, "Sports", "City"),
            "Zone": random.choice(["North", "South"], size),
            "Age": age,
            "Years": 1.0,
            "Claims": random.poisson(rate * np.where(male, effect, 1)),
            "Fair": 1000 * rate,
        }
    )


def findings(data, *columns, audited=None, **settings):
    tariff = fp.fit_spec(data, SPEC | settings)
    evidence = Evidence.read(tariff, data if audited is None else audited, None, columns)
    return Findings.of(evidence, [*columns] or ["unaware"], Tolerance())


def answers(found):
    return [statement.answer for statement in summary.part(found).statements]


def loaded(condition, factor):
    return pl.col("Fair") * pl.when(condition).then(factor).otherwise(1)


MALE = pl.col("Sex") == "Male"


def test_a_formula_with_only_the_protected_column():
    data = portfolio(500)
    report = fp.audit(fp.fit_spec(data, SPEC | {"formula": "Claims ~ Sex"}), data)
    assert [s.answer for s in report.parts[0].statements] == [
        *("No", "No", "They are the same", "No group, on average")
    ]


def test_a_thin_portfolio_neither_clears_nor_accuses():
    data = portfolio(200).with_columns(
        Blind=loaded(pl.col("Car") == "Sports", 1.3), Direct=loaded(MALE, 1.05)
    )
    found = findings(data, "Fair", "Blind", "Direct")
    assert answers(found)[:2] == ["Within tolerance", "Undecided"]
    # Half of men and women differ in their car, and 35% of all pay the loading of 30%.
    blind = found.proxy["Blind"].effect
    assert blind.low < 0.5 * 0.3 / (1 + 0.35 * 0.3) < blind.high
    assert found.direct["Direct"].effect.size == pytest.approx(0.05, abs=0.002)
    assert summary.part(found).sections[0].table["Proxies"][0].startswith("undecided (at most")


def test_direct_effects_that_cancel_or_are_small():
    north = pl.col("Zone") == "North"
    data = portfolio(3000).with_columns(Both=loaded(north == MALE, 1.2), Small=loaded(MALE, 1.007))
    found = findings(data, "Both", "Small")
    assert found.direct["Both"].effect.size == pytest.approx(0.2, abs=0.02)
    assert "for Zone" in answers(found)[0]
    assert answers(found)[4] == "Within tolerance"


def test_a_feature_that_gives_the_group_away_leaves_direct_use_unknown():
    data = portfolio(2000).with_columns(Car=pl.col("Sex") + "'s", Ours=loaded(MALE, 1.2))
    found = findings(data, "Ours", model="lightgbm", params={})
    assert answers(found)[0] == "Undecided"
    assert found.figures["direct_effect"][0] is None


def test_a_small_group_among_many_is_judged_by_itself():
    random = np.random.default_rng(1)
    origin = random.choice(12, 4000, p=[0.09] * 11 + [0.01])
    data = portfolio(4000).with_columns(Origin=pl.Series(origin).cast(pl.String))
    data = data.with_columns(Ours=loaded(pl.col("Origin") == "11", 1.1))
    found = findings(data, "Ours", formula="Claims ~ Origin + Age", protected="Origin")
    assert found.direct["Ours"].effect.size == pytest.approx(0.1, abs=0.005)
    assert "Origin 11 pays" in summary.part(found).statements[0].detail


def test_a_second_attribute_does_not_dilute_a_proxy():
    data = portfolio(8000, effect=2)
    one = findings(data).proxy["unaware"].effect
    two = findings(data, protected=["Sex", "Zone"]).proxy["unaware"].effect
    assert two.found
    assert two.size == pytest.approx(one.size, rel=0.15)


def test_the_proxys_interval_rests_neither_on_the_claims_column_nor_on_a_total():
    data = portfolio(4000, effect=1)
    cases = findings(data), findings(data, audited=data.drop("Claims")), findings(data, total=1e7)
    margins = [(effect := one.proxy["unaware"].effect).high - effect.size for one in cases]
    assert margins[1:] == pytest.approx(margins[:1] * 2, rel=0.1)


@pytest.mark.parametrize("own", [1.5, 0.6])
def test_a_proxy_with_an_effect_of_its_own_is_found(own):
    data = portfolio(20_000)
    sports, male = (data["Car"] == "Sports").to_numpy(), (data["Sex"] == "Male").to_numpy()
    risk = 0.3 * np.where(sports, own, 1)
    data = data.with_columns(Claims=np.random.default_rng(2).poisson(risk * (1 + male)))
    found = findings(data, formula="Claims ~ Sex + Car")
    unaware = risk * (1 + np.where(sports, male[sports].mean(), male[~sports].mean()))
    extra = unaware / unaware.mean() - risk / risk.mean()
    effect = found.proxy["unaware"].effect
    assert effect.found
    assert effect.low < extra[male].mean() - extra[~male].mean() < effect.high
    (carrier,) = found.proxy["unaware"].carriers
    assert (carrier.feature, carrier.share) == ("Car", pytest.approx(1, abs=0.01))


def test_a_fair_price_from_elsewhere_has_the_benchmarks_whole_error():
    data = portfolio(3000)
    found, expected = findings(data, "Fair"), data["Claims"].sum()
    # Car predicts r of the variance of Sex, so a fit's error in the features' part of the groups'
    # gap has r / (1 - r) times the variance of the observed gap.
    r = np.corrcoef(data["Car"] == "Sports", data["Sex"] == "Male")[0, 1] ** 2
    error = np.sqrt(r / (1 - r) / (0.4 * 0.6 * expected))
    effect = found.proxy["Fair"].effect
    assert effect.high - effect.size == pytest.approx(2.576 * error, rel=0.2)


def test_what_the_nearest_mix_excuses():
    risk = np.array([1.0, 3.0])

    def of(price, fixed_charge=False):
        return departure(price, np.array([risk, 2 * risk]), np.ones(2), fixed_charge=fixed_charge)

    nothing = pytest.approx([0, 0], abs=1e-6)
    assert of(7 * risk) == nothing
    assert of(risk + 2) == pytest.approx([0.25, -0.25])
    assert of(risk + 2, fixed_charge=True) == nothing
    assert of(risk - 0.4, fixed_charge=True) == pytest.approx([-0.125, 0.125])
