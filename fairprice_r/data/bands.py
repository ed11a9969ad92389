"""A number cut into bands of about equal weight."""

from typing import Self

import numpy as np

from fairprice_r.expression.factor import Factor
from fairprice_r.record import FloatArray, Floats, Integers, Record


class Bands(Record):
    cuts: FloatArray
    """The greatest value of every band but the last."""
    labels: tuple[str, ...]

    @classmethod
    def learn(cls, values: Floats, weights: Floats, count: int) -> Self:
        """At most `count` bands, none empty. Few enough distinct values get one each."""
        distinct, which = np.unique(values, return_inverse=True)
        sizes = np.bincount(which, weights)
        middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        band = np.arange(len(distinct)) if len(distinct) <= count else (middles * count).astype(int)
        ends = np.flatnonzero(np.diff(band))
        lows, highs = distinct[np.append(0, ends + 1)], distinct[np.append(ends, -1)]
        for digits in range(6, 18):
            spans = [
                (f"{a:.{digits}g}", f"{b:.{digits}g}") for a, b in zip(lows, highs, strict=True)
            ]
            if len(set(spans)) == len(spans):
                break
        return cls(
            cuts=highs[:-1], labels=tuple(" to ".join(dict.fromkeys(span)) for span in spans)
        )

    def codes(self, values: Floats) -> Integers:
        """Each value's band. The outer ones are open-ended; NaN gets -1."""
        return np.where(np.isnan(values), -1, self.cuts.searchsorted(values))

    def factor(self, values: Floats) -> Factor:
        return Factor(self.codes(values), self.labels)
