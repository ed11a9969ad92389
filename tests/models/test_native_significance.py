"""The native engine's tests of smooths, against summary.gam in a separate Rscript process."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fairprice_r as fp
from tests.support import policies, rscript

DATA = policies(600)
# The terms, and then the parameters here and in R. A smooth by a number is not centred.
CASES = [
    ("s(Age, k=5) + te(Power, Month, k=3)", {"family": "poisson"}, "poisson"),
    ("s(Age, k=5, by=Doors) + s(Power, Month, k=8)", {}, "quasipoisson"),
    ("s(Age, bs='cs', k=5) + s(Month, bs='cc', k=5)", {}, "quasipoisson"),
    ("s(Age, k=5) + s(Power, k=4)", {"select": True}, "quasipoisson, select=TRUE"),
    ("s(Age, k=5) + s(Region, bs='re')", {"family": "nb", "theta": 2}, "negbin(2)"),
    ("poly(Power, 6, raw=TRUE) + s(Age, k=5)", {}, "quasipoisson"),
]
SP = [0.3, 2, 5, 0.7]


def fit(terms, params):
    def at(sp):
        model = fp.GAM(f"~ Gender + {terms}", engine="python", sp=sp, **params)
        return model.fit(DATA, DATA["Claims"]).summary_

    return at(SP[: len(at(None).table("smoothing"))])


@pytest.fixture(scope="module")
def in_r():
    lines = [f"result <- NULL; sp <- c{tuple(SP)}"]
    for i, (terms, _, rest) in enumerate(CASES):
        # mgcv loses digits on a raw polynomial, which here is orthogonalised.
        call = f"gam(Claims ~ Gender + {terms.replace(', raw=TRUE', '')}, {rest}, data=d"
        lines.append(
            f"fit <- {call}, sp=sp[seq_along({call}, fit=FALSE)$sp)])\n"
            f"result <- rbind(result, data.frame(case={i}, unname(summary(fit)$s.table)))"
        )
    return rscript("\n".join(lines), d=DATA)


@pytest.mark.r
@pytest.mark.parametrize("case", range(len(CASES)), ids=[terms for terms, _, _ in CASES])
def test_the_table_of_smooths_is_mgcvs(in_r, case):
    ours = fit(*CASES[case][:2]).table("smooths").select(pl.col(pl.Float64)).to_numpy()
    theirs = in_r.filter(case=case).drop("case").to_numpy()
    np.testing.assert_allclose(ours[:, :3], theirs[:, :3], rtol=1e-6)
    # mgcv computes a p-value to 2e-5.
    np.testing.assert_allclose(ours[:, 3], theirs[:, 3], atol=2e-5)


def test_a_random_effect_beside_another_has_the_p_value_of_an_analysis_of_variance():
    """In a balanced design, the other effect leaves this one's test as it is."""
    random = np.random.default_rng(0)
    a, b = np.divmod(np.arange(240) % 24, 6)
    y = random.normal(size=4)[a] + 0.2 * random.normal(size=6)[b] + random.normal(size=240)
    data = pl.DataFrame({"A": np.take(list("abcd"), a), "B": np.take(list("uvwxyz"), b)})
    formula = "~ s(A, bs='re', sp=1) + s(B, bs='re', sp=9)"
    model = fp.GAM(formula, engine="python", family="gaussian", scale=1).fit(data, y)
    between = 40 * np.sum((np.bincount(b, y) / 40 - y.mean()) ** 2)
    found = model.summary_.table("smooths")["p_value"][1]
    assert found == pytest.approx(stats.chi2.sf(between, 5), rel=1e-8)


def test_elimination_drops_the_smooths_that_have_no_effect():
    data = policies()
    formula = "Poisson ~ Gender + s(Age, k=5) + s(Month, bs='cc', k=5) + s(Region, bs='re')"
    model = fp.GAM(formula, engine="python", family="poisson")
    tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Gender"), model, eliminate=0.01)
    assert tariff.summary().table("smooths")["name"].to_list() == ["s(Age)"]
