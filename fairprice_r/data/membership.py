"""How far each policy belongs to each protected group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.record import Floats, Integers


@dataclass(frozen=True)
class Membership:
    """A matrix of weights, with a row for each policy and a column for each group.

    A policy whose group is known has a 1 in that group's column, and one in no group has only
    zeros. Only the entries above 0 are stored, since there may be hundreds of groups.

    >>> known = Membership.of_codes(np.array([0, 1, 1]), group_count=2)
    >>> known.totals(np.array([10.0, 20.0, 30.0])).tolist()
    [10.0, 50.0]
    >>> probable = Membership.of_matrix(np.array([[1, 0], [0.5, 0.5], [0, 1]]))
    >>> probable.totals(np.array([10.0, 20.0, 30.0])).tolist()
    [20.0, 40.0]
    """

    policies: Integers
    """Each entry's row, in rising order."""
    groups: Integers
    """Each entry's column."""
    weights: Floats
    policy_count: int
    group_count: int

    @classmethod
    def of_codes(cls, codes: Integers, group_count: int) -> Self:
        """From each policy's group, or -1 for a policy in none."""
        policies = np.flatnonzero(codes >= 0)
        return cls(policies, codes[policies], np.ones(len(policies)), len(codes), group_count)

    @classmethod
    def of_matrix(cls, matrix: Floats) -> Self:
        policies, groups = np.nonzero(matrix)
        return cls(policies, groups, matrix[policies, groups].astype(float), *matrix.shape)

    def totals(self, values: np.ndarray) -> Floats:
        """For each group, the sum over policies of the value times the policy's weight in it."""
        weighted = values if self._is_known else values[self.policies] * self.weights
        return np.bincount(self.groups, weighted, self.group_count).astype(float)

    @cached_property
    def _is_known(self) -> bool:
        """Whether each policy is wholly in one group."""
        is_one_each = np.array_equal(self.policies, np.arange(self.policy_count))
        return is_one_each and bool((self.weights == 1).all())

    def means(self, values: Floats, exposure: Floats) -> Floats:
        """Each group's mean value, weighted by exposure."""
        return self.totals(values * exposure) / self.totals(exposure)

    def column(self, group: int) -> Floats:
        """Every policy's weight in one group."""
        entries = self.groups == group
        weights = np.zeros(self.policy_count)
        weights[self.policies[entries]] = self.weights[entries]
        return weights

    def codes(self) -> Integers:
        """Each policy's group, or -1 for none. A probability is never rounded to a group."""
        if (self.weights != 1).any():
            raise InputError(
                "This needs each policy's own group, but some are known only as probabilities. "
                "Choose a premium that does not read the group."
            )
        codes = np.full(self.policy_count, -1)
        codes[self.policies] = self.groups
        return codes
