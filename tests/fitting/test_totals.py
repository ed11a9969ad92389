"""A left side that is a rate or an average already is never divided again unnoticed."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.learners import load_spec
from tests.support import policies

DATA = policies(4000)
CELLS = DATA.group_by("Gender", "Type").agg(pl.sum("Years", "Claims", "Amount")).sort("Years")
TWEEDIE = {"params": {"family": "tweedie", "power": 1.5}}
PER_YEAR = pl.col("Claims") / pl.col("Years")
PER_CLAIM = (pl.col("Amount") / pl.col("Claims")).fill_nan(0)


def read(data, left, **settings):
    spec = {"formula": f"{left} ~ Gender", "exposure": "Years", "protected": "Gender"}
    return checked_portfolio(data, load_spec(spec | settings))


def only(data, y):
    return data.select("Gender", "Years", y=y)


@pytest.mark.parametrize("data", [DATA, CELLS, DATA.to_pandas()], ids=["rows", "cells", "pandas"])
def test_the_column_that_it_was_computed_from_is_named(data):
    columns = {"y": data["Claims"] / data["Years"], "z": data["Amount"] / data["Years"]}
    data = (
        data.with_columns(**columns) if isinstance(data, pl.DataFrame) else data.assign(**columns)
    )
    with pytest.raises(fp.InputError, match="Put Claims on the left"):
        read(data, "y")
    with pytest.raises(fp.InputError, match="Put Amount on the left"):
        read(data, "z", **TWEEDIE)


@pytest.mark.parametrize(
    ("data", "unit"),
    [
        (only(DATA, PER_YEAR), "years"),
        (only(DATA, PER_YEAR.round(2)), "years"),
        (only(CELLS, PER_YEAR), "years"),
        (only(DATA, PER_YEAR).with_columns(pl.col("Years") * 365), "days"),
        (only(DATA.with_columns(pl.col("Years") * 365), PER_YEAR), "days"),
        (only(DATA.with_columns(Years=1 / (1 + pl.col("Month") % 4)), PER_YEAR), "years"),
    ],
    ids=["exact", "rounded", "cells", "annual with days", "per day", "whole rates"],
)
def test_a_frequency_is_known_by_its_whole_claim_counts(data, unit):
    with pytest.raises(fp.InputError, match="it is a rate already"):
        read(data, "y", exposure_unit=unit)


def test_a_pure_premium_and_a_rounded_rate_of_cells_draw_a_warning():
    with pytest.warns(fp.FairpriceWarning, match="y times Years"):
        read(only(DATA, (pl.col("Amount") / pl.col("Years")).round(2)), "y", **TWEEDIE)
    with pytest.warns(fp.FairpriceWarning, match="y times Years"):
        read(only(CELLS, PER_YEAR.round(2)), "y")


def test_an_average_cost():
    data = DATA.with_columns(y=PER_CLAIM.round(2))
    with pytest.raises(fp.InputError, match=r"y must be each row's total.*Put Amount on the left"):
        read(data, "Claims", severity_formula="y ~ Gender")
    with pytest.warns(fp.FairpriceWarning, match="y times Claims"):
        read(data.drop("Amount"), "Claims", severity_formula="y ~ Gender")


@pytest.mark.parametrize("seed", range(20))
def test_true_totals_raise_no_alarm(seed):
    random = np.random.default_rng(seed)
    data = policies(int(random.choice([60, 400, 3000])), seed)
    tails = random.lognormal(0, 1.5, len(data))
    data = data.with_columns(pl.col("Amount") * tails, Developed=pl.col("Claims") * 1.07)
    keys = ["Gender", *random.choice(["Type", "Region", "Month"], 2, replace=False)]
    cells = data.group_by(keys).agg(pl.sum("Years", "Claims", "Amount", "Developed")).sort(keys)
    for table in (data, cells, cells.with_columns(pl.col("Years").ceil())):
        sample = read(table, "Claims", severity_formula="Amount ~ Gender")
        assert sample.observed.sum() == pytest.approx(table["Amount"].sum())
        read(table, "Developed")
        read(table, "Amount", **TWEEDIE)


@pytest.mark.real_data
def test_the_belgian_portfolios_amount_passes_and_its_average_does_not():
    data = fp.load_dataset("beMTPL97").select(
        "nclaims", "amount", Gender="sex", Years="expo", y=pl.col("average").fill_nan(None)
    )
    read(data, "nclaims", severity_formula="amount ~ Gender")
    read(data, "amount", **TWEEDIE)
    with pytest.raises(fp.InputError, match="Put amount on the left"):
        read(data, "nclaims", severity_formula="y ~ Gender")
    with pytest.warns(fp.FairpriceWarning, match="y times nclaims"):
        read(data.drop("amount"), "nclaims", severity_formula="y ~ Gender")
