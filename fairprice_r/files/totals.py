"""Rows that are no data: totals, subtotals and margins, and notes under a table.

A firm may be called Total and a cover All, so a label alone never removes a row. The row's
numbers must be the sums of other rows, or its other cells must show that it is no policy.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import polars as pl

from fairprice_r.data.cells import is_text
from fairprice_r.data.numerals import MISSING_WORDS
from fairprice_r.errors import counted, warn
from fairprice_r.files.layout import Row, filled, is_number, quoted, trimmed
from fairprice_r.files.spellings import recurring
from fairprice_r.files.sums import Evidence, evidence_of_sums, to_numbers

Respell: TypeAlias = Callable[[pl.DataFrame], pl.DataFrame]

_TOTAL_WORDS = (
    r"(?:grand |sub[- ]?|sous-|zwischen|teil)?"
    r"(?:totals?|totaa?l|total[eit]|totaux|sum|summ[ae]|somm[ae]|s[ou]ma|gesamt\w*|ergebnis)"
    r"(?: (?:général|general|generale|geral|complessivo))?"
    r"|eindtotaal|insgesamt|razem|ogółem|celkem|spolu|összesen|yhteensä|i alt|toplam|ukupno"
    r"|итого|всего|σύνολο|合计|总计|小计|合計|総計|小計|합계|총계"
)
# These name a margin in pandas, reshape2, SAS and SPSS, but often name a level too.
_MARGIN_WORDS = r"\(all\)|_all_|all|alle|overall|tous|toutes|ensemble|todos|tutti"
_TOTAL = re.compile(f"(?:{_TOTAL_WORDS}) ?:?", re.IGNORECASE)
_LABEL = rf"(?i)^\s*(?:(?:{_TOTAL_WORDS})(?:[ :].*)?|.* (?:{_TOTAL_WORDS}):?|{_MARGIN_WORDS})\s*$"
_NEVER_A_LEVEL = r"(?i)(?:grand|sub|sous)[- ]?total|zwischensumme|gesamtergebnis"

_NEIGHBOURS = 200
_MOST_ROWS = 5_000  # A longer table holds policies, and its gaps mark no subtotals.
_MOST_KINDS = 32
_FIRST = 0
_LAST = -1


def kept_rows(
    cells: pl.DataFrame,
    source: str,
    respell: Respell = trimmed,
    *,
    first: bool = True,
    last: bool = True,
    spellings: Sequence[pl.Series] = (),
) -> np.ndarray:
    """Mark the rows of a grid of text that are data, and warn of the others.

    Args:
        cells: Text, with "" in an empty cell.
        source: The file's name, for warnings.
        respell: Spells the numbers of some rows as in 1234.5. It is slow, and called if need be.
        first: Whether these are the table's first rows.
        last: Whether they are its last.
        spellings: Each column's `recurring` texts, if they are at hand.
    """
    kept = np.ones(cells.height, dtype=bool)
    if cells.width < 2 or cells.height < 2 or not (first or last):
        return kept
    search = _Search(cells, source, respell, is_whole=first and last)
    if spellings and not any(_labels(texts) for texts in spellings):
        search.labels = np.zeros(cells.shape, dtype=bool)
    if first and last:
        search.drop_footer()
        search.drop_labelled_sums()
        search.drop_footer()
        search.drop_sums_with_gaps()
        search.drop_end_that_sums(_LAST)
        search.drop_end_that_sums(_FIRST)
    elif last:
        search.drop_footer()
        search.drop_end_that_sums(_LAST)
    search.warn_of_doubtful(last)
    return search.kept


def kept_typed_rows(table: pl.DataFrame, source: str) -> np.ndarray:
    """`kept_rows` for a table whose columns have types. A total there needs a label."""
    texts = [column for column in table if is_text(column)]
    if not any(_labels(column.unique().cast(pl.String)) for column in texts):
        return np.ones(table.height, dtype=bool)
    usable = [column for column in table if is_text(column) or column.dtype.is_numeric()]
    cells = pl.DataFrame([column.cast(pl.String).fill_null("") for column in usable])
    search = _Search(cells, source, trimmed, is_whole=True)
    search.drop_labelled_sums()
    search.warn_of_doubtful(is_last=False)
    return search.kept


def is_footer(row: Row, width: int) -> bool:
    """Tell whether a last row is labelled as a total or is a note under the table."""
    return _is_note(row, width) or _is_labelled_total(row)


class _Search:
    """The rows of a grid that still count as data, as one kind of total after another goes."""

    def __init__(self, cells: pl.DataFrame, source: str, respell: Respell, is_whole: bool) -> None:
        self.cells = cells
        self.source = source
        self.respell = respell
        self.is_whole = is_whole
        self.kept = np.ones(cells.height, dtype=bool)
        self.doubtful: list[int] = []

    @cached_property
    def labels(self) -> np.ndarray:
        """For each cell, whether it has a word such as Total or All."""
        return np.column_stack([_labelled(column) for column in self.cells])

    @cached_property
    def plain(self) -> pl.DataFrame:
        """The cells with their numbers spelt as in 1234.5."""
        return self.respell(self.cells).fill_null("")

    def row(self, position: int) -> list[str]:
        return [(cell or "").strip() for cell in self.cells.row(position)]

    def drop_footer(self) -> None:
        """Leave out closing notes, and last rows that are called Total or have no first cell."""
        while self.kept.sum() > 1:
            rows = np.flatnonzero(self.kept)
            last = self.row(rows[-1])
            if _is_note(last, self.cells.width):
                warn(f"{self.source}: left out a note below the table: {quoted(last)}.")
                self.kept[rows[-1]] = False
            elif _may_be_total(last) and self._is_closing_total(rows[-1], rows[:-1]):
                self._drop(rows[-1:])
            else:
                return

    def drop_labelled_sums(self) -> None:
        self._drop_sums(self.labels, is_labelled=True)

    def drop_sums_with_gaps(self) -> None:
        """SQL's ROLLUP, for one, leaves the keys of a subtotal empty."""
        if self.cells.height > _MOST_ROWS:
            return
        gaps = np.column_stack([_gaps(column) & _holds_words(column) for column in self.cells])
        self._drop_sums(gaps, is_labelled=False)

    def drop_end_that_sums(self, end: int) -> None:
        """Leave out the first or the last row if it sums all the others, whatever it is called."""
        rows = np.flatnonzero(self.kept)
        if len(rows) < 3:
            return
        position = rows[end]
        others = np.delete(rows, end)
        is_labelled = bool(_labelled(pl.Series(self.row(position))).any())
        if not is_labelled and len(others) < 3:
            return
        neighbours = others[-_NEIGHBOURS:] if end == _LAST else others[:_NEIGHBOURS]
        if not self._outweighs(position, neighbours):
            return
        if not self.is_whole:
            if is_labelled and self._is_set_apart(np.array([position])):
                self._drop(np.array([position]))
            return
        numbers = to_numbers(self.plain)
        if not is_labelled:
            numbers = {n: values for n, values in numbers.items() if _is_spread(values[others])}
        found = evidence_of_sums(self.plain, numbers, np.array([position]), others, keys=None)
        if _proves(found, is_labelled):
            self._drop(np.array([position]))
        elif found.digits >= 3:
            self.doubtful.append(position)

    def warn_of_doubtful(self, is_last: bool) -> None:
        """Warn of rows that look like totals, though their numbers do not prove it."""
        rows = np.flatnonzero(self.kept)
        if is_last and self._is_lone_total(rows[-1]):
            shown = quoted(self.row(rows[-1]))
            warn(f"{self.source}: kept the last row, {shown}. If it is a total, delete it.")
            return
        doubtful = [position for position in self.doubtful if self.kept[position]]
        if self.is_whole:
            for labelled_rows, _ in self._kinds(self.labels):
                if self._is_set_apart(labelled_rows):
                    doubtful += list(labelled_rows)
        elif not is_last and _is_labelled_total(self.row(0)) and self._outweighs(0, rows[1:]):
            doubtful.append(0)
        if doubtful:
            warn(
                f"{self.source}: kept {counted(len(set(doubtful)))} that may be a total of others, "
                f"such as {quoted(self.row(min(doubtful)))}. If so, delete such rows."
            )

    def _drop(self, rows: np.ndarray) -> None:
        self.kept[rows] = False
        shown = quoted(self.row(rows[0]))
        if len(rows) == 1:
            warn(f"{self.source}: left out a totals row: {shown}.")
        else:
            warn(f"{self.source}: left out {len(rows):,} rows of totals, such as {shown}.")

    def _kinds(self, marks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Group the marked rows by the columns in which they are marked, and give both."""
        if not marks.any():
            return
        rows = np.flatnonzero(marks.any(axis=1) & self.kept)
        packed = pl.DataFrame(np.packbits(marks[rows], axis=1), orient="row")
        kinds = packed.with_columns(row=rows).group_by(packed.columns, maintain_order=True)
        for members in kinds.agg("row")["row"].head(_MOST_KINDS):
            yield members.to_numpy(), marks[members[0]]

    def _drop_sums(self, marks: np.ndarray, is_labelled: bool) -> None:
        """Leave out each kind of marked row whose members all are sums of unmarked rows."""
        if not marks.any():
            return
        marked = np.asarray(marks.any(axis=1))
        if not (marked & self.kept).any():
            return
        numbers = to_numbers(self.plain)
        names = np.array(self.cells.columns)
        # A column of ages with a row for All ages is a key, and no amount.
        for name in names[marks[self.kept].any(axis=0)]:
            numbers.pop(name, None)
        proven = np.zeros(self.cells.height, dtype=bool)

        def are_sums(rows: np.ndarray, left_out: np.ndarray, keys: list[str] | None) -> bool:
            details = np.setdiff1d(np.flatnonzero(self.kept & ~left_out), rows)
            return _proves(evidence_of_sums(self.plain, numbers, rows, details, keys), is_labelled)

        for rows, columns in self._kinds(marks):
            # A grand total is often labelled in the same column as the subtotals.
            if len(rows) > 2:
                for end in (rows[:1], rows[-1:]):
                    proven[end] = are_sums(end, marked, keys=None)
            subtotals = rows[~proven[rows]]
            text_keys = [name for name in names[~columns] if name not in numbers]
            # Where a column has a real level called All, its rows are among those summed.
            marked_in_these_columns = np.asarray(marks[:, columns].any(axis=1))
            choices = [(marked, text_keys), (marked_in_these_columns, text_keys)]
            if columns.sum() > 1:
                choices += [(proven, [*text_keys, name]) for name in names[columns]]
            proven[subtotals] = any(are_sums(subtotals, *choice) for choice in choices)
        if proven.any():
            self._drop(np.flatnonzero(proven))

    def _is_closing_total(self, position: int, rows_above: np.ndarray) -> bool:
        """Whether a last row totals those above it, by its numbers or by its label and gaps."""
        row = list(self.plain.row(position))
        above = self.plain[rows_above]
        pairs = list(zip(row, above, strict=True))
        are_sums = [self._is_sum(cell, column) for cell, column in pairs if is_number(cell)]
        if not _is_labelled_total(row):
            all_add_up = bool(are_sums) and all(are_sums)
            return all_add_up and above.height > 2 and (above[:, 0] != "").all()
        label, label_column = next(pair for pair in pairs if _TOTAL.fullmatch(pair[0]))
        if (label_column == label).any():  # It is a level, as in Loss = Total.
            return False
        has_lone_gap = any(not cell and (column != "").all() for cell, column in pairs)
        label_is_among_numbers = not label_column.cast(pl.Float64, strict=False).has_nulls()
        return any(are_sums) or has_lone_gap or label_is_among_numbers

    def _is_sum(self, cell: str, column: pl.Series) -> bool:
        total = pl.Series([cell]).cast(pl.Float64, strict=False)[0]
        expected = float(column.cast(pl.Float64, strict=False).sum())
        if not total:
            return False
        if not self.is_whole:  # Earlier rows are gone, so a total can only be known to be larger.
            return expected != 0 and abs(total) >= abs(expected)
        return math.isclose(total, expected, rel_tol=1e-4, abs_tol=0.005)

    def _outweighs(self, position: int, others: np.ndarray) -> bool:
        """Whether one of a row's numbers is about as large as those of some others together."""
        sample = self.respell(self.cells[np.append(position, others[:_NEIGHBOURS])])
        for values in to_numbers(sample).values():
            sum_of_others = np.nansum(values[1:])
            if sum_of_others > 0 and values[0] >= 0.9 * sum_of_others:
                return True
        return False

    def _is_lone_total(self, position: int) -> bool:
        """Whether a row is called Total, and no other row is."""
        row = self.row(position)
        if not _is_labelled_total(row):
            return False
        column = next(i for i, cell in enumerate(row) if _TOTAL.fullmatch(cell))
        return (self.cells[:, column].filter(self.kept) == row[column]).sum() <= 1

    def _is_set_apart(self, rows: np.ndarray) -> bool:
        """Whether labelled rows differ from data in more than their numbers."""
        labelled = self.labels[rows[0]]
        words = [cell for cell, found in zip(self.row(rows[0]), labelled, strict=True) if found]
        if any(re.search(_NEVER_A_LEVEL, word) for word in words):
            return True
        # A pivot table has its margin's name in several keys, or as its last column too.
        if len(rows) == 1 and (len(words) > 1 or words == self.cells.columns[-1:]):
            return True
        ordinary = self.kept & ~self.labels.any(axis=1)
        for column in self.cells:
            gaps = _gaps(column)
            if gaps[rows].all() and not gaps[ordinary].any() and _holds_words(column):
                return bool(ordinary.any())
        return False


def _proves(found: Evidence, is_labelled: bool) -> bool:
    """One sum of small whole numbers can be chance, as 2 = 1 + 1 is."""
    if found.cells > 1 and found.digits >= 5:
        return True
    if not is_labelled:
        return False
    return found.share == 1 or (found.share >= 0.5 and found.digits >= 3)


def _is_spread(parts: np.ndarray) -> bool:
    """Where entries cancel or one dwarfs the rest, a row that repeats it seems to be their sum."""
    parts = np.nan_to_num(parts)
    return bool(parts.min() >= 0 and parts.max() < 0.99 * parts.sum())


def _labels(texts: pl.Series) -> list[str]:
    """Those that have a word such as Total or All."""
    # Most columns are numbers, which this spares the longer pattern.
    if not texts.str.contains(r"[^0-9.,\-]").any():
        return []
    return texts.filter(texts.str.contains(_LABEL)).unique().to_list()


def _labelled(column: pl.Series) -> np.ndarray:
    labels = _labels(recurring(column))
    if not labels:
        return np.zeros(len(column), dtype=bool)
    return column.is_in(labels).fill_null(False).to_numpy()


def _gaps(column: pl.Series) -> np.ndarray:
    return column.str.strip_chars().is_in(["", "NULL", "NA"]).fill_null(True).to_numpy()


def _holds_words(column: pl.Series) -> bool:
    first = column.filter(~_gaps(column)).first()
    return first is not None and not is_number(str(first).strip())


def _is_note(row: Row, width: int) -> bool:
    """Whether a row of a wide table has several words in its first cell, and nothing else."""
    if width <= 2 or filled(row) != [row[0]]:
        return False
    return bool(re.search(r"[^\W\d]\W* ", row[0]))


def _may_be_total(row: Row) -> bool:
    return _is_labelled_total(row) or (not row[0] and all(map(is_number, filled(row))))


def _is_labelled_total(row: Row) -> bool:
    words = [cell for cell in filled(row) if not is_number(cell) and cell not in MISSING_WORDS]
    return bool(words) and all(_TOTAL.fullmatch(word) for word in words)
