"""The unaware model, fitted and priced on features that no longer tell the groups apart."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness.premium import LearningContext, Models, Premium
from fairprice_r.fairness.remover import warn_of_collapse
from fairprice_r.fairness.repairs import AnyRepair, learn_repair
from fairprice_r.fairness.scale import Scale
from fairprice_r.record import Floats, Integers

# A repair counts whole rows, so in a bootstrap a row of weight 1 is repeated this often.
_REPEATS = 4


class Repaired(Premium):
    """Aims at demographic parity by repairing the features before the model sees them.

    The price is mu(R_d(x)), where R_d repairs the features of group d and mu is the unaware model
    refitted on the repaired rows.
    """

    meaning = "the unaware model on features repaired to be alike in every group"
    model = "repaired"
    reads_protected = True
    name: Literal["repaired"] = "repaired"
    repairs: tuple[AnyRepair, ...]

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        if not context.options.repair:
            raise InputError(
                "The repaired premium needs a feature to repair, but none is named. "
                "Add `repair=COL`."
            )
        group = context.membership.codes()
        repairs = [_learn(name, context, group) for name in dict.fromkeys(context.options.repair)]
        context.add_model(cls.model, _apply(repairs, context.rows, group))
        # Backward elimination may have dropped a feature, and pricing must not ask for it.
        used = context.models[cls.model].columns
        return cls(repairs=tuple(repair for repair in repairs if repair.columns & used))

    def model_rows(self, rows: Rows, models: Models) -> Rows:
        return _apply(self.repairs, rows, models.groups.of(rows))

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        group = models.groups.of(rows)
        rates = models[self.model].rate(_apply(self.repairs, rows, group))
        return np.where(group < 0, np.nan, rates)

    def columns(self, models: Models) -> frozenset[str]:
        return super().columns(models).union(*(repair.columns for repair in self.repairs))


def _apply(repairs: Sequence[AnyRepair], rows: Rows, group: Integers) -> Rows:
    for repair in repairs:
        rows = rows.replace(repair.apply(rows, group))
    return rows


def _learn(name: str, context: LearningContext, group: Integers) -> AnyRepair:
    imposed = context.models["best_estimate"].parts.get("relativities")
    if imposed and name in imposed.columns:
        raise InputError(
            f"An imposed relativity is charged as it stands, so {name}, on which one rests, "
            "cannot be repaired. Leave it unrepaired, or fit its effect instead."
        )
    remedy = f"List them from low to high in columns.{name}.levels of a spec."
    scale = Scale.of(context.features[name], remedy)
    labels = context.models.groups.labels
    options = context.options
    rows = context.rows
    if context.resampled is not None:
        repeats = np.maximum(np.round(_REPEATS * context.resampled), 1).astype(np.intp)
        repeated = np.repeat(np.arange(rows.size), repeats)
        rows = Rows({name: rows[name]}, rows.size).take(repeated)
        group = group[repeated]
    repair = learn_repair(options.repair_method, scale, rows, group, labels, options.repair_lambda)
    before = scale.numbers(rows)
    after = scale.numbers(_apply([repair], rows, group))
    if after.min() == after.max():
        raise InputError(
            f"A model needs its features to vary, but the repair gives every row the same {name}, "
            f"because so many rows tie. Repair a finer version of {name}, or leave it unrepaired."
        )
    warn_of_collapse(name, before, after, group, labels)
    return repair
