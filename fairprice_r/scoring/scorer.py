"""What every scorer can do."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Values
from fairprice_r.record import Floats, Record

# Each variant gives new values for some columns, such as one group for every policy.
Variants: TypeAlias = Sequence[Mapping[str, Values]]


class Scorer(Record):
    """Plain data that turns prepared rows into annual rates."""

    @property
    @abstractmethod
    def columns(self) -> frozenset[str]:
        """The features that it reads."""

    @abstractmethod
    def rate(self, rows: Rows) -> Floats:
        """Each row's rate; NaN where it has none."""

    def rates(self, rows: Rows, variants: Variants) -> Floats:
        """The rates with some columns replaced: one line for each variant."""
        return np.stack([self.rate(rows.replace(variant)) for variant in variants])

    def problems(self, rows: Rows) -> list[Problem]:
        """Why rows get no rate. Asked only of rows that got none."""
        return []


S = TypeVar("S", bound=Scorer)


def without_offsets(scorer: S) -> S:
    """The same model with every offset at 0."""
    return scorer.replace(offsets=()) if getattr(scorer, "offsets", ()) else scorer
