"""Training and test rows, and how a claim fares over many such splits."""

from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Split:
    train: pl.DataFrame
    test: pl.DataFrame


def verdict(times_true: int, splits: int) -> str:
    """A claim holds if it is true on at least 80% of the splits, and fails if on at most 20%."""
    share = times_true / splits
    if share >= 0.8:
        return "holds"
    if share <= 0.2:
        return "fails"
    return "mixed"
