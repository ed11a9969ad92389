"""The methods of repair, by name."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import Field

from fairprice_r.data.rows import Rows
from fairprice_r.fairness.decorrelation import Decorrelation
from fairprice_r.fairness.remover import ConditionalRemover, Remover
from fairprice_r.fairness.scale import Scale
from fairprice_r.record import Integers

Method: TypeAlias = Literal["disparate_impact", "weighted", "conditional", "correlation"]
# Every kind of repair that a tariff may hold. Each has `columns` and `apply`.
AnyRepair: TypeAlias = Annotated[
    Remover | ConditionalRemover | Decorrelation, Field(discriminator="kind")
]


def learn_repair(
    method: Method,
    scale: Scale,
    rows: Rows,
    group: Integers,
    labels: Sequence[str],
    strength: float,
) -> AnyRepair:
    """One feature's repair. `group` holds each row's position in `labels`, the groups' names."""
    if method == "correlation":
        return Decorrelation.learn(scale, rows, group, strength)
    if method == "conditional":
        return ConditionalRemover.learn(scale, rows, group, labels, strength)
    if method == "weighted":
        group_sizes = np.bincount(group, minlength=len(labels))
        return Remover.learn(scale, rows, group, labels, strength, group_sizes)
    return Remover.learn(scale, rows, group, labels, strength)
