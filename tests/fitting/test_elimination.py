"""Backward elimination, against the same steps taken with statsmodels' own Wald tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import fairprice_r as fp
from tests.support import policies

DATA = policies()
LEVEL = 0.01


def test_each_step_drops_the_term_with_the_largest_p_value():
    terms = ["Gender", "Type", "Age", "Region", "Month", "Doors"]
    model = fp.GLM("Poisson ~ " + " + ".join(terms), engine="python", family="poisson")
    portfolio = fp.Portfolio(DATA, exposure="Years", protected="Gender")
    steps = fp.fit(portfolio, model, eliminate=LEVEL).summary().table("elimination")

    frame = pd.DataFrame(DATA.to_dict(as_series=False))
    offset = np.log(frame["Years"])
    expected = {}
    while True:
        formula = "Poisson ~ " + " + ".join(terms)
        fit = smf.glm(formula, frame, family=sm.families.Poisson(), offset=offset).fit()
        p_values = fit.wald_test_terms(scalar=True).table["pvalue"].drop(["Intercept", "Gender"])
        if p_values.max() <= LEVEL:
            break
        expected[p_values.idxmax()] = float(p_values.max())
        terms.remove(p_values.idxmax())

    assert len(expected) >= 3
    assert steps["dropped"].to_list() == list(expected)
    assert steps["p_value"].to_list() == pytest.approx(list(expected.values()), rel=1e-4)
