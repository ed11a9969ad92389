"""XGBoost's trees, from its JSON form."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fairprice_r.models.trees.converting import (
    Converted,
    below,
    converted,
    positions,
    require_finite,
    run_starts,
)
from fairprice_r.record import Integers
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.trees import TreeLink, Trees


def forest(learner: dict[str, Any]) -> dict[str, Any]:
    """The part of a model's "learner" that holds the trees, which dart keeps one level down."""
    booster = learner["gradient_booster"]
    return dict(booster.get("gbtree", booster)["model"])


def convert(
    learner: dict[str, Any],
    inputs: tuple[Input, ...],
    link: TreeLink,
    base: float,
    *,
    codes: Sequence[Integers] | None = None,
    takes_missing: bool = False,
    missing: float = np.nan,
) -> Converted:
    """The trees of a model's "learner" as a scorer.

    `codes` has, for each input, the number by which XGBoost knows each of its levels. The number
    `missing` stands for a missing value.
    """
    codes = codes or positions(inputs)
    model = forest(learner)["trees"]

    def joined(key: str, dtype: type = np.int64) -> np.ndarray:
        return np.array([item for tree in model for item in tree[key]], dtype=dtype)

    # XGBoost numbers a node's children from the root of its own tree.
    sizes = np.array([len(tree["left_children"]) for tree in model], dtype=np.int64)
    roots = run_starts(sizes)
    own_root = np.repeat(roots, sizes)
    is_split = joined("left_children") >= 0
    left = np.where(is_split, joined("left_children") + own_root, -1)
    right = np.where(is_split, joined("right_children") + own_root, -1)
    column = np.where(is_split, joined("split_indices"), -1)
    default_left = joined("default_left", bool)
    kept = _reached(roots, left, right)

    # This list holds both the splits' thresholds and the leaves' values.
    conditions = joined("split_conditions", np.float32).astype(float)
    require_finite(conditions[kept & ~is_split])
    tree_weights = learner["gradient_booster"].get("weight_drop", np.ones(len(model)))
    leaf_weights = np.repeat(np.array(tree_weights, dtype=np.float32), sizes)
    value = np.where(is_split, below(conditions), conditions * leaf_weights)

    # A split on a category lists the codes that go right.
    going_right = {}
    for root, tree in zip(roots, model, strict=True):
        segments = zip(tree["categories_segments"], tree["categories_sizes"], strict=True)
        for node, (start, size) in zip(tree["categories_nodes"], segments, strict=True):
            going_right[root + node] = tree["categories"][start : start + size]
    members: list[bool] = []
    for node in np.flatnonzero(kept & is_split):
        own_codes = codes[column[node]]
        if not own_codes.size:
            if node in going_right:
                raise ValueError("a number is split as a category")
            continue
        if node in going_right:
            goes_left = ~np.isin(own_codes, going_right[node])
        else:
            goes_left = own_codes <= value[node]
        goes_left[own_codes == missing] = default_left[node]
        value[node] = len(members)
        members += goes_left.tolist()

    position = np.append(kept.cumsum() - 1, -1)
    stand_in = float(np.float32(missing))
    trees = Trees(
        inputs=inputs,
        link=link,
        base=base,
        single_precision=True,
        roots=position[roots],
        input=column[kept],
        left=position[left[kept]],
        right=position[right[kept]],
        value=value[kept],
        members=np.array(members, dtype=bool),
        if_missing=position[np.where(default_left, left, right)[kept]] if takes_missing else None,
        missing_between=(stand_in, stand_in) if np.isfinite(stand_in) else None,
    )
    return converted(trees, joined("loss_changes", float)[kept])


def _reached(roots: Integers, left: Integers, right: Integers) -> np.ndarray:
    """Which nodes belong to a tree. XGBoost leaves those that it prunes in its lists."""
    is_reached = np.zeros(len(left) + 1, dtype=bool)
    is_reached[-1] = True  # The child of a leaf.
    nodes = roots
    while nodes.size:
        is_reached[nodes] = True
        children = np.union1d(left[nodes], right[nodes])
        nodes = children[~is_reached[children]]
    return is_reached[:-1]
