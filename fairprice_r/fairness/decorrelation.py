"""The correlation remover: takes out of a number what a regression on the group explains."""

from typing import Literal, Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Values
from fairprice_r.fairness.scale import Scale
from fairprice_r.record import FloatArray, Integers, Record


class Decorrelation(Record):
    """Gives a feature the same mean in every group, as fairlearn's CorrelationRemover does.

    A value x in group d becomes x + strength * (E[X] - E[X | d]).
    """

    kind: Literal["correlation"] = "correlation"
    feature: str
    shifts: FloatArray
    """What each group's values are moved by: the overall mean less the group's."""

    @classmethod
    def learn(cls, scale: Scale, rows: Rows, group: Integers, strength: float) -> Self:
        if scale.levels is not None:
            raise InputError(
                f"The correlation remover needs a number, but {scale.feature} is a category. Use "
                "another repair method, or leave it unrepaired."
            )
        values = scale.numbers(rows)
        group_means = np.bincount(group, values) / np.bincount(group)
        return cls(feature=scale.feature, shifts=strength * (values.mean() - group_means))

    @property
    def columns(self) -> frozenset[str]:
        return frozenset({self.feature})

    def apply(self, rows: Rows, group: Integers) -> dict[str, Values]:
        """The repaired feature. A row with no group gets none."""
        shifts = np.where(group < 0, np.nan, self.shifts[group])
        return {self.feature: rows.numbers(self.feature) + shifts}
