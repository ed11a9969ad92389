"""Reads back the workbook that `fairprice show --out` writes, by the rules that its notes give."""

import math
from collections.abc import Iterator, Mapping

from fairprice_r.data.features import Feature
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.labels import is_numeral
from fairprice_r.files.grids import Cell, Grid
from fairprice_r.importing.rating_table import tidy_lines
from fairprice_r.importing.rating_table.bands import Edge
from fairprice_r.importing.rating_table.book import Entry, RateBook, Table, positive
from fairprice_r.importing.rating_table.keys import Bands, Curve, Key, Levels
from fairprice_r.importing.rating_table.options import Options
from fairprice_r.ratebook.preparation import Preparation, Setting

Line = dict[str, Cell]


def recognises(grids: Mapping[str, Grid]) -> bool:
    return any("product_of_tables" in line for line in _lines(grids, "premiums")[:1])


def _lines(grids: Mapping[str, Grid], sheet: str) -> list[Line]:
    header, *rows = grids.get(sheet) or [[]]
    return [
        {name.text: cell for name, cell in zip(header, row, strict=True)}
        for row in rows
        if any(row)
    ]


def read(grids: Mapping[str, Grid], name: str | None) -> RateBook:
    try:
        return _read(grids, name)
    except KeyError as error:
        raise InputError(
            f"It was written by fairprice show, but has since lost {error}. Write it again."
        ) from None


def _read(grids: Mapping[str, Grid], name: str | None) -> RateBook:
    overview = _chosen(_lines(grids, "premiums"), name)
    premium, note = overview["premium"].text, overview["note"].text
    premiums = {line["premium"].text for line in _lines(grids, "premiums")}

    entries: dict[tuple[str, ...], list[tuple[list[Cell], Cell, str]]] = {}
    is_number = {}
    for row, line in enumerate(_lines(grids, "relativities"), 2):
        feature = line["feature"].text
        is_number[feature] = bool(line["number"])
        entry = ([line["number"] or line["level"]], line[premium], f"row {row} of relativities")
        entries.setdefault((feature,), []).append(entry)
    for sheet in (sheet for sheet in grids if sheet.startswith("interaction ")):
        for row, line in enumerate(_lines(grids, sheet), 2):
            headings = [heading for heading in line if heading not in premiums]
            names = tuple(heading.removesuffix(" (feature)") for heading in headings)
            entry = (
                [line[h] for h in headings],
                line.get(premium, Cell()),
                f"row {row} of {sheet}",
            )
            entries.setdefault(names, []).append(entry)

    tables = []
    for names, listed in entries.items():
        if any(relativity for _, relativity, _ in listed):
            tables.append(_table(names, listed, is_number, note))
    one_way = [table.keys[0] for table in tables if len(table.keys) == 1]
    stated = tidy_lines.settings(tidy_lines.read(grids, None, Options()))
    features = [_feature(key, note, _lines(grids, "raw values"), stated) for key in one_way]
    base_rate = positive(overview["base_rate"], "the sheet premiums")
    return RateBook(base_rate, tuple(tables), tuple(features))


def _chosen(overview: list[Line], name: str | None) -> Line:
    by_name = {line["premium"].text: line for line in overview}
    if name is None and (len(by_name) == 1 or "imported" in by_name):
        name = "imported" if "imported" in by_name else next(iter(by_name))
    if name not in by_name:
        raise InputError(f"It holds the premiums {listing(by_name)}. Choose one with `name`.")
    line = by_name[name]
    if line["product_of_tables"].text.upper() != "TRUE" or line["add"].number:
        raise InputError(
            f"Its premium {name} is not a base rate times tables alone. Price with the tariff "
            "that it was written from."
        )
    error = line["largest_error"].number or 0
    if error > 1e-9:
        warn(
            f"Between the numbers that they list, these tables can miss the {name} price that "
            f"they were written from by {100 * error:.2g}%."
        )
    return line


def _table(
    names: tuple[str, ...],
    listed: list[tuple[list[Cell], Cell, str]],
    is_number: Mapping[str, bool],
    note: str,
) -> Table:
    keys: list[Key] = []
    columns = []
    for axis, name in enumerate(names):
        cells = [line[axis] for line, _, _ in listed]
        if not is_number[name]:
            columns.append([cell.text for cell in cells])
            keys.append(Levels(name, tuple(dict.fromkeys(columns[-1]))))
            continue
        values = [cell.number for cell in cells if cell.number is not None]
        if len(values) < len(cells):
            raise InputError(f"A table lists something else than a number for {name}. Correct it.")
        key = _of_numbers(name, sorted(set(values)), note)
        spelt = dict(zip(sorted(set(values)), key.labels, strict=True))
        columns.append([spelt[value] for value in values])
        keys.append(key)
    entries = [
        Entry(labels, positive(relativity, place), place)
        for labels, (_, relativity, place) in zip(zip(*columns, strict=True), listed, strict=True)
    ]
    return Table.of(keys, entries)


def _of_numbers(name: str, points: list[float], note: str) -> Key:
    if "nearest listed number at or below" not in note and len(points) > 1:
        return Curve(name, tuple(points), f"Interpolate {name} by its own log" in note)
    edges = [Edge(value, True) for value in (-math.inf, *points[1:], math.inf)]
    return Bands(name, tuple(f"from {point!r}" for point in points), tuple(edges))


def _feature(key: Key, note: str, raw_values: list[Line], stated: list[Setting]) -> Feature:
    """`stated` is the sheet "preparation", which a workbook of the first release lacks."""
    settings = [setting for setting in stated if setting.factor == key.name]
    listed = [text.removeprefix("from ") for text in key.labels]
    implied = list(_of_raw_values(key.name, raw_values))
    is_held = f"Hold {key.name} within" in note and len(listed) > 1 and all(map(is_numeral, listed))
    if is_held and not settings:
        implied.append(Setting(key.name, "floor", min(listed, key=float)))
        implied.append(Setting(key.name, "cap", max(listed, key=float)))
    preparation = Preparation(key.name, list(dict.fromkeys(settings + implied)))
    if isinstance(key, Levels):
        return preparation.category(key.labels)
    return preparation.number(list(map(float, listed))).replace(has_range=True)


def _of_raw_values(name: str, raw_values: list[Line]) -> Iterator[Setting]:
    lines = [line for line in raw_values if line["feature"].text == name]
    for line in lines:
        yield Setting(name, "source", line["column"].text)
        if line["value"].text != line["level"].text:
            yield Setting(name, "merge", line["value"].text, line["level"].text)
    if any(line["from"] or line["to"] for line in lines):
        is_left = any(line["value"].text.endswith(")") for line in lines)
        yield Setting(name, "closed", "left" if is_left else "right")
        yield from (Setting(name, "edge", str(edge)) for edge in _edges(lines))


def _edges(lines: list[Line]) -> set[float]:
    """The sheet leaves out bands that had no row. Its labels keep their brackets all the same."""
    ends = set()
    for line in lines:
        ends.add(-math.inf if line["from"].number is None else line["from"].number)
        ends.add(math.inf if line["to"].number is None else line["to"].number)
    # An outer band that is open where `bands` would close it had a neighbour with no row.
    if lines[0]["value"].text.startswith("("):
        ends.add(-math.inf)
    if lines[-1]["value"].text.endswith(")") or len(ends) < 3:
        ends.add(math.inf)
    return ends
