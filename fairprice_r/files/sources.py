"""Where a table comes from: a file, or a data set of CASdatasets."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.data import fingerprint
from fairprice_r.data.forks import guarded
from fairprice_r.errors import InputError, suggestion, warn
from fairprice_r.files.casdatasets.catalogue import catalogue
from fairprice_r.files.casdatasets.download import cache_path, fetch, is_pinned_edition
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.inputs import naming
from fairprice_r.files.r_reader import read_r
from fairprice_r.files.reading import Table, read_whole

_PREFIX = "cas:"


@guarded
def load_dataset(name: str) -> pl.DataFrame:
    """Load a table of CASdatasets, by Christophe Dutang and Arthur Charpentier.

    It comes from the first that has it of: the folder in FAIRPRICE_DATA, the installed R package
    CASdatasets, and a download, which is cached.

    Args:
        name: Such as "pg15training"; `fairprice datasets` lists them. Where a data set holds
            several tables, add the table's name after a dot: "ustri1fire.paid".

    Returns:
        A polars frame, in which R's factors keep the order of their levels.

    Raises:
        InputError: The name is unknown, or the data set cannot be had.

    >>> load_dataset("pg15training").shape  # doctest: +SKIP
    (100021, 20)
    >>> load_dataset("pg15 training")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    fairprice_r.errors.InputError: CASdatasets has no ... Did you mean pg15training? ...
    """
    name, _, part = name.removeprefix(_PREFIX).partition(".")
    dataset = catalogue().get(name)
    path = dataset_path(name)
    with naming(path):
        data = path.read_bytes()
        remedy = f"the name {name}.TABLE"
        table = read_r(data, sheet=part or None, encoding=None, remedy=remedy).values
    if dataset and not is_pinned_edition(dataset, data):
        warn(
            f"{path} ({table.height:,} rows) is not the edition of {name} that the studies use, "
            f"so results may differ from theirs. That one is {dataset.folder}/{name}.rda at commit "
            f"{dataset.commit[:12]} of CASdatasets: put it in the folder that FAIRPRICE_DATA names."
        )
    return table


def dataset_path(name: str) -> Path:
    # A name outside the catalogue may be another version's, but it is never a path.
    if re.fullmatch(r"[A-Za-z0-9_]{1,100}", name):
        path = _local_copy(name)
        if path:
            return path
    if name not in catalogue():
        raise InputError(
            f'CASdatasets has no data set "{name}".{suggestion(name, catalogue())} '
            "`fairprice datasets` lists the names."
        )
    return fetch(catalogue()[name])


def is_dataset(source: str | Path) -> bool:
    return isinstance(source, str) and source.startswith(_PREFIX)


def dataset_fingerprint(source: str) -> str:
    name, _, _ = source.removeprefix(_PREFIX).partition(".")
    return fingerprint.of_file(dataset_path(name))


def read_source(
    source: str | Path, needed: Collection[str] | None = None, **reader_options: Any
) -> Table:
    """Read a file, a folder, a pattern, standard input or `cas:NAME`.

    `needed` names the columns that will be used, if that is known. No other is refused.
    """
    if not is_dataset(source):
        return read_whole(source, reader_options, needed)
    sheet = reader_options.pop("sheet", None)
    for option, value in reader_options.items():
        if value is not None:
            raise InputError(f"`{option}` applies to files, not to {source}. Leave it out.")
    table = load_dataset(str(source) if sheet is None else f"{source}.{sheet}")
    return Table(Chunk(table, table))


def list_datasets() -> pl.DataFrame:
    """List each data set's `name`, what it is `about`, and the `source` it would come from now."""
    folders = list(_folders())
    rows = []
    for name, dataset in catalogue().items():
        local = (source for source, folder in folders if (folder / f"{name}.rda").is_file())
        remote = "cache" if cache_path(dataset).is_file() else "download"
        rows.append({"name": name, "about": dataset.about, "source": next(local, remote)})
    return pl.DataFrame(rows)


def _local_copy(name: str) -> Path | None:
    copies = (folder / f"{name}.rda" for _, folder in _folders())
    return next((path for path in copies if path.is_file()), None)


def _folders() -> Iterator[tuple[str, Path]]:
    """Give the local places in order, and lazily: asking R for its package takes a moment."""
    if named := os.environ.get("FAIRPRICE_DATA"):
        folder = Path(named).expanduser()
        if not folder.is_dir():
            raise InputError(
                f"FAIRPRICE_DATA must name a folder, and {named} is none. Correct it, or unset it."
            )
        yield "FAIRPRICE_DATA", folder

    from fairprice_r.r.rscript import package_folder

    # CASdatasets has LazyData: no, so R installs its .rda files as they are.
    if package := package_folder("CASdatasets"):
        yield "R package", package / "data"
