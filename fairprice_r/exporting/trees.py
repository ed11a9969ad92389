"""Trees as SQL: a sum with one CASE for each tree.

A number is first ranked among its thresholds, so that each threshold is written once and the trees
compare small integers. A set of levels is a mask of bits, or a text to search if there are many,
because DuckDB turns every long IN list into a join.
"""

from collections.abc import Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
from sqlglot import exp

from fairprice_r.exporting.dialects import Sql, binary, case, integer, is_null
from fairprice_r.exporting.inputs import Reading, look_up
from fairprice_r.exporting.pieces import by_code
from fairprice_r.exporting.query import Query, refuse
from fairprice_r.record import Floats
from fairprice_r.scoring.tree_kernels import UNDECIDED
from fairprice_r.scoring.trees import Trees

# A bool is a condition that is the same on every row.
_Condition: TypeAlias = Sql | bool
# A split's input, and its `value`.
_Split: TypeAlias = tuple[int, float]

# So many take some 20 MB of SQL, and a database a minute to plan.
_MOST_SPLITS = 200_000
# SQL Server nests ten CASEs at most, and SQLite's parser has a short stack.
_DEEPEST_CASE = 7
# The bits of a positive INTEGER.
_MASK_BITS = 31
_LEFT, _RIGHT = 1, 0


class Forest:
    """One scorer's trees, for any number of groups.

    A tree is written again only for a group that one of its splits sends another way.
    """

    def __init__(self, query: Query, trees: Trees) -> None:
        self.query = query
        self.trees = trees
        self._sums: dict[object, list[_Sum]] = {}
        self.splits_written = 0
        splits = np.flatnonzero(trees.input >= 0).tolist()
        _refuse_too_many(len(splits))
        self.sizes = [1] * len(trees.input)
        """How many nodes lie under each node."""
        for node in reversed(splits):
            self.sizes[node] += self.sizes[trees.left[node]] + self.sizes[trees.right[node]]

        branches = [trees.left, trees.right]
        if trees.if_missing is not None:
            branches.append(trees.if_missing)
        root_of = {root: root for root in trees.roots.tolist()}
        self._splits_of: dict[int, set[_Split]] = {root: set() for root in root_of}
        for node in splits:
            root = root_of[node]
            root_of.update({int(branch[node]): root for branch in branches})
            self._splits_of[root].add((int(trees.input[node]), float(trees.value[node])))

    def predictor(self, readings: Sequence[Reading]) -> Sql:
        """The linear predictor, without the offsets."""
        splits = [
            _splits_on(self.query, self.trees, index, reading)
            for index, reading in enumerate(readings)
        ]
        # Readings that differ only in their fixed values share their sums.
        key = tuple(None if isinstance(one, float) else one for one in readings)
        if key not in self._sums:
            self._sums[key] = self._by_fixed_inputs({i for i, one in enumerate(key) if one is None})
        writer = _Writer(self, splits)
        sums = [part.total(writer) for part in self._sums[key]]
        return self.query.total([self.query.dialect.number(self.trees.base), *sums], "trees")

    def _by_fixed_inputs(self, fixed: set[int]) -> "list[_Sum]":
        """A sum for the trees that read each combination of the fixed inputs, or none of them."""
        parts: dict[frozenset[int], dict[int, list[_Split]]] = {}
        for root, splits in self._splits_of.items():
            on_fixed = sorted(split for split in splits if split[0] in fixed)
            parts.setdefault(frozenset(index for index, _ in on_fixed), {})[root] = on_fixed
        return [_Sum(self.query, fixed_splits) for fixed_splits in parts.values()]


def _refuse_too_many(splits: int) -> None:
    if splits > _MOST_SPLITS:
        refuse(f"these trees in a statement that runs: they take over {_MOST_SPLITS:,} splits")


class _Sum:
    """The sum of some trees, given each one's splits on the fixed inputs.

    A protected age is priced at up to a hundred points, and few trees change from one to the next.
    Then the sum is the one before, plus those trees' changes.
    """

    def __init__(self, query: Query, fixed_splits: dict[int, list[_Split]]) -> None:
        self.query = query
        self.fixed_splits = fixed_splits
        self._totals: dict[object, Sql] = {}
        self._last_ways: dict[int, object] = {}
        self._last_trees: dict[int, Sql] = {}
        self._last_terms: list[Sql] = []

    def total(self, writer: "_Writer") -> Sql:
        ways = {root: writer.ways(splits) for root, splits in self.fixed_splits.items()}
        key = tuple(ways.values())
        if key in self._totals:
            return self._totals[key]
        changed = [root for root in ways if ways[root] != self._last_ways.get(root)]
        if 2 * len(changed) < len(ways):
            new = {root: writer.subtree(root) for root in changed}
            changes = [binary(exp.Sub, new[root], self._last_trees[root]) for root in changed]
            self._last_terms.append(self.query.total(changes, "trees change"))
        else:
            new = {root: writer.subtree(root) for root in ways}
            self._last_terms = [self.query.total(new.values(), "trees")]
        self._last_ways.update(ways)
        self._last_trees.update(new)
        self._totals[key] = self.query.total(self._last_terms, "trees")
        return self._totals[key]


