"""Lin's GAM as SQL in DuckDB against `fairprice price`, on ten million rows of pg15training.

Each is a whole process that reads one Parquet file and writes another, with the same premium.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

import fairprice_r as fp
from benchmarks.harness import Bound, Comparison
from benchmarks.pricing import HERE, MILLION, lin_tariff, measure

_PREMIUM = "discrimination_free"
_IN_DUCKDB = """import duckdb, pathlib
duckdb.read_parquet("policies.parquet").create_view("policies")
duckdb.sql(pathlib.Path("lin.sql").read_text(encoding="utf-8")).write_parquet("sql.parquet")"""


def run() -> Iterator[Comparison | Bound]:
    train, tariff = lin_tariff()
    million = train.sample(MILLION, with_replacement=True, seed=0).lazy()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tariff.save(folder / "lin.tariff")
        fp.export(tariff, dialect="duckdb", premium=[_PREMIUM], out=folder / "lin.sql")
        pl.concat([million] * 10).sink_parquet(folder / "policies.parquet")
        words = ("lin.tariff", "policies.parquet", "--premium", _PREMIUM, "--out", "price.parquet")
        pricing = measure(folder, HERE.parent / "cli.py", "price", *words)
        in_duckdb = measure(folder, "-c", _IN_DUCKDB)
        job = "10 million rows by the GAM's SQL in DuckDB"
        yield Comparison(
            job, "fairprice price", in_duckdb.seconds, pricing.seconds, at_most_slower=2
        )

        ours, theirs = (
            pl.read_parquet(folder / file, columns=[_PREMIUM]).to_numpy()
            for file in ("sql.parquet", "price.parquet")
        )
        yield Bound(
            f"{job}, largest difference", abs(ours / theirs - 1).max(), 1e-9, "of the price"
        )
