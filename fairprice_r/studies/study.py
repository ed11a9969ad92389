"""A study's result: tables of published figures beside ours, and how they are saved."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.data.folders import make_folder, write_text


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
class Section:
    key: str
    title: str
    table: pl.DataFrame
    note: str = ""


@dataclass(frozen=True)
class Study:
    title: str
    introduction: str
    sections: list[Section]
    tariffs: dict[str, fp.Tariff] = field(default_factory=dict)

    def table(self, key: str) -> pl.DataFrame:
        return next(section.table for section in self.sections if section.key == key)

    def as_dict(self) -> dict[str, Any]:
        sections = {
            s.key: {"title": s.title, "note": s.note, "rows": s.table.fill_nan(None).to_dicts()}
            for s in self.sections
        }
        return {"title": self.title, "introduction": self.introduction, "sections": sections}

    def markdown(self) -> str:
        lines = [f"# {self.title}", "", self.introduction]
        for section in self.sections:
            rows = [section.table.columns, ["---"] * section.table.width, *section.table.rows()]
            lines += ["", f"## {section.title}", ""]
            lines += ["| " + " | ".join(map(_cell, row)) + " |" for row in rows]
            lines += ["", section.note] if section.note else []
        return "\n".join(lines) + "\n"

    def save(self, folder: Path) -> None:
        make_folder(folder)
        write_text(folder / "report.md", self.markdown())
        write_text(folder / "results.json", json.dumps(self.as_dict(), indent=2))
        for name, tariff in self.tariffs.items():
            tariff.save(folder / f"{name}.tariff")


def _cell(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else "" if value is None else str(value)
