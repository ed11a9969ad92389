"""A sheet's header, which merged cells can spread over several rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from fairprice_r.data.numerals import MISSING_WORDS
from fairprice_r.files import layout
from fairprice_r.files.excel_markup import Span
from fairprice_r.files.layout import Row, filled, is_number

_MOST_TIERS = 4


@dataclass(frozen=True)
class Header:
    top: int
    bottom: int
    names: list[str]


def find_header(rows: Sequence[Row], merged: Sequence[Span]) -> Header:
    """Find the header among a sheet's first rows.

    A column is named by the lowest of its header cells. Where that leaves two columns with one
    name, and in pandas' pivot tables, all are named by all of theirs.

    >>> rows = [["", "F", "", "M", ""], ["Region", "n", "w", "n", "w"], ["A", "1", "2", "3", "4"]]
    >>> find_header(rows, [Span(0, 1, 0, 2), Span(0, 3, 0, 4)]).names
    ['Region', 'F n', 'F w', 'M n', 'M w']
    """
    start = layout.find_header(rows)
    spans = [span for span in merged if span.bottom < len(rows) and rows[span.top][span.left]]
    bottom = _bottom(rows, spans, start)
    top = _top(rows, spans, start, bottom)
    if top == bottom:
        return Header(top, bottom, list(rows[top]))

    labels = _labels(rows, spans, top, bottom)
    names = [column[-1] if column else "" for column in labels]
    is_from_pandas = _names_the_index(rows, spans, top, bottom)
    if is_from_pandas or _repeats(names):
        names = [" ".join(column) for column in labels]
    if is_from_pandas:
        bottom += 1
        names = [index_name or name for index_name, name in zip(rows[bottom], names, strict=True)]
    return Header(top, bottom, names)


def _groups(spans: Sequence[Span], row: int) -> list[Span]:
    """Give a row's cells that are merged across."""
    return [span for span in spans if span.top == row and span.right > span.left]


def _bottom(rows: Sequence[Row], spans: Sequence[Span], start: int) -> int:
    """Follow cells that are merged down, and groups that have names under them."""
    bottom = start
    while bottom + 1 < min(len(rows), start + _MOST_TIERS):
        reaches_down = any(span.top <= bottom < span.bottom for span in spans if span.top >= start)
        if not reaches_down and not _is_tier(rows, spans, bottom + 1):
            break
        bottom += 1
    return bottom


def _is_tier(rows: Sequence[Row], spans: Sequence[Span], tier_row: int) -> bool:
    """Whether a row names the columns under the groups of the row above, and is no data."""
    groups = _groups(spans, tier_row - 1)
    under = [column for span in groups for column in range(span.left, span.right + 1)]
    if not under or not all(rows[tier_row][span.left] for span in groups):
        return False
    if _groups(spans, tier_row) == [
        span._replace(top=tier_row, bottom=tier_row) for span in groups
    ]:
        return False  # Wide cells, merged alike in every row.
    later = rows[tier_row + 1 :]
    # pandas leaves a row empty under the tiers of a pivot table, whose names may be numbers.
    is_pivot = not rows[tier_row - 1][0] or _repeats([rows[tier_row][span.left] for span in groups])
    if is_pivot and later and not any(later[0][groups[0].left :]):
        return True
    has_values = any(is_number(cell) or cell.upper() in MISSING_WORDS for cell in rows[tier_row])
    return not has_values and any(is_number(row[column]) for row in later for column in under)


def _top(rows: Sequence[Row], spans: Sequence[Span], start: int, bottom: int) -> int:
    """Take in the rows above that the names need. Any other is a title."""
    top = start
    while top > 0:
        reaches_down = any(span.top < top <= span.bottom for span in spans)
        names = [" ".join(column) for column in _labels(rows, spans, top, bottom)]
        groups = _groups(spans, top - 1)
        is_title = len(filled(rows[top - 1])) == 1 and bool(rows[top - 1][0])
        needs_groups = _repeats(names) or _names_the_index(rows, spans, top - 1, bottom)
        is_tier = bool(groups) and not is_title and needs_groups
        if not reaches_down and not is_tier:
            break
        top -= 1
    return top


def _labels(rows: Sequence[Row], spans: Sequence[Span], top: int, bottom: int) -> list[list[str]]:
    """Give each column's header cells, from the top. A group's name covers the names under it."""
    tiers = [list(row) for row in rows[top : bottom + 1]]
    for tier_row in range(bottom - 1, top - 1, -1):
        for span in _groups(spans, tier_row):
            for column in range(span.left, span.right + 1):
                if any(tier[column] for tier in tiers[tier_row - top + 1 :]):
                    tiers[tier_row - top][column] = rows[tier_row][span.left]
    return [filled(column) for column in zip(*tiers, strict=True)]


def _names_the_index(rows: Sequence[Row], spans: Sequence[Span], top: int, bottom: int) -> bool:
    """Whether the next row only names the columns left of the groups, as pandas writes it."""
    groups = [span for tier_row in range(top, bottom) for span in _groups(spans, tier_row)]
    if not groups or bottom + 1 == len(rows):
        return False
    row = rows[bottom + 1]
    first = min(span.left for span in groups)
    is_merged_down = any(
        span.bottom == bottom and span.top < bottom for span in spans if span.left < first
    )
    is_filled_only_at_left = any(row) and not any(row[first:])
    return is_filled_only_at_left and not is_merged_down and not any(map(is_number, row))


def _repeats(names: Row) -> bool:
    return len(set(filled(names))) < len(filled(names))
