"""What every import shares: the check, the premiums, two models together, and the command."""

import json
import zipfile
from dataclasses import replace

import lightgbm
import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.importing import lightgbm as lightgbm_source
from tests.support import fairprice_without_r, policies, rscript, worst_gap

pytestmark = pytest.mark.filterwarnings("ignore:Priced .* beyond the training range")

DATA = policies(1200).with_columns(
    Male=(pl.col("Gender") == "Male").cast(pl.Float64),
    LogYears=pl.col("Years").log(),
    Days=(pl.col("Years") * 365).round(),
    Freq=pl.col("Claims") / pl.col("Years"),
    Average=(pl.col("Amount") / pl.col("Claims")).fill_nan(0),
)
NEW = DATA.head(50)
COLUMNS = ["Age", "Power", "Male"]
MODELS = {
    "frequency": "glm(Claims ~ Gender + Type + factor(Doors) + offset(log(Years)), poisson, d)",
    "rate": "glm(Freq ~ Type + Age, quasipoisson, d, weights = Years)",
    "daily": "glm(Claims ~ Type + offset(log(Days / 365)), poisson, d)",
    "logged": "glm(Claims ~ Type + offset(LogYears), poisson, d)",
    "total": "glm(Amount ~ Type + Doors + offset(log(Claims)), Gamma('log'), paid)",
    "average": "glm(Average ~ Gender + Power, Gamma('log'), paid, weights = Claims)",
    "whole": "glm(Amount ~ Type, Gamma('log'), paid)",
    "pure": "glm(Amount ~ Type + offset(log(Years)), quasipoisson, d)",
    "lognormal": "lm(log(Amount) ~ Type, paid)",
}


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    """The folder of the models' files, and their predictions for one year and one claim."""
    folder = tmp_path_factory.mktemp("models")
    lines = ["paid <- subset(d, Claims > 0)", "result <- list()"]
    for name, call in MODELS.items():
        lines += [
            f"m <- {call}",
            f"saveRDS(m, '{folder.as_posix()}/{name}.rds')",
            f"result${name} <- predict(m, new, type = 'response')",
        ]
    new = NEW.with_columns(Years=1.0, Days=365.0, LogYears=0.0, Claims=1)
    return folder, rscript("\n".join(lines), d=DATA, new=new)


@pytest.fixture(scope="module")
def booster():
    model = lightgbm.LGBMRegressor(objective="poisson", n_estimators=20, verbose=-1, n_jobs=1)
    return model.fit(DATA[COLUMNS].to_pandas(), DATA["Freq"], sample_weight=DATA["Years"])


def predicted(booster, frame):
    return booster.predict(frame[COLUMNS].to_pandas())


def test_with_no_data_the_one_premium_is_the_model_s_own(booster, run):
    booster.booster_.save_model("model.txt")
    assert "no data" in run("import", "model.txt", "--out", "t").stdout
    assert "imported frequency" in run("show", "t").stdout
    assert json.loads(run("show", "t", "--json").stdout)["training_rows"] == 0
    NEW[COLUMNS].write_csv("new.csv")
    assert fairprice_without_r("price", "t", "new.csv", "--out", "p.csv").stderr.count("Warn") == 0
    assert worst_gap(pl.read_csv("p.csv")["imported"], predicted(booster, NEW)) < 1e-12


def test_with_data_it_is_made_discrimination_free(booster):
    tariff = fp.import_model(booster, DATA, exposure="Years", protected="Male", response="Claims")
    share = np.average(DATA["Male"], weights=DATA["Years"])
    men, women = (predicted(booster, NEW.with_columns(Male=male)) for male in (1.0, 0.0))
    free = tariff.price(NEW.drop("Male"), "discrimination_free").to_series()
    assert worst_gap(free, share * men + (1 - share) * women) < 1e-12
    collected = predicted(booster, DATA) @ DATA["Years"].to_numpy()
    assert tariff.overview()["bias"][0] == pytest.approx(collected / DATA["Claims"].sum() - 1)


def test_with_no_claims_balancing_keeps_the_model_s_total(booster):
    tariff = fp.import_model(
        booster, DATA, exposure="Years", protected="Male", balance="proportional"
    )
    totals = tariff.price(DATA, ["imported", "discrimination_free"]).to_numpy().T @ DATA["Years"]
    assert totals[1] == pytest.approx(totals[0], rel=1e-12)


