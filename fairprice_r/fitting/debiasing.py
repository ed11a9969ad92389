"""The groups' own effect, estimated apart from a learner and given to it as an offset.

A regularised learner understates the effect of the protected attribute, and lets the features
that predict the attribute carry the rest. Averaging over the groups then removes only part of the
effect. So `stats.group_effect` estimates it first, with no shrinkage, and `stats.proxy_risk` does
the same for the proxies' own risk. The learner fits what is left. The two become one more factor of
the model's rate, its offset.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import listing, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.fairness.groups import Groups
from fairprice_r.formula.formula import Formula
from fairprice_r.models import cells
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Table, table
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Basis, Dummies, Spline
from fairprice_r.stats.group_effect import GroupEffect, Obstacle, estimate_group_effect
from fairprice_r.stats.intervals import Z_95
from fairprice_r.stats.modifiers import Along, Modifier
from fairprice_r.stats.proxy_risk import ProxyTerm, proxy_terms

# Beyond this standard error of a log effect, a 95% interval runs from half of it to twice.
_LARGEST_ERROR = 0.35


@dataclass(frozen=True)
class Debiasing:
    scorer: Additive | None
    """The offset, as a factor of the rate. It is None if no group's effect can be estimated."""
    table: Table
    """Each group's relativity to the first that could be estimated, with its 95% interval."""

    def as_offset(self, training: Training) -> Training:
        """The same rows, with the effects among the factors that a learner need not learn."""
        if self.scorer is None:
            return training
        return replace(training, relativity=training.known_factor * self.scorer.rate(training.rows))


def debias(
    training: Training,
    formula: Formula,
    groups: Groups,
    power: float,
    constrained: Collection[str],
) -> Debiasing:
    """Estimate the effects of these groups on the rate of some training rows.

    Args:
        training: The rows whose group is recorded.
        formula: Its other columns are the features that are held equal.
        groups: Of the protected columns that the formula reads.
        power: The Tweedie power of the learner's loss.
        constrained: Features in which the rate must be monotone, which an offset that varied with
            them could undo.
    """
    if training.are_cells:
        parts = cells.part_counts(training.weight)
        training = cells.divide(formula, training, parts, power, seed=0)
    ordinary = [column for column in formula.columns if column not in groups.columns]
    known_factor = training.known_factor
    effect, obstacles = estimate_group_effect(
        {column: training.rows[column] for column in ordinary},
        Factor(groups.of(training.rows), tuple(groups.labels)),
        training.rate / known_factor,
        training.weight * known_factor ** (2 - power),
        power=power,
        largest_error=_LARGEST_ERROR,
        constant_in=constrained,
    )
    _warn_of_groups_given_away(groups, obstacles, training.role)
    scorer = None
    if effect is not None:
        scorer = _scorer(effect, proxy_terms(effect, constrained), groups, training.rows)
    return Debiasing(scorer, _table(effect, obstacles, groups.labels))


def _warn_of_groups_given_away(groups: Groups, obstacles: dict[int, Obstacle], role: str) -> None:
    given_away = [
        groups.labels[code]
        for code, obstacle in sorted(obstacles.items())
        if obstacle == "given away by the features"
    ]
    if given_away:
        warn(
            f"The other features give {' by '.join(groups.levels)} away ({listing(given_away)}), "
            f"so its own effect on the {role} cannot be estimated, and the discrimination-free "
            "price may keep all of it. Leave out or coarsen the features that stand in for it."
        )