def greatest_going_left(thresholds: Floats, single_precision: bool) -> Floats:
    """The greatest double x with x <= threshold, where x may first be rounded to 32 bits.

    So no database has to round, and SQLite has no 32-bit type.

    >>> greatest_going_left(np.array([1.0]), single_precision=True).tolist() == [1 + 2**-24]
    True
    """
    if not single_precision:
        return thresholds
    with np.errstate(over="ignore"):
        nearest = thresholds.astype(np.float32)
        below = np.where(nearest > thresholds, np.nextafter(nearest, -np.inf), nearest)
        above = np.nextafter(below, np.inf)
        # Numbers round to infinity as if it were the next power of 2.
        ends = np.clip(np.array([below, above], dtype=float), -(2.0**128), 2.0**128)
        halfway = ends.mean(axis=0)
        rounds_down = halfway.astype(np.float32) <= below
    greatest = np.where(rounds_down, halfway, np.nextafter(halfway, -np.inf))
    return np.where(np.isinf(thresholds), thresholds, greatest)


def _thresholds(trees: Trees, index: int) -> tuple[Floats, dict[float, int]]:
    """An input's rising thresholds as doubles, and the position of each split's `value`."""
    values = np.unique(trees.value[trees.input == index])
    ranks = {value: rank for rank, value in enumerate(values.tolist())}
    return greatest_going_left(values, trees.single_precision), ranks


def _stand_ins(trees: Trees) -> tuple[float, float] | None:
    """The numbers above the first of these, and up to the second, stand for a missing one."""
    if trees.missing_between is None:
        return None
    low, high = trees.missing_between
    ends = np.array([np.nextafter(low, -np.inf), high])
    above, up_to = greatest_going_left(ends, trees.single_precision).tolist()
    return above, up_to


class _Fixed:
    """The splits on an input that has one value on every row, as a group's own has."""

    def __init__(self, trees: Trees, index: int, value: float) -> None:
        starts = np.unique(trees.value[trees.input == index])
        stand_ins = _stand_ins(trees)
        is_category = trees.inputs[index].levels is not None
        is_stand_in = not is_category and stand_ins and stand_ins[0] < value <= stand_ins[1]
        if np.isnan(value) or is_stand_in:
            sides = np.full(len(starts), UNDECIDED)
        elif is_category:
            sides = trees.members[(starts + value).astype(np.intp)]
        else:
            goes_left = value <= greatest_going_left(starts, trees.single_precision)
            sides = np.where(goes_left, _LEFT, _RIGHT)
        self._sides = dict(zip(starts.tolist(), sides.tolist(), strict=True))

    def goes(self, split: float, side: int) -> _Condition:
        return bool(self._sides[split] == side)


class _OnNumber:
    """The splits on a number, by its rank: how many thresholds lie below it."""

    def __init__(self, query: Query, trees: Trees, index: int, number: Sql) -> None:
        name = trees.inputs[index].variable
        if stand_ins := _stand_ins(trees):
            above, up_to = map(query.dialect.exact, stand_ins)
            sides = [binary(exp.LTE, number, above), binary(exp.GT, number, up_to)]
            number = query.define(case([(binary(exp.Or, *sides), number)]), name)
        edges, self._ranks = _thresholds(trees, index)
        ranks = [integer(rank) for rank in range(len(edges) + 1)]
        self._rank = look_up(query, number, edges, ranks, f"{name} rank", closed_right=True)

    def goes(self, split: float, side: int) -> _Condition:
        if side == UNDECIDED:
            return is_null(self._rank)
        operator = exp.LTE if side == _LEFT else exp.GT
        return binary(operator, self._rank, integer(self._ranks[split]))


class _OnCategory:
    """The splits on a category."""

    def __init__(self, query: Query, trees: Trees, index: int, code: Sql) -> None:
        self._members = trees.members
        self._count = trees.inputs[index].level_count
        self._code = code
        self._dialect = dialect = query.dialect
        name = trees.inputs[index].variable
        codes = range(self._count)
        self._bit = None
        if self._count <= _MASK_BITS:
            self._bit = query.define(by_code(code, [integer(1 << i) for i in codes]), f"{name} bit")
        self._item = query.define(by_code(code, [dialect.text(_list([i])) for i in codes]), name)

    def goes(self, split: float, side: int) -> _Condition:
        flags = self._members[int(split) : int(split) + self._count]
        among = self._is_among(np.flatnonzero(flags == side).tolist())
        return _either(is_null(self._code), among) if side == UNDECIDED else among

    def _is_among(self, codes: list[int]) -> _Condition:
        if not codes:
            return False
        if len(codes) == 1:
            return binary(exp.EQ, self._code, integer(codes[0]))
        if self._bit is not None:
            overlap = binary(exp.BitwiseAnd, self._bit, integer(sum(1 << code for code in codes)))
            return binary(exp.GT, overlap, integer(0))
        others = sorted(set(range(self._count)).difference(codes))
        listed, operator = (codes, exp.GT) if len(codes) <= len(others) else (others, exp.EQ)
        position = exp.StrPosition(this=self._dialect.text(_list(listed)), substr=self._item)
        return binary(operator, position, integer(0))


