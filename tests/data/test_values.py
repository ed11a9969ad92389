"""A value means what its user sees, whatever type holds it."""

import decimal
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fairprice_r as fp
from fairprice_r.data import cells, features, ordered
from fairprice_r.data.columns import Column
from fairprice_r.data.frames import as_series, to_polars
from fairprice_r.decimals import as_seen
from tests.support import policies

LITRES = [1.0, 1.2, 1.4, 1.6, 2.2]
DATA = policies(600).with_columns(
    Litres=np.resize(LITRES, 600), Days=(pl.col("Years") * 365).round()
)


def fit(data, terms, **settings):
    spec = {"formula": f"Claims ~ Gender + {terms}", "exposure": "Years", "protected": ["Gender"]}
    if "model" not in settings:
        spec["params"] = {"engine": "python"}
    return fp.fit_spec(data, spec | settings)


def prices(tariff, data):
    return tariff.price(data)["unaware"].to_list()


def test_a_narrow_float_is_the_decimal_that_numpy_prints():
    random = np.random.default_rng(0)
    any_size = random.integers(0, 2**32, 20_000, dtype=np.uint32).view(np.float32)
    fractions = any_size[np.abs(any_size) < 2**23]
    every_half = np.arange(0x7C00, dtype=np.uint16).view(np.float16)
    for values in (fractions, random.uniform(0, 100, 40_000).astype(np.float32), every_half):
        assert as_seen(values).tolist() == [float(str(value)) for value in values]
    assert as_seen(np.float32([123456792, 3e10, np.inf])).tolist() == [123456792, 3e10, np.inf]


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([1.2, None], dtype=pl.Float32),
        pl.Series([1.2, None], dtype=pl.Float16),
        pl.Series([decimal.Decimal("1.20"), None]),
        pd.Series([1.2, None], dtype="Float32"),
        pd.Series([1.2, None], dtype="float32[pyarrow]"),
        pd.Series([1.2, np.nan], dtype="Sparse[float32]"),
        pd.Series([1.2, np.nan], dtype="float32").astype("category"),
        pd.Series([1.2, np.nan], dtype="Float32").astype("category"),
        pd.Series([np.float32(1.2), pd.NA], dtype=object),
        pd.Series([timedelta(days=1.2), pd.NaT], dtype=object),
        pd.Series([b"1.2  ", np.nan]),
        np.array([1.2, np.nan], dtype=">f8"),
        np.ma.array([1.2, 5], mask=[False, True], dtype=np.float32),
        [np.float16(1.2), None],
    ],
)
def test_every_type_gives_the_same_number_and_level(column):
    series = pl.concat([as_series("x", column)] * 20)
    np.testing.assert_array_equal(cells.parse_numbers(series)[0], [1.2, np.nan] * 20)
    assert cells.Levels({"1": 0, "1.2": 1}).read(series).tolist() == [1, cells.MISSING] * 20


@pytest.mark.parametrize(
    ("terms", "settings"),
    [
        ("Litres", {"columns": {"Litres": {"bands": [1, 1.2, 1.6, 2.2]}}}),
        ("Litres", {"filter": "Litres <= 1.6"}),
        ("factor(Litres)", {"filter": 'Litres != "1.2"'}),
        ("I(Litres > 1.2) + I(Litres == 1.6)", {}),
        ("Litres + Power", {"repair": ["Power"]}),
        ("Litres + Power", {"model": "xgboost", "params": {"n_estimators": 5}}),
        ("Litres + Power", {"model": "lightgbm", "params": {"n_estimators": 5}}),
        ("Litres + Power", {"model": "tree"}),
    ],
)
def test_32_bits_fit_and_price_as_64_do(terms, settings):
    narrow = DATA.cast(dict.fromkeys(["Litres", "Power", "Years"], pl.Float32))
    expected = fit(DATA, terms, **settings)
    tariff = fit(narrow, terms, **settings)
    assert tariff.provenance["data_fingerprint"] == expected.provenance["data_fingerprint"]
    kept = pl.col("Litres").is_between(0.9, 1.1) | pl.col("Litres").is_between(1.3, 1.7)
    if "filter" not in settings:
        kept = pl.lit(True)
    assert tariff.price(narrow.filter(kept)).equals(expected.price(DATA.filter(kept)))


def test_edges_may_be_32_bit_floats_too():
    steps = Column(bands=list(np.float32([0, 1.2, 3])), cap=np.float32(1.6))
    assert (steps.bands, steps.cap) == ((0, 1.2, 3), 1.6)


def test_tariffs_fitted_on_widened_floats_or_on_bytes_still_find_their_levels():
    narrow = pl.Series([1.2, 1.6], dtype=pl.Float32)
    levels = cells.Levels({"1.20000004768372": 0, "1.60000002384186": 1})
    assert levels.read(narrow).tolist() == [0, 1]
    assert cells.Levels({"b'A'": 0, "b'B '": 1}).read(pl.Series([b"B ", b"A"])).tolist() == [1, 0]
    widened = narrow.to_list()
    number = features.Number(name="x", steps=Column(), low=widened[0], high=widened[1])
    assert number.read(narrow)[0].tolist() == widened


