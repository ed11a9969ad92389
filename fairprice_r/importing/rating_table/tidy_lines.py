"""Finds the lines that `fairprice tabulate` wrote, also once a spreadsheet has saved them again."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from fairprice_r.errors import InputError, counted
from fairprice_r.expression.labels import fold
from fairprice_r.files.grids import Cell, Grid, numbers_among
from fairprice_r.importing.rating_table.options import Options
from fairprice_r.ratebook import layout
from fairprice_r.ratebook.preparation import EXPRESSION, NUMERIC, OFFSET, Setting

_ROWS_ABOVE_HEADER = 20
# Each set tells these lines from a table that someone has laid out by hand.
_OWN_HEADINGS = (
    {"table", "factor", "relativity", "includes"},
    {"table", "factor", "relativity", "count"},
    {"table", "factor", "setting", "value"},
)
_NUMBERS = {heading for heading, dtype in layout.SCHEMA.items() if dtype.is_numeric()}


@dataclass(frozen=True)
class Line:
    cells: dict[str, Cell]
    place: str
    """Such as "row 12 of the sheet relativities"."""

    def __getitem__(self, heading: str) -> Cell:
        return self.cells.get(heading, Cell())

    def number(self, heading: str) -> float | None:
        """None for an empty cell."""
        cell = self[heading]
        if cell and cell.number is None:
            raise InputError(
                f"In {self.place}, {heading} must be a number, not {cell.text}. Correct it."
            )
        return cell.number


def recognises(grids: Mapping[str, Grid]) -> bool:
    return any(_header_row(grid) is not None for grid in grids.values())


def _header_row(grid: Grid) -> int | None:
    for position, row in enumerate(grid[:_ROWS_ABOVE_HEADER]):
        headings = {fold(cell.text) for cell in row}
        is_base_rate_alone = headings - {"", "setting", "value"} == {"table", "relativity", "count"}
        if is_base_rate_alone or any(headings >= own for own in _OWN_HEADINGS):
            return position
    return None


def read(grids: Mapping[str, Grid], separator: str | None, options: Options) -> list[Line]:
    """Every line. Only the columns of numbers decide the decimal mark, so a label stays text."""
    for name in ("base_rate", "closed", "categories", "numbers"):
        if getattr(options, name):
            raise InputError(
                f"It was written by fairprice tabulate, and says itself what the parameter {name} "
                "would. Leave that out, and change the file."
            )
    skipped = set(map(fold, options.skip))
    lines = [
        line
        for name, grid in grids.items()
        if fold(name) not in skipped
        for line in _lines(name, grid, options.column)
    ]
    if any(fold(x["table"].text) == layout.BASE_RATE and x["factor"].text == "NA" for x in lines):
        lines = list(map(_without_na, lines))
    cells = [(line, heading) for line in lines for heading in _numeric_headings(line)]
    texts = {line[heading].text for line, heading in cells if line[heading].number is None}
    numbers = numbers_among(texts, options.decimal, separator)
    numbers |= {text: float(text) for text in texts if re.fullmatch(r"-?[Ii]nf", text)}
    for line, heading in cells:
        if line[heading].number is None:
            line.cells[heading] = Cell(line[heading].text, numbers.get(line[heading].text))
    if separator and any(re.fullmatch(r"\d+,\d{4,}|0,\d+", text) for text in numbers):
        _restore_points(lines)
    return lines


def _without_na(line: Line) -> Line:
    """R writes an empty cell as NA. Where a line needs a level, NA is that level."""
    cells = {heading: cell for heading, cell in line.cells.items() if cell.text != "NA"}
    for suffix in layout.SUFFIXES:
        if cells.get(f"factor{suffix}") and not cells.keys() & {f"includes{suffix}", "setting"}:
            cells[f"level{suffix}"] = line[f"level{suffix}"]
    return Line(cells, line.place)


def _numeric_headings(line: Line) -> set[str]:
    return _NUMBERS | {"value"} if fold(line["setting"].text) in NUMERIC else _NUMBERS


def _restore_points(lines: list[Line]) -> None:
    """A spreadsheet that saves decimal commas gives them to a level such as 1.5 too.

    A level such as 1,000 is left as it is, since it may always have been so.
    """
    for line in lines:
        for heading in ("level", "level_2", "value"):
            cell = line[heading]
            if cell.number is None and re.fullmatch(r"-?(0,\d+|\d+,(?!\d{3}$)\d+)", cell.text):
                line.cells[heading] = Cell(cell.text.replace(",", "."))


def _lines(sheet: str, grid: Grid, column: str | None) -> Iterator[Line]:
    """A sheet with no such header is a note, and so is a column under another heading."""
    top = _header_row(grid)
    if top is None:
        return
    where = f" of the sheet {sheet}" if sheet else ""
    headings = [fold(cell.text) for cell in grid[top]]
    for heading in layout.SCHEMA:
        if headings.count(heading) > 1:
            raise InputError(f"Row {top + 1}{where} has the heading {heading} twice. Rename one.")
    chosen = "relativity" if column is None or "relativity" not in headings else fold(column)
    if column is not None and "relativity" in headings and chosen not in headings:
        raise InputError(f"Row {top + 1}{where} has no heading {column}. Choose one that it has.")
    width = max(position for position, heading in enumerate(headings, 1) if heading)
    for number, row in enumerate(grid[top + 1 :], top + 2):
        if [fold(cell.text) for cell in row] == headings:
            continue
        place = f"row {number}{where}"
        cells = dict(zip(headings, row, strict=True))
        # In a text file, a decimal comma splits a number and pushes the last cell out.
        if not sheet and any(row[width:]):
            raise InputError(
                f"There is a cell with no heading in {place}. Remove it; or if a comma in a number "
                "or a label has split its cell, put that in quotes."
            )
        cells["relativity"] = cells.get(chosen, Cell())
        if any(cells.get(heading) for heading in layout.SCHEMA):
            yield Line(cells, place)


def require_count(lines: Sequence[Line], found: int, subject: str, noun: str) -> None:
    for line in lines:
        count = line.number("count") or 0
        if found < count:
            raise InputError(
                f"{subject} has {counted(found, noun)}, but the count in {line.place} is "
                f"{count:g}, so one is lost. Put it back; or if it was removed on purpose, "
                "lower the count there."
            )


def _setting(line: Line) -> Setting:
    setting = fold(line["setting"].text)
    value = line["value"].text
    if setting in NUMERIC and value:
        value = str(line.number("value"))
    if not (line["factor"] and setting and (value or setting in ("merge", "missing"))):
        raise InputError(f"In {line.place}, a factor, a setting and a value are needed. Add them.")
    if setting in (EXPRESSION, OFFSET) and value != "yes":
        raise InputError(f"In {line.place}, the value must be yes, not {value}. Or remove the row.")
    return Setting(line["factor"].text, setting, value, line["level"].text or None)


def settings(lines: Sequence[Line]) -> list[Setting]:
    """What the lines of the preparation say."""
    require_count(lines, len(lines), "The preparation", "line")
    places: dict[Setting, str] = {}
    for line in lines:
        if (first := places.setdefault(_setting(line), line.place)) != line.place:
            raise InputError(f"One setting is both in {first} and in {line.place}. Keep one.")
    return list(places)
