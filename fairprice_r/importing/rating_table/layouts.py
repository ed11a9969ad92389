"""From what a file's sheets hold to a rate book: its tables, and which factors are banded."""

import re
from collections.abc import Mapping

import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import Feature, holds_numbers
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.labels import as_code, fold, is_numeral
from fairprice_r.files.grids import Grid
from fairprice_r.importing.imported import category, number
from fairprice_r.importing.rating_table import bands
from fairprice_r.importing.rating_table.bands import Band
from fairprice_r.importing.rating_table.book import Entry, RateBook, Table
from fairprice_r.importing.rating_table.keys import Bands, Key, Levels
from fairprice_r.importing.rating_table.options import Options
from fairprice_r.importing.rating_table.scanning import Findings, Found, Level, Sheet

_NAMED_AS_BANDS = re.compile(r".*(band|bin)s?")
_PERCENTAGE = re.compile(r"(\d+(?:[.,]\d+)?) ?%")


def read(grids: Mapping[str, Grid], options: Options, data: pl.DataFrame | None) -> RateBook:
    findings = Findings()
    for name, grid in grids.items():
        if fold(name) not in map(fold, options.skip):
            Sheet(name, options, findings).scan(grid)
    if not findings.relativities:
        raise InputError(
            "It has no table. One needs a header such as Factor, Level, Relativity, or Area, "
            "Relativity, with its rows below."
        )
    if options.decimal is None and any(map(_has_decimal_comma, findings.relativities)):
        options = options.replace(decimal=",")
    by_table = _by_table(findings.relativities)
    levels: dict[str, list[Level]] = {}
    for found in (found for listed in by_table.values() for found in listed):
        for level in found.levels:
            levels.setdefault(level.factor, []).append(level)
    # A category has the same levels in every table, while each table may band a number its own way.
    categories = {
        name: _category(name, listed)
        for name, listed in levels.items()
        if not _is_banded(name, listed, options, data)
    }
    has_whole = any(_percentage(found.relativity.text) == 1 for found in findings.relativities)
    tables = [_table(listed, categories, options, has_whole) for listed in by_table.values()]
    features = [_feature(name, categories, tables) for name in levels]
    return RateBook(_base_rate(findings, options), tuple(tables), tuple(features))


def _has_decimal_comma(found: Found) -> bool:
    text, value = found.relativity.text, found.relativity.number
    return "," in text and value is not None and value < 1000


def _by_table(findings: list[Found]) -> dict[frozenset[str], list[Found]]:
    """The entries of each set of factors, with each factor in one spelling and one place."""
    spellings: dict[str, str] = {}
    tables: dict[frozenset[str], list[Found]] = {}
    for found in findings:
        levels = [
            level._replace(factor=spellings.setdefault(fold(level.factor), level.factor))
            for level in found.levels
        ]
        names = frozenset(level.factor for level in levels)
        if len(names) < len(levels):
            raise InputError(f"The table in {found.place} has one factor twice. Correct it.")
        listed = tables.setdefault(names, [])
        order = [level.factor for level in (listed[0].levels if listed else levels)]
        levels.sort(key=lambda level: order.index(level.factor))
        listed.append(found._replace(levels=tuple(levels)))
    return tables


def _band_of(level: Level, options: Options) -> Band | None:
    """A single number is a band too, where it stands among bands."""
    text = level.cell.text
    value = (
        float(fold(text)) if level.cell.number is None and is_numeral(text) else level.cell.number
    )
    if level.band is None and value is not None:
        return Band(value, value, True, True)
    return level.band or bands.band(text, options.decimal)


