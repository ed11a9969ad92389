"""One reader for every table file. The extension gives the format."""

from pathlib import Path

import polars as pl

from fairprice_r.errors import InputError


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pl.DataFrame:
    """Read a table from a file."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the name.")
    if path.suffix == ".parquet":
        return pl.read_parquet(path)
    if path.suffix == ".rda":
        import rdata

        frame = next(iter(rdata.read_rda(path, default_encoding="utf-8").values()))
        from fairprice_r.data.frames import to_polars

        return to_polars(frame)
    return pl.read_csv(path, separator=separator or ",", infer_schema_length=None)
