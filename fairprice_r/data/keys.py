"""The keys that join a table of claims to its policies."""

import numpy as np
import polars as pl

from fairprice_r.data import cells, storage
from fairprice_r.data.names import safely_named
from fairprice_r.errors import InputError, warn
from fairprice_r.expression.labels import as_code, label, loose

# From here on, a float skips whole numbers.
_EXACT_BELOW: dict[type, int] = {pl.Float16: 2**11, pl.Float32: 2**24, pl.Float64: 2**53}
_REMEDY = "Read the key as text in both tables."


def comparable(*keys: pl.Series) -> list[pl.Series]:
    """Spell both tables' keys alike: 100000, 100000.0 and 1e+05 are one policy.

    Where that would make one key of two, such as 007 and 7, it refuses.
    """
    own = [_readable(key) for key in keys]
    if all(map(cells.is_text, own)):
        return [key.cast(pl.String).str.strip_chars() for key in own]
    shared = _as_numbers(own) or [_loosely(key) for key in own]
    for key, spelt in zip(own, shared, strict=True):
        _refuse_merged(key, spelt)
    for key in keys:
        _warn_of_rounding(key)
    return shared


def _readable(key: pl.Series) -> pl.Series:
    key = safely_named(key)
    if key.dtype == pl.Binary and not storage.is_text_in_bytes(key):
        return key.bin.encode("hex")
    key = storage.plain(key)
    if key.dtype.is_decimal() and (key == key.round()).all():
        return key.cast(pl.Int128)
    return key.fill_nan(None) if key.dtype.is_float() else key


def _as_numbers(keys: list[pl.Series]) -> list[pl.Series] | None:
    """The keys as numbers, or None if some are words or would lose digits as floats."""
    if all(key.dtype.is_integer() for key in keys):
        return [key.cast(pl.Int128) for key in keys]
    parsed = [cells.parse_numbers(key) for key in keys]
    if any(words.any() for _, words in parsed):
        return None
    are_large = any((np.abs(values) >= 2**53).any() for values, _ in parsed)
    if are_large and not any(key.dtype.is_float() for key in keys):
        return None
    return [pl.Series(values, nan_to_null=True) for values, _ in parsed]


def _loosely(key: pl.Series) -> pl.Series:
    texts = [None if value is None else loose(label(value)) for value in key]
    return pl.Series(texts, dtype=pl.String)


def _refuse_merged(key: pl.Series, spelt: pl.Series) -> None:
    """Refuse two different keys that have become one in the shared spelling."""
    pairs = pl.DataFrame({"own": key, "shared": spelt}).drop_nulls().unique(maintain_order=True)
    first: dict[object, str] = {}
    for own, shared in pairs.filter(pl.col("shared").is_duplicated()).iter_rows():
        other = first.setdefault(shared, label(own))
        if as_code(other) != as_code(label(own)):
            raise InputError(
                f'{key.name} has the keys "{other}" and "{label(own)}", but the other table holds '
                f"numbers, which cannot tell them apart. {_REMEDY}"
            )


def _warn_of_rounding(key: pl.Series) -> None:
    limit = _EXACT_BELOW.get(type(key.dtype))
    if limit and (np.abs(key.to_numpy()) >= limit).any():
        warn(
            f"{key.name} is held as floats, which round keys of {limit:,} and more, so claims "
            f"may be joined to the wrong policy. {_REMEDY}"
        )
