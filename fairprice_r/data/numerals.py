"""Numbers as people write them: decimal commas and thousands separators."""

from dataclasses import dataclass

import polars as pl

from fairprice_r.errors import InputError

# In upper case. "." is SAS's and Stata's, "\N" is the databases', "#NV" is German Excel's.
MISSING_WORDS = (
    *("NA", "N/A", "N.A.", "<NA>", "NAN", "NULL", "(NULL)", "NONE", "MISSING", "\\N"),
    *("#N/A", "#NA", "#NV", "#NULL!", ".", "-", "--", "\u2013", "\u2014", "?"),
)

PLAIN = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"
_SPACERS = " \xa0\u202f\u2009'\u2019"
_OTHER = {".": ",", ",": "."}


def pattern(mark: str) -> str:
    """Give the regular expression of a number with this decimal mark."""
    group = f"[{_OTHER[mark]}{_SPACERS}]"
    indian = f"|[1-9][0-9]?(?:{group}[0-9]{{2}})+,[0-9]{{3}}" if mark == "." else ""
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+{indian})"
    return f"^[+\u2212-]?(?:{whole}(?:[{mark}][0-9]+)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


def without_missing(texts: pl.Series) -> pl.Series:
    """Turn each spelling of a missing value into null."""
    return texts.set(texts.str.to_uppercase().is_in(MISSING_WORDS).fill_null(False), None)


@dataclass(frozen=True)
class _Evidence:
    """What a column of numbers shows about its decimal mark."""

    proof: dict[str, pl.Series]  # By mark, the values that are numbers with that mark alone.
    doubtful: pl.Series  # Such as 1.234, which is another number with each mark.

    @property
    def marks(self) -> set[str]:
        return {mark for mark, values in self.proof.items() if len(values)}


def plain_numbers(cells: pl.DataFrame, decimal: str | None, separator: str | None) -> pl.DataFrame:
    """Respell the numbers in columns that are mostly numbers, as in 1234.5. The rest is untouched.

    >>> plain_numbers(pl.DataFrame({"x": ["1.234,5", "0,5", "x,y"]}), None, ";")["x"].to_list()
    ['1234.5', '0.5', 'x,y']
    """
    found = {column.name: seen for column in cells if (seen := _evidence(column))}
    in_file = {mark for seen in found.values() for mark in seen.marks}
    return cells.with_columns(
        _respell(cells[name], decimal or _mark(name, seen, in_file, separator))
        for name, seen in found.items()
    )


def _evidence(column: pl.Series) -> _Evidence | None:
    """Weigh a column's numbers; None if it is text or has nothing to respell."""
    marked = column.str.contains(f"^[+\u2212-]?[0-9]*[.,{_SPACERS}][0-9]|^\u2212")
    if not marked.any():
        return None
    dot, comma = column.str.contains(pattern(".")), column.str.contains(pattern(","))
    others = column.filter(~dot & ~comma)
    if (dot | comma).sum() < without_missing(others).count():
        return None
    return _Evidence(
        proof={".": column.filter(dot & ~comma), ",": column.filter(comma & ~dot)},
        doubtful=column.filter(dot & comma & column.str.contains("[.,]")),
    )


def _mark(name: str, seen: _Evidence, in_file: set[str], separator: str | None) -> str:
    if seen.doubtful.is_empty() or len(seen.marks) == 1:
        return max(seen.proof, key=lambda mark: len(seen.proof[mark]))
    if seen.marks:
        raise _unclear(name, f'both "{seen.proof["."][0]}" and "{seen.proof[","][0]}"')
    only_dots = not seen.doubtful.str.contains(",", literal=True).any()
    if only_dots and separator != ";" and ("." in in_file or not in_file):
        return "."
    # Between commas, a quoted "1,2" elsewhere may be a list: too little to make 1.234 a thousand.
    if len(in_file) == 1 and not (only_dots and separator == ","):
        return next(iter(in_file))
    raise _unclear(name, f'"{seen.doubtful[0]}", where the mark may set off decimals or thousands')


def _unclear(name: str, values: str) -> InputError:
    return InputError(
        f"The decimal mark is unclear: {name} has {values}. "
        "Say which it is with --decimal . or --decimal ,"
    )


def _respell(column: pl.Series, mark: str) -> pl.Series:
    changes = {**dict.fromkeys(_OTHER[mark] + _SPACERS, ""), "\u2212": "-"}
    if mark == ",":
        changes[","] = "."
    if not column.str.contains_any(list(changes)).any():
        return column
    is_number = column.str.contains(pattern(mark)).fill_null(False)
    return column.str.replace_many(changes).zip_with(is_number, column)
