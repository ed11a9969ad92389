"""Column names that repeat."""

from collections import Counter
from collections.abc import Sequence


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
