"""Finds the base rate and every relativity on a sheet. A number that is neither is refused."""

import math
import re
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, NoReturn

from fairprice_r.errors import InputError, warn
from fairprice_r.expression.labels import fold
from fairprice_r.files.grids import Cell, Grid
from fairprice_r.importing.rating_table import headings
from fairprice_r.importing.rating_table.bands import Band
from fairprice_r.importing.rating_table.headings import KeyColumns, words
from fairprice_r.importing.rating_table.options import Options

_BASE_RATE = re.compile(
    r"(annual )?bas(e|ic) ?(pure )?(rate|premium|price|frequency|severity|cost)( .*)?"
    r"|intercept"
)
_DEFAULT_SHEET = re.compile(r"(sheet|tabelle|feuil|blad|hoja|foglio) ?\d*|")
_BY = re.compile(r" x | by | ?[\\:*\u00d7] ?| / ", re.IGNORECASE)
_NOTE = re.compile(r"[#*]|(notes?|source)\b", re.IGNORECASE)
_OPEN_END = re.compile(r"[+-]?(inf(inity)?|\u221e)|[-+*]|n/?a|max|min|and over|")
_CURRENCY = re.compile(
    r"[$\u20ac\xa3] ?([1-9]\d*(?:\.\d\d?)?)|([1-9]\d*(?:\.\d\d?)?) ?[$\u20ac\xa3]"
)


class Level(NamedTuple):
    factor: str
    cell: Cell
    band: Band | None = None
    """Where columns give its ends."""
    has_one_end: bool = False
    """Whether its table lists only where each band starts, or only where it ends."""


class Found(NamedTuple):
    levels: tuple[Level, ...]
    relativity: Cell
    place: str


@dataclass
class Findings:
    base_rates: list[tuple[float, str]] = field(default_factory=list)
    relativities: list[Found] = field(default_factory=list)


class _Row(NamedTuple):
    number: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell]

    @property
    def shown(self) -> str:
        return ", ".join(cell.text for cell in self.filled[:6])

    @property
    def has_number(self) -> bool:
        return any(_amount(cell) is not None or cell.text.endswith("%") for cell in self.cells)


@dataclass
class _Block:
    """One table of a sheet."""

    header: _Row
    titles: list[_Row]
    """The rows of words just above it."""
    matrix_factors: tuple[str, str] | None
    body: list[_Row] = field(default_factory=list)


def _amount(cell: Cell) -> float | None:
    money = _CURRENCY.fullmatch(cell.text)
    return float(money[1] or money[2]) if money and cell.number is None else cell.number


