"""A number cut into bands of about equal weight."""

from typing import Self

import numpy as np

from fairprice_r.expression.factor import Factor
from fairprice_r.record import FloatArray, Floats, Integers, Record


class Bands(Record):
    """Bands that are closed on the right."""

    cuts: FloatArray
    """The greatest value of every band but the last."""
    labels: tuple[str, ...]

    @classmethod
    def learn(cls, values: Floats, weights: Floats, count: int) -> Self:
        """At most `count` bands, none empty. Few enough distinct values get one each.

        A value goes to the band in which the middle of its own weight falls.
        """
        distinct, inverse = np.unique(values, return_inverse=True)
        if len(distinct) <= count:
            band = np.arange(len(distinct))
        else:
            totals = np.bincount(inverse, weights)
            mid_quantiles = (np.cumsum(totals) - totals / 2) / totals.sum()
            band = (mid_quantiles * count).astype(int)
        last_in_band = np.flatnonzero(np.diff(band))
        lows = distinct[np.append(0, last_in_band + 1)]
        highs = distinct[np.append(last_in_band, -1)]
        return cls(cuts=highs[:-1], labels=_labels(lows, highs))

    def codes(self, values: Floats) -> Integers:
        """Each value's band. The outer ones are open-ended; NaN gets -1."""
        return np.where(np.isnan(values), -1, self.cuts.searchsorted(values))

    def factor(self, values: Floats) -> Factor:
        return Factor(self.codes(values), self.labels)


def _labels(lows: Floats, highs: Floats) -> tuple[str, ...]:
    """Labels such as "18 to 25", with six digits or as many more as tell the bands apart."""
    for digits in range(6, 18):
        labels = tuple(_span(low, high, digits) for low, high in zip(lows, highs, strict=True))
        if len(set(labels)) == len(labels):
            break
    return labels


def _span(low: float, high: float, digits: int) -> str:
    first, last = f"{low:.{digits}g}", f"{high:.{digits}g}"
    return first if first == last else f"{first} to {last}"
