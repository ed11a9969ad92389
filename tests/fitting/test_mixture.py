"""Fits on groups that are known only as probabilities."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize
from scipy.special import expit

import fairprice_r as fp

PROBABILITY = {"A": "pA", "B": "pB"}
GLM = {
    "formula": "Claims ~ Proxy + Age",
    "exposure": "Years",
    "probability": PROBABILITY,
    "model": "glm",
    "params": {"engine": "python"},
}


def portfolio(size, effect=0.3, rate=1.0):
    """Proxy predicts the group and has no risk of its own. Claims are overdispersed."""
    random = np.random.default_rng(0)
    proxy = random.integers(0, 2, size)
    age = random.uniform(-1, 1, size)
    p = expit(2 * proxy - 1 + random.normal(0, 2, size))
    is_b = random.random(size) < p
    years = random.uniform(0.5, 1, size)
    mean = years * rate * np.exp(0.3 * age + effect * is_b)
    claims = random.poisson(mean * random.gamma(2, 1 / 2, size))
    return pl.DataFrame(
        {
            "Proxy": np.array(["no", "yes"])[proxy],
            "Age": age,
            "Years": years,
            "Claims": claims,
            "Amount": random.gamma(claims * 8.0, 100 / 8 * np.exp(0.5 * is_b)),
            "pA": 1 - p,
            "pB": p,
            "Truth": np.where(is_b, "B", "A"),
        }
    )


@pytest.fixture(scope="module")
def book():
    return portfolio(4000)


@pytest.fixture(scope="module")
def tariff(book):
    return fp.fit_spec(book, GLM | {"premiums": ["no_protected_effect", "hyperaware"]})


def log_effect(tariff, book):
    rates = tariff.by_group(book)
    return np.log(rates["B"] / rates["A"]).mean()


def test_a_glm_solves_the_mixtures_equation_and_takes_its_errors_from_it(book):
    spec = GLM | {"formula": "Claims ~ Race * Age + Proxy", "protected": "Race"}
    found = fp.fit_spec(book, spec).summary().table("coefficients")
    age, years, claims, p = book.select("Age", "Years", "Claims", "pB").to_numpy().T
    proxy = (book["Proxy"] == "yes").to_numpy()

    def means(b):
        return (
            years
            * np.exp(b[0] + b[2] * age + b[3] * proxy)
            * (1 - p + p * np.exp(b[1] + b[4] * age))
        )

    def slopes(b):
        return np.column_stack([(means(b + h) - means(b - h)) / 2e-6 for h in 1e-6 * np.eye(5)])

    root = optimize.root(lambda b: (claims / means(b) - 1) @ slopes(b), np.zeros(5)).x
    scale = ((claims - means(root)) ** 2 / means(root)).sum() / (len(book) - 5)
    covariance = scale * np.linalg.inv(slopes(root).T / means(root) @ slopes(root))
    assert found["estimate"].to_numpy() == pytest.approx(root, abs=1e-4)
    assert found["std_error"].to_numpy() == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"formula": "Claims ~ Proxy + s(Age, by=Group) + Group", "model": "gam"},
        {"params": {"engine": "python", "family": "negative_binomial"}},
        {"model": "lightgbm", "params": {}},
    ],
    ids=["gam", "negative binomial", "lightgbm"],
)
def test_learners_recover_a_planted_effect_and_free_the_proxy_of_it(settings):
    book = portfolio(6000, effect=1.0, rate=3.0)
    tariff = fp.fit_spec(book, GLM | settings)
    assert log_effect(tariff, book) == pytest.approx(1.0, abs=0.12)  # Three standard errors.
    no, yes = (tariff.price(book.with_columns(Proxy=pl.lit(level))) for level in ("no", "yes"))
    kept = (yes / no).select(pl.all().log().mean())
    assert kept["unaware"].item() > 0.2
    assert abs(kept["discrimination_free"].item()) < 0.07


def test_a_severity_uses_each_groups_share_of_the_claims():
    book = portfolio(6000, effect=1.5)
    tariff = fp.fit_spec(book, GLM | {"severity_formula": "Amount ~ Age"})
    intercept, _, effect = tariff.summary(part="severity").table("coefficients")["estimate"]
    assert intercept == pytest.approx(np.log(100), abs=0.05)
    assert effect == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("settings", [{"premiums": "corrective"}, {"model": "tree", "params": {}}])
def test_certain_probabilities_give_the_fit_of_known_groups(book, settings):
    certain = book.with_columns(pA=(pl.col("Truth") == "A") * 1.0, pB=(pl.col("Truth") == "B") * 1)
    spec = GLM | settings | {"protected": "Truth"}
    known = fp.fit_spec(certain, spec | {"probability": {}})
    probable = fp.fit_spec(certain.drop("Truth"), spec)
    assert probable.price(book, known.premiums).equals(known.price(book, known.premiums))
    assert probable.groups().equals(known.groups())
    assert probable.provenance == known.provenance


def test_a_saved_tariff_prices_with_neither_groups_nor_probabilities(tariff, book, tmp_path):
    tariff.save(tmp_path / "t.tariff")
    opened = fp.Tariff.load(tmp_path / "t.tariff")
    quotes = book.select("Proxy", "Age").head(5)
    assert opened.price(quotes).equals(tariff.price(book.head(5)))
    rates = opened.by_group(quotes)
    share = np.average(book["pB"], weights=book["Years"])
    mixed = (1 - share) * rates["A"] + share * rates["B"]
    assert opened.price(quotes)["discrimination_free"].to_numpy() == pytest.approx(mixed.to_numpy())
    assert (opened.standard_errors(quotes, "no_protected_effect")["std_error"] > 0).all()
    with pytest.raises(fp.InputError, match="known only as probabilities"):
        opened.price(book, "best_estimate")


def test_the_table_of_groups_shares_out_the_claims(tariff, book):
    groups = tariff.groups()
    assert (groups["observed"] * groups["years"]).sum() == pytest.approx(book["Claims"].sum())
    ratio = groups["observed"][1] / groups["observed"][0]
    assert np.log(ratio) == pytest.approx(log_effect(tariff, book), abs=0.03)
    assert tariff.overview()["bias"][0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("model", [{}, {"model": "tree", "params": {}}])
@pytest.mark.parametrize("p", ["area", "smooth", "constant"])
def test_probabilities_that_the_features_settle_are_refused(book, model, p):
    book = book.head(1500)
    shares = {
        "area": pl.when(pl.col("Proxy") == "yes").then(0.8).otherwise(0.1),
        "smooth": 1 / (1 + (-3 * pl.col("Age")).exp()),
        "constant": pl.lit(0.3),
    }
    with pytest.raises(
        fp.InputError, match=r"not identified: the probability of [AB] barely varies"
    ):
        fp.fit_spec(book.with_columns(pB=shares[p], pA=1 - shares[p]), GLM | model)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"premiums": "corrective"}, "cannot have corrective"),
        ({"repair": "Age"}, "cannot have repaired"),
        ({"formula": "Claims ~ Age + pB"}, "pB is a group's probability"),
        ({"protected": "Truth"}, "would be ignored"),
        ({"formula": "Claims ~ Proxy + Agee"}, "Agee"),
        ({"formula": "Claims ~ s(Group)", "model": "gam"}, "as a number"),
        ({"model": "tree", "params": {}, "group_effect": "plain"}, "estimated apart"),
        ({"filter": "Age > 0.995"}, "too few claims"),
    ],
)
@pytest.mark.filterwarnings("ignore:These protected groups have under")
def test_what_probabilities_do_not_allow_is_refused(book, settings, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit_spec(book, GLM | settings)


def test_the_one_name_that_is_no_column_is_the_group(tariff, book):
    portfolio = fp.Portfolio(book, exposure="Years", probability=PROBABILITY)
    with pytest.warns(fp.FairpriceWarning, match="Ethnicity is taken for the group"):
        named = fp.fit(portfolio, fp.GLM("Claims ~ Ethnicity + Proxy + Age", engine="python"))
    assert log_effect(named, book) == pytest.approx(log_effect(tariff, book), abs=1e-5)


def test_specs_with_probabilities_can_be_compared(book):
    table = fp.compare(book, {"glm": GLM})
    assert table["premium"].to_list() == ["best_estimate", "unaware", "discrimination_free"]
    assert table["groups"][0] == "B / A"
    assert table["ratio"][0] > table["ratio"][1] > 1


def test_the_true_group_as_an_ordinary_feature_is_warned_of(book):
    with pytest.warns(fp.FairpriceWarning, match="Truth looks like the group itself"):
        fp.fit_spec(book, GLM | {"formula": "Claims ~ Age + Truth"})


def test_an_imported_model_is_averaged_over_the_probabilities_shares(book):
    import statsmodels.api as sm

    model = sm.GLM.from_formula("Claims ~ Truth", book.to_pandas(), family=sm.families.Poisson())
    tariff = fp.import_model(
        model.fit(), book.drop("Truth"), protected="Truth", probability=PROBABILITY
    )
    means = dict(book.group_by("Truth").agg(pl.col("Claims").mean()).rows())
    expected = book["pA"].mean() * means["A"] + book["pB"].mean() * means["B"]
    assert tariff.price(book.head(1), "discrimination_free").item() == pytest.approx(expected)
    assert "corrective" not in tariff.premiums
