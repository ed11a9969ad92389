"""Picking one table from a file that holds several."""

from collections.abc import Sequence

from fairprice_r.errors import InputError, listing, suggestion


def choose(names: Sequence[str], wanted: str | int | None, remedy: str = "`sheet=NAME`") -> str:
    """Pick by name, or failing that by position from 1.

    >>> choose(["Notes", "2024"], "2024"), choose(["Notes", "2024"], 1)
    ('2024', 'Notes')
    """
    if wanted is None:
        if len(names) == 1:
            return names[0]
        problem = f"It holds {len(names)} tables: {listing(names, 30)}."
    else:
        text = str(wanted)
        alike = [name for name in names if name.strip().casefold() == text.strip().casefold()]
        if text in names:
            return text
        if len(alike) == 1:
            return alike[0]
        if text.isdecimal() and 1 <= int(text) <= len(names):
            return names[int(text) - 1]
        problem = f'It has no table "{text}", only {listing(names, 30)}.{suggestion(text, names)}'
    raise InputError(f"{problem} Choose one with {remedy}.")
