"""A tree of R's rpart, from the tables that a fit holds.

`predict.rpart` tries a node's own split, then its surrogates in turn, then the larger child. If
none of these decides, the row gets the node's own value. Here each step is a node of the scorer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.models.trees.converting import Converted, below, converted, require_finite
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.tree_kernels import UNDECIDED
from fairprice_r.scoring.trees import TreeLink, Trees

# A tree of two classes holds probabilities, so it needs no link.
LINKS: dict[str, TreeLink] = {"poisson": "log", "anova": "identity", "class": "identity"}
# The log of a rate of 0: its exponential is exactly 0, whatever the exposure.
_LOG_ZERO = -1e4
# In rpart's `csplit`, 1 goes left, 3 goes right, and 2 is a level that the node's rows lacked.
_FLAGS = {1: 1, 3: 0, 2: UNDECIDED}


@dataclass(frozen=True, kw_only=True)
class Tree:
    """The columns of a fit's `frame`, a line for each node, and those of its `splits`."""

    method: str
    use_surrogates: int
    number: Integers
    """The children of node k are 2 k and 2 k + 1, and come after it."""
    is_leaf: np.ndarray
    rows: Integers
    deviance: Floats
    prediction: Floats
    """A mean, a rate, or the probability of the second class."""
    competitors: Integers
    surrogates: Integers
    split_input: Integers
    """For each node in turn: its own split, its competitors, then its surrogates."""
    split_kind: np.ndarray
    """-1 if low numbers go left, 1 if they go right, and otherwise the number of levels."""
    split_at: Floats
    """A threshold, or a line of `level_sides`, from 1."""
    level_sides: Integers

    def __post_init__(self) -> None:
        columns = (self.is_leaf, self.rows, self.prediction, self.competitors, self.surrogates)
        if any(column.shape != self.number.shape for column in columns):
            raise ValueError("the frame's columns differ in length")
        parents = self.number[~self.is_leaf].astype(np.int64)
        nodes = np.concatenate([[1], 2 * parents, 2 * parents + 1])
        if self.number[0] != 1 or not np.array_equal(np.sort(nodes), np.sort(self.number)):
            raise ValueError("the nodes do not form a tree")
        if min(self.competitors.min(), self.surrogates.min(), self.use_surrogates) < 0:
            raise ValueError("a count is negative")
        if len(self.split_input) != len(self.split_at):
            raise ValueError("the splits lack their variables")


def link_of(method: str) -> TreeLink:
    if method not in LINKS:
        raise InputError(
            f'An rpart tree with the method "{method}" gives no price. Fit it with one of the '
            "methods poisson, anova and class."
        )
    return LINKS[method]


def require_two_classes(count: int) -> None:
    if count != 2:
        raise InputError(
            f"A classification tree gives a price only with two classes, and this has {count}. "
            'Model a condition, such as Claims > 0, or use method = "poisson" or "anova".'
        )


@dataclass(eq=False)
class _Node:
    """A node of the scorer, before the nodes are numbered."""

    input: int = -1
    value: float = 0.0
    gain: float = 0.0
    left: "_Node | None" = None
    right: "_Node | None" = None
    if_missing: "_Node | None" = None


def convert(tree: Tree, inputs: tuple[Input, ...], offsets: Sequence[str]) -> Converted:
    """The tree as a scorer. A Poisson tree's exposure is among the `offsets`, as its log."""
    link = link_of(tree.method)
    values = tree.prediction
    require_finite(values)
    if link == "log":
        values = np.log(values, out=np.full(len(values), _LOG_ZERO), where=values != 0)
    line_of = {int(number): line for line, number in enumerate(tree.number)}
    split_counts = ~tree.is_leaf + tree.competitors + tree.surrogates
    first_split = split_counts.cumsum() - split_counts
    heads = [_Node(value=value) for value in values]
    nodes = []
    members: list[int] = []

    for line, head in enumerate(heads):
        nodes.append(head)
        if tree.is_leaf[line]:
            continue
        left = line_of[2 * int(tree.number[line])]
        right = line_of[2 * int(tree.number[line]) + 1]
        head.gain = max(tree.deviance[line] - tree.deviance[left] - tree.deviance[right], 0)
        splits = [first_split[line]]
        if tree.use_surrogates > 0:
            first_surrogate = first_split[line] + 1 + tree.competitors[line]
            splits += range(first_surrogate, first_surrogate + tree.surrogates[line])
        chain = [head, *(_Node() for _ in splits[1:])]
        if tree.use_surrogates > 1 and tree.rows[left] != tree.rows[right]:
            last_resort = heads[left if tree.rows[left] > tree.rows[right] else right]
            nodes += chain[1:]
        else:
            last_resort = _Node(value=values[line])
            nodes += [*chain[1:], last_resort]
        for node, split, following in zip(chain, splits, [*chain[1:], last_resort], strict=True):
            node.left, node.right, node.if_missing = heads[left], heads[right], following
            _set_rule(node, tree, split, inputs, members)

    position = {node: index for index, node in enumerate(nodes)} | {None: -1}
    trees = Trees(
        inputs=inputs,
        link=link,
        offsets=tuple(offsets),
        base=0.0,
        roots=np.array([0]),
        input=np.array([node.input for node in nodes]),
        left=np.array([position[node.left] for node in nodes]),
        right=np.array([position[node.right] for node in nodes]),
        value=np.array([node.value for node in nodes]),
        members=np.array(members, dtype=int),
        if_missing=np.array([position[node.if_missing] for node in nodes]),
    )
    return converted(trees, np.array([node.gain for node in nodes]))


def _set_rule(
    node: _Node, tree: Tree, split: int, inputs: tuple[Input, ...], members: list[int]
) -> None:
    """Give a node the rule of a line of `splits`, and add any flags of levels to `members`."""
    node.input = int(tree.split_input[split])
    level_count = inputs[node.input].level_count
    kind = tree.split_kind[split]
    if kind == 0 or level_count != (0 if abs(kind) == 1 else kind):
        raise ValueError("a split does not suit its variable")
    if level_count:
        node.value = len(members)
        if tree.split_at[split] < 1:
            raise ValueError("a split on a category lacks its levels")
        sides = tree.level_sides[int(tree.split_at[split]) - 1]
        members += [_FLAGS[sides[level]] for level in range(level_count)]
        return
    node.value = float(below(tree.split_at[split]))
    if kind == 1:
        node.left, node.right = node.right, node.left