def test_policies_with_gaps_get_every_premium():
    """Only men lack a Power, and only women a Type, so a gap tells the group."""
    is_gap = pl.int_range(pl.len()) % 3 == 0
    data = DATA.with_columns(
        Power=pl.when(~is_gap | (pl.col("Male") == 0)).then("Power"),
        Type=pl.when(~is_gap | (pl.col("Male") == 1)).then("Type").cast(pl.Enum(list("ABC"))),
    )
    model = lightgbm.LGBMRegressor(objective="poisson", n_estimators=20, verbose=-1, n_jobs=1)
    model.fit(data["Male", "Power", "Type"].to_pandas(), data["Freq"])
    tariff = fp.import_model(model, data, exposure="Years", protected="Male")
    gaps = data.filter(is_gap)
    own = tariff.price(gaps)["imported"]
    other = tariff.price(gaps.with_columns(Male=1 - pl.col("Male")))["imported"]
    mixed = tariff.price(gaps, "analytical_unaware").to_series()
    chance_of_own_group = ((mixed - other) / (own - other)).filter(own != other)
    assert chance_of_own_group.min() > 0.5


@pytest.mark.parametrize("with_data", [False, True])
def test_a_scorer_that_differs_from_its_source_writes_nothing(
    booster, run, monkeypatch, tmp_path, with_data
):
    read = lightgbm_source.read

    def misread(model, request):
        imported = read(model, request)
        return replace(imported, scorer=imported.scorer.replace(base=imported.scorer.base + 1e-6))

    monkeypatch.setattr(lightgbm_source, "read", misread)
    booster.booster_.save_model("model.txt")
    DATA.write_csv("d.csv")
    done = run("import", "model.txt", *["--data", "d.csv"] * with_data, "--out", "t")
    assert done.exit_code == 2
    assert "so no tariff was made" in done.stderr
    assert not (tmp_path / "t").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.rds"], "Cannot read the model absent.rds"),
        (["model.txt", "--protected", "Male"], "Give --data"),
        (["model.txt", "--param", "colour=red"], "no parameter colour"),
        (["model.txt", "--severity-name", "m"], "need a --severity"),
        (["model.txt", "--data", "d.csv", "--exposure", "Yaers"], "Did you mean Years"),
        (["model.txt", "--data", "d.csv", "--response", "Cliams"], "Did you mean Claims"),
        (["model.txt", "--data", "d.csv", "--protected", "Male", "--premium", "unaware"], "refit"),
        (["model.txt", "--out", "model.txt"], "model.txt"),
    ],
)
def test_bad_input(booster, run, words, message):
    booster.booster_.save_model("model.txt")
    DATA.write_csv("d.csv")
    done = run("import", "--out", "t", *words)
    assert done.exit_code == 2
    assert message in done.stderr


def test_an_object_that_is_no_model():
    with pytest.raises(fp.InputError, match="A dict is no model that can be imported"):
        fp.import_model({})


@pytest.mark.r
@pytest.mark.parametrize("data", [None, DATA], ids=["no data", "data"])
@pytest.mark.parametrize(("frequency", "severity"), [("frequency", "total"), ("rate", "average")])
def test_frequency_times_severity(in_r, frequency, severity, data):
    folder, truth = in_r
    tariff = fp.import_model(
        folder / f"{frequency}.rds", data, severity=folder / f"{severity}.rds", exposure="Years"
    )
    prices = tariff.price(NEW.drop("Years", "Claims"))["imported"]
    assert worst_gap(prices, truth[frequency] * truth[severity]) < 1e-9
    if data is not None:
        assert tariff.provenance["claims"] == pytest.approx(DATA["Amount"].sum())


@pytest.mark.r
def test_two_sources_together(in_r, booster):
    folder, truth = in_r
    tariff = fp.import_model(booster, severity=folder / "total.rds")
    assert worst_gap(tariff.price(NEW)["imported"], predicted(booster, NEW) * truth["total"]) < 1e-9


@pytest.mark.r
def test_models_that_make_no_product(in_r):
    folder, _ = in_r
    with pytest.raises(fp.InputError, match=r"predicts log\(Amount\)"):
        fp.import_model(folder / "frequency.rds", severity=folder / "lognormal.rds")
    with pytest.raises(fp.InputError, match="frequency model first"):
        fp.import_model(folder / "average.rds", severity=folder / "frequency.rds")


