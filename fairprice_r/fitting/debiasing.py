"""The groups' own effect, estimated apart from a learner and given to it as an offset.

A regularised learner understates the effect of the protected attribute, and lets the features
that predict the attribute carry the rest. Averaging over the groups then removes only part of the
effect. So `stats.group_effect` estimates it first, with no shrinkage, and `stats.proxy_risk` does
the same for the proxies' own risk. The learner fits what is left. The two become one more factor of
the model's rate, its offset.

Where the groups are probable, a row's offset is the sum over d of p(d) times the factor of group d.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.rows import Rows
from fairprice_r.errors import listing, warn
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.fairness.groups import Groups
from fairprice_r.fitting import mixture, offset_report
from fairprice_r.formula.formula import Formula
from fairprice_r.models import cells
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Table
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Basis, Dummies, Spline
from fairprice_r.scoring.summary import Summary
from fairprice_r.stats.deviance import net_of_factor
from fairprice_r.stats.group_effect import GroupEffect, Obstacle, estimate_group_effect
from fairprice_r.stats.modifiers import Along, Modifier
from fairprice_r.stats.proxy_risk import ProxyTerm, proxy_terms

# Beyond this standard error of a log effect, a 95% interval runs from half of it to twice.
_LARGEST_ERROR = 0.35


@dataclass(frozen=True)
class Debiasing:
    scorer: Additive | None
    """The offset, as a factor of the rate. It is None if no group's effect can be estimated."""
    tables: dict[str, Table]
    """For the fit's summary: see offset_report.py."""
    factors: Floats | float = 1.0
    """The offset on each training row."""

    def as_offset(self, training: Training) -> Training:
        """The same rows, with the effects among the factors that a learner need not learn."""
        if self.scorer is None:
            return training
        return replace(training, relativity=training.known_factor * self.factors)

    def added_to(self, summary: Summary) -> Summary:
        """The summary of the learner's fit, with what the offset adds to it."""
        tables = dict(self.tables)
        if self.scorer is not None and "importance" in summary.tables:
            importance = summary.tables["importance"]
            tables["importance"] = offset_report.noted_importance(importance, self.scorer)
        return summary.with_tables(tables)


def debias(
    training: Training,
    is_recorded: np.ndarray,
    formula: Formula,
    groups: Groups,
    learner: Learner,
    probable: Probabilities | None = None,
) -> Debiasing:
    """Estimate the effects of these groups on the rate of some training rows.

    Args:
        training: The rows that the learner will be fitted on.
        is_recorded: Which of them have a recorded group. An imputed one was drawn from a plain
            fit, and would bring its shrinkage back.
        formula: Its other variables are the features that are held equal.
        groups: Of the protected columns that the formula reads.
        learner: The one that will fit the rest.
        probable: Each row's probabilities, if the groups are not known.
    """
    power = learner.loss_power(training.role)
    recorded = training.take(is_recorded).net_of_offsets(formula, power)
    if recorded.are_cells:
        recorded = cells.divide(
            formula, recorded, cells.part_counts(recorded.weight), power, seed=0
        )
    # Leaving rows out and dividing cells both keep each row's position.
    index = training.positions.searchsorted(recorded.positions)
    features, unpriced = mixture.held_equal(
        formula, groups, training.rows, learner.monotone_columns()
    )
    effect, obstacles = estimate_group_effect(
        {name: values[index] for name, values in features.items()},
        Factor(groups.of(recorded.rows), tuple(groups.labels))
        if probable is None
        else probable[index],
        *net_of_factor(recorded.rate, recorded.weight, recorded.known_factor, power),
        power=power,
        largest_error=_LARGEST_ERROR if probable is None else mixture.LARGEST_ERROR,
        constant_in=unpriced,
    )
    if probable is not None:
        mixture.refuse_obstacles(obstacles, groups, training.role)
    _warn_of_groups_given_away(groups, obstacles, training.role)
    tables = {"group_effect": offset_report.relativities(effect, obstacles, groups.labels)}
    if effect is None:
        return Debiasing(None, tables)
    # A GLM or GAM does not shrink a proxy's risk, and its coefficients should show all of it.
    proxies = proxy_terms(effect, unpriced) if learner.shrinks_group_effect else []
    scorer = _scorer(effect, proxies, groups, training.rows)
    if probable is None:
        tables["offset"] = offset_report.cells(scorer, groups, training.rows, training.weight)
        return Debiasing(scorer, tables, scorer.rate(training.rows))
    mixture.check_precision(tables["group_effect"], training.role)
    membership = probable.membership
    rows = groups.repeated(training.rows, membership)
    weights = training.weight[membership.policies] * membership.weights
    tables["offset"] = offset_report.cells(scorer, groups, rows, weights)
    factors = mixture.contributions(scorer, training.rows, groups, probable).sum(axis=1)
    return Debiasing(scorer, tables, factors)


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


def _scorer(effect: GroupEffect, proxies: list[ProxyTerm], groups: Groups, rows: Rows) -> Additive:
    """A term in the protected columns, its product with each modifier, and each proxy's term.

    A group that was left out gets 0, which is the average effect. A protected number has an effect
    for each band, and the term joins them by straight lines.
    """
    protected = tuple(_protected_basis(column, groups, rows) for column in groups.levels)
    attribute = " by ".join(groups.levels)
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
    return _indicators(proxy.feature, rows)


def _protected_basis(column: str, groups: Groups, rows: Rows) -> Basis:
    variable = deparse(Name(column))
    if column not in groups.bands:
        levels = groups.levels[column]
        return Dummies(variable=variable, levels=levels, kept=tuple(range(len(levels))))
    values = rows.numbers(column)
    bands = groups.bands[column]
    band = bands.factor(values)
    # A band with none of these rows has no effect to join, so any point in it serves.
    edges = np.concatenate([[bands.cuts[0] - 1], bands.cuts, [bands.cuts[-1] + 1]])
    any_point = (edges[:-1] + edges[1:]) / 2
    means = np.divide(band.counts(values), band.counts(), out=any_point, where=band.counts() > 0)
    return _broken_lines(variable, means, np.eye(len(means)))


def _modifier_basis(modifier: Modifier, rows: Rows) -> Basis:
    if isinstance(modifier, Along):
        return _broken_lines(modifier.feature, modifier.knots, np.eye(len(modifier.knots))[:, 1:])
    return _indicators(modifier.feature, rows, modifier.codes)


def _indicators(variable: str, rows: Rows, kept: Sequence[int] | None = None) -> Dummies:
    """Of some levels of a category, or by default of all."""
    factor = evaluate(variable, rows)
    assert isinstance(factor, Factor)
    codes = range(len(factor.levels)) if kept is None else kept
    return Dummies(variable=variable, levels=factor.levels, kept=tuple(codes))


def _broken_lines(variable: str, knots: Floats, heights: Floats) -> Spline:
    """A line through each column of `heights`, with a row for each knot; flat outside."""
    slopes = np.diff(heights, axis=0) / np.diff(knots)[:, None]
    flat = np.zeros((1, heights.shape[1]))
    polynomials = np.stack([np.vstack([flat, slopes, flat]), np.vstack([heights[:1], heights])])
    return Spline(variable=variable, knots=knots, polynomials=polynomials)
