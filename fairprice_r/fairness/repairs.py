"""The methods of repair, by name."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypeAlias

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
    if method == "correlation":
        return Decorrelation.learn(scale, rows, group, strength)
    if method == "conditional":
        return ConditionalRemover.learn(scale, rows, group, labels, strength)
    among = group if method == "weighted" else None
    return Remover.learn(scale, rows, group, labels, strength, among)
