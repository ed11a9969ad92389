"""Models of statsmodels and glum price as their own libraries predict."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula as formula_options
import statsmodels.formula.api as smf

import fairprice_r as fp

pytestmark = pytest.mark.filterwarnings("ignore:.*training range")


def portfolio(size, seed):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "Age": random.uniform(18, 80, size),
            "Power": random.uniform(40, 200, size),
            "Car value": random.uniform(1, 50, size),
            "Area": random.choice(list("ABC"), size),
            "Gender": random.choice(["F", "M"], size),
            "Doors": random.choice([2, 4, 5], size),
            "Garage": random.random(size) < 0.5,
            "Years": random.uniform(0.2, 1, size),
        }
    )
    data["Claims"] = random.poisson(3 * data["Years"])
    data["Cost"] = random.gamma(3, 100, size)
    return data


DATA = portfolio(600, 0)
NEW = portfolio(300, 1).query("20 < Age < 78 and 45 < Power < 195 and 2 < `Car value` < 49")
POISSON = sm.families.Poisson()


def assert_prices(model, expected, rows=NEW, **settings):
    prices = fp.import_model(model, **settings).price(rows)["imported"]
    np.testing.assert_allclose(prices, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "right",
    [
        "C(Area, Sum) * bs(Age, df=4) + C(Doors) + Garage + I(Power > 100)",
        "0 + Area:Gender + np.log(Q('Car value')) + I(Age ** 2) + C(Doors, Treatment(4))",
        "cr(Age, df=4, constraints='center') + cc(Power, df=3, constraints='center'):Gender",
        "center(Age) + standardize(np.sqrt(Power), ddof=1) + C(Area, Poly) + C(Gender, Helmert)",
        "np.minimum(Age, 60) + Power.clip(60, 150) + np.where(Area == 'B', Age // 10, 0)",
        "pd.cut(Age, [0, 25, 60, np.inf], right=False) + Area.isin(['A', 'C']):Power",
        "bs(np.log(Power), df=3, degree=2) + C(np.floor(Age / 20)) + I(Garage & (Age < 30))",
        "Doors + I(Age * (Doors == 2)) + C(Doors):Power + I((Age > 50).astype(int))",
    ],
)
def test_patsys_terms(right):
    model = smf.glm(f"Claims ~ {right}", DATA, family=POISSON, exposure=DATA["Years"]).fit()
    assert_prices(model, model.predict(NEW, exposure=NEW["Years"]))


@pytest.mark.skipif(not hasattr(formula_options, "options"), reason="statsmodels has only patsy")
def test_formulaics_terms(monkeypatch):
    monkeypatch.setattr(formula_options.options, "formula_engine", "formulaic")
    right = "C(Area, contr.sum) * bs(Age, df=4) + C(Doors) + Garage + poly(Power, 2) + scale(Years)"
    model = smf.glm(f"Claims ~ {right}", DATA, family=POISSON).fit()
    assert_prices(model, model.predict(NEW))


@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
def test_families_and_other_regressions():
    families = sm.families
    models = [
        smf.glm("Cost ~ Area + Age", DATA, family=families.Gamma()),
        smf.glm("Cost ~ Area", DATA, family=families.Tweedie(families.links.Power(0.3), 1.5)),
        smf.glm("Garage ~ Age", DATA, family=families.Binomial(families.links.CLogLog())),
        smf.ols("np.log(Cost) ~ Area * Age", DATA),
        smf.poisson("Claims ~ Area", DATA),
    ]
    for model in models:
        fitted = model.fit() if isinstance(model, sm.OLS) else model.fit(disp=0)
        assert_prices(fitted, fitted.predict(NEW))
    columns = ["Age", "Power"]
    plain = sm.GLM(DATA["Claims"], sm.add_constant(DATA[columns]), family=POISSON).fit()
    assert_prices(plain, plain.predict(sm.add_constant(NEW[columns])))


def test_an_offset_is_found_among_the_columns_and_made_annual():
    data = DATA.assign(Age=DATA["Age"].mask(DATA.index < 5))
    offset = np.log(data["Years"].to_numpy())
    model = smf.glm("Claims ~ Gender + Age", data, family=POISSON, offset=offset).fit()
    assert_prices(model, model.predict(NEW, offset=np.log(NEW["Years"])))
    annual = fp.import_model(model, DATA, exposure="Years", protected="Gender")
    prices = annual.price(NEW.drop(columns="Years"), ["imported", "discrimination_free"])
    np.testing.assert_allclose(prices["imported"], model.predict(NEW), rtol=1e-9)


def test_an_offset_that_is_no_column_must_be_stated_truly():
    offset = np.log(DATA["Years"] * DATA["Power"])
    model = smf.glm("Claims ~ Age", DATA, family=POISSON, offset=offset).fit()
    with pytest.raises(fp.InputError, match="no column of its data"):
        fp.import_model(model)
    with pytest.raises(fp.InputError, match=r"is not log\(Years\)"):
        fp.import_model(model, params={"offset": "log(Years)"})
    expected = model.predict(NEW, offset=np.log(NEW["Years"] * NEW["Power"]))
    assert_prices(model, expected, params={"offset": "log(Years * Power)"})


def log(values):
    """Not the logarithm, although a formula calls it so."""
    return np.sqrt(values)


LIMIT = 30


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(Age - Age.mean())", r"cannot compute mean\(\)"),
        ("I(Age > LIMIT)", "LIMIT, which is no column"),
        ("np.cbrt(Age)", r"np.cbrt\(Age\) cannot be imported"),
        ("log(Age)", "must predict as statsmodels does"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(right, message):
    with pytest.raises(fp.InputError, match=message):
        fp.import_model(smf.glm(f"Claims ~ {right}", DATA, family=POISSON).fit())


class TestGlum:
    @pytest.fixture
    def regressor(self):
        glum = pytest.importorskip("glum")
        return lambda **settings: glum.GeneralizedLinearRegressor(alpha=0.01, **settings)

    @pytest.mark.parametrize("drop_first", [True, False])
    @pytest.mark.parametrize(
        "right",
        [
            "Area * bs(Age, df=4) + C(Doors):Gender + Garage + I(Power > 100) + Doors",
            "cr(Age, df=3, constraints='center') + center(`Car value`) + C(Doors, levels=[5,4,2])",
            "bs(np.log(Power), 4) + bs(Age, 4, extrapolation='clip') + poly(`Car value`, 2):Area",
        ],
    )
    def test_formulas(self, regressor, right, drop_first):
        model = regressor(family="poisson", formula=f"Claims ~ {right}", drop_first=drop_first)
        model.fit(DATA, offset=np.log(DATA["Years"]))
        assert_prices(model, model.predict(NEW))
        expected = model.predict(NEW, offset=np.log(NEW["Years"]))
        assert_prices(model, expected, params={"offset": "log(Years)"})

    @pytest.mark.parametrize("drop_first", [True, False])
    def test_a_table_with_categories(self, regressor, drop_first):
        def columns(data):
            kinds = {"Area": pd.CategoricalDtype(list("CAB")), "Doors": "category"}
            return data[["Area", "Age", "Doors", "Garage"]].astype(kinds)

        model = regressor(family="tweedie(1.5)", drop_first=drop_first)
        model.fit(columns(DATA), DATA["Cost"])
        assert_prices(model, model.predict(columns(NEW)))

    def test_an_array_needs_its_columns_named(self, regressor):
        names = ["Age", "Power"]
        model = regressor(family="binomial").fit(DATA[names].to_numpy(), DATA["Garage"])
        with pytest.raises(fp.InputError, match="2 columns have no names"):
            fp.import_model(model)
        assert_prices(model, model.predict(NEW[names].to_numpy()), params={"features": names})
