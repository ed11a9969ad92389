"""The data sets of CASdatasets, and the edition of each that a download gives."""

import tomllib
from dataclasses import dataclass
from functools import cache

from fairprice_r.resources import resource


@dataclass(frozen=True)
class Dataset:
    name: str
    about: str
    url: str  # Of the repository.
    commit: str
    folder: str
    sha256: str | None = None


@cache
def catalogue() -> dict[str, Dataset]:
    listed = tomllib.loads(resource("data", "catalogue.toml").read_text(encoding="utf-8"))
    usual = {key: listed[key] for key in ("url", "commit", "folder")}
    datasets = {}
    for name in listed["names"]:
        edition = usual | listed["pinned"].get(name, {})
        datasets[name] = Dataset(name, listed["about"].get(name, ""), **edition)
    return datasets
