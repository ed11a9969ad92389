"""Verdicts against a tolerance, and what they rest on."""

import json

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.auditing import fairness, summary
from fairprice_r.auditing.conditions import CONDITIONS, figure_for
from fairprice_r.auditing.effects import Effect, Tolerance, clearest
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from tests.auditing.test_findings import MALE, SPEC, answers, findings, loaded, portfolio

pytestmark = pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")
SPORTS = pl.col("Car") == "Sports"


def judged(size, below, above, rows=1000):
    interval = (size - below, size + above)
    return Effect.judged(("a", "b"), size, interval, level=0.99, tolerance=0.02, rows=rows)


def fails(found, condition):
    (threshold,) = CONDITIONS.read(condition)
    figures = found.figures.filter(premium=found.audited).to_dicts()[0]
    return threshold.is_met(figure_for(threshold, figures))


def proxy_detail(found, position=0):
    return summary.part(found).statements[4 * position + 1].detail


@pytest.mark.parametrize(
    ("size", "below", "above", "verdict", "rows_needed"),
    [
        (0.05, 0.029, 0.1, "above", None),
        (0.05, 0.031, 0.1, "undecided", 1100),
        (0.03, 0.025, 0.1, "undecided", 6300),
        (0.01, 0.029, 0.009, "within", None),
        (0.01, 0.001, 0.025, "undecided", 6300),
        (0.01, 0.075, 0.001, "undecided", 6300),
    ],
)
def test_a_verdict_needs_the_whole_interval(size, below, above, verdict, rows_needed):
    effect = judged(size, below, above)
    assert (effect.verdict, effect.rows_needed) == (verdict, rows_needed)
    assert effect.found == (verdict == "above")


def test_a_price_is_within_tolerance_only_if_every_pair_is():
    within, wide, sure = judged(0.015, 0.001, 0.001), judged(0.01, 0.2, 0.2), judged(0.04, 0.01, 0)
    assert clearest([within, wide]) is wide
    assert clearest([within, Effect.unknown(("a", "c"), 0.02)]).verdict == "undecided"
    assert clearest([judged(0.3, 0.275, 0.3), wide, sure]) is sure


@pytest.mark.parametrize("bad", [2, -0.01, True, "2%", float("nan"), {"proxies": 0.02}])
def test_a_tolerance_is_a_share(bad):
    with pytest.raises(fp.InputError, match="`tolerance` is"):
        Tolerance.of(bad)


def test_the_tolerance_moves_the_verdict_and_not_the_estimate():
    data = portfolio(8000).with_columns(
        Ours=loaded(MALE, 1.03) * pl.when(SPORTS).then(1.3).otherwise(1)
    )
    evidence = Evidence.read(fp.fit_spec(data, SPEC), data, None, ["Ours"])
    strict, middling, lax = (
        Findings.of(evidence, ["Ours"], Tolerance.of(limit))
        for limit in (None, {"proxy": 0.5 * 0.3 / (1 + 0.35 * 0.3)}, 0.6)
    )
    for found, direct, proxy in (
        (strict, "above", "above"),
        (middling, "above", "undecided"),
        (lax, "within", "within"),
    ):
        assert found.figures.select("direct_verdict", "proxy_verdict").row(0) == (direct, proxy)
        assert found.proxy["Ours"].size == strict.proxy["Ours"].size
        assert fails(found, "undecided") == (proxy == "undecided")
    assert [found.direct_verdict("best_estimate") for found in (middling, lax)] == [
        "above",
        "within",
    ]


def test_the_policies_needed_about_settle_the_case():
    """Copies of a portfolio keep its estimate, as `rows_needed` supposes."""
    data = portfolio(2000)
    tariff = fp.fit_spec(data, SPEC)

    def effect(copies, tolerance):
        evidence = Evidence.read(tariff, pl.concat([data] * copies), None, ())
        return Findings.of(evidence, ["unaware"], Tolerance.of(tolerance)).proxy["unaware"].effect

    first = effect(1, None)
    tolerance = first.size - (first.size - first.low) / 3
    assert effect(1, tolerance).rows_needed == pytest.approx(9 * 2000, rel=0.06)
    assert [effect(copies, tolerance).verdict for copies in (5, 15)] == ["undecided", "above"]


def test_without_claims_proxies_are_not_checked_and_conditions_still_work():
    data = portfolio(4000)
    tariff = fp.fit_spec(data, SPEC | {"balance": "uniform"})
    with pytest.warns(fp.FairpriceWarning, match="proxies are not checked"):
        report = fp.audit(tariff, data.drop("Claims"), fail_if=["proxy", "undecided"])
    assert report.parts[0].statements[1].answer == "Not checked"
    assert report.failures == ["unaware: proxy", "unaware: undecided"]
    figures = report.table("figures")
    assert figures["proxy_verdict"].to_list() == [None, "not checked", "not checked"]
    assert figures["proxy_effect"][2] == pytest.approx(0, abs=1e-12)


