"""What the audit says that a change of price costs, on policies with unequal exposure."""

import numpy as np
import pytest
from sklearn.metrics import mean_poisson_deviance

import fairprice_r as fp
from fairprice_r.auditing.effects import Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from tests.support import policies

DATA = policies(1000)
YEARS = DATA["Years"].to_numpy()
CLAIMS = DATA["Poisson"].to_numpy()
SPEC = {"formula": "Poisson ~ Gender + Type + Age", "exposure": "Years", "protected": "Gender"}


@pytest.fixture(scope="module")
def findings():
    tariff = fp.fit_spec(DATA, SPEC | {"model": "glm", "params": {"engine": "python"}})
    return Findings.of(Evidence.read(tariff, DATA, None, ()), ["unaware"], Tolerance())


def test_every_price_is_judged_in_balance(findings):
    totals = [price @ YEARS for price in findings.evidence.experience.balanced_prices.values()]
    assert totals == pytest.approx([CLAIMS.sum()] * 3)


def test_the_cost_is_the_relative_rise_in_scikit_learns_deviance(findings):
    def deviance(premium):
        price = findings.evidence.tariff.price(DATA, [premium])[premium].to_numpy()
        balanced = price * CLAIMS.sum() / np.sum(price * YEARS)
        return mean_poisson_deviance(CLAIMS / YEARS, balanced, sample_weight=YEARS)

    expected = deviance("discrimination_free") / deviance("best_estimate") - 1
    assert expected > 0
    assert findings.cost("best_estimate", "discrimination_free").rise == pytest.approx(expected)
