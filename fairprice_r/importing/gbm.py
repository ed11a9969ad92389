"""A model of R's `gbm()` or `gbm.fit()`."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fairprice_r.expression.syntax import Name
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value
from fairprice_r.importing import r_trees
from fairprice_r.importing.imported import Imported, category, number
from fairprice_r.importing.r_files import RModel
from fairprice_r.importing.r_summary import call_text
from fairprice_r.importing.r_terms import RTerms, read_terms
from fairprice_r.importing.r_trees import whole_numbers
from fairprice_r.importing.r_variables import RVariable
from fairprice_r.models.trees.converting import gbm
from fairprice_r.r import bridge
from fairprice_r.record import Cell, Floats
from fairprice_r.scoring.trees import inverse_link

_FAMILIES = {"bernoulli": "binomial", "adaboost": "binomial"}
Levels = dict[str, list[str]]


def read(model: RModel, data: pl.DataFrame | None) -> Imported:
    """With folds, the trees up to the least cross-validated loss; otherwise all of them.

    The price includes the formula's offsets, which `predict.gbm` leaves out.
    """
    fit = model.value
    distribution = fit["distribution"]["name"].texts()[0]
    link = gbm.link_of(distribution)
    recorded = fit.get("Terms")
    labels = r_trees.term_labels(recorded) if recorded else fit["var.names"].texts()
    # A factor has its levels here, and a number its deciles.
    summaries = dict(zip(labels, (item for _, item in fit["var.levels"].items()), strict=True))
    levels = {k: item.texts() for k, item in summaries.items() if item.node.kind == Kind.CHARACTER}
    deciles = {label: item.numbers() for label, item in summaries.items() if label not in levels}

    tree_count = len(fit["trees"].node.content)
    losses = fit.get("cv.error")
    used_count = int(np.nanargmin(losses.numbers())) + 1 if losses else tree_count
    forest = _forest(fit, distribution, used_count)

    def confirms(variables: Sequence[RVariable], rows: pl.DataFrame) -> bool:
        """Whether all the trees give the predictors that the model stored for its rows."""
        whole = _forest(fit, distribution, tree_count)
        predictors = _predictors(whole, r_trees.in_order(variables, labels), levels, rows)
        return np.allclose(predictors, fit["fit"].numbers(), rtol=1e-9, atol=1e-9)

    if recorded:
        terms = read_terms(model, recorded, data, levels, confirms)
    else:
        terms = _plain_columns(labels, levels)
    variables = r_trees.in_order(terms.variables, labels)
    inputs = r_trees.inputs_of(variables, levels)
    offsets = [offset.text for offset in terms.offsets]
    grown = gbm.convert(forest, inputs, offsets, takes_missing=True)

    def predict(frame: pl.DataFrame) -> Floats:
        eta = _predictors(forest, variables, levels, frame)
        eta += r_trees.total_offset(terms.offsets, frame)
        return inverse_link(link, gbm.link_scale(distribution) * eta)

    in_offsets = [column for offset in terms.offsets for column in offset.columns]
    statistics: dict[str, Cell] = {"distribution": distribution, "trees_grown": tree_count}
    if not recorded:
        statistics["offset"] = "none, since gbm.fit() does not record one"
    return Imported(
        scorer=grown.trees,
        features=r_trees.features_of(terms.features, variables, grown.trees, in_offsets, deciles),
        summary=grown.summary("gbm::gbm", grown.formula(terms.response), statistics),
        predict=predict,
        versions=bridge.versions("gbm"),
        response=terms.response,
        weights=terms.weights,
        family="gaussian" if link == "identity" else _FAMILIES.get(distribution, distribution),
        link=link,
        call=call_text(model),
    )


def _plain_columns(names: list[str], levels: Levels) -> RTerms:
    """The terms of `gbm.fit()`, which takes a table and no formula."""
    return RTerms(
        variables=tuple(RVariable(name, Name(name)) for name in names),
        offsets=(),
        features=tuple(category(n, levels[n]) if n in levels else number(n) for n in names),
        response=None,
        weights=None,
    )


def _forest(fit: Value, distribution: str, count: int) -> gbm.Forest:
    """The first `count` trees."""
    trees = [[column for _, column in tree.items()] for _, tree in fit["trees"].items()[:count]]
    lists = [whole_numbers(sides) for _, sides in fit["c.splits"].items()]

    def numbers(column: int) -> Floats:
        return np.concatenate([tree[column].numbers() for tree in trees])

    def positions(column: int) -> np.ndarray:
        return np.concatenate([whole_numbers(tree[column]) for tree in trees])

    return gbm.Forest(
        distribution=distribution,
        base=fit["initF"].numbers().item(),
        sizes=np.array([len(tree[0].node.content) for tree in trees]),
        input=positions(0),
        value=numbers(1),
        left=positions(2),
        right=positions(3),
        missing=positions(4),
        gain=np.nan_to_num(numbers(5)),
        is_unordered=fit["var.type"].numbers() > 0,
        list_lengths=np.array([len(sides) for sides in lists], dtype=int),
        level_sides=np.concatenate([np.zeros(0, dtype=int), *lists]),
    )


def _predictors(
    forest: gbm.Forest, variables: Sequence[RVariable], levels: Levels, frame: pl.DataFrame
) -> Floats:
    """`predict.gbm` on the link scale, without offsets, from a copy that is rebuilt in R."""
    # gbm's compiled code trusts every position, so they are checked first.
    gbm.convert(forest, r_trees.inputs_of(variables, levels), (), takes_missing=True)
    parts = {k: v for k, v in vars(forest).items() if k not in ("distribution", "gain")}
    rows = r_trees.new_data(variables, levels, frame)
    return np.asarray(bridge.run("gbm.R", "predict_gbm", **rows, **parts))
