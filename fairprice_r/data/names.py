"""Column names that repeat, or that polars would take for a pattern."""

from collections import Counter
from collections.abc import Sequence

import polars as pl


def made_distinct(names: Sequence[str]) -> list[str]:
    """Give every column whose name repeats its position, so that none is picked by that name.

    >>> made_distinct(["Age", "Note", "Note"])
    ['Age', 'Note (column 2)', 'Note (column 3)']
    """
    counts = Counter(names)
    return [
        f"{name} (column {position})" if name and counts[name] > 1 else name
        for position, name in enumerate(names, 1)
    ]


def is_pattern(name: str) -> bool:
    """Whether polars reads the name as "all columns" or as a regular expression."""
    return name == "*" or (name.startswith("^") and name.endswith("$"))


def safely_named(series: pl.Series) -> pl.Series:
    """The column under a name that polars can work with, and that still serves in a message.

    Most methods of a Series select it by its own name, and find nothing if that is a pattern.

    >>> safely_named(pl.Series("^a$", [1, 1])).unique().name
    '`^a$`'
    """
    return series.alias(f"`{series.name}`") if is_pattern(series.name) else series
