"""Protected groups that are known only as probabilities, read from a column for each group."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.frames import Frame
from fairprice_r.data.membership import Membership
from fairprice_r.data.problems import Problem, find, refuse
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import fold, is_numeral, label
from fairprice_r.record import Floats

ASSUMPTION = (
    "The groups are known only as probabilities. These results hold only if the probabilities "
    "are calibrated given the rating factors and controls too: among policies that are alike in "
    "those and have a probability of 30%, 30% must be in the group."
)
"""To be shown wherever a result rests on probabilities."""
REST = "other"
"""The group of everyone else, where one column stands alone."""
# Sums and ends that are off by less than this show arithmetic in 32 bits, and not a rounded file.
_FLOAT_ERROR = 1e-6


@dataclass(frozen=True)
class Probabilities:
    """Each policy's probability of each group."""

    levels: tuple[str, ...]
    matrix: Floats
    """A row for each policy, which sums to 1, and a column for each level."""

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return type(self)(self.levels, self.matrix[index])

    @cached_property
    def membership(self) -> Membership:
        return Membership.of_matrix(self.matrix)

    @cached_property
    def is_certain(self) -> bool:
        """Whether all are 0 or 1. The groups are then known, and `factor` gives them."""
        return bool(((self.matrix == 0) | (self.matrix == 1)).all())

    def factor(self) -> Factor:
        """Each policy's group. This is refused unless all are certain."""
        return Factor(self.membership.codes(), self.levels)

    def counts(self, weights: np.ndarray | None = None) -> Floats:
        """The expected number of rows, or total weight, in each level."""
        return self.matrix.sum(axis=0) if weights is None else weights @ self.matrix

    def drawn(self, seed: int) -> Factor:
        """A group for each row, drawn at random with its probabilities."""
        draws = np.random.default_rng(seed).random((len(self.matrix), 1))
        return Factor((draws > self.matrix.cumsum(axis=1)[:, :-1]).sum(axis=1), self.levels)

    def observed(self) -> Self:
        """The same rows without the levels that none of them can have."""
        is_possible = self.matrix.any(axis=0)
        if is_possible.all():
            return self
        levels = tuple(self.levels[code] for code in np.flatnonzero(is_possible))
        return type(self)(levels, self.matrix[:, is_possible])


def as_matrix(groups: Factor | Probabilities) -> Floats:
    """Each row's probability of each group, which is 0 or 1 where the groups are known."""
    if isinstance(groups, Probabilities):
        return groups.matrix
    return np.eye(len(groups.levels))[groups.codes]


def read(data: Frame, probability: Mapping[Any, str]) -> Probabilities:
    """The probabilities in `data`, given the name of each level's column.

    >>> found = read(pl.DataFrame({"pF": [0.25, 1.0]}), {"F": "pF"})
    >>> found.levels, found.matrix.tolist()
    (('other', 'F'), [[0.75, 0.25], [0.0, 1.0]])
    """
    names = checked(probability)
    columns = cells.pick(data, names.values(), "`probability`")
    return of_columns({level: columns[name].alias(name) for level, name in names.items()})


def checked(probability: Any) -> dict[str, str]:
    """The setting `probability`, with its levels as text. It needs no data."""
    is_mapping = isinstance(probability, Mapping) and len(probability) > 0
    if not (is_mapping and all(isinstance(name, str) for name in probability.values())):
        raise InputError(
            "`probability` must give each group the name of its column, as in "
            f'`probability={{"A": "pA", "B": "pB"}}`, not {probability!r:.80}.'
        )
    names = by_level(probability)
    shared = [name for name, count in Counter(names.values()).items() if count > 1]
    if shared:
        raise InputError(
            f"Each group needs its own column of probabilities, but {listing(shared)} is given "
            "for several. Correct `probability`."
        )
    return names


def by_level(given: Mapping[Any, Any]) -> dict[str, Any]:
    """The same mapping with its keys spelt as levels, which must differ and not be blank."""
    levels = [label(key).strip() for key in given]
    if "" in levels or len(set(map(fold, levels))) < len(levels):
        quoted = listing(f'"{level}"' for level in levels)
        raise InputError(
            f"Each group in `probability` needs a name of its own, unlike {quoted}. Rename them."
        )
    return dict(zip(levels, given.values(), strict=True))


def levels_of(probability: Mapping[str, Any]) -> tuple[str, ...]:
    """The groups, sorted as those of a protected column are. The first is the default reference.

    >>> levels_of({"M": "pM", "F": "pF"}), levels_of({"10": "a", "9": "b"}), levels_of({"F": "pF"})
    (('F', 'M'), ('9', '10'), ('other', 'F'))
    """
    levels = list(probability)
    if len(levels) == 1:
        rest = f"not {levels[0]}" if fold(levels[0]) == REST else REST
        return (rest, levels[0])
    return tuple(sorted(levels, key=float if all(map(is_numeral, levels)) else None))


def of_columns(columns: Mapping[str, pl.Series]) -> Probabilities:
    """As `read`, given each level's column itself. Messages use the columns' own names."""
    values = {}
    problems: list[Problem] = []
    for level, column in columns.items():
        values[level], faults = _from_0_to_1(column)
        problems += faults
    refuse(problems, "Correct or leave out these rows. No probability is guessed.")

    levels = levels_of(columns)
    if len(columns) == 1:
        given = values[levels[1]]
        return Probabilities(levels, np.column_stack([1 - given, given]))
    matrix = np.column_stack([values[level] for level in levels])
    name = " + ".join(column.name for column in columns.values())
    return Probabilities(levels, _summing_to_1(matrix, name))


def _from_0_to_1(column: pl.Series) -> tuple[Floats, list[Problem]]:
    values, problems = cells.read_numbers(column.name, column)
    is_outside = (values < -_FLOAT_ERROR) | (values > 1 + _FLOAT_ERROR)
    could_be_per_cents = not ((values < 0) | (values > 100)).any()
    hint = "If these are per cents, divide them by 100." if could_be_per_cents else ""
    problems += find(column.name, "must be a probability from 0 to 1", is_outside, column, hint)
    return values.clip(0, 1), problems


def _summing_to_1(matrix: Floats, name: str) -> Floats:
    """Rescale rows that miss 1 by no more than rounding each entry could explain."""
    sums = matrix.sum(axis=1)
    misses = np.abs(sums - 1)
    has_two_decimals = np.allclose(matrix, matrix.round(2), rtol=0, atol=_FLOAT_ERROR)
    half_of_last_digit = 0.005 if has_two_decimals else 0.0005
    is_wrong = misses > half_of_last_digit * matrix.shape[1] + _FLOAT_ERROR
    refuse(
        find(name, "must be 1", is_wrong, pl.Series(sums.round(6))),
        "Each policy is in exactly one group. Give `probability` a column for every group, "
        "with one for everyone else if need be, or correct these rows.",
    )
    rounded = int((misses > _FLOAT_ERROR).sum())
    if rounded:
        warn(
            f"{name} misses 1 by up to {misses.max():.2g} in {counted(rounded)}, as rounded "
            "figures do. Those probabilities are rescaled to sum to 1."
        )
    return matrix / sums[:, None]
