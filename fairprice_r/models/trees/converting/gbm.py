"""The trees of R's gbm, from the lists that a fit holds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.syntax import Call, Constant, deparse, parse
from fairprice_r.models.trees.converting import (
    Converted,
    below,
    converted,
    require_finite,
    run_starts,
)
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.inputs import Input, level_counts
from fairprice_r.scoring.tree_kernels import UNDECIDED
from fairprice_r.scoring.trees import TreeLink, Trees

# The distributions whose prediction is a price. Only gbm's development version has the last two.
LINKS: dict[str, TreeLink] = {
    "poisson": "log",
    "bernoulli": "logit",
    "adaboost": "logit",
    "gaussian": "identity",
    "laplace": "identity",
    "tdist": "identity",
    "quantile": "identity",
    "gamma": "log",
    "tweedie": "log",
}


@dataclass(frozen=True, kw_only=True)
class Forest:
    """A fit's trees end to end, in the columns of `pretty.gbm.tree`.

    A node's children are counted from 0 at the root of its own tree.
    """

    distribution: str
    base: float
    sizes: Integers
    input: Integers
    value: Floats
    left: Integers
    right: Integers
    missing: Integers
    gain: Floats
    is_unordered: np.ndarray
    """For each input, whether it is split by lists of levels, and not as a number."""
    list_lengths: Integers
    level_sides: Integers
    """`c.splits` end to end: for each level, -1 for left and 1 for right."""

    def __post_init__(self) -> None:
        size = np.repeat(self.sizes, self.sizes)
        for child in (self.left, self.right, self.missing):
            if ((self.input < -1) | (child >= size)).any():
                raise ValueError("a node leads out of its tree")
        if not self.sizes.all():
            raise ValueError("a tree has no node")


def link_of(distribution: str) -> TreeLink:
    if distribution not in LINKS:
        raise InputError(
            f'A gbm with the distribution "{distribution}" predicts no mean or probability, so it '
            f"gives no price. These do: {listing(LINKS)}."
        )
    return LINKS[distribution]


def link_scale(distribution: str) -> float:
    """What gbm's predictor is multiplied by in the link. AdaBoost fits half the log odds."""
    return 2.0 if distribution == "adaboost" else 1.0


def convert(
    forest: Forest, inputs: tuple[Input, ...], offsets: Sequence[str], *, takes_missing: bool
) -> Converted:
    """The trees as a scorer. Unless it `takes_missing`, it has none of gbm's third branches."""
    kinds = zip(inputs, forest.is_unordered, strict=True)
    if any(is_unordered and not one.levels for one, is_unordered in kinds):
        raise ValueError("a category has no levels")
    column = forest.input
    is_split = column >= 0
    value = forest.value.astype(float)
    require_finite(np.append(value[~is_split], forest.base))
    scale = link_scale(forest.distribution)
    value[~is_split] *= scale
    if scale != 1:
        offsets = [deparse(Call("*", (Constant(scale), parse(offset)))) for offset in offsets]
    value[is_split] = below(value[is_split])

    members: list[int] = []
    counts = np.where(is_split, level_counts(inputs)[column], 0)
    lists = np.split(forest.level_sides, run_starts(forest.list_lengths)[1:])
    for node in np.flatnonzero(counts):
        if forest.is_unordered[column[node]]:
            # In place of a threshold, the split holds the number of its list.
            number = forest.value[node]
            if not 0 <= number < len(lists) or len(lists[int(number)]) != counts[node]:
                raise ValueError("a split on a category lacks its levels")
            sides = lists[int(number)]
            flags = np.select([sides == -1, sides == 1], [1, 0], UNDECIDED)
        else:
            flags = np.arange(counts[node]) <= value[node]
        value[node] = len(members)
        members += flags.tolist()

    roots = run_starts(forest.sizes)
    own_root = np.repeat(roots, forest.sizes)
    left, right, missing = (
        np.where(is_split, child + own_root, -1)
        for child in (forest.left, forest.right, forest.missing)
    )
    kept = np.ones(len(column), dtype=bool)
    if not takes_missing:
        # These are all leaves, since no training row reached them.
        kept[missing[is_split]] = False
    position = np.append(kept.cumsum() - 1, -1)
    trees = Trees(
        inputs=inputs,
        link=link_of(forest.distribution),
        offsets=tuple(offsets),
        base=forest.base * scale,
        roots=position[roots],
        input=column[kept],
        left=position[left[kept]],
        right=position[right[kept]],
        value=value[kept],
        members=np.array(members, dtype=int),
        if_missing=missing if takes_missing else None,
    )
    return converted(trees, forest.gain[kept])
