"""Training and test rows, and how a claim fares over many such splits."""

from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Split:
    train: pl.DataFrame
    test: pl.DataFrame


def verdict(true: int, splits: int) -> str:
    if 5 * true >= 4 * splits:
        return "holds"
    return "fails" if 5 * true <= splits else "mixed"