def test_without_claims_a_models_noise_is_no_fixed_charge():
    data = portfolio(4000)
    assert findings(data, "Fair", audited=data.drop("Claims")).proxy["Fair"].fixed_charge.share == 0


def test_the_training_rows_judge_proxies_where_the_held_out_rows_have_no_claims():
    is_late = pl.int_range(pl.len()) < 30
    data = portfolio(4000).with_columns(
        Year=2023 + is_late, Claims=pl.when(is_late).then(0).otherwise("Claims")
    )
    report = fp.audit(fp.fit_spec(data, SPEC | {"split": {"where": "Year == 2024"}}), data)
    assert "accuracy is not measured" in report.lead
    assert report.table("figures")["proxy_verdict"][1] == "above"


def test_groups_that_cannot_be_compared_are_undecided():
    data = portfolio(40)
    with pytest.warns(fp.FairpriceWarning, match="cannot compare some groups"):
        report = fp.audit(fp.fit_spec(data, SPEC), data, fail_if=["proxy_effect > 0", "proxy"])
    assert report.parts[0].statements[1].answer == "Undecided"
    assert "too few claims" in report.parts[0].statements[1].detail
    assert [failure.split()[1] for failure in report.failures] == ["proxy_effect"]
    assert report.table("effects").select("size", "low", "high").row(0) == (None,) * 3
    json.dumps(report.to_dict(), allow_nan=False)


def test_a_proxy_for_a_continuous_attribute_is_found():
    data = portfolio(12_000)
    random = np.random.default_rng(1)
    age = data["Age"].to_numpy()
    data = data.with_columns(
        Licence=age + random.normal(0, 20, len(data)),
        Claims=random.poisson(0.4 * np.exp(-0.03 * (age - 45))),
    )
    found = findings(data, formula="Claims ~ Age + Licence", protected="Age")
    assert found.figures["proxy"].to_list() == [None, True, False]
    assert fairness.part(found).sections


@pytest.fixture(scope="module")
def sports_cars_are_riskier():
    data = portfolio(15_000).with_columns(Lacking="Fair", Fair=loaded(SPORTS, 2.2))
    rate = data.select(loaded(MALE, 1.3)).to_series().to_numpy() / 1000
    return data.with_columns(
        Claims=np.random.default_rng(1).poisson(rate), Charged=pl.col("Fair") + pl.mean("Fair")
    )


def test_a_fixed_charge_is_no_proxy_and_a_lacking_factor_is_named(sports_cars_are_riskier):
    found = findings(sports_cars_are_riskier, "Charged", "Lacking")
    charged = found.proxy["Charged"]
    assert charged.fixed_charge.share == pytest.approx(
        0.5, abs=3 * charged.fixed_charge.standard_error
    )
    assert charged.effect.low < 0 < charged.effect.high
    assert "fixed charge" in proxy_detail(found)
    assert "hardly varies with Car" in proxy_detail(found, 1)


def test_the_page_says_what_the_benchmark_lacks(sports_cars_are_riskier):
    found = findings(sports_cars_are_riskier, "Fair", formula="Claims ~ Sex + Zone + Age")
    assert answers(found)[0].startswith("Yes")
    assert (
        "may come from a rating factor that the benchmark"
        in summary.part(found).statements[0].detail
    )


def test_a_factor_that_the_benchmark_lacks_opens_no_gap_by_chance():
    data, random = portfolio(2000), np.random.default_rng(1)
    prices = {f"P{k}": data["Fair"] * random.lognormal(0, 0.5, len(data)) for k in range(8)}
    found = findings(data.with_columns(**prices), *prices, formula="Claims ~ Sex + Age")
    # At 1% each, two alarms in eight have a chance of 0.3%.
    assert sum(found.has_proxy(name) for name in prices) <= 1


def test_amounts_are_judged_under_the_tariffs_cap():
    data = portfolio(4000).with_row_index("Policy")
    claims = pl.DataFrame({"Policy": np.repeat(data["Policy"], data["Claims"])})
    amounts = np.random.default_rng(1).gamma(4, 250, len(claims))
    spec = SPEC | {"severity_formula": "Amount ~ Sex", "policy_id": "Policy", "claim_cap": 3000}

    def effect(largest):
        table = claims.with_columns(Amount=np.append(largest, amounts[1:]))
        evidence = Evidence.read(fp.fit_spec(data, spec, claims=table), data, table, ())
        return Findings.of(evidence, ["unaware"], Tolerance()).proxy["unaware"].effect

    usual, huge = effect(3000), effect(3e6)
    assert usual.found
    assert (huge.size, huge.low) == pytest.approx((usual.size, usual.low))
