"""Which format a file name stands for."""

from pathlib import Path
from typing import Literal

Format = Literal["text", "parquet", "arrow", "excel", "r", "sas"]

STANDARD = "-"
"""Stands for standard input or output."""

_TEXT = [".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz"]
COMPRESSIONS = (".gz", ".bz2", ".xz")

WRITABLE: dict[str, Format] = {
    **dict.fromkeys(_TEXT, "text"),
    ".parquet": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".xlsx": "excel",
}
READABLE: dict[str, Format] = {
    **WRITABLE,
    **dict.fromkeys([".xlsm", ".xlsb", ".xls", ".ods"], "excel"),
    **dict.fromkeys([".rda", ".rdata", ".rds"], "r"),
    ".sas7bdat": "sas",
    ".dat": "text",
    **{text + end: "text" for text in (".csv", ".tsv", ".txt", ".dat") for end in COMPRESSIONS},
}


def extension(path: Path) -> str:
    """Give the part of a name that tells its format.

    >>> extension(Path("2024.q1.CSV.gz")), extension(Path("2024.q1.RData"))
    ('.csv.gz', '.rdata')
    """
    if path.name.lower() == ".rdata":  # R's own name for a workspace.
        return ".rdata"
    parts = 2 if path.suffix.lower() in COMPRESSIONS else 1
    return "".join(path.suffixes[-parts:]).lower()


def output_suffix(path: Path) -> str:
    return ".csv" if str(path) == STANDARD else extension(path)


def is_text(path: Path) -> bool:
    """Whether an output of this name is written as text."""
    return WRITABLE.get(output_suffix(path)) == "text"
