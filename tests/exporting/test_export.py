"""The command and the function: their header, their refusals and their names."""

import hashlib
import json

import polars as pl
import pytest
import sqlglot
from sqlglot import exp

import fairprice_r as fp
from fairprice_r.exporting.dialects import DIALECTS
from tests.databases import connect
from tests.support import ROOT

SAVED = ROOT / "tests/tariff/formats"
TARIFF = SAVED / "v1-tables.tariff"


def test_by_default_the_sql_needs_no_protected_column(database):
    tariff = fp.Tariff.load(TARIFF)
    policies = pl.read_csv(SAVED / "policies.csv").drop(tariff.spec["protected"])[:5]
    policies = policies.with_row_index("id")
    expected = tariff.price(policies)
    database.load('my "odd"; table.', policies)
    sql = fp.export(tariff, database.dialect, table='"my ""odd""; table."')
    found = database.run(f"SELECT * FROM ({sql.rstrip().removesuffix(';')}) AS prices ORDER BY id")
    assert "Protected columns read: none." in sql
    assert found.columns == [*policies.columns, *expected.columns, "reason"]
    assert found[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-9)


def test_a_prefix_keeps_the_prices_apart_from_old_ones_in_the_table(database, run, tmp_path):
    policies = pl.read_csv(SAVED / "policies.csv")[:1].with_columns(unaware=-1.0, reason=7)
    out = tmp_path / "motor.sql"
    words = ["export", TARIFF, "--dialect", database.dialect, "--premium", "unaware", "--out", out]
    assert run(*words, "--prefix", "_fp").exit_code != 0
    assert run(*words, "--prefix", "new_").exit_code == 0
    sql = out.read_text(encoding="utf-8")
    assert "-- Columns added: new_unaware, new_reason.\n" in sql
    found = database.run(sql, policies=policies)
    (price,) = fp.Tariff.load(TARIFF).price(policies, "unaware")["unaware"]
    assert found.columns[-4:] == ["unaware", "reason", "new_unaware", "new_reason"]
    assert found.row(0)[-4:] == (-1, 7, pytest.approx(price, rel=1e-9), None)


def test_the_command_says_what_it_wrote(run, tmp_path):
    out = tmp_path / "motor.sql"
    options = ["--dialect", "PostgreSQL", "--premium", "best_estimate", "--out", out, "--json"]
    facts = json.loads(run("export", TARIFF, *options).stdout)
    fingerprint = hashlib.sha256(TARIFF.read_bytes()).hexdigest()
    assert facts["fingerprint"] == fingerprint
    assert facts["protected_columns"] == list(fp.Tariff.load(TARIFF).spec["protected"])
    assert f"-- Tariff fingerprint (SHA-256): {fingerprint}\n" in out.read_text()
    assert "not run" not in out.read_text()


@pytest.mark.parametrize("name", [name for name, one in DIALECTS.items() if not one.is_tested])
def test_a_dialect_that_is_not_run_says_so_and_is_one_select(name):
    with pytest.warns(fp.FairpriceWarning, match="generated and not run"):
        sql = fp.export(TARIFF, name, premium="unaware")
    assert "generated and not run" in sql
    (statement,) = sqlglot.parse(sql, DIALECTS[name].name)
    assert isinstance(statement, exp.Select)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dialect": "oracle"}, "must be one of duckdb"),
        ({"premium": "fair"}, "no premium 'fair'"),
        ({"table": ""}, "must be a name"),
        ({"table": "a..b"}, "must be a name"),
        ({"tariff": 3}, "must be a Tariff"),
    ],
)
def test_bad_settings_are_refused_and_nothing_is_written(tmp_path, settings, message):
    with pytest.raises(fp.InputError, match=message):
        fp.export(**{"tariff": TARIFF, "dialect": "duckdb", "out": tmp_path / "a.sql"} | settings)
    assert not list(tmp_path.iterdir())


def test_the_tariff_is_never_overwritten(tmp_path):
    copy = tmp_path / "motor.tariff"
    copy.write_bytes(TARIFF.read_bytes())
    with pytest.raises(fp.InputError, match="also an input"):
        fp.export(copy, "duckdb", out=copy)


@pytest.mark.parametrize("analysed", [False, True])
def test_sqlite_joins_the_prices_back_by_an_index(analysed):
    with connect("sqlite") as database:
        database.load("policies", pl.read_csv(SAVED / "policies.csv"))
        if analysed:
            database.connection.execute("ANALYZE")
        plan = database.run(f"EXPLAIN QUERY PLAN {fp.export(TARIFF, 'sqlite')}")
    assert "USING AUTOMATIC" in plan["detail"][-1]
