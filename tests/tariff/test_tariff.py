"""Pricing and the file format, on a tariff saved at format version 1. None of this needs R."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, without_r

SAVED = Path(__file__).parent / "formats"
FILE = SAVED / "v1-gam.tariff"
NEW = pl.read_csv(SAVED / "policies.csv")


@pytest.fixture(scope="module")
def tariff():
    return fp.Tariff.load(FILE)


def test_saving_again_loses_nothing(tariff, tmp_path):
    tariff.save(tmp_path / "a")
    pickle.loads(pickle.dumps(fp.Tariff.load(tmp_path / "a"))).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert fp.Tariff.load(tmp_path / "b").summary() == tariff.summary()


def test_pricing_imports_no_modelling_library():
    code = (
        "import fairprice_r as fp, polars as pl\n"
        "fp.Tariff.load(sys.argv[1]).price(pl.read_csv(sys.argv[2]))\n"
        "print(sorted({'sklearn', 'pandas', 'scipy', 'lightgbm'} & set(sys.modules)))"
    )
    assert without_r(code, FILE, SAVED / "policies.csv").stdout == "[]\n"


def test_fair_prices_ignore_the_protected_column(tariff):
    prices = tariff.price(NEW)
    assert prices.equals(tariff.price(NEW.drop("Gender")))
    assert prices.equals(tariff.price(NEW.with_columns(Gender=pl.lit("unheard of"))))
    with pytest.raises(fp.InputError, match="needs: Gender"):
        tariff.price(NEW.drop("Gender"), "best_estimate")


def test_bad_rows_are_refused_or_left_null(tariff):
    bad = NEW.with_columns(
        NEW["Type"].clone().scatter([2, 5], "Student"),
        NEW["Age"].clone().scatter(5, None),
        NEW["Power"].clone().scatter(7, -1),
    )
    with pytest.raises(fp.InputError) as caught:
        tariff.price(bad)
    assert (
        'Type has a level that this tariff was not fitted on: "Student" '
        "(2 rows, the first is row 3).\nKnown levels: A, B, C." in str(caught.value)
    )
    assert tariff.rejects(bad).rows() == [
        (3, "Type has a level that this tariff was not fitted on: Student"),
        (6, "Type has a level that this tariff was not fitted on: Student; Age is missing"),
        (8, "log(Power) is not a finite number"),
    ]
    with pytest.warns(fp.FairpriceWarning, match="Left 3 rows unpriced"):
        prices = tariff.price(bad, bad_rows="null")
    assert prices.drop_nulls().equals(
        tariff.price(NEW).filter(~np.isin(range(len(NEW)), [2, 5, 7]))
    )


def test_extrapolation_is_priced_and_counted(tariff):
    old = NEW.head(3).with_columns(Age=pl.Series([40, 85, 90]))
    with pytest.warns(fp.FairpriceWarning, match=r"2 rows beyond .*Age \(fitted on 18 to 79\)"):
        assert (tariff.price(old)["unaware"] > 0).all()


def test_an_overflowing_price_is_no_price(tariff):
    absurd = NEW.head(2).with_columns(Age=pl.Series([1e300, -1e300]))
    assert "infinite" in "".join(tariff.rejects(absurd)["reason"])


def test_a_row_that_one_premium_cannot_price_gets_no_price_from_any(tariff):
    rates = tariff.price(NEW)["unaware"]
    premiums = [
        premium.replace(shift=premium.shift - rates.mean())
        if premium.name == "unaware"
        else premium
        for premium in tariff._contents.premiums
    ]
    lowered = fp.Tariff(tariff._contents.replace(premiums=premiums))
    with pytest.warns(fp.FairpriceWarning):
        prices = lowered.price(NEW, bad_rows="null")
    assert prices["discrimination_free"].is_null().to_list() == (rates < rates.mean()).to_list()


def test_a_price_for_the_exposure_is_the_rate_times_the_years(tariff):
    quotes = NEW.head(3).with_columns(pl.Series(tariff.spec["exposure"], [0.0, 0.25, 1.0]))
    prices = tariff.price(quotes, "unaware", for_exposure=True)
    assert (prices["unaware_for_exposure"] / prices["unaware"]).to_list() == [0, 0.25, 1]


def test_no_rows(tariff):
    assert tariff.price(NEW.clear()).shape == (0, 2)


def rewritten(tmp_path, change):
    with zipfile.ZipFile(FILE) as source, zipfile.ZipFile(tmp_path / "t", "w") as target:
        for name in source.namelist():
            data = source.read(name)
            if name == "tariff.json":
                body = json.loads(data)
                change(body)
                data = json.dumps(body)
            target.writestr(name, data)
    return tmp_path / "t"


def first_term(body):
    return body["models"]["unaware"]["parts"]["frequency"]["terms"][1]["bases"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda body: body.update(format_version=99), "format version 99.*Upgrade"),
        (lambda body: body.update(format="other"), "not a tariff"),
        (lambda body: body["models"].pop("unaware"), "damaged"),
        (lambda body: body["features"].pop(), "damaged"),
        (lambda body: body["tables"].clear(), "damaged"),
        (lambda body: body["premiums"][2].update(shares=[1, 2, 3]), "damaged"),
        (lambda body: first_term(body).update(variable="system('x')"), "damaged"),
        (lambda body: first_term(body).update(kept=[1, 7]), "damaged"),
    ],
)
def test_altered_files(tmp_path, change, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Tariff.load(rewritten(tmp_path, change))


def test_any_damage_is_noticed_or_harmless(tariff, tmp_path):
    random, whole, refused = np.random.default_rng(0), FILE.read_bytes(), 0
    for _ in range(100):
        data, at = bytearray(whole), random.integers(len(whole))
        data[at] ^= 1 << random.integers(8)
        (tmp_path / "t").write_bytes(data[: at if random.random() < 0.2 else None])
        try:
            assert fp.Tariff.load(tmp_path / "t").price(NEW).equals(tariff.price(NEW))
        except fp.InputError:
            refused += 1
    assert refused > 80


@pytest.mark.r
def test_file_does_not_grow_with_the_rows(tmp_path):
    spec = {
        "formula": "Claims ~ Gender + s(Power, bs='cr')",
        "exposure": "Years",
        "protected": "Gender",
    }
    for size in (500, 10_000):
        fp.fit_spec(policies(size), spec).save(tmp_path / str(size))
    assert (tmp_path / "10000").stat().st_size < 1.1 * (tmp_path / "500").stat().st_size
