"""Numbers as people write them: decimal commas and thousands separators."""

from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from fairprice_r.errors import InputError

# In upper case. "." is SAS's and Stata's, "\N" is the databases', "#NV" is German Excel's.
MISSING_WORDS = (
    *("NA", "N/A", "N.A.", "<NA>", "NAN", "NULL", "(NULL)", "NONE", "MISSING", "\\N"),
    *("#N/A", "#NA", "#NV", "#NULL!", ".", "-", "--", "\u2013", "\u2014", "?"),
)

PLAIN = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"
SPACERS = " \xa0\u202f\u2009'\u2019"
_OTHER = {".": ",", ",": "."}


def pattern(mark: str) -> str:
    """Give the regular expression of a number with this decimal mark."""
    group = f"[{_OTHER[mark]}{SPACERS}]"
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

    def after(self, earlier: "_Evidence | None") -> "_Evidence":
        """This block's evidence, added to that of the blocks before it."""
        if earlier is None:
            return self
        proof = {mark: pl.concat([earlier.proof[mark], self.proof[mark]]) for mark in self.proof}
        return _Evidence(proof, pl.concat([earlier.doubtful, self.doubtful]))

    def read_with(self, mark: str) -> "_Evidence":
        """An example of each kind. A doubtful value that was read with a mark now counts for it."""
        proof = self.proof | {mark: pl.concat([self.proof[mark], self.doubtful])}
        return _Evidence({m: _example(v) for m, v in proof.items()}, _example(self.doubtful))


def _example(values: pl.Series) -> pl.Series:
    return pl.Series(values.head(1).to_list(), dtype=pl.String)  # A slice would keep its block.


class Respeller:
    """Respells the numbers in columns that are mostly numbers, as in 1234.5.

    It remembers what each block of a file has shown, so that one column is never read two ways.

    >>> Respeller(None, ";")(pl.DataFrame({"x": ["1.234,5", "0,5", "x,y"]}))["x"].to_list()
    ['1234.5', '0.5', 'x,y']
    """

    def __init__(self, decimal: str | None, separator: str | None) -> None:
        self.decimal = decimal
        self.separator = separator
        self.marks: dict[str, str] = {}
        self._in_file: set[str] = set()
        self._earlier: dict[str, _Evidence] = {}

    @property
    def trusts_points(self) -> bool:
        """Whether 1.234 is just what it seems."""
        if self.decimal:
            return self.decimal == "."
        if "," in self._in_file:
            return False
        # Between semicolons, decimal commas are the rule, so a point needs proof.
        return self.separator != ";" or "." in self._in_file

    def __call__(self, cells: pl.DataFrame, needed: Collection[str] | None = None) -> pl.DataFrame:
        """Respell a block. An unclear column is refused if `needed`, or else dropped.

        By default all columns are needed.
        """
        found = {}
        for column in cells:
            evidence = _evidence(column)
            if evidence is not None:
                found[column.name] = evidence
                self._in_file |= evidence.marks
        for name, in_block in found.items():
            seen = in_block.after(self._earlier.get(name))
            try:
                mark = self.decimal or _mark(name, seen, self._in_file, self.separator)
            except InputError:
                if needed is None or name in needed:
                    raise
                cells = cells.drop(name)
                continue
            self.marks[name] = mark
            self._earlier[name] = seen.read_with(mark)
            cells = cells.with_columns(_respell(cells[name], mark))
        return cells


def _evidence(column: pl.Series) -> _Evidence | None:
    """Weigh a column's numbers; None if it is text or has nothing to respell."""
    marked = column.str.contains(f"^[+\u2212-]?[0-9]*[.,{SPACERS}][0-9]|^\u2212")
    if not marked.any():
        return None
    dot = column.str.contains(pattern("."))
    comma = column.str.contains(pattern(","))
    others = column.filter(~dot & ~comma)
    if (dot | comma).sum() < without_missing(others).count():
        return None
    return _Evidence(
        proof={".": column.filter(dot & ~comma), ",": column.filter(comma & ~dot)},
        doubtful=column.filter(dot & comma & column.str.contains("[.,]")),
    )


def _mark(name: str, seen: _Evidence, in_file: set[str], separator: str | None) -> str:
    """A column's decimal mark: from its own values, or else from the file's other columns."""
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
        'Say which it is with `decimal="."` or `decimal=","`'
    )


def _respell(column: pl.Series, mark: str) -> pl.Series:
    changes = {**dict.fromkeys(_OTHER[mark] + SPACERS, ""), "\u2212": "-"}
    if mark == ",":
        changes[","] = "."
    if not column.str.contains_any(list(changes)).any():
        return column
    is_number = column.str.contains(pattern(mark)).fill_null(False)
    return column.str.replace_many(changes).zip_with(is_number, column)
