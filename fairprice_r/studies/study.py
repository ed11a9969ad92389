"""A study's result: tables of published figures beside ours, and how they are saved."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import polars as pl

import fairprice_r as fp
from fairprice_r.files.folders import make_folder
from fairprice_r.report.page import Part, Report
from fairprice_r.report.page import Section as Section

# A report is also read as a page, away from the command line, so it names the whole command.
QUICK_COMMAND = "fairprice reproduce --quick"
CUT = f"Cut by {QUICK_COMMAND}"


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
        """It matches to every printed digit, agrees within the range or tolerance, or differs."""
        published = float(self.published)
        digits = len(self.published.partition(".")[2])
        if f"{self.ours:.{digits}f}" == self.published:
            return "matches"
        if self.spread:
            low, high = self.spread
            where = f"the range over splits, {low:g} to {high:g}"
            if low <= published <= high:
                return f"agrees: within {where}"
            return f"differs: outside {where}"
        gap = self.ours / published - 1
        if self.tolerance and abs(gap) <= self.tolerance:
            return f"agrees: {gap:+.2%}, within {self.tolerance * 100:g}%"
        return f"differs: {gap:+.2%}"


def beside(figures: Iterable[Figure]) -> pl.DataFrame:
    """A table of the published figures beside ours, with a verdict on each."""
    lines = [(f.name, float(f.published), float(f.ours), f.verdict) for f in figures]
    return pl.DataFrame(lines, schema=["figure", "published", "ours", "verdict"], orient="row")


@dataclass(frozen=True)
class Study:
    """What a study's `run` returns: its sections in the order of the page, and its tariffs."""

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
        if not self.chapters:
            return Report(self.title, self.introduction, [Part("Figures", self.sections)])
        chapters: list[list[Section]] = []
        for section in self.sections:
            if not chapters or section.key in self.chapters:
                chapters.append([])
            chapters[-1].append(section)
        parts = [Part(self.chapters[sections[0].key], sections) for sections in chapters]
        return Report(self.title, self.introduction, parts)

    def save(self, folder: Path) -> None:
        make_folder(folder)
        self.report.save(folder / "report.html")
        self.report.save(folder / "results.json")
        for name, tariff in self.tariffs.items():
            tariff.save(folder / f"{name}.tariff")