def _table(effect: GroupEffect | None, obstacles: dict[int, Obstacle], labels: list[str]) -> Table:
    rows: list[dict[str, Any]] = []
    for code, label in enumerate(labels):
        row: dict[str, Any] = {"group": label, "relativity": None, "low": None, "high": None}
        if effect is None or code in obstacles:
            row["note"] = f"not estimated: {obstacles[code]}"
        elif code == effect.groups[0]:
            row |= {"relativity": 1.0, "note": "the reference"}
        else:
            log_effect, error = effect.mean_difference(effect.groups.tolist().index(code), 0)
            ends = np.exp([log_effect, log_effect - Z_95 * error, log_effect + Z_95 * error])
            row["relativity"], row["low"], row["high"] = ends.tolist()
            modifiers = [modifier.feature for modifier in effect.modifiers]
            row["note"] = f"on average; it varies with {listing(modifiers)}" if modifiers else ""
        rows.append(row)
    return table({column: [row[column] for row in rows] for column in rows[0]})


def _scorer(effect: GroupEffect, proxies: list[ProxyTerm], groups: Groups, rows: Rows) -> Additive:
    """A term in the protected columns, its product with each modifier, and each proxy's term.

    A group that was left out gets 0, which is the average effect. A protected number has an effect
    for each band, and the term joins them by straight lines.
    """
    protected = tuple(_protected_basis(column, groups, rows) for column in groups.levels)
    attribute = ":".join(groups.levels)
    terms = [Term(label=attribute, bases=protected)]
    for modifier in effect.modifiers:
        bases = (*protected, _modifier_basis(modifier, rows))
        terms.append(Term(label=f"{attribute}:{modifier.feature}", bases=bases))

    # In a term the first basis changes fastest, so the modifiers' columns come last here.
    level_counts = [len(levels) for levels in groups.levels.values()]
    coefficients = np.zeros((*level_counts, len(effect.beta)))
    for code, contrast in zip(effect.groups, effect.contrasts, strict=True):
        coefficients[groups.members[code]] = effect.beta @ contrast

    terms += [Term(label=proxy.feature, bases=(_proxy_basis(proxy, rows),)) for proxy in proxies]
    values = np.concatenate([coefficients.ravel(order="F"), *(proxy.values for proxy in proxies)])
    return Additive(terms=tuple(terms), coefficients=values)


def _proxy_basis(proxy: ProxyTerm, rows: Rows) -> Basis:
    if proxy.knots is not None:
        return _broken_lines(proxy.feature, proxy.knots, np.eye(len(proxy.knots)))
    levels = rows.factor(proxy.feature).levels
    return _indicators(proxy.feature, levels, range(len(levels)))


def _protected_basis(column: str, groups: Groups, rows: Rows) -> Basis:
    levels = groups.levels[column]
    if column not in groups.bands:
        return _indicators(column, levels, range(len(levels)))
    values = rows.numbers(column)
    bands = groups.bands[column]
    band = bands.factor(values)
    # A band with none of these rows has no effect to join, so any point in it serves.
    any_point = np.append(bands.cuts, bands.cuts[-1] + 1)
    means = np.divide(band.counts(values), band.counts(), out=any_point, where=band.counts() > 0)
    return _broken_lines(column, means, np.eye(len(means)))


def _modifier_basis(modifier: Modifier, rows: Rows) -> Basis:
    if isinstance(modifier, Along):
        return _broken_lines(modifier.feature, modifier.knots, np.eye(len(modifier.knots))[:, 1:])
    return _indicators(modifier.feature, rows.factor(modifier.feature).levels, modifier.codes)


def _indicators(column: str, levels: tuple[str, ...], kept: Sequence[int]) -> Dummies:
    return Dummies(variable=deparse(Name(column)), levels=levels, kept=tuple(kept))


def _broken_lines(column: str, knots: Floats, heights: Floats) -> Spline:
    """A line through each column of `heights`, with a row for each knot; flat outside."""
    slopes = np.diff(heights, axis=0) / np.diff(knots)[:, None]
    flat = np.zeros((1, heights.shape[1]))
    polynomials = np.stack([np.vstack([flat, slopes, flat]), np.vstack([heights[:1], heights])])
    return Spline(variable=deparse(Name(column)), knots=knots, polynomials=polynomials)
