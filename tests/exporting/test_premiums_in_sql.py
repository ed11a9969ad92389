"""Every premium of the saved tariffs on each database, against the prices saved with them."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.exporting.dialects import dialect_named
from fairprice_r.exporting.query import Query
from fairprice_r.exporting.repairs import moved
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.transport import Transport

FORMATS = Path(__file__).parents[1] / "tariff" / "formats"
TARIFFS = ["blended", "forest", "imported", "network", "offset", "tables", "trees"]


def saved_prices(name):
    prices = pl.read_csv(FORMATS / f"v1-{name}.csv")
    return prices.select(column for column in prices.columns if column in PREMIUMS)


@pytest.mark.parametrize("name", TARIFFS)
def test_the_database_gives_the_saved_prices(database, name):
    expected = saved_prices(name)
    sql = fp.export(FORMATS / f"v1-{name}.tariff", database.dialect, premium=expected.columns)
    policies = pl.read_csv(FORMATS / "policies.csv").with_row_index("id")
    answer = database.run(sql, policies=policies).sort("id")
    np.testing.assert_allclose(answer.select(expected.columns), expected, rtol=1e-9)


def test_those_tariffs_have_every_premium():
    assert {column for name in TARIFFS for column in saved_prices(name).columns} == set(PREMIUMS)


def test_a_transport_map_that_turns_on_the_last_digit_is_refused():
    knots = {"before": [1, 2, 2 + 1e-14], "after": [1, 2, 3]}
    transport = Transport.model_validate({"maps": [knots], "strength": 1})
    query = Query(dialect_named("duckdb"))
    with pytest.raises(fp.InputError, match=r"transport map.*tabulate"):
        moved(query, transport, query.source("rate"), group=0)
