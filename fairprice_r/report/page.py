"""What a page is made of, and how it is saved."""

import base64
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from html import escape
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
_LONGEST_SHEET_NAME = 31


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
    shown: Sequence[str] | None = None
    """The columns to show a reader, less any that is empty. JSON and workbooks have them all."""
    wide: bool = False
    """Whether the chart takes the page's whole width, with its table open beneath it."""

    @property
    def visible(self) -> pl.DataFrame:
        """The table with the columns that a reader is shown."""
        if self.shown is None or self.table.is_empty():
            return self.table
        return self.table.select(name for name in self.shown if self.table[name].count())

    def image(self) -> str | None:
        """The chart as a data URL, which can neither run code nor clash with another's names."""
        from fairprice_r.charts.canvas import svg

        if self.chart is None or self.table.is_empty():
            return None
        drawing = svg(self.chart(self.table)).encode()
        return "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()

    def cells(self) -> list[list[str]]:
        """The table's first rows, as the page shows them."""
        table = self.visible
        formats = [self.formats.get(name) for name in table.columns]
        return [list(map(cell, row, formats)) for row in table.head(_MOST_ROWS).rows()]


@dataclass(frozen=True)
class Statement:
    """A question with its answer in a word or two, and then in full."""

    question: str
    answer: str
    detail: str
    alarm: bool = False


@dataclass(frozen=True)
class Part:
    """What stands under one of the page's headings."""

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
    def _sections(self) -> list[Section]:
        return [section for part in self.parts for section in part.sections]

    @property
    def _statements(self) -> list[Statement]:
        return [statement for part in self.parts for statement in part.statements]

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Every table on the page, by its name."""
        return {section.key: section.table for section in self._sections}

    def table(self, name: str) -> pl.DataFrame:
        """One of the page's tables, with all its rows and digits.

        Args:
            name: One of the names in `tables`.

        Returns:
            The table.

        Raises:
            InputError: If the page has no such table.

        >>> groups = Section("groups", "The groups", pl.DataFrame({"group": ["F", "M"]}))
        >>> report = Report("An audit", "Of two groups.", [Part("Data", [groups])])
        >>> report.table("groups").rows()
        [('F',), ('M',)]
        """
        tables = self.tables
        if name not in tables:
            raise InputError(f"There is no table {name!r}. Choose from: {listing(tables, 100)}.")
        return tables[name]

    @guarded
    def to_dict(self) -> dict[str, Any]:
        """The page's statements and figures, as JSON can hold them.

        Returns:
            `title` and `lead`; `statements`, each with its `question`, `answer`, `detail` and
            `alarm`; and `tables`, each as a list of rows.

        >>> Report("An audit", "Of no policies.", parts=[]).to_dict()
        {'title': 'An audit', 'lead': 'Of no policies.', 'statements': [], 'tables': {}}
        """
        return {
            "title": self.title,
            "lead": self.lead,
            "statements": [asdict(statement) for statement in self._statements],
            "tables": {name: _json_rows(table) for name, table in self.tables.items()},
        }

    @guarded
    def save(self, path: str | Path) -> None:
        """Write the page or its figures to a file, whole or not at all.

        Args:
            path: A name that ends in .html for the page, or in .json or .xlsx for its figures.

        Raises:
            InputError: If the name has another ending.

        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "audit.json")
        ...     Report("An audit", "Of no policies.", parts=[]).save(path)
        ...     json.loads(path.read_text())["title"]
        'An audit'
        """
        path = Path(path)
        check_name(path)
        if path.suffix.lower() == ".xlsx":
            write_table(self._sheets(), path)
        elif path.suffix.lower() == ".json":
            write_text(path, json.dumps(self.to_dict(), indent=1))
        else:
            write_text(path, self._html)

    def _sheets(self) -> dict[str, pl.DataFrame]:
        """The statements if there are any, a list of contents, and then every table."""
        sections = self._sections
        names = [_sheet_name(number, section.key) for number, section in enumerate(sections, 1)]
        sheets = {}
        if self._statements:
            sheets["findings"] = pl.DataFrame([asdict(statement) for statement in self._statements])
        sheets["contents"] = pl.DataFrame(
            {
                "sheet": names,
                "title": [section.title for section in sections],
                "note": [section.note for section in sections],
            }
        )
        for name, section in zip(names, sections, strict=True):
            sheets[name] = section.table
        return sheets

    @cached_property
    def _html(self) -> str:
        import jinja2

        templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        charted = [section for section in self._sections if section.chart]
        images = {
            section.key: section.image()
            for section in progress.track(charted, "Drawing the charts")
        }
        return templates.get_template("page.html").render(page=self, images=images)

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 640px; border: 1px solid #ccc"
        return f'<iframe sandbox style="{style}" srcdoc="{escape(self._html)}"></iframe>'

    def __repr__(self) -> str:
        paragraphs = [self.title, self.lead]
        for statement in self._statements:
            paragraphs.append(f"{statement.question} {statement.answer}. {statement.detail}")
        return "\n\n".join(paragraphs)


def _json_rows(table: pl.DataFrame) -> list[dict[str, Any]]:
    return [{name: _json_cell(value) for name, value in row.items()} for row in table.to_dicts()]


def _json_cell(value: Any) -> Any:
    """A user's own column may hold dates or decimals, which JSON can hold only as text."""
    is_plain = value is None or isinstance(value, str | int | float | list | dict)
    return record.cell(value) if is_plain else str(value)


def _sheet_name(number: int, key: str) -> str:
    """Excel allows only short names, of few kinds of character. The number keeps them distinct."""
    words = re.sub(r"[^0-9A-Za-z]+", " ", key)
    return f"{number} {words}"[:_LONGEST_SHEET_NAME]


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm", ".json", ".xlsx"):
        raise InputError(f"A report's name must end in .html, .json or .xlsx, unlike {path}.")
