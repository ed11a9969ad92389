"""What is spelt as in R gives R's prices, or a warning; and following a message gives R's too."""

import re

import pandas as pd
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.tariff.selection import meets
from tests.support import policies, rscript, worst_gap

DATA = policies().with_columns(Male=(pl.col("Gender") == "Male").cast(pl.Int64))
REGIONS = [f"R{i}" for i in range(1, 7)]
SPEC = {
    "exposure": "Years",
    "protected": "Gender",
    "model": "glm",
    "params": {"engine": "python", "family": "poisson"},
}


def fit(right, data=DATA, **settings):
    return fp.fit_spec(data, SPEC | {"formula": f"Claims ~ {right}"} | settings)


def rates(tariff, data=DATA):
    return tariff.price(data, "best_estimate")["best_estimate"]


def rates_in_r(right, first="", more=""):
    return rscript(
        f"""{first}
        fit <- glm(Claims ~ {right} + offset(log(Years)), poisson, d, epsilon=1e-12{more})
        result <- list(rate=unname(fitted(fit) / exp(fit$offset)))""",
        d=DATA,
    )["rate"]


def refusal(right, **settings):
    with pytest.raises(fp.InputError) as caught:
        fit(right, **settings)
    return str(caught.value)


@pytest.mark.parametrize(
    "settings",
    [
        {"filter": "25 < Age <= 60"},
        {"split": {"where": "25 < Age <= 60"}},
        {"relativities": {"young": "1 + (25 < Age <= 60)"}},
        {"formula": "Claims ~ Gender + I(25 < Age <= 60)"},
    ],
)
def test_a_chained_comparison_is_refused_wherever_it_stands(settings):
    assert refusal("Gender", **settings).endswith("Write: 25 < Age & Age <= 60")


def test_a_comparison_in_brackets_may_be_compared():
    kept = fit("Gender", filter="(Age < 30) == Garage").provenance["training_rows"]
    assert kept == ((DATA["Age"] < 30) == DATA["Garage"]).sum()


@pytest.mark.r
@pytest.mark.parametrize(
    "term",
    [
        "as.numeric(Region)",
        "as.numeric(as.factor(Region))",
        "as.numeric(factor(Region))",
        "poly(as.numeric(Region), 2)",
        "as.integer(relevel(Region, 'R4')) + c(1, 2, 4, 8, 3, 5, 7)[Region]",
        "as.numeric(factor(Garage)):Age + as.numeric(factor(Age > 40)):Power",
    ],
)
def test_ranks_count_unused_levels_as_r_does(term):
    data = DATA.cast({"Region": pl.Enum(REGIONS)}).filter(pl.col("Region") != "R2")
    theirs = rates_in_r(f"Gender + {term}", first="d <- d[d$Region != 'R2', ]")
    assert worst_gap(rates(fit(f"Gender + {term}", data), data), theirs) < 1e-8


@pytest.mark.r
def test_ranks_are_taken_before_the_filter_and_survive_saving(tmp_path):
    right = "Gender + as.numeric(Region)"
    fit(right, filter="Region != 'R2'").save(tmp_path / "t.tariff")
    ours = rates(fp.Tariff.load(tmp_path / "t.tariff"), DATA.filter(pl.col("Region") != "R2"))
    assert worst_gap(ours, rates_in_r(right, more=", subset=Region != 'R2'")) < 1e-8


def test_an_empty_band_keeps_its_rank():
    data = DATA.filter(~pl.col("Age").is_between(31, 40))
    columns = {"Band": {"source": "Age", "bands": [0, 30, 40, 60, 90]}}
    banded = fit("Gender + as.numeric(Band)", data, columns=columns)
    by_hand = fit("Gender + I((Age > 30) + (Age > 40) + (Age > 60))", data)
    assert worst_gap(rates(banded, data), rates(by_hand, data)) < 1e-9


def test_conditions_mean_what_they_do_in_r():
    noon = pl.datetime(2024, 1, pl.Series([1, 2, 2, 3]), pl.Series([12, 0, 12, 0]))
    frame = pl.select(
        Start=noon,
        Garage=pl.Series([True, False, True, False]),
        Size=pl.Series(
            ["small", "large", "medium", "small"], dtype=pl.Enum(["small", "medium", "large"])
        ),
    )
    for condition, expected in {
        "Start > '2024-01-02 00:00'": [0, 0, 1, 1],
        "Start <= '2024-01-02 12:00'": [1, 1, 1, 0],
        "Start <= '2024-01-03'": [1, 1, 1, 1],
        "Garage == 1": [1, 0, 1, 0],
        "Garage %in% c(0)": [0, 1, 0, 1],
        "as.numeric(Size) <= 2": [1, 0, 1, 1],
    }.items():
        assert meets(condition, frame, "filter").tolist() == list(map(bool, expected)), condition
    for sign, expected in {">": [0, 0, 1, 1], "<=": [1, 1, 0, 0]}.items():
        with pytest.warns(fp.FairpriceWarning, match="midnight, as in R, which is before 1 row"):
            assert meets(f"Start {sign} '2024-01-02'", frame, "filter").tolist() == expected


