"""Each library's own form of its trees as a `Trees` scorer, for fits and imports alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairprice_r.models.feature_learner import importance
from fairprice_r.record import Cell, Floats, Integers
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.summary import Summary
from fairprice_r.scoring.trees import Trees


class Converted(NamedTuple):
    """A library's trees, and the fall in the loss that the splits on each input bring."""

    trees: Trees
    gains: Floats

    def formula(self, response: str | None = None) -> str:
        """The formula that lists the trees' inputs and offsets."""
        terms = [one.variable for one in self.trees.inputs]
        terms += [f"offset({offset})" for offset in self.trees.offsets]
        return f"{response or ''} ~ {' + '.join(terms)}".lstrip()

    def summary(self, engine: str, formula: str, statistics: dict[str, Cell]) -> Summary:
        """These statistics, the numbers of trees and leaves, and each input's importance."""
        trees = self.trees
        return Summary(
            engine=engine,
            formula=formula,
            statistics=statistics | {"trees": len(trees.roots), "leaves": len(trees.leaves)},
            tables={"importance": importance(trees.inputs, self.gains)},
        )


class NotFinite(ValueError):
    """A leaf's value is not a finite number."""


def converted(trees: Trees, node_gains: Floats) -> Converted:
    """The trees, given the fall in the loss at each of their nodes."""
    splits = np.flatnonzero(trees.input >= 0)
    gains = np.bincount(trees.input[splits], node_gains[splits], minlength=len(trees.inputs))
    return Converted(trees, gains.astype(float))


def positions(inputs: Sequence[Input]) -> list[Integers]:
    """For each input, the usual codes of its levels: 0, 1, 2 and so on."""
    return [np.arange(one.level_count) for one in inputs]


def require_finite(leaf_values: Floats) -> None:
    if not np.isfinite(leaf_values).all():
        raise NotFinite


def below(thresholds: Floats) -> Floats:
    """The greatest numbers that go left, in a library that sends left only what is below."""
    return finite(np.nextafter(thresholds, -np.inf))


def finite(thresholds: Floats) -> Floats:
    """An infinite threshold parts all numbers from the missing ones, as the largest one does."""
    largest = np.finfo(float).max
    return np.clip(thresholds, -largest, largest)


def run_starts(lengths: Integers) -> Integers:
    """Where each run starts when runs of these lengths are laid end to end.

    >>> run_starts(np.array([3, 1, 2])).tolist()
    [0, 3, 4]
    """
    return lengths.cumsum() - lengths
