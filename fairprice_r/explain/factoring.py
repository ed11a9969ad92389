"""Whether a premium is a product of tables, and if so which."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from fairprice_r.explain import breaks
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
    """Numbers are also listed where the price jumps or bends."""
    parts = [part for model in contents.models.values() for part in model.parts.values()]
    tables = [t for p in parts if isinstance(p, Tables) for t in p.terms]
    tables = [term for term in tables if len(term.columns) >= min(len(names), 2)]
    formulas = [t for p in parts if isinstance(p, Additive) for t in p.terms]
    axes = []
    for feature in (feature for feature in contents.features if feature.name in names):
        axis = Axis.of(contents, feature)
        if axis.has_gaps:
            cuts = [breaks.of_table(t, axis) for t in tables if feature.name in t.columns]
            bends = [breaks.of_formula(t, axis) for t in formulas if feature.name in t.columns]
            kept = axis.points[[0, -1]] if cuts and len(names) > 1 else axis.points
            axis = axis.at(np.unique(np.concatenate([kept, *cuts, *bends])))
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

    @cached_property
    def _base(self) -> dict[str, Axis]:
        return base_axes(self.contents)

    def log_price(self, axes: list[Axis]) -> Floats:
        rows = grid(self._base, axes)
        with np.errstate(all="ignore"):
            prices = self.premium.unbalanced(rows, self.contents.pricing_models)
            logs = np.log(prices * self.premium.scale).reshape([len(a.points) for a in axes])
        return np.where(np.isfinite(logs), logs, np.nan)

    def log_table(self, axes: list[Axis]) -> Floats:
        own = frozenset(axis.name for axis in axes)
        logs = self.log_price(axes) - self.log_price([])
        for names in (names for names in self.sets if names < own):
            shape = [len(axis.points) if axis.name in names else 1 for axis in axes]
            logs = logs - self.log_table([a for a in axes if a.name in names]).reshape(shape)
        return logs

    def error(self, axes: list[Axis]) -> float:
        """The largest miss of the log price between listed numbers, read as the notes say."""
        if not any(axis.has_gaps for axis in axes):
            return 0.0
        logs = self.log_table(axes)
        # A curve is missed most halfway, but a jump wherever it lies.
        return max(self._miss(axes, logs, way) for way in np.linspace(0.001, 0.999, 11))

    def _miss(self, axes: list[Axis], read: Floats, way: float) -> float:
        between, share = list(axes), 0 if self.is_stepped else way
        for i, axis in enumerate(axes):
            if axis.has_gaps:
                starts, widths = axis.points[:-1], np.diff(axis.points)
                wide = np.flatnonzero(widths > 2 * breaks.SLIVER * np.maximum(np.abs(starts), 1))
                between[i] = axis.at((starts + way * widths)[wide])
                read = (1 - share) * read.take(wide, i) + share * read.take(wide + 1, i)
        misses = np.abs(read - self.log_table(between))
        return float(np.max(misses, initial=0, where=np.isfinite(misses)))
