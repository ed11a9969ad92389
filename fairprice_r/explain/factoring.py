"""Whether a premium is a product of tables, and if so which."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from fairprice_r.explain.axes import Axis, base_axes, grid
from fairprice_r.fairness.premium import Premium
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.tables import Tables
from fairprice_r.tariff.contents import Contents

MOST_CELLS = 100_000
Names = frozenset[str]


def supports(premium: Premium, contents: Contents) -> set[Names] | None:
    """The sets of features that get a table each; None if the premium is no such product."""
    found: set[Names] = set()
    for part in contents.models[premium.model].parts.values():
        if not isinstance(part, Additive | Tables):
            return None
        found |= {term.columns for term in part.terms}
    protected = contents.groups.columns
    if premium.name == "discrimination_free":
        # Whatever interacts with the group stays inside the sum over the groups.
        mixed = {names for names in found if names & protected}
        found = found - mixed | {frozenset().union(*mixed) - protected}
    elif premium.name == "no_protected_effect":
        found = {names - protected for names in found}
    elif premium.name not in ("best_estimate", "unaware"):
        return None
    found |= {frozenset({name}) for names in found for name in names}
    while more := {one & other for one, other in combinations(found, 2)} - found:
        found |= more
    return found - {frozenset()}


def axes_of(names: Names, contents: Contents) -> list[Axis]:
    """An EBM changes only at its cuts, so these are listed too."""
    parts = (part for model in contents.models.values() for part in model.parts.values())
    terms = [t for p in parts if isinstance(p, Tables) for t in p.terms if t.columns >= names]
    axes = []
    for feature in (feature for feature in contents.features if feature.name in names):
        axis = Axis.of(contents, feature)
        cuts = [
            one.cuts
            for term in terms
            for one in term.axes
            if one.cuts is not None and one.variable.strip("`") == feature.name
        ]
        if cuts and axis.has_gaps:
            kept = axis.points if len(names) == 1 else axis.points[[0, -1]]
            axis = axis.at(np.unique(np.concatenate([kept, *cuts])))
        axes.append(axis)
    return axes


def fits(sets: set[Names], contents: Contents) -> bool:
    sizes = (math.prod(len(a.points) for a in axes_of(names, contents)) for names in sets)
    return max(sizes, default=0) <= MOST_CELLS


@dataclass(frozen=True)
class Factored:
    """Each table is 1 wherever one of its features is at the base policy's value."""

    premium: Premium
    contents: Contents
    sets: set[Names]

    @property
    def is_stepped(self) -> bool:
        parts = self.contents.models[self.premium.model].parts.values()
        return any(isinstance(part, Tables) for part in parts)

    def log_price(self, axes: list[Axis]) -> Floats:
        rows = grid(base_axes(self.contents), axes)
        with np.errstate(all="ignore"):
            prices = self.premium.unbalanced(rows, self.contents.pricing_models)
            return np.log(prices * self.premium.scale).reshape([len(a.points) for a in axes])

    def log_table(self, axes: list[Axis]) -> Floats:
        own = frozenset(axis.name for axis in axes)
        logs = self.log_price(axes) - self.log_price([])
        for names in (names for names in self.sets if names < own):
            shape = [len(axis.points) if axis.name in names else 1 for axis in axes]
            logs = logs - self.log_table([a for a in axes if a.name in names]).reshape(shape)
        return logs

    def error(self, axes: list[Axis]) -> float:
        """The largest relative miss halfway between listed numbers, read as the notes say."""
        if not any(axis.has_gaps for axis in axes):
            return 0.0
        halves = [a.at((a.points[1:] + a.points[:-1]) / 2) if a.has_gaps else a for a in axes]
        sides = [slice(None, -1)] if self.is_stepped else [slice(None, -1), slice(1, None)]
        logs = self.log_table(axes)
        corners = product(*(sides if axis.has_gaps else [slice(None)] for axis in axes))
        read = np.mean([logs[corner] for corner in corners], axis=0)
        misses = np.abs(np.expm1(read - self.log_table(halves)))
        return float(np.max(misses, initial=0, where=np.isfinite(misses)))