@pytest.fixture(scope="module")
def tariff():
    return fit(DATA, "Type + Age")


@pytest.mark.parametrize("dtype", [object, "category", pd.ArrowDtype(pa.binary())])
def test_bytes_are_text(tariff, dtype):
    frame = DATA.to_pandas()
    for name in ("Gender", "Type"):
        frame[name] = pd.Series([text.encode().ljust(8) for text in frame[name]], dtype=dtype)
    frame.columns = [name.encode() for name in frame.columns]
    assert prices(fit(frame, "Type + Age"), DATA) == prices(tariff, DATA)
    assert prices(tariff, frame) == prices(tariff, DATA)

    foreign = pd.DataFrame({"Type": pd.Series([b"\xe9"], dtype=dtype), "Age": 30})
    with pytest.raises(fp.InputError, match="Type holds bytes that are not UTF-8"):
        tariff.price(foreign)


@pytest.mark.parametrize("unit", ["years", "months", "days"])
def test_a_duration_as_exposure_has_its_own_unit(unit):
    expected = fit(DATA, "Age", exposure="Days", exposure_unit="days")
    frame = DATA.to_pandas()
    frame["Days"] = pd.to_timedelta(frame["Days"] * 24, unit="h")
    tariff = fit(frame, "Age", exposure="Days", exposure_unit=unit)
    assert prices(tariff, DATA) == prices(expected, DATA)
    charged = tariff.price(frame, "unaware", for_exposure=True)
    np.testing.assert_allclose(
        charged["unaware_for_exposure"], charged["unaware"] * DATA["Days"].to_numpy() / 365
    )


def test_a_duration_elsewhere_is_days():
    timed = DATA.with_columns(pl.duration(days="Age", time_unit="ns").alias("Age"))
    expected = fit(DATA, "Age", filter="Age >= 30")
    adults = pl.Series(DATA["Age"] >= 30)
    tariff = fit(timed, "Age", filter="Age >= 30")
    assert prices(tariff, timed.filter(adults)) == prices(expected, DATA.filter(adults))

    def repaired(data):
        return fp.repair(data, protected="Gender", features="Age", engine="python").data["Age"]

    np.testing.assert_allclose(repaired(timed).dt.total_seconds() / 86_400, repaired(DATA), 1e-6)


def test_measures_weigh_durations_in_years():
    def accuracy(weights):
        return fp.metrics.accuracy(DATA["Cost"], DATA["Power"] / 200, weights=weights)

    days = DATA["Days"].to_numpy()
    assert accuracy(days.astype("timedelta64[D]")).equals(accuracy(days / 365))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "+05:30"])
def test_a_filter_sees_the_local_date(zone):
    starts = pd.to_datetime(np.resize(["2023-12-31", "2024-01-01", "2024-01-02"], 600))
    frame = DATA.to_pandas().assign(Start=starts.tz_localize(zone))
    assert fit(frame, "Age", filter="Start >= '2024-01-01'").provenance["training_rows"] == 400


def test_periods_intervals_and_orders_keep_their_labels():
    frame = pd.DataFrame(
        {
            "Month": pd.period_range("2024-01", periods=2, freq="M"),
            "Band": pd.interval_range(0, 2),
            "Size": pd.Categorical(["small", None], ["small", "large"], ordered=True),
            "Colour": pd.Categorical(["red", "blue"]),
        }
    )
    converted = to_polars(frame)
    assert converted.row(1) == ("2024-02", "(1, 2]", None, "blue")
    assert ordered.is_ordered(converted["Size"])
    assert not ordered.is_ordered(converted["Colour"])


def test_unused_columns_never_matter(tariff):
    extras = [1j, object(), b"\xff", "\udc80", {"a": 1}, 2**80, np.longdouble(1), [1, "a"]]
    names = ["*", "^A.*$", "Note", "Note", 7, ("a", 1), "", ""]
    junk = pd.DataFrame(
        {i: pd.Series([value] * 600, dtype=object) for i, value in enumerate(extras)}
    )
    frame = pd.concat([DATA.to_pandas(), junk.set_axis(names, axis=1)], axis=1)
    assert prices(fit(frame, "Type + Age"), frame) == prices(tariff, DATA)
    assert fp.repair(frame, protected="Gender", features="Age", engine="python").data.shape == (
        frame.shape
    )
    assert fp.audit(tariff, frame).table("groups").equals(fp.audit(tariff, DATA).table("groups"))


def test_a_repeated_name_is_refused_when_it_is_needed(tariff):
    twice = DATA.to_pandas()[["Type", "Age", "Age"]]
    for frame in (twice, to_polars(twice)):
        with pytest.raises(fp.InputError, match=r"Age repeats.*Age \(column 2\), Age \(column 3\)"):
            tariff.price(frame)


def test_a_refusal_gives_the_pandas_label(tariff):
    frame = DATA.to_pandas().rename(index="P{}".format)
    frame["Age"] = frame["Age"].mask(frame.index == "P7")
    for job in (tariff.price, tariff.parts, lambda data: fit(data, "Age")):
        with pytest.raises(fp.InputError, match='index label "P7"'):
            job(frame)
