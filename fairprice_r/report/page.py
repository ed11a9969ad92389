"""What a page is made of, and how it is saved."""

import base64
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r import progress, record
from fairprice_r.data.display import cell
from fairprice_r.data.forks import guarded
from fairprice_r.errors import InputError, listing
from fairprice_r.files.folders import write_text
from fairprice_r.files.writing import write_table

_MOST_ROWS = 300


@dataclass(frozen=True)
class Section:
    """A table. If it has a chart, the page shows that, with the table folded away behind it."""

    key: str
    title: str
    table: pl.DataFrame
    note: str = ""
    chart: Callable[[pl.DataFrame], Any] | None = None
    formats: Mapping[str, str] = field(default_factory=dict)
    """A format, such as "+.1%", for some columns."""
    folded: bool = False

    def image(self) -> str | None:
        """An image can neither run code nor clash with another chart's names."""
        from fairprice_r.charts.canvas import svg

        if self.chart is None or self.table.is_empty():
            return None
        drawing = svg(self.chart(self.table)).encode()
        return "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()

    def cells(self) -> list[list[str]]:
        formats = [self.formats.get(name) for name in self.table.columns]
        return [list(map(cell, row, formats)) for row in self.table.head(_MOST_ROWS).rows()]


@dataclass(frozen=True)
class Statement:
    """A question with its answer in a word or two, and then in full."""

    question: str
    answer: str
    detail: str
    alarm: bool = False


@dataclass(frozen=True)
class Part:
    title: str
    sections: list[Section]
    text: list[str] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)


@dataclass(frozen=True, repr=False)
class Report:
    """A page of findings. `save` writes it, and a notebook shows it."""

    title: str
    lead: str
    parts: list[Part]

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Every table on the page, by its name."""
        return {s.key: s.table for part in self.parts for s in part.sections}

    def table(self, name: str) -> pl.DataFrame:
        if name not in (tables := self.tables):
            raise InputError(f"There is no table {name!r}. Choose from: {listing(tables, 100)}.")
        return tables[name]

    @guarded
    def to_dict(self) -> dict[str, Any]:
        """The page's statements and figures, as JSON can hold them."""
        tables = {
            name: [{k: record.cell(v) for k, v in row.items()} for row in table.to_dicts()]
            for name, table in self.tables.items()
        }
        statements = [vars(s) for part in self.parts for s in part.statements]
        return {"title": self.title, "lead": self.lead, "statements": statements, "tables": tables}

    @guarded
    def save(self, path: str | Path) -> None:
        """Write the page as .html, or its figures as .json or .xlsx, whole or not at all."""
        check_name(path := Path(path))
        if path.suffix.lower() == ".xlsx":
            write_table(self._sheets(), path)
        elif path.suffix.lower() == ".json":
            write_text(path, json.dumps(self.to_dict(), indent=1))
        else:
            write_text(path, self._html)

    def _sheets(self) -> dict[str, pl.DataFrame]:
        """A sheet's name has at most 31 characters, and few kinds of them."""
        sections = [section for part in self.parts for section in part.sections]
        names = [
            f"{i} {re.sub(r'[^0-9A-Za-z]+', ' ', s.key)}"[:31] for i, s in enumerate(sections, 1)
        ]
        index = {
            "sheet": names,
            "title": [s.title for s in sections],
            "note": [s.note for s in sections],
        }
        said = pl.DataFrame([vars(s) for part in self.parts for s in part.statements])
        first = {"findings": said} if len(said) else {}
        tables = dict(zip(names, (section.table for section in sections), strict=True))
        return first | {"contents": pl.DataFrame(index)} | tables

    @cached_property
    def _html(self) -> str:
        import jinja2

        pages = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        charted = [s for part in self.parts for s in part.sections if s.chart]
        images = {s.key: s.image() for s in progress.track(charted, "Drawing the charts")}
        return pages.get_template("page.html").render(page=self, images=images)

    def _repr_html_(self) -> str:
        from html import escape

        style = "width: 100%; height: 640px; border: 1px solid #ccc"
        return f'<iframe sandbox style="{style}" srcdoc="{escape(self._html)}"></iframe>'

    def __repr__(self) -> str:
        said = (f"{s.question} {s.answer}. {s.detail}" for p in self.parts for s in p.statements)
        return "\n\n".join([self.title, self.lead, *said])


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm", ".json", ".xlsx"):
        raise InputError(f"A report's name must end in .html, .json or .xlsx, unlike {path}.")
