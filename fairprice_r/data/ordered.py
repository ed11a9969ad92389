"""Which categories were ordered factors in R or pandas.

polars has one type for ordered and unordered factors and no place for metadata, so whatever turns
a factor into an Enum notes it here, by name and levels. That outlives a filter or a join of the
frame. The note decides a warning, or, in a fit with R's meaning, how the factor is coded.
"""

import polars as pl

_ORDERED: set[tuple[str, tuple[str, ...]]] = set()


def note(factor: pl.Series, *, ordered: bool) -> None:
    """Record whether this Enum column was an ordered factor."""
    if ordered:
        _ORDERED.add(_key(factor))
    else:
        _ORDERED.discard(_key(factor))


def is_ordered(column: pl.Series) -> bool:
    return _key(column) in _ORDERED


def _key(column: pl.Series) -> tuple[str, tuple[str, ...]]:
    levels = column.dtype.categories if isinstance(column.dtype, pl.Enum) else ()
    return column.name, tuple(levels)
