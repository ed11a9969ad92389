"""Which format a file name stands for."""

from pathlib import Path
from typing import Literal

Format = Literal["text", "parquet", "arrow", "excel", "r"]

STANDARD = "-"
"""Stands for standard input or output."""

_TEXT = [".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz"]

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
}


def extension(path: Path) -> str:
    """Give the part of a name that tells its format.

    >>> extension(Path("2024.q1.CSV.gz")), extension(Path("2024.q1.RData"))
    ('.csv.gz', '.rdata')
    """
    parts = 2 if path.suffix.lower() == ".gz" else 1
    return "".join(path.suffixes[-parts:]).lower()


def output_suffix(path: Path) -> str:
    return ".csv" if str(path) == STANDARD else extension(path)


def is_text(path: Path) -> bool:
    return WRITABLE.get(output_suffix(path)) == "text"