class Sheet:
    def __init__(self, name: str, options: Options, findings: Findings) -> None:
        self.name = name
        self.options = options
        self.findings = findings

    def place(self, row: _Row) -> str:
        return f"row {row.number}" + (f" of the sheet {self.name}" if self.name else "")

    def scan(self, grid: Grid) -> None:
        blocks = [block for strip in self._strips(grid) for block in self._blocks(strip)]
        blocks = [block for block in blocks if block.body]
        is_titled = len(blocks) == 1 and not _DEFAULT_SHEET.fullmatch(fold(self.name))
        for block in blocks:
            if block.matrix_factors:
                self._read_matrix(block, block.matrix_factors)
            else:
                self._read_list(block, is_titled)

    def _strips(self, grid: Grid) -> list[list[_Row]]:
        """The tables that stand side by side, with an empty column between them."""
        is_used = [any(column) for column in zip(*grid, strict=True)]
        runs = groupby(range(len(is_used)), is_used.__getitem__)
        spans = [list(places) for used, places in runs if used]
        strips: list[list[_Row]] = []
        for span in spans:
            rows = [_Row(i, row[span[0] : span[-1] + 1]) for i, row in enumerate(grid, 1)]
            # A table needs two columns, so a single one belongs with its neighbour.
            if strips and (len(span) == 1 or len(strips[-1][0].cells) == 1):
                pairs = zip(strips.pop(), rows, strict=True)
                rows = [_Row(left.number, left.cells + right.cells) for left, right in pairs]
            strips.append(rows)
        return strips

    def _blocks(self, rows: list[_Row]) -> list[_Block]:
        blocks: list[_Block] = []
        titles: list[_Row] = []
        is_after_gap = True
        for row in rows:
            if not row.filled:
                is_after_gap = True
                continue
            is_outside = is_after_gap or bool(titles) or not blocks
            if self._takes_base_rate(row, titles, is_outside):
                titles = []
            elif headings.is_header(row.cells, self.options):
                blocks.append(_Block(row, titles, None))
                titles = []
            elif is_outside and (factors := self._matrix_factors(row, titles, not blocks)):
                blocks.append(_Block(row, titles, factors))
                titles = []
            elif not row.has_number and (is_outside or self._is_remark(row)):
                if blocks and not self._is_remark(row):
                    warn(f"Left out {self.place(row)}, which has no number: {row.shown}.")
                titles.append(row)
            elif blocks and (not titles or self._only_remarks(titles)):
                blocks[-1].body.append(row)
                titles = []
            elif not self._is_remark(row, may_have_numbers=True):
                self._refuse_stray(row)
            is_after_gap = False
        return blocks

    def _is_remark(self, row: _Row, may_have_numbers: bool = False) -> bool:
        """A line of words alone may be the next table's title. A level among them gets no price."""
        return bool(_NOTE.match(row.filled[0].text)) or (
            len(row.filled) == 1 and not may_have_numbers
        )

    def _only_remarks(self, rows: list[_Row]) -> bool:
        return all(_NOTE.match(row.filled[0].text) for row in rows)

    def _refuse_stray(self, row: _Row) -> NoReturn:
        raise InputError(
            f"The numbers in {self.place(row)} belong to no table: {row.shown}. A table needs a "
            "header such as Area, Relativity, or a corner such as Age \\ Gender, and a relativity "
            'on each row. Name another heading with `params={"column": "Rate"}`, or leave a sheet '
            'out with `params={"skip": ["Notes"]}`.'
        )

    def _takes_base_rate(self, row: _Row, titles: list[_Row], is_outside: bool) -> bool:
        """A number beside the words "base rate", or alone under them. "Base" may be a level."""
        amounts = [amount for amount in map(_amount, row.filled) if amount is not None]
        if len(row.filled) == 1:
            above = titles[-1].filled[0].text if titles else self.name
            caption = words(above)
        else:
            caption = words(row.filled[0].text)
        if not amounts or not (_BASE_RATE.fullmatch(caption) or (caption == "base" and is_outside)):
            return False
        if len(amounts) > 1 and not is_outside:
            return False
        self.findings.base_rates += [(amount, self.place(row)) for amount in amounts]
        return True

    def _matrix_factors(
        self, row: _Row, titles: list[_Row], is_first: bool
    ) -> tuple[str, str] | None:
        """The factors of the rows and of the columns, if this row heads a matrix."""
        corner, *levels = row.cells
        if sum(map(bool, levels)) < 2 or corner.number is not None:
            return None
        above = titles[-1] if titles else None
        candidates = [corner.text]
        if corner and above and len(above.filled) == 1 and not above.cells[0]:
            candidates.append(f"{corner.text}\\{above.filled[0].text}")
        for title in [above.filled[0].text if above else "", self.name * is_first]:
            # A corner that names one factor says which of the title's two is down the side.
            names = [name.strip() for name in _BY.split(title)]
            if fold(corner.text) in map(fold, names):
                names.sort(key=lambda name: fold(name) != fold(corner.text))
            elif corner:
                continue
            candidates.append("\\".join(names))
        for candidate in candidates:
            names = [name.strip() for name in _BY.split(candidate)]
            is_sentence = any(len(name.split()) > 4 for name in names)
            is_tidy_row = candidate == corner.text and any(_BY.search(c.text) for c in levels)
            if len(names) == 2 and all(names) and not is_sentence and not is_tidy_row:
                return names[0], names[1]
        return None

    def _read_matrix(self, block: _Block, factors: tuple[str, str]) -> None:
        for row in block.body:
            for heading, cell in zip(block.header.cells[1:], row.cells[1:], strict=True):
                if not (heading or cell):
                    continue
                if not (heading and row.cells[0]):
                    self._refuse_stray(row)
                levels = (Level(factors[0], row.cells[0]), Level(factors[1], heading))
                self.findings.relativities.append(Found(levels, cell, self.place(row)))

    def _read_list(self, block: _Block, is_titled: bool) -> None:
        header, place = block.header.cells, self.place(block.header)
        column = headings.relativity_column(
            header, [r.cells for r in block.body], self.options, place
        )
        keys = headings.key_columns(header, column, self.options, place, is_titled)
        title = self.name if is_titled else block.titles[-1].filled[0].text if block.titles else ""
        if not keys or any(key.name == "" and not title for key in keys):
            raise InputError(
                f"The table under {place} does not name its factor. Head its column of levels "
                "with the factor's name, as the data spells it."
            )
        self._refuse_unheaded(block, column)
        previous = [Cell()] * len(header)
        for row in block.body:
            cells = list(row.cells)
            if self._takes_listed_base_rate(row, keys[0], cells[column]):
                continue
            # As under merged cells, a blank repeats the factor or the outer level above it.
            first = keys[0]
            is_tidy = isinstance(first.name, int)
            repeated = [first.name] if is_tidy else [i for key in keys[:-1] for i in key.levels]
            for i in (i for i in repeated if isinstance(i, int)):
                cells[i] = cells[i] or previous[i]
            previous = cells
            levels = [level for key in keys for level in self._levels(key, cells, title, row)]
            if not levels:
                self._refuse_stray(row)
            self.findings.relativities.append(Found(tuple(levels), cells[column], self.place(row)))

    def _refuse_unheaded(self, block: _Block, column: int) -> None:
        """A cell past the header may be the rest of a number that a decimal comma has split."""
        for row in block.body:
            beyond = zip(block.header.cells[column:], row.cells[column:], strict=True)
            if any(cell.number is not None and not heading for heading, cell in beyond):
                self._refuse_stray(row)

    def _takes_listed_base_rate(self, row: _Row, key: KeyColumns, value: Cell) -> bool:
        caption = words(row.cells[key.columns[0]].text)
        is_base = _BASE_RATE.fullmatch(caption) or (caption == "base" and isinstance(key.name, int))
        amount = _amount(value)
        if is_base and amount is not None:
            self.findings.base_rates.append((amount, self.place(row)))
        return bool(is_base) and amount is not None

    def _levels(self, key: KeyColumns, cells: list[Cell], title: str, row: _Row) -> list[Level]:
        """One level, or two where a row reads Age:Gender, 18-25:M. None for an unused factor."""
        name = cells[key.name].text if isinstance(key.name, int) else key.name or title
        level = next((cells[i] for i in key.levels if cells[i]), Cell())
        ends = [Cell() if i is None else cells[i] for i in (key.low, key.high)]
        if not (name or level or any(ends)):
            return []
        if not name or not (level or any(ends)):
            raise InputError(
                f"A factor or its level is missing in {self.place(row)}: {row.shown}. Fill it in, "
                "or remove the row."
            )
        if any(end.number is not None for end in ends):
            return [self._band(name, key, ends, row)]
        level = level or ends[0]
        separator = _BY.search(name) if isinstance(key.name, int) else None
        if separator and separator[0].strip() in level.text:
            names, texts = (
                name.split(separator[0]),
                re.split(f" ?{re.escape(separator[0].strip())} ?", level.text),
            )
            if len(names) == len(texts):
                return [
                    Level(n.strip(), Cell(t.strip())) for n, t in zip(names, texts, strict=True)
                ]
        return [Level(name, level)]

    def _band(self, name: str, key: KeyColumns, ends: list[Cell], row: _Row) -> Level:
        for end in ends:
            if end.number is None and not _OPEN_END.fullmatch(fold(end.text)):
                raise InputError(
                    f"In {self.place(row)}, a band's end must be a number or blank, not {end.text}."
                )
        low, high = ends
        band = Band(
            -math.inf if low.number is None else low.number,
            math.inf if high.number is None else high.number,
            key.has_low,
            key.has_high,
        )
        if band.low == band.high:
            band = Band(band.low, band.high, True, True)
        texts = ["" if end.number is None else f"{end.number:.15g}" for end in ends]
        text = (
            " to ".join(texts)
            if all(texts)
            else f"from {texts[0]}"
            if texts[0]
            else f"to {texts[1]}"
        )
        return Level(name, Cell(text), band, has_one_end=key.low is None or key.high is None)
