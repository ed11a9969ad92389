"""Standard errors by leaving out one block of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fairprice_r.record import Floats, Integers

_BLOCKS = 50


def deal(clusters: Integers, count: int) -> Integers:
    """Each row's block, from 0 to `count` - 1. Whole clusters are dealt out, by a fixed seed.

    >>> deal(np.array([7, 7, 3, 3]), count=2).tolist()
    [1, 1, 0, 0]
    """
    distinct, cluster_of_row = np.unique(clusters, return_inverse=True)
    return (np.random.default_rng(0).permutation(len(distinct)) % count)[cluster_of_row]


@dataclass(frozen=True)
class Jackknife:
    """The delete-a-group jackknife, for any figure that is a function of the rows' weights.

    With t(b) the figure without block b of B, its variance is (B - 1) / B times the sum of
    (t(b) - mean t)², on B - 1 degrees of freedom. Two figures' replicates may be subtracted, which
    pairs them.

    >>> y = np.array([1.0, 3.0, 5.0, 7.0])
    >>> means = Jackknife.of(np.arange(4)).replicates(lambda w: y @ w / w.sum(), np.ones(4))
    >>> float(means[0]), round(standard_error(means), 3)
    (4.0, 1.291)
    """

    blocks: Integers
    count: int

    @classmethod
    def of(cls, clusters: Integers) -> Self:
        blocks = deal(clusters, _BLOCKS)
        return cls(blocks, int(blocks.max()) + 1)

    def replicates(self, figure: Callable[[Floats], float], weights: Floats) -> Floats:
        """The figure on all rows, and then without each block."""
        without = [figure(weights * (self.blocks != block)) for block in range(self.count)]
        return np.array([figure(weights), *without])

    def totals(self, values: Floats) -> Floats:
        """The replicates of a sum, which need only one pass over the rows."""
        by_block = np.bincount(self.blocks, values, self.count)
        return by_block.sum() - np.append(0, by_block)


def standard_error(replicates: Floats) -> float:
    """That of the figure whose replicates these are."""
    without = replicates[1:]
    return float(np.sqrt((len(without) - 1) * without.var()))
