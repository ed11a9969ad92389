"""The best estimate where the groups are known only as probabilities p(d).

A policy's expected rate is then a mixture, m = sum over d of p(d) mu(x, d). Only this mean is
fitted. A likelihood would read overdispersion as a difference between the groups.

- A GLM or GAM solves the mixture's own equations: see models/additive/mixture.py.
- Any other learner is fitted blind, with the groups' effect as an offset: see debiasing.py.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Values
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.expression.variables import columns_of
from fairprice_r.fairness.groups import Groups
from fairprice_r.formula.formula import Formula
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Role, Training
from fairprice_r.record import Floats, Table
from fairprice_r.scoring.scorer import Scorer
from fairprice_r.stats.group_effect import FEWEST_CLAIMS, Obstacle
from fairprice_r.stats.identification import left_out, probabilities_vary
from fairprice_r.stats.intervals import Z_95
from fairprice_r.stats.nuisance import Nuisances
from fairprice_r.tariff.spec import Spec

# With this standard error of a log effect, a 95% interval runs from a seventh of it to seven times.
LARGEST_ERROR = 1.0
# With this one it runs from half to twice.
_WORRYING_ERROR = 0.35
# So many rows show whether the probabilities vary.
_MOST_ROWS_CHECKED = 200_000


def check(spec: Spec, learner: Learner, formula: Formula, role: Role) -> None:
    """Refuse the settings that a mixture cannot honour, before anything is fitted."""
    (name,) = spec.protected
    if name in formula.offset_columns:
        raise InputError(
            f"An offset cannot read {name}, which is known only as probabilities. Make it a term."
        )
    if name not in formula.columns:
        return
    if not learner.is_multiplicative(role):
        raise InputError(
            "A fit with `probability` needs the log link, and a Poisson, negative binomial, "
            "Tweedie or gamma family. Use one of those."
        )
    if learner.shrinks_group_effect and spec.group_effect == "plain":
        raise InputError(
            f"The model {learner.name} cannot learn the effect of a group that no row shows. With "
            '`probability` it is estimated apart, so leave out `group_effect="plain"`.'
        )
    if name in learner.monotone_columns():
        raise InputError(
            f"A monotone constraint cannot hold for {name}, which is known only as probabilities. "
            "Remove it."
        )
    if learner.params().get("step") is not None or (spec.eliminate and formula.smooths):
        raise InputError(
            "With `probability`, terms can be chosen only by `eliminate`, in a formula with no "
            "smooth. Choose the terms yourself."
        )


def contributions(scorer: Scorer, rows: Rows, groups: Groups, probable: Probabilities) -> Floats:
    """p(d) mu(x, d), with a row for each policy and a column for each group."""
    return probable.matrix * scorer.rates(rows, groups.variants(rows.size)).T


def among_claims(
    frequency: Scorer, rows: Rows, groups: Groups, probable: Probabilities
) -> Probabilities:
    """The probabilities for a claim, by Bayes' rule: a group that claims more has more of them."""
    claims = contributions(frequency, rows, groups, probable)
    return replace(probable, matrix=claims / claims.sum(axis=1, keepdims=True))


def with_drawn_groups(training: Training, groups: Groups, probable: Probabilities) -> Training:
    """Rows with a group drawn for each, from which a fit takes its start and its smoothness."""
    (name,) = groups.levels
    rows = training.rows.replace({name: probable.drawn(seed=0)})
    return replace(training, rows=rows, term_rows=training.term_rows and rows)


def check_identified(
    formula: Formula, training: Training, groups: Groups, probable: Probabilities
) -> None:
    """Refuse groups with too few claims, or whose probabilities barely vary given the features."""
    few = np.flatnonzero(probable.counts(training.total > 0) < FEWEST_CLAIMS)
    # A tariff cell holds many claims, so there only the estimate's own error can tell.
    if not training.are_cells:
        refuse_obstacles(dict.fromkeys(few.tolist(), "too few claims"), groups, training.role)
    sample = np.flatnonzero(training.weight > 0)
    if len(sample) > _MOST_ROWS_CHECKED:
        sample = np.random.default_rng(0).choice(sample, _MOST_ROWS_CHECKED, replace=False)
    every_row, _ = held_equal(formula, groups, training.rows)
    features = {name: values[sample] for name, values in every_row.items()}
    weights = training.weight[sample]
    probable = probable[sample]
    propensity = Nuisances(features, weights).propensity(probable)
    varies = probabilities_vary(probable.matrix, propensity, features, weights)
    _, others = left_out(varies, probable.counts(weights))
    obstacles: dict[int, Obstacle] = dict.fromkeys(others.tolist(), "given away by the features")
    refuse_obstacles(obstacles, groups, training.role)


def refuse_obstacles(obstacles: Mapping[int, Obstacle], groups: Groups, role: Role) -> None:
    if not obstacles:
        return
    flat = [groups.labels[code] for code, why in obstacles.items() if why != "too few claims"]
    if flat:
        raise InputError(
            f"The groups' effect on the {role} is not identified: the probability of "
            f"{listing(flat)} barely varies among policies with the same features. This happens "
            "with an area's shares when the area is a feature too. Leave out or coarsen the "
            "features that settle the probabilities, or use finer probabilities."
        )
    raise too_few_claims([groups.labels[code] for code in obstacles], role)


def too_few_claims(labels: list[str], role: Role) -> InputError:
    return InputError(
        f"The groups' effect on the {role} is not identified: for probabilities as uncertain as "
        f"these, there are too few claims to estimate that of {listing(labels)}. Merge groups by "
        "adding up their columns, or use more policies or sharper probabilities."
    )


def check_precision(relativities: Table, role: Role) -> None:
    """Refuse an effect that the data leaves open, and warn of one that it barely settles."""
    labels = np.array(relativities["group"][1:])
    low, high = np.array([relativities["low"][1:], relativities["high"][1:]], dtype=float)
    with np.errstate(all="ignore"):
        errors = np.log(high / low) / (2 * Z_95)
    if not (errors <= LARGEST_ERROR).all():
        raise too_few_claims(labels[~(errors <= LARGEST_ERROR)].tolist(), role)
    if (errors > _WORRYING_ERROR).any():
        warn(
            f"The effect of {listing(labels[errors > _WORRYING_ERROR].tolist())} on the {role} is "
            "known only to within a factor of two or more, and so its removal is uncertain too. "
            "Use more policies or sharper probabilities."
        )


def held_equal(
    formula: Formula, groups: Groups, rows: Rows, monotone: Collection[str] = ()
) -> tuple[dict[str, Values], set[str]]:
    """The ordinary variables' values, and those of them that the offset may not vary with.

    They are the formula's variables and not its columns, so that the offset keeps to a cap or to
    bands that the formula sets. It could undo a monotone constraint. A column that the formula
    reads only together with a protected one is held equal, and not priced.
    """
    ordinary = [v for v in formula.variables if groups.columns.isdisjoint(columns_of(v))]
    unpriced = {v for v in ordinary if not set(monotone).isdisjoint(columns_of(v))}
    read = groups.columns.union(*map(columns_of, ordinary))
    entangled = [deparse(Name(column)) for column in formula.columns if column not in read]
    values = {variable: evaluate(variable, rows) for variable in ordinary + entangled}
    return values, unpriced.union(entangled)
