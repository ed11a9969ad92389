"""Whether a premium is a product of tables, and if so which."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from fairprice_r.explain import breaks
from fairprice_r.explain.axes import Axis, base_axes, grid
from fairprice_r.expression.variables import columns_of
from fairprice_r.fairness.premium import Premium
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Powers
from fairprice_r.scoring.tables import Tables, TableTerm
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.spec import IMPORTED

MOST_CELLS = 100_000
Names = frozenset[str]


def table_features(premium: Premium, contents: Contents) -> set[Names] | None:
    """The sets of features that get a table each; None if the premium is no such product."""
    tables: set[Names] = set()
    for part in contents.models[premium.model].parts.values():
        if not isinstance(part, Additive | Tables) or _link(part) != "log":
            return None
        tables |= {term.columns for term in part.terms}
        tables |= {frozenset(columns_of(offset)) for offset in getattr(part, "offsets", ())}
    fixed = {feature.name for feature in contents.features if feature.is_fixed}
    tables = {names - fixed for names in tables}
    protected = contents.groups.columns
    if premium.name == "discrimination_free":
        # Whatever interacts with the group stays inside the sum over the groups.
        with_group = {names for names in tables if names & protected}
        tables -= with_group
        tables.add(frozenset().union(*with_group) - protected)
    elif premium.name == "no_protected_effect":
        tables = {names - protected for names in tables}
    elif premium.name not in ("best_estimate", "unaware", IMPORTED):
        return None
    tables |= {frozenset({name}) for names in tables for name in names}
    return _with_intersections(tables) - {frozenset()}


def other_links(premium: Premium, contents: Contents) -> list[str]:
    """The links of its additive parts under which effects do not multiply."""
    parts = contents.models[premium.model].parts.values()
    return [_link(part) for part in parts if isinstance(part, Additive) and part.link != "log"]


def _link(part: Additive | Tables) -> str:
    return links.label(getattr(part, "link", "log"))


def _with_intersections(tables: set[Names]) -> set[Names]:
    """What two tables share needs a table of its own, or it would be counted twice."""
    while True:
        shared = {first & second for first, second in combinations(tables, 2)}
        if shared <= tables:
            return tables
        tables = tables | shared


def axes_of(names: Names, contents: Contents) -> list[Axis]:
    """The axes of one table. Numbers are also listed where the price jumps or bends."""
    is_joint = len(names) > 1
    binned_terms: list[TableTerm] = []
    formula_terms: list[Term] = []
    for model in contents.models.values():
        for part in model.parts.values():
            if isinstance(part, Tables):
                binned_terms += part.terms
            elif isinstance(part, Additive):
                formula_terms += part.terms
                formula_terms += [Term(label=o, bases=(Powers(variable=o),)) for o in part.offsets]
    if is_joint:
        binned_terms = [term for term in binned_terms if len(term.columns) > 1]

    axes = []
    for feature in contents.features:
        if feature.name not in names:
            continue
        axis = Axis.of(contents, feature)
        if axis.has_gaps:
            cuts = [breaks.of_table(t, axis) for t in binned_terms if axis.name in t.columns]
            bends = [breaks.of_formula(t, axis) for t in formula_terms if axis.name in t.columns]
            # A joint table of bins is flat between its cuts, so the range's ends are enough,
            # unless an offset slopes there.
            slopes = any(axis.name in t.columns and len(t.columns) > 1 for t in formula_terms)
            kept = axis.points[[0, -1]] if cuts and is_joint and not slopes else axis.points
            axis = axis.at(np.unique(np.concatenate([kept, *cuts, *bends])))
        axes.append(axis)
    return axes


def are_small_enough(tables: set[Names], contents: Contents) -> bool:
    sizes = (math.prod(len(axis.points) for axis in axes_of(names, contents)) for names in tables)
    return max(sizes, default=0) <= MOST_CELLS


@dataclass(frozen=True)
class Factored:
    """A premium as a base rate times tables.

    Each table is 1 wherever one of its features is at the base policy's value.
    """

    premium: Premium
    contents: Contents
    tables: set[Names]

    @property
    def is_stepped(self) -> bool:
        parts = self.contents.models[self.premium.model].parts.values()
        return any(isinstance(part, Tables) for part in parts)

    @cached_property
    def _base(self) -> dict[str, Axis]:
        return base_axes(self.contents)

    def log_price(self, axes: list[Axis]) -> Floats:
        """The base policy's log price over these axes, before any amount that balance adds."""
        rows = grid(self._base, axes)
        with np.errstate(all="ignore"):
            prices = self.premium.unbalanced(rows, self.contents.pricing_models)
            logs = np.log(prices * self.premium.scale).reshape([len(axis.points) for axis in axes])
        return np.where(np.isfinite(logs), logs, np.nan)

    def log_table(self, axes: list[Axis]) -> Floats:
        """The log price over these axes, less the base rate and the tables of fewer of them."""
        features = frozenset(axis.name for axis in axes)
        logs = self.log_price(axes) - self.log_price([])
        # A set's order changes from run to run, and the last digit would change with it.
        for names in sorted(self.tables, key=sorted):
            if names < features:
                smaller = self.log_table([axis for axis in axes if axis.name in names])
                shape = [len(axis.points) if axis.name in names else 1 for axis in axes]
                logs = logs - smaller.reshape(shape)
        return logs

    def error(self, axes: list[Axis]) -> float:
        """The largest error of the log price between listed numbers, read as the notes say."""
        if not any(axis.has_gaps for axis in axes):
            return 0.0
        logs = self.log_table(axes)
        # A curve is missed most halfway, but a jump wherever it lies.
        fractions = np.linspace(0.001, 0.999, 11)
        return max(self._error_at(fraction, axes, logs) for fraction in fractions)

    def _error_at(self, fraction: float, axes: list[Axis], logs: Floats) -> float:
        """The largest error at this fraction of the way from each listed number to the next."""
        upper_weight = 0 if self.is_stepped else fraction
        between = list(axes)
        interpolated = logs
        for i, axis in enumerate(axes):
            if not axis.has_gaps:
                continue
            starts = axis.points[:-1]
            widths = np.diff(axis.points)
            # The slivers on each side of a jump hold no policy.
            wide = np.flatnonzero(widths > 2 * breaks.SLIVER * np.maximum(np.abs(starts), 1))
            between[i] = axis.at((starts + fraction * widths)[wide])
            lower = interpolated.take(wide, axis=i)
            upper = interpolated.take(wide + 1, axis=i)
            interpolated = (1 - upper_weight) * lower + upper_weight * upper
        errors = np.abs(interpolated - self.log_table(between))
        return float(np.max(errors, initial=0, where=np.isfinite(errors)))