def _list(codes: list[int]) -> str:
    """Such as ",3,17,", in which ",17," is found and ",7," is not."""
    return ",".join(["", *map(str, codes), ""])


_Splits: TypeAlias = _Fixed | _OnNumber | _OnCategory


def _splits_on(query: Query, trees: Trees, index: int, reading: Reading) -> _Splits:
    """Its `goes(split, side)` says whether the split with that `value` sends a row that way."""
    if isinstance(reading, float):
        return _Fixed(trees, index, reading)
    if trees.inputs[index].levels is None:
        return _OnNumber(query, trees, index, reading)
    return _OnCategory(query, trees, index, reading)


class _Writer:
    """Writes trees, given the splits on each input."""

    def __init__(self, forest: Forest, splits: Sequence[_Splits]) -> None:
        self.query = forest.query
        self.trees = forest.trees
        self.forest = forest
        self.splits = splits

    def ways(self, splits: list[_Split]) -> tuple[_Condition, ...]:
        """Which way each of these splits on fixed inputs goes."""
        sides = (_LEFT, _RIGHT)
        return tuple(self.splits[i].goes(value, side) for i, value in splits for side in sides)

    def subtree(self, node: int, depth: int = 0) -> Sql:
        """The value of the leaf that a row reaches from this node.

        The largest child continues the same CASE, and only the smaller ones open another. So CASEs
        nest about as deep as the logarithm of the number of leaves, however deep the tree is.
        """
        if depth == _DEEPEST_CASE and self.trees.input[node] >= 0:
            return self.query.define(self.subtree(node), "branch")
        branches = []
        while self.trees.input[node] >= 0:
            *smaller, largest = sorted(self._exits(node), key=self.forest.sizes.__getitem__)
            for child in smaller:
                condition = self._reaches(node, child)
                if condition is True:
                    largest = child
                    break
                if condition is not False:
                    branches.append((condition, self.subtree(child, depth + 1)))
            node = largest
        self.forest.splits_written += len(branches)
        _refuse_too_many(self.forest.splits_written)
        return case(branches, self.query.dialect.number(self.trees.value[node]))

    def _exits(self, node: int) -> list[int]:
        """A split's two children, and any third for the rows that no surrogate places."""
        exits = [int(self.trees.left[node]), int(self.trees.right[node])]
        if self.trees.if_missing is not None:
            while self._has_surrogate(node):
                node = self.trees.if_missing[node]
            exits.append(int(self.trees.if_missing[node]))
        return list(dict.fromkeys(exits))

    def _has_surrogate(self, node: int) -> bool:
        """Whether a row that lacks the input goes on to a split with the same two children."""
        trees = self.trees
        if trees.if_missing is None:
            return False
        other = trees.if_missing[node]
        children = {trees.left[node], trees.right[node]}
        return bool(trees.input[other] >= 0) and {trees.left[other], trees.right[other]} == children

    def _reaches(self, node: int, child: int) -> _Condition:
        """Whether a row goes from a split to one of its exits. NULL counts as false."""
        trees = self.trees
        splits = self.splits[trees.input[node]]
        split = float(trees.value[node])
        ways = []
        if trees.left[node] == child:
            ways.append(splits.goes(split, _LEFT))
        if trees.right[node] == child:
            ways.append(splits.goes(split, _RIGHT))
        if trees.if_missing is not None:
            other = int(trees.if_missing[node])
            onward = self._reaches(other, child) if self._has_surrogate(node) else other == child
            if onward is not False:
                ways.append(_both(splits.goes(split, UNDECIDED), onward))
        return _either(*ways)


def _either(*conditions: _Condition) -> _Condition:
    if any(condition is True for condition in conditions):
        return True
    open_ones = [condition for condition in conditions if not isinstance(condition, bool)]
    return reduce(_or, open_ones) if open_ones else False


def _or(first: Sql, second: Sql) -> Sql:
    """With no brackets, of which SQLite's parser can hold few."""
    return exp.Or(this=first, expression=second)


def _both(first: _Condition, second: _Condition) -> _Condition:
    if isinstance(first, bool):
        return second if first else False
    if isinstance(second, bool):
        return first if second else False
    return binary(exp.And, first, second)
