import pickle
import tracemalloc

import numpy as np
import pytest
from pydantic import ValidationError

from fairprice_r.scoring import tree_kernels
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.trees import Trees

INPUTS = (
    Input(variable="a"),
    Input(variable="b", levels=tuple("xyz")),
    Input(variable="c"),
    Input(variable="d", levels=tuple(map(str, range(300)))),
)
GRID = np.linspace(-2, 2, 41)


def grown(sizes, seed=0, chain=False, **changes):
    """Random trees with these numbers of leaves, whose splits may contradict those above them."""
    random, nodes, roots, members = np.random.default_rng(seed), [], [], []
    for size in sizes:
        roots.append(len(nodes))
        tips = [len(nodes)]
        nodes.append([-1, -1, -1, random.normal()])
        for _ in range(size - 1):
            node = tips.pop(-1 if chain else random.integers(len(tips)))
            column = random.integers(len(INPUTS))
            levels = INPUTS[column].levels
            at = len(members) if levels else random.choice(GRID)
            members += random.integers(0, 2, len(levels or ())).tolist()
            nodes[node] = [column, len(nodes), len(nodes) + 1, at]
            tips += [len(nodes), len(nodes) + 1]
            nodes += [[-1, -1, -1, random.normal()] for _ in "lr"]
    columns = {name: [n[i] for n in nodes] for i, name in enumerate(["input", "left", "right"])}
    fields = columns | {"value": [n[3] for n in nodes], "roots": roots, "members": members}
    return Trees(inputs=INPUTS, link="identity", base=0.5, **fields | changes)


def rows(size, seed=0):
    """Numbers on the thresholds, next to them, and far beyond."""
    random = np.random.default_rng(seed)
    near = np.concatenate([GRID, np.nextafter(GRID, 9), np.nextafter(GRID, -9), [1e300, -1e300]])
    return np.column_stack(
        [random.choice(len(one.levels) if one.levels else near, size) for one in INPUTS]
    )


def walked(trees, values):
    if trees.single_precision:
        with np.errstate(over="ignore"):
            values = values.astype(np.float32).astype(float)
    total = np.full(len(values), trees.base)
    pending = [(root, np.arange(len(values))) for root in trees.roots]
    while pending:
        node, some = pending.pop()
        column, at = trees.input[node], trees.value[node]
        if column < 0:
            total[some] += at
        elif some.size:
            x = values[some, column]
            left = trees.members[(x + at).astype(int)] == 1 if INPUTS[column].levels else x <= at
            pending += [(trees.left[node], some[left]), (trees.right[node], some[~left])]
    return total


SHAPES = [[], [1], [1, 1, 2], [8, 9, 16, 17, 32, 33, 64, 65], [3] * 600, [40] * 70, [900, 5, 300]]


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("sizes", SHAPES, ids=lambda sizes: f"{len(sizes)}x{sum(sizes)}")
def test_the_sum_is_that_of_a_plain_walk(sizes, single):
    trees, values = grown(sizes, single_precision=single), rows(1200)
    np.testing.assert_allclose(trees.score(values), walked(trees, values), rtol=0, atol=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_random_ensembles(seed):
    sizes = np.random.default_rng(seed).integers(1, 80, 6)
    trees, values = grown(sizes, seed, chain=seed % 2), rows(300, seed)
    np.testing.assert_allclose(trees.score(values), walked(trees, values), rtol=0, atol=1e-12)


def test_trees_past_the_tables_limit_are_walked(monkeypatch):
    monkeypatch.setattr(tree_kernels, "_MOST_MASKED_SPLITS", 50)
    trees, values = grown([8] * 30), rows(300)
    np.testing.assert_allclose(trees.score(values), walked(trees, values), rtol=0, atol=1e-12)
    assert len(trees._kernel.walk.roots) == 23


def test_a_row_gets_the_same_bits_in_any_batch():
    trees, values = grown([4] * 300 + [20] * 9 + [100] * 12 + [60]), rows(17_000)
    whole = trees.score(values)
    for part in (slice(0, 0), slice(7, 8), slice(3, 260), slice(16_380, None), slice(None, 9, -7)):
        assert np.array_equal(trees.score(values[part]), whole[part])
    assert np.array_equal([trees.score(row[None])[0] for row in values[:50]], whole[:50])
    assert np.array_equal(trees.score(np.asfortranarray(values)), whole)
    assert np.array_equal(pickle.loads(pickle.dumps(trees)).score(values[:99]), whole[:99])


def test_memory_does_not_grow_with_rows_times_trees():
    trees, values = grown([4] * 256 + [100]), rows(150_000)
    tracemalloc.start()
    trees.score(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6


def test_damaged_trees_are_refused():
    trees = grown([30])
    damage = {
        "not there": {"input": np.where(trees.input == 2, 4, trees.input)},
        "lacks its levels": {"members": trees.members[:-1]},
        "do not form trees": {"left": trees.right},
        "differ in length": {"value": trees.value[1:]},
    }
    for message, change in damage.items():
        with pytest.raises(ValidationError, match=message):
            trees.replace(**change)