def _is_banded(name: str, levels: list[Level], options: Options, data: pl.DataFrame | None) -> bool:
    """Whether the data holds a number that the table bands, and not the labels themselves."""
    if fold(name) in map(fold, options.categories):
        return False
    spelt = [_band_of(level, options) for level in levels]
    has_ends = any(level.band for level in levels)
    if None in spelt:
        if has_ends or fold(name) in map(fold, options.numbers):
            word = levels[spelt.index(None)].cell.text
            raise InputError(f"{name} has bands, but {word} is none. Give it a band, or remove it.")
        return False
    if has_ends or fold(name) in map(fold, options.numbers):
        return True
    if all(band is not None and band.low == band.high for band in spelt):
        return False
    if data is None or not cells.has(data, name):
        return not _NAMED_AS_BANDS.fullmatch(fold(name))
    column = cells.pick(data, [name], "the rating table")[name]
    return column.dtype.is_numeric() or (column.dtype == pl.String and holds_numbers(column))


def _level_text(level: Level) -> str:
    """A number with a decimal comma is spelt as the data's will be, once that is read."""
    has_comma = level.cell.number is not None and not is_numeral(level.cell.text)
    return f"{level.cell.number:.15g}" if has_comma else level.cell.text


def _category(name: str, levels: list[Level]) -> Levels:
    spellings: dict[str, str] = {}
    for level in levels:
        spellings.setdefault(as_code(_level_text(level)), _level_text(level))
    return Levels(name, tuple(spellings.values()))


def _bands(name: str, levels: list[Level], options: Options) -> Bands:
    spelt = {level.cell.text: band for level in levels if (band := _band_of(level, options))}
    if all(level.has_one_end for level in levels):
        spelt = bands.from_starts(spelt)
    in_order = dict(sorted(spelt.items(), key=lambda item: (item[1].low, item[1].high)))
    return Bands(name, tuple(in_order), tuple(bands.edges(name, in_order, options.closed)))


def _table(
    listed: list[Found], categories: Mapping[str, Levels], options: Options, has_whole: bool
) -> Table:
    keys: list[Key] = []
    columns = []
    for levels in zip(*(found.levels for found in listed), strict=True):
        name = levels[0].factor
        if name in categories:
            keys.append(categories[name])
            spellings = {as_code(text): text for text in categories[name].labels}
            columns.append([spellings[as_code(_level_text(level))] for level in levels])
        else:
            keys.append(_bands(name, list(levels), options))
            columns.append([level.cell.text for level in levels])
    entries = [
        Entry(labels, _relativity(found, has_whole), found.place)
        for labels, found in zip(zip(*columns, strict=True), listed, strict=True)
    ]
    return Table.of(keys, entries)


def _percentage(text: str) -> float | None:
    match = _PERCENTAGE.fullmatch(text)
    return float(match[1].replace(",", ".")) / 100 if match else None


def _relativity(found: Found, has_whole: bool) -> float:
    """Only a level at 100% shows that percentages are relativities, and not loadings."""
    cell = found.relativity
    value = _percentage(cell.text) if cell.number is None and has_whole else cell.number
    if value is None or not 0 < value < float("inf"):
        level = ", ".join(f"{level.factor} {level.cell.text}" for level in found.levels)
        raise InputError(
            f"A relativity is a number above 0 that multiplies the price, but {level} in "
            f"{found.place} has {cell.text or 'none'}. Write a loading of 5% as 1.05, and a "
            "coefficient as its exponential."
        )
    return value


def _feature(name: str, categories: Mapping[str, Levels], tables: list[Table]) -> Feature:
    if name in categories:
        return category(name, categories[name].labels)
    keys = [key for table in tables for key in table.keys if isinstance(key, Bands)]
    return number(name, [end for key in keys if key.name == name for end in key.span])


def _base_rate(findings: Findings, options: Options) -> float:
    found = findings.base_rates
    if options.base_rate is not None:
        found = [*found, (options.base_rate, "`params`")]
    if len({value for value, _ in found}) > 1:
        places = listing(f"{value:g} in {place}" for value, place in found)
        raise InputError(f"It needs one base rate, but has {places}. Keep one.")
    if not found:
        raise InputError(
            "It has no base rate. Add a row with the words Base rate and a number, or give "
            '`params={"base_rate": 250}`.'
        )
    value, place = found[0]
    if not 0 < value < float("inf"):
        raise InputError(f"The base rate in {place} must be above 0, not {value:g}. Correct it.")
    return value
