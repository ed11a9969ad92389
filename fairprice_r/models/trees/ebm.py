"""The explainable boosting machine, by interpret."""

from dataclasses import KW_ONLY, dataclass
from importlib.metadata import version
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

from fairprice_r import progress
from fairprice_r.models import noise
from fairprice_r.models.families import Count
from fairprice_r.models.feature_learner import FeatureLearner, Share, Task
from fairprice_r.models.training import Fit
from fairprice_r.models.trees import boosting
from fairprice_r.record import Table, table
from fairprice_r.scoring.summary import Summary
from fairprice_r.scoring.tables import Axis, Tables, TableTerm

# interpret counts two bins for missing and unseen values, and wants two more.
BinCount = Annotated[int, Field(ge=4, le=1024)]
SmallCount = Annotated[int, Field(ge=0, le=1000)]


@dataclass(repr=False, eq=False)
class EBM(FeatureLearner):
    """Boosted tables of single features and of pairs, which add up to the log rate.

    The defaults do far less work than interpret's own, and fit 130,000 rows in under a minute.

    Args:
        formula: The claim count (for severity, the amount), then a list of features.
        family: "poisson" (the default; for severity, "gamma"), or "tweedie" with `power`.
        power: The Tweedie power, between 1 and 2; by default 1.5.
        seed: Decides the held-out rows and every other random draw.
        interactions: How many pairs of features get a table; the strongest are found.
        learning_rate: The share of each tree that is added.
        max_rounds: The most rounds, each of one tree per term.
        early_stopping_rounds: Stop after this many rounds with no gain on the held-out rows.
        validation_fraction: The share of rows that each bag holds out. With 0, one model is
            fitted on all rows for `max_rounds` rounds.
        outer_bags: How many models are averaged, each holding out other rows.
        inner_bags: How many resampled trees are averaged at each step.
        num_leaves: The most leaves of a tree on one feature.
        min_samples_leaf: The fewest rows in a leaf. In tariff cells, the default counts
            policy-years instead.
        max_bins: The most bins of a number.
        max_interaction_bins: The same within a pair.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features, or the extra `ebm` is not installed.
        FitError: On fitting, if the rates run off to zero or infinity.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.EBM(outer_bags=1, validation_fraction=0, max_rounds=300).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "ebm"
    if_flat = "Lower min_samples_leaf, or raise max_rounds or learning_rate."
    _: KW_ONLY
    interactions: SmallCount = 10
    learning_rate: Share = 0.04
    max_rounds: Count = 2000
    early_stopping_rounds: Count = 30
    validation_fraction: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    outer_bags: Annotated[int, Field(ge=1, le=1000)] = 8
    inner_bags: SmallCount = 0
    num_leaves: Annotated[int, Field(ge=2, le=1024)] = 2
    min_samples_leaf: Count = 20
    max_bins: BinCount = 256
    max_interaction_bins: BinCount = 32

    def solve(self, task: Task) -> Fit:
        machine = train(self, task)
        terms = [_term(machine, task, i) for i in range(len(machine.term_features_))]
        intercept = float(machine.intercept_ + np.log(task.mean))
        scorer = Tables(inputs=task.inputs, intercept=intercept, terms=tuple(terms))
        rates = machine.predict(boosting.checked_values(task)) * task.mean
        boosting.verify(scorer, task, np.log(rates), tolerance=1e-9)
        statistics = {
            "intercept": intercept,
            "pairs": sum(len(term.axes) == 2 for term in terms),
            "trees_per_bag": float(machine.best_iteration_.sum(axis=0).mean()),
        }
        summary = Summary(
            engine="interpret",
            formula=task.formula.text,
            statistics=statistics,
            tables=_summary_tables(scorer),
        )
        return Fit(scorer, summary, {"interpret-core": version("interpret-core")})


def train(learner: EBM, task: Task) -> Any:
    """interpret's model of the rate over its mean, so that no setting depends on the unit."""
    library = learner.library("interpret.glassbox", "ebm")
    # interpret rounds the held-out rows up, which would leave a single row nothing to fit on.
    held_out = learner.validation_fraction if len(task.rate) > 1 else 0
    power = f":variance_power={task.power}" if task.family == "tweedie" else ""
    # For counts, one claim, in the unit of the scaled rates and weights.
    one_claim = noise.dispersion(task) / (task.mean ** (2 - task.power) * task.weight.mean())
    machine = library.ExplainableBoostingRegressor(
        objective=f"{task.family}_deviance{power}",
        feature_types=["nominal" if one.levels else "continuous" for one in task.inputs],
        interactions=learner.interactions,
        learning_rate=learner.learning_rate,
        max_rounds=learner.max_rounds,
        early_stopping_rounds=learner.early_stopping_rounds,
        validation_size=held_out,
        outer_bags=learner.outer_bags if held_out else 1,
        inner_bags=learner.inner_bags,
        max_leaves=learner.num_leaves,
        min_samples_leaf=task.leaf_rows(learner.min_samples_leaf, EBM.min_samples_leaf),
        # Without these, the rate of a range with no claims falls towards zero round after round.
        min_hessian=5 * one_claim,
        reg_lambda=20 * one_claim,
        max_bins=learner.max_bins,
        max_interaction_bins=learner.max_interaction_bins,
        # interpret's own 500 and 100 rounds of random splits come before any early stop.
        smoothing_rounds=100,
        interaction_smoothing_rounds=25,
        # Each term in turn, as the method was published.
        greedy_ratio=0,
        # Tuning runs fits in parallel already.
        n_jobs=1,
        random_state=learner.seed,
    )
    with progress.step("Boosting the tables"):
        return machine.fit(task.values, task.rate / task.mean, task.weight / task.weight.mean())


