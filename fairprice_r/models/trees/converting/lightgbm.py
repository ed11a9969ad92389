"""LightGBM's trees, from its text form, which keeps every digit and is quicker than its JSON."""

import re
from collections.abc import Sequence

import numpy as np

from fairprice_r.models.trees.converting import (
    Converted,
    converted,
    finite,
    positions,
    require_finite,
    run_starts,
)
from fairprice_r.record import Integers
from fairprice_r.scoring.inputs import Input, level_counts
from fairprice_r.scoring.trees import TreeLink, Trees

# LightGBM reads a number this close to zero as zero.
_ZERO = float(np.float32(1e-35))
# A split's decision_type has these two bits, and above them what it takes for missing.
_ON_CATEGORY = 1
_DEFAULT_LEFT = 2
_NOTHING_IS_MISSING, _ZERO_IS_MISSING = 0, 1
_WORD_BITS = 32


class ModelText:
    """The header and the trees of a model's text."""

    def __init__(self, text: str) -> None:
        self._text = text.partition("\nend of trees")[0]

    def lines(self, key: str) -> list[str]:
        """The entry under `key` in the header, or in each tree that has one."""
        return re.findall(f"\n{key}=(.*)", self._text)

    def numbers(self, key: str, dtype: type = np.int64) -> np.ndarray:
        """Every tree's numbers under `key`, end to end."""
        return np.array(" ".join(self.lines(key)).split(), dtype=dtype)

    @property
    def is_forest(self) -> bool:
        """Whether the trees are averaged rather than added."""
        return "\naverage_output\n" in self._text


def convert(
    model: ModelText,
    inputs: tuple[Input, ...],
    link: TreeLink,
    *,
    codes: Sequence[Integers] | None = None,
    scale: float = 1.0,
    takes_missing: bool = False,
) -> Converted:
    """The trees as a scorer, with their leaves times `scale`. Splits come first, then leaves.

    `codes` has, for each input, the number by which LightGBM knows each of its levels.
    """
    codes = codes or positions(inputs)
    leaf_values = model.numbers("leaf_value", float) * scale
    require_finite(leaf_values)
    column = model.numbers("split_feature")
    leaf_counts = model.numbers("num_leaves")
    if leaf_counts.sum() != len(leaf_values) or (leaf_counts < 1).any():
        raise ValueError("the trees lack leaves")
    if model.is_forest:
        leaf_values /= len(leaf_counts)
    split_counts = leaf_counts - 1
    first_split = run_starts(split_counts)
    first_leaf = len(column) + run_starts(leaf_counts)
    tree = np.repeat(np.arange(len(split_counts)), split_counts)

    def children(key: str) -> Integers:
        """Within a tree, LightGBM writes split i as i, and leaf i as ~i, which is negative."""
        child = model.numbers(key)
        return np.where(child >= 0, first_split[tree] + child, first_leaf[tree] + ~child)

    left = children("left_child")
    right = children("right_child")
    value = finite(model.numbers("threshold", float))
    # LightGBM reads -_ZERO itself as zero, which goes right.
    value[value == -_ZERO] = np.nextafter(-_ZERO, -1)

    decision = model.numbers("decision_type")
    on_category = (decision & _ON_CATEGORY) > 0
    missing_type = decision >> 2
    # A split that knows no missing value reads one as 0. On a category it always goes right.
    missing_goes_left = ~on_category & np.where(
        missing_type == _NOTHING_IS_MISSING, value >= 0, (decision & _DEFAULT_LEFT) > 0
    )
    zero_is_missing = takes_missing and (missing_type[~on_category] == _ZERO_IS_MISSING).any()

    # In place of a threshold, a split on a category holds the number of a bitset of its tree.
    first_bitset = run_starts(model.numbers("num_cat"))
    bitsets = first_bitset[tree[on_category]] + value[on_category].astype(int)
    sizes = level_counts(inputs)[column]
    if (on_category & (sizes == 0)).any():
        raise ValueError("a number is split as a category")
    value[on_category] = run_starts(sizes[on_category])
    members = [_levels_going_left(model, bitsets, [codes[i] for i in column[on_category]])]
    # An ordered category is split as a number, its code.
    start = len(members[0])
    for split in np.flatnonzero(~on_category & (sizes > 0)):
        goes_left = codes[column[split]] <= value[split]
        if missing_type[split] == _ZERO_IS_MISSING:
            goes_left[codes[column[split]] == 0] = missing_goes_left[split]
        members.append(goes_left)
        value[split] = start
        start += len(goes_left)

    at_leaves = np.full(len(leaf_values), -1)
    if_missing = np.append(np.where(missing_goes_left, left, right), at_leaves)
    trees = Trees(
        inputs=inputs,
        link=link,
        base=0.0,
        roots=np.where(split_counts > 0, first_split, first_leaf),
        input=np.append(column, at_leaves),
        left=np.append(left, at_leaves),
        right=np.append(right, at_leaves),
        value=np.append(value, leaf_values),
        members=np.concatenate(members),
        if_missing=if_missing if takes_missing else None,
        missing_between=(-_ZERO, _ZERO) if zero_is_missing else None,
    )
    return converted(trees, model.numbers("split_gain", float))


def _levels_going_left(model: ModelText, bitsets: Integers, codes: list[Integers]) -> np.ndarray:
    """A flag for each level of each split on a category, given its bitset and levels' codes.

    A bitset is a run of 32-bit words with a bit for each level. It ends with the last word that has
    a bit set, so the levels beyond its end go right.
    """
    if not codes:
        return np.zeros(0, dtype=bool)
    word_counts = []
    for line in model.lines("cat_boundaries"):
        word_counts.append(np.diff(np.array(line.split(), dtype=int)))
    bit_counts = _WORD_BITS * np.concatenate(word_counts)
    words = model.numbers("cat_threshold").astype("<u4")
    bits = np.unpackbits(words.view(np.uint8), bitorder="little")

    bitset = np.repeat(bitsets, [len(of_split) for of_split in codes])
    level = np.concatenate(codes)
    is_set = bits.take(run_starts(bit_counts)[bitset] + level, mode="clip")
    return is_set & (level < bit_counts[bitset])
