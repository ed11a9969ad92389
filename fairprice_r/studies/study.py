"""A study's result: tables of published figures beside ours, and how they are saved."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import polars as pl

import fairprice_r as fp
from fairprice_r.files.folders import make_folder
from fairprice_r.report.page import Part, Report
from fairprice_r.report.page import Section as Section


@dataclass(frozen=True)
class Figure:
    """A published figure, spelt as it was printed, and ours."""

    name: str
    published: str
    ours: float
    spread: tuple[float, float] | None = None
    """The range over random splits, where the paper's own split is unknown."""
    tolerance: float | None = None
    """The relative gap that counts as agreement where no range is known."""

    @property
    def verdict(self) -> str:
        published = float(self.published)
        digits = len(self.published.partition(".")[2])
        if f"{self.ours:.{digits}f}" == self.published:
            return "matches"
        if self.spread:
            inside = self.spread[0] <= published <= self.spread[1]
            where = f"the range over splits, {self.spread[0]:g} to {self.spread[1]:g}"
            return f"agrees: within {where}" if inside else f"differs: outside {where}"
        gap = self.ours / published - 1
        if self.tolerance and abs(gap) <= self.tolerance:
            return f"agrees: {gap:+.2%}, within {self.tolerance * 100:g}%"
        return f"differs: {gap:+.2%}"


def beside(figures: Iterable[Figure]) -> pl.DataFrame:
    lines = [(f.name, float(f.published), float(f.ours), f.verdict) for f in figures]
    return pl.DataFrame(lines, schema=["figure", "published", "ours", "verdict"], orient="row")


@dataclass(frozen=True)
class Study:
    title: str
    introduction: str
    sections: list[Section]
    tariffs: dict[str, fp.Tariff] = field(default_factory=dict)
    chapters: dict[str, str] = field(default_factory=dict)
    """The page's headings, by the key of the section that each starts with."""

    def table(self, key: str) -> pl.DataFrame:
        return self.report.table(key)

    @cached_property
    def report(self) -> Report:
        parts = [Part("Figures", self.sections)]
        if self.chapters:
            starts = [i for i, s in enumerate(self.sections) if not i or s.key in self.chapters]
            parts = [
                Part(self.chapters[self.sections[start].key], self.sections[start:end])
                for start, end in pairwise([*starts, len(self.sections)])
            ]
        return Report(self.title, self.introduction, parts)

    def save(self, folder: Path) -> None:
        make_folder(folder)
        self.report.save(folder / "report.html")
        self.report.save(folder / "results.json")
        for name, tariff in self.tariffs.items():
            tariff.save(folder / f"{name}.tariff")