def _term(machine: Any, task: Task, index: int) -> TableTerm:
    """One of interpret's terms as a table."""
    features = machine.term_features_[index]
    axes = []
    kept_bins = []
    for feature in features:
        one = task.inputs[feature]
        # A feature has one binning for its own table, and may have a coarser one for pairs.
        binnings = machine.bins_[feature]
        binning = binnings[min(len(binnings), len(features)) - 1]
        # interpret's first and last bins are for missing and unseen values, which get no price.
        if one.levels:
            bin_of_code = {int(float(code)): position for code, position in binning.items()}
            kept_bins.append([bin_of_code[code] for code in range(len(one.levels))])
            axes.append(Axis(variable=one.variable))
        else:
            kept_bins.append(list(range(1, len(binning) + 2)))
            axes.append(Axis(variable=one.variable, cuts=binning))
    scores = machine.term_scores_[index][np.ix_(*kept_bins)]
    weights = machine.bin_weights_[index][np.ix_(*kept_bins)]
    return TableTerm(axes=tuple(axes), scores=scores, shares=weights / weights.sum())


def _importance(scorer: Tables, terms: list[TableTerm]) -> Table:
    """Each feature's share of the terms' importance. A pair's is halved between its features."""
    by_feature = {one.variable: 0.0 for one in scorer.inputs}
    for term in terms:
        for axis in term.axes:
            by_feature[axis.variable] += term.importance / len(term.axes)
    features = sorted(by_feature, key=lambda name: -by_feature[name])
    total = sum(by_feature.values()) or 1
    return table({"feature": features, "share": [by_feature[name] / total for name in features]})


def _summary_tables(scorer: Tables) -> dict[str, Table]:
    ranked = sorted(scorer.terms, key=lambda term: -term.importance)
    labels = [term.label for term in ranked]
    tables = {
        "terms": table({"term": labels, "importance": [term.importance for term in ranked]}),
        "importance": _importance(scorer, ranked),
    }
    for name, axis_count in (("scores", 1), ("pair_scores", 2)):
        cells = [
            scorer.cells(term).select(pl.lit(term.label).alias("term"), pl.all())
            for term in ranked
            if len(term.axes) == axis_count
        ]
        if cells:
            tables[name] = pl.concat(cells).to_dict(as_series=False)
    return tables
