"""Telling codes that look like numbers, such as the classes 1.1 and 1.10, from amounts.

Each function takes a column's spellings: text in which every cell is a number or null.
"""

import polars as pl

# A spelling that a number forgets: 1.10, 1.0, 1., .5, +5, -0 or 12E3. Programs write an exponent
# with its sign, as in R's 1e+05, and that is a number and no code.
_UNUSUAL = r"\.(?:[0-9]*0)?$|^[+.]|^-0$|[eE][0-9]"
_SIGNED_EXPONENT = r"[eE][+-]"
_WHOLE = r"^-?[0-9]+\.0*$"
_BARE_EXPONENT = r"^[0-9]+[eE][0-9]+$"
_SMALL_FRACTION = r"^0\.|\.0"
# Counts of distinct spellings.
_FEW = 20
_MANY = 100
_SAMPLED_PER_SHAPE = 1000


def would_merge(spellings: pl.Series) -> bool:
    """Whether two spellings stand for one number.

    >>> would_merge(pl.Series(["1.1", "1.10"])), would_merge(pl.Series(["1e+05", "100000"]))
    (True, False)
    """
    distinct = spellings.drop_nulls().unique()
    distinct = distinct.filter(~distinct.str.contains(_SIGNED_EXPONENT))
    numbers = distinct.cast(pl.Float64, strict=False).drop_nulls()
    return numbers.n_unique() < len(numbers)


def would_merge_codes(spellings: pl.Series) -> bool:
    """Whether two spellings stand for one number, in a column that may well hold codes.

    Files that were joined have 2 beside 2.0, so that alone is no sign of codes.
    """
    # The first rows show most amounts for what they are, which spares the full scan.
    if _have_small_fractions(spellings.head(1000).drop_nulls().unique()):
        return False
    if not spellings.str.contains(_UNUSUAL).any():
        return False
    distinct = spellings.drop_nulls().unique()
    if _are_amounts(distinct):
        return False
    return would_merge(distinct.filter(~distinct.str.contains(_WHOLE)))


def would_change_codes(spellings: pl.Series) -> bool:
    """For a column that is known to hold codes: whether a number would change one.

    That pandas writes 2.0 for 2 in a column with gaps changes no code.
    """
    unusual = spellings.filter(spellings.str.contains(_UNUSUAL))
    return not unusual.str.contains(_WHOLE).all() or would_merge(spellings)


def look_like_codes(spellings: pl.Series) -> bool:
    """For a column of which nothing is known: whether it has to stay text to stay as it is.

    Numbers with a fixed count of decimals, as in 12.50 and 13.25, lose nothing.
    """
    distinct = spellings.drop_nulls().unique()
    if distinct.str.contains(_BARE_EXPONENT).any():
        return True
    if not would_change_codes(distinct) or _are_amounts(distinct):
        return False
    has_fixed_decimals = _decimals(distinct).n_unique() == 1
    return not has_fixed_decimals or bool(distinct.str.starts_with("+").any())


def sample(spellings: pl.Series) -> pl.Series:
    """Some spellings of each shape: enough to judge a column too long to keep."""
    distinct = spellings.drop_nulls().unique(maintain_order=True)
    shapes = {"decimals": _decimals(distinct), "unusual": distinct.str.contains(_UNUSUAL)}
    frame = pl.DataFrame({"spelling": distinct, **shapes})
    return frame.group_by(*shapes, maintain_order=True).head(_SAMPLED_PER_SHAPE)["spelling"]


def _decimals(spellings: pl.Series) -> pl.Series:
    return spellings.str.extract(r"\.([0-9]*)").str.len_bytes().fill_null(0)


def _are_amounts(distinct: pl.Series) -> bool:
    """Whether the values are such as no list of codes has: negative, fractions, or very many."""
    if distinct.str.contains(_BARE_EXPONENT).any():
        return False
    numbers = distinct.cast(pl.Float64, strict=False)
    if (numbers < 0).any() or distinct.str.contains(r"^0\.0+$").any():
        return True
    if (numbers <= 1).all() and (numbers < 1).any():  # Such as years on risk.
        return True
    if _have_small_fractions(distinct):
        return True
    return len(distinct) > _MANY and not _count_past_nine(distinct)


def _have_small_fractions(distinct: pl.Series) -> bool:
    """Whether there are more than a few, and some are like 0.5 or 12.05."""
    return len(distinct) > _FEW and bool(distinct.str.contains(_SMALL_FRACTION).any())


def _count_past_nine(distinct: pl.Series) -> bool:
    """Whether the spellings are numbered as sections are, with 1.10 after 1.9."""
    tenths = distinct.filter(distinct.str.ends_with(".10"))
    ninths = tenths.str.replace(r"\.10$", ".9")
    return bool(ninths.is_in(distinct.implode()).any())