def test_a_logical_ifelse_warns_where_it_is_not_as_zero_and_one():
    choice = "ifelse(Age > 40, TRUE, FALSE)"
    as_number = fit(f"Gender + as.numeric({choice})")
    assert worst_gap(rates(fit(f"Gender + {choice}")), rates(as_number)) < 1e-9
    with pytest.warns(fp.FairpriceWarning, match="first release read it as 0 and 1"):
        warned = fit(f"Gender + Power:{choice}")
    assert worst_gap(rates(warned), rates(fit(f"Gender + Power:as.logical({choice})"))) < 1e-9


def test_conditions_and_relativities_keep_codes_apart():
    data = DATA.with_columns(Class=pl.col("Type").replace({"A": "1.1", "B": "1.10", "C": "1.2"}))
    assert meets("Class == '1.1'", data, "filter").sum() == (DATA["Type"] == "A").sum()
    with pytest.warns(fp.FairpriceWarning, match=r"cannot tell 1\.1 from 1\.10"):
        meets("Class == 1.1", data, "filter")
    columns = {"Class": {"levels": ["1.1", "1.10", "1.2"]}}
    message = refusal(
        "Gender", data=data, columns=columns, relativities={"Class": {"1.1": 1, "1.2": 2}}
    )
    assert message.endswith("Add: 1.10.")


def test_rs_spelling_of_gamma_says_that_the_link_is_another():
    settings = {"formula": "Cost ~ Gender + Age", "params": {"engine": "python", "family": "Gamma"}}
    with pytest.warns(fp.FairpriceWarning, match="inverse link"):
        spelt_as_in_r = fp.fit_spec(DATA, SPEC | settings)
    settings["params"]["family"] = "gamma"
    assert rates(spelt_as_in_r).equals(rates(fp.fit_spec(DATA, SPEC | settings)))


@pytest.mark.r
@pytest.mark.parametrize(
    ("right", "protected"), [("Type + Male:Age", "Male"), ("Doors + Age", "Doors")]
)
def test_a_numbered_protected_column_warns_and_the_remedy_gives_rs_model(right, protected):
    with pytest.warns(fp.FairpriceWarning, match="fitted as a category") as said:
        as_category = fit(right, protected=protected)
    remedy = re.search(r"write (I\(.*?\)) in its place", str(said[0].message))[1]
    theirs = rates_in_r(right)
    assert worst_gap(rates(as_category), theirs) > 1e-3
    as_number = fit(right.replace(protected, remedy), protected=protected)
    assert worst_gap(rates(as_number), theirs) < 1e-8


@pytest.mark.r
def test_a_numbered_protected_column_is_silent_where_r_agrees():
    ours = fit("Male * Age + Type", protected="Male")
    assert worst_gap(rates(ours), rates_in_r("Male * Age + Type")) < 1e-8


def test_an_ordered_factor_warns_only_where_it_matters():
    frame = DATA.to_pandas()
    frame["Grade"] = pd.Categorical(frame["Type"], list("ABC"), ordered=True)
    gam = {"model": "gam", "params": {"engine": "python"}}
    fit("Gender + Grade * Age", frame)
    with pytest.warns(fp.FairpriceWarning, match="Grade is an ordered factor"):
        fit("Gender + Grade + s(Age, by=Grade, bs='cr', k=4)", frame, **gam)
    frame["Grade"] = frame["Grade"].cat.as_unordered()
    fit("Gender + Grade + s(Age, by=Grade, bs='cr', k=4)", frame, **gam)


@pytest.mark.r
@pytest.mark.parametrize(
    "term", ["cut(Age, c(0, 25, 40, Inf))", "cut(Age, breaks=c(18, 25, 40, 80), right=FALSE)"]
)
def test_cut_gives_rs_model(term):
    ours = fit(f"Gender + {term}")
    assert worst_gap(rates(ours), rates_in_r(f"Gender + {term}")) < 1e-8


@pytest.mark.r
def test_following_the_advice_on_ranks_of_numbers():
    message = refusal("Gender + as.numeric(factor(Doors))")
    own, ranks = re.search(r"write (I\(.*\))\. For their ranks, write (.*)\.", message).groups()
    assert worst_gap(rates(fit(f"Gender + {own}")), rates_in_r("Gender + Doors")) < 1e-8
    theirs = rates_in_r("Gender + as.numeric(factor(Doors))")
    assert worst_gap(rates(fit(f"Gender + {ranks}")), theirs) < 1e-8


def test_tilt_says_which_premiums_it_cannot_tilt():
    with pytest.warns(fp.FairpriceWarning, match="corrective is balanced by one factor"):
        tilted = fit("Gender + Type", balance="tilt", premiums="corrective")
    scaled = fit("Gender + Type", balance="proportional", premiums="corrective")
    assert tilted.price(DATA, "corrective").equals(scaled.price(DATA, "corrective"))
