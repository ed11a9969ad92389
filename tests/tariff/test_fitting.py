import numpy as np
import pandas as pd
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript, worst_gap

DATA = policies()
SPEC = {"formula": "Claims ~ Gender + Type + Age", "exposure": "Years", "protected": "Gender"}


def spoilt(column, value, row=211):
    return DATA.with_columns(DATA[column].clone().scatter(row, value))


WORDY = DATA.with_columns(DATA["Age"].cast(pl.String).scatter(211, "old"))


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (DATA.drop("Age", "Claims", "Years"), {}, "needs: Age, Claims, Years"),
        (DATA.rename({"Age": "Ages"}), {}, "Did you mean Ages"),
        (spoilt("Age", None), {}, r"Age is missing \(row 212\)"),
        (spoilt("Gender", None), {}, r"Gender is missing \(row 212\)"),
        (spoilt("Years", 0), {}, r"must be above 0: 0 \(row 212\)"),
        (spoilt("Years", -1), {"filter": "Age > 0"}, r"must be above 0: -1 \(row 212\)"),
        (spoilt("Years", float("nan")), {}, "Years is missing"),
        (spoilt("Claims", -1), {}, "must not be negative: -1"),
        (spoilt("Age", None), {"filter": "Age > 20"}, "meets a missing or unreadable value"),
        (DATA.filter(Gender="Male"), {}, 'two groups or more, but Gender is "Male"'),
        (DATA.with_columns(Claims=0), {}, "Claims is 0 on every row"),
        (DATA.clear(), {}, "no rows"),
        (DATA.lazy(), {}, "collect"),
        (DATA, {"filter": "Age > 200"}, "no rows to fit on after the filter"),
        (DATA, {"filter": "Age + 1"}, "must be a condition"),
        (DATA, {"filter": "system('x')"}, "not a modelling term"),
        (DATA, {"formula": "~ Gender"}, "left side must name the claims"),
        (DATA, {"formula": "Claims ~ Gender + log(Years)"}, "Years is the exposure"),
        (
            DATA,
            {"formula": "Claims ~ Gender + G", "columns": {"G": {"source": "Gender"}}},
            "List G as",
        ),
        (DATA, {"relativities": {"Gender": {"Male": 1, "Female": 2}}}, "cannot rest on"),
        (DATA, {"relativities": {"Region": {"R1": 1}}}, "must cover every level. Add: R2"),
        (DATA, {"formula": "Claims ~ Gender + s(Age, by=gender)"}, "spelt the same way"),
        (DATA, {"formula": "Claims ~ Gender + years"}, "spelt the same way"),
        (DATA, {"relativities": {"b": "ifelse(gender == 'Male', 2, 1)"}}, "spelt the same way"),
        (WORDY, {"filter": "Month > 1"}, r'also text: "old" \(row 212\)'),
        (
            spoilt("Doors", None),
            {"filter": "Month > 1", "split": {"where": "Doors > 3"}},
            "row 212",
        ),
        (DATA.with_columns(Age=pl.format("{}%", "Age")), {}, "numbers with a unit"),
        (DATA, {"balanse": "tilt"}, "balanse is not a setting. Did you mean balance"),
        (DATA, {"columns": {"Age": {"band": [1]}}}, "Did you mean bands"),
        (DATA, {"columns": {"Age": {"bands": [3, 2, 1]}}}, "must rise strictly"),
        (DATA, {"columns": {"Age": {"bands": [20, 40, 90]}}}, r"outside its bands \(20 to 90\): 1"),
        (DATA, {"mix": "even"}, "mix should be 'exposure', 'rows' or 'equal', not 'even'"),
        (DATA, {"model": "gamm"}, "Did you mean gam"),
        (DATA, {"params": {"famly": "poisson"}}, "Did you mean family"),
        (DATA, {"premiums": ["fair"]}, "no premium 'fair'"),
        (DATA, {"split": {"where": "Age > 0"}}, "rows on both sides"),
    ],
)
def test_bad_input(data, settings, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit_spec(data, SPEC | settings)


@pytest.mark.r
def test_preparation_filter_split_and_relativities_as_in_r():
    doors = {2: 1.2, 3: 1.1, 5: 1.0, 10: 0.7}
    tariff = fp.fit_spec(
        DATA,
        SPEC
        | {
            "formula": "Claims ~ Gender + Band + Power + Type",
            "columns": {
                "Band": {"source": "Age", "bands": [0, 25, 40, float("inf")], "closed": "left"},
                "Power": {"floor": 50, "cap": 150, "log": True},
                "Type": {"merge": {"B": "BC", "C": "BC"}},
            },
            "relativities": {"Doors": doors, "Season": "1 + Month / 50"},
            "filter": "Region != 'R3'",
            "split": {"where": "Garage"},
        },
    )
    theirs = rscript(
        """d <- transform(d, Band=cut(Age, c(0, 25, 40, Inf), right=FALSE),
             known=c(1.2, 1.1, 1, 0.7)[match(Doors, c(2, 3, 5, 10))] * (1 + Month / 50))
        fit <- glm(Claims ~ Gender + Band + log(pmin(pmax(Power, 50), 150)) + I(Type == "A") +
          offset(log(Years * known)), poisson, d, subset=Region != "R3" & !Garage, epsilon=1e-12)
        n <- predict(fit, d, type="response"); test <- d$Region != "R3" & d$Garage
        loss <- sum(poisson()$dev.resids(d$Claims, n, 1)[test]) / sum(d$Years[test])
        result <- list(rate=unname(n / d$Years), loss=loss)""",
        d=DATA,
    )
    assert worst_gap(tariff.price(DATA, "best_estimate").to_series(), theirs["rate"]) < 1e-8
    assert tariff.overview()["test_deviance"][0] == pytest.approx(theirs["loss"][0], rel=1e-8)
    assert fp.fit_spec(DATA, tariff.spec).price(DATA).equals(tariff.price(DATA))


@pytest.mark.r
def test_units_and_frames_do_not_matter():
    years = fp.fit_spec(DATA, SPEC)
    frame = (
        DATA.with_columns(pl.col("Years") * 365).to_pandas().set_index(np.arange(1500)[::-1] * 2)
    )
    frame["Type"] = frame["Type"].astype(pd.CategoricalDtype(["C", "unused", "B", "A"]))
    portfolio = fp.Portfolio(frame, exposure="Years", exposure_unit="days", protected="Gender")
    prices = fp.fit(portfolio, fp.GAM(SPEC["formula"])).price(frame)
    assert prices.index.equals(frame.index)
    assert worst_gap(prices, years.price(DATA)) < 1e-9


@pytest.mark.r
def test_days_read_as_years_draw_a_warning():
    days = DATA.with_columns((pl.col("Years") * 365).ceil())
    with pytest.warns(fp.FairpriceWarning, match='exposure_unit="days"'):
        fp.fit_spec(days, SPEC)


@pytest.mark.r
def test_fingerprint_follows_the_data_not_its_types():
    def fingerprint(data):
        return fp.fit_spec(data, SPEC).provenance["data_fingerprint"]

    retyped = DATA.cast({"Type": pl.Enum(["C", "B", "A"]), "Age": pl.Float64}).drop("Power")
    assert fingerprint(DATA) == fingerprint(retyped) != fingerprint(spoilt("Age", 99))


def test_random_splits():
    from fairprice_r.tariff.selection import held_out
    from fairprice_r.tariff.spec import Split

    claims = DATA["Claims"].to_numpy()
    assert held_out(Split(test=0.2), DATA, claims).sum() == 300
    stratified = held_out(Split(test=0.2, stratify=True, seed=4), DATA, claims)
    assert np.all(np.abs(np.bincount(claims, stratified) - 0.2 * np.bincount(claims)) <= 1)
    grouped = held_out(Split(test=0.25, group="Month"), DATA, claims)
    assert DATA.filter(grouped)["Month"].n_unique() == 3
    assert DATA.filter(~grouped)["Month"].n_unique() == 9


NATIVE = SPEC | {"model": "glm", "params": {"engine": "python"}}


@pytest.mark.parametrize(
    ("data", "condition", "kept"),
    [
        (WORDY, "!is.na(Age)", 1499),
        (spoilt("Type", "a"), "Type != 'a'", 1499),
        (DATA, "Month %in% 1:3", (DATA["Month"] <= 3).sum()),
        (
            DATA.with_columns(Start=pl.date(2024, "Month", 1)),
            "Start >= '2024-07-01'",
            (DATA["Month"] >= 7).sum(),
        ),
    ],
)
def test_a_filter_can_get_rid_of_faults(data, condition, kept):
    # An Age that was text stays a category unless the formula reckons with it.
    spec = NATIVE | {"formula": "Claims ~ Gender + Type + I(Age + 0)", "filter": condition}
    assert fp.fit_spec(data, spec).provenance["training_rows"] == kept


def test_a_column_named_like_a_pattern_can_filter_and_group():
    def rows(data, name):
        split = {"test": 0.5, "group": name}
        tariff = fp.fit_spec(data, NATIVE | {"filter": f"`{name}` != 'm1'", "split": split})
        return tariff.provenance["training_rows"], tariff.provenance["test_rows"]

    months = "m" + DATA["Month"].cast(pl.String)
    columns = DATA.to_dict()
    odd = rows(pl.DataFrame(columns | {"^a$": months}), "^a$")
    assert odd == rows(pl.DataFrame(columns | {"a": months}), "a")
    assert sum(odd) == (DATA["Month"] != 1).sum()


def test_a_filter_on_an_absent_level_only_warns():
    with pytest.warns(fp.FairpriceWarning, match='Gender has no level "Unknown"'):
        fp.fit_spec(DATA, NATIVE | {"filter": "Gender != 'Unknown'"})


def test_a_merged_level_may_lie_in_the_test_rows_alone():
    data = spoilt("Type", "Z").with_row_index()
    columns = {"Type": {"merge": {"Z": "B"}, "levels": ["b", "A", "C"], "reference": "c"}}
    tariff = fp.fit_spec(data, NATIVE | {"columns": columns, "split": {"where": "index < 300"}})
    assert tariff.provenance["test_rows"] == 300
    assert tariff.features().filter(feature="Type")["values"].item() == "C, b, A"


def test_a_bare_comparison_is_a_term_of_its_own():
    bare, wrapped = (
        fp.fit_spec(DATA, NATIVE | {"formula": f"Claims ~ Gender + {term} + Power"})
        for term in ("(Age < 25)", "I(Age < 25)")
    )
    assert bare.price(DATA).equals(wrapped.price(DATA))


@pytest.mark.filterwarnings("ignore:Priced 1 row beyond")
def test_a_birth_year_for_an_age_draws_a_warning():
    with pytest.warns(fp.FairpriceWarning, match=r"nearly free insurance.*first is row 212\)"):
        fp.fit_spec(DATA, NATIVE).price(spoilt("Age", 1985))