@pytest.mark.r
@pytest.mark.parametrize("data", [None, DATA], ids=["no data", "data"])
def test_a_model_of_amounts_is_no_frequency(in_r, data):
    folder, _ = in_r
    with pytest.raises(fp.InputError, match="both models are of Amount"):
        fp.import_model(folder / "pure.rds", data, severity=folder / "total.rds")
    with pytest.raises(fp.InputError, match="the first is of Amount"):
        fp.import_model(folder / "pure.rds", data, severity=folder / "average.rds")

    # A booster records no left side. The same numbers pass once they are said to be counts.
    large = lightgbm.LGBMRegressor(objective="poisson", n_estimators=3, verbose=-1, n_jobs=1)
    large.fit(DATA[COLUMNS].to_pandas(), DATA["Amount"])
    with pytest.raises(fp.InputError, match="the first predicts about"):
        fp.import_model(large, data, severity=folder / "total.rds")
    fleets = fp.import_model(large, severity=folder / "total.rds", response="Claims")
    assert worst_gap(fleets.price(NEW)["imported"], predicted(large, NEW) * in_r[1]["total"]) < 1e-9


@pytest.mark.r
def test_a_severity_of_whole_amounts_is_warned_of(in_r):
    folder, _ = in_r
    with pytest.warns(fp.FairpriceWarning, match="count further claims twice"):
        fp.import_model(folder / "frequency.rds", DATA, severity=folder / "whole.rds")


@pytest.mark.r
def test_percentages_of_a_log_are_not_passed_off_as_a_price_s(in_r):
    paid = DATA.filter(pl.col("Claims") > 0)
    tariff = fp.import_model(in_r[0] / "lognormal.rds", paid, protected="Gender")
    with pytest.warns(fp.FairpriceWarning, match=r"predicts log\(Amount\)"):
        fp.diff(tariff, "Power", paid, same_total=True)
    with pytest.warns(fp.FairpriceWarning):
        assert "predicts log(Amount)" in str(fp.audit(tariff, paid))


def test_a_response_that_is_a_rate_is_not_divided_again(booster):
    tariff = fp.import_model(booster, DATA, exposure="Years", response="Freq")
    assert tariff.provenance["claims"] == pytest.approx(DATA["Claims"].sum())


@pytest.mark.r
def test_only_data_shows_that_an_offset_is_the_exposure(in_r):
    folder, truth = in_r
    with pytest.raises(fp.InputError, match="Only data can show"):
        fp.import_model(folder / "logged.rds", exposure="Years")
    tariff = fp.import_model(folder / "logged.rds", DATA, exposure="Years")
    assert worst_gap(tariff.price(NEW.select("Type"))["imported"], truth["logged"]) < 1e-9


@pytest.mark.r
@pytest.mark.parametrize("data", [None, DATA], ids=["no data", "data"])
def test_an_exposure_in_days(in_r, data):
    folder, truth = in_r
    with pytest.warns(fp.FairpriceWarning, match='exposure_unit="days"'):
        fp.import_model(folder / "daily.rds", data, exposure="Days")
    tariff = fp.import_model(folder / "daily.rds", data, exposure="Days", exposure_unit="days")
    assert worst_gap(tariff.price(NEW)["imported"], truth["daily"]) < 1e-9


@pytest.mark.r
def test_one_of_two_models_is_unaware(in_r):
    files = in_r[0] / "rate.rds", in_r[0] / "average.rds"
    with pytest.warns(fp.FairpriceWarning, match="frequency model does not read Gender"):
        fp.import_model(files[0], DATA, severity=files[1], exposure="Years", protected="Gender")


@pytest.mark.r
def test_a_model_of_amounts_keeps_to_the_rows_that_have_one(in_r):
    with pytest.warns(fp.FairpriceWarning, match="only of rows with"):
        tariff = fp.import_model(in_r[0] / "total.rds", DATA)
    assert tariff.provenance["training_rows"] == (DATA["Claims"] > 0).sum()


@pytest.mark.r
def test_the_tariff_holds_no_training_row(in_r, tmp_path):
    """It has no large array, and no row's amount."""
    fp.import_model(in_r[0] / "average.rds").save(tmp_path / "t")
    with zipfile.ZipFile(tmp_path / "t") as archive:
        assert archive.namelist() == ["tariff.json"]
        text = archive.read("tariff.json").decode()
    amounts = DATA.filter(pl.col("Claims") == 1)["Amount"]
    assert not [amount for amount in amounts if f" {amount}" in text and amount % 1]
