"""Where a table comes from: a file, or a data set of CASdatasets."""

import os
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.data.reading import read_table


def load_dataset(name: str) -> pl.DataFrame:
    return read_table(Path(os.environ["FAIRPRICE_DATA"]) / f"{name}.rda")


def read_source(source: str, **reader_options: Any) -> pl.DataFrame:
    if source.startswith("cas:"):
        return load_dataset(source[4:])
    return read_table(source, **reader_options)


def list_datasets() -> pl.DataFrame:
    return pl.DataFrame({"name": ["pg15training"], "about": [""], "source": ["folder"]})
