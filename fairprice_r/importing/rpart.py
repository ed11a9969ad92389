"""A tree of R's `rpart()`, pruned or not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Call, Node, deparse, parse
from fairprice_r.files.r_reader import frame_rows
from fairprice_r.files.r_vectors import Value
from fairprice_r.importing import r_trees
from fairprice_r.importing.imported import Imported, number
from fairprice_r.importing.r_files import RModel
from fairprice_r.importing.r_freezing import needs_rows
from fairprice_r.importing.r_summary import call_text
from fairprice_r.importing.r_terms import RTerms, labels_of, read_terms
from fairprice_r.importing.r_trees import whole_numbers
from fairprice_r.importing.r_variables import RVariable
from fairprice_r.models.trees.converting import rpart
from fairprice_r.r import bridge
from fairprice_r.record import Cell, Floats

_FAMILIES = {"poisson": "poisson", "anova": "gaussian", "class": "binomial"}
# In a tree of two classes, the column of `yval2` that holds the probability of the second.
_SECOND_CLASS = 4
Levels = dict[str, list[str]]


def read(model: RModel, data: pl.DataFrame | None) -> Imported:
    """The price is a mean, the probability of the second class, or a rate times the exposure."""
    fit = model.value
    method = fit["method"].texts()[0]
    link = rpart.link_of(method)
    statistics: dict[str, Cell] = {"method": method}
    if method == "class":
        classes = fit.listed("ylevels")
        rpart.require_two_classes(len(classes))
        statistics["probability_of"] = str(classes[1])
    if (cp := _pruned_at(fit)) is not None:
        statistics["pruned_at_cp"] = cp
    labels = r_trees.term_labels(fit["terms"])
    recorded = fit.attribute("xlevels")
    levels = {label: item.texts() for label, item in recorded.items()} if recorded else {}
    tree = _tree(fit, method, labels)

    def confirms(variables: Sequence[RVariable], rows: pl.DataFrame) -> bool:
        """Whether each row gets the value of the node in which the fit left it."""
        values = _predictions(tree, r_trees.in_order(variables, labels), levels, rows)
        return np.array_equal(values, tree.prediction[whole_numbers(fit["where"]) - 1])

    terms = read_terms(model, fit["terms"], data, levels, confirms)
    if method == "poisson" and _has_two_columns(fit["terms"]):
        terms = _with_exposure(terms)
    variables = r_trees.in_order(terms.variables, labels)
    inputs = r_trees.inputs_of(variables, levels)
    grown = rpart.convert(tree, inputs, [offset.text for offset in terms.offsets])

    def predict(frame: pl.DataFrame) -> Floats:
        values = _predictions(tree, variables, levels, frame)
        offset = r_trees.total_offset(terms.offsets, frame)
        return values * np.exp(offset) if method == "poisson" else values + offset

    in_offsets = [column for offset in terms.offsets for column in offset.columns]
    return Imported(
        scorer=grown.trees,
        features=r_trees.features_of(terms.features, variables, grown.trees, in_offsets, {}),
        summary=grown.summary("rpart::rpart", grown.formula(terms.response), statistics),
        predict=predict,
        versions=bridge.versions("rpart"),
        response=terms.response,
        weights=terms.weights,
        family=_FAMILIES[method],
        link=link,
        call=call_text(model),
    )


def _has_two_columns(terms: Value) -> bool:
    classes = terms.attribute("dataClasses")
    if classes is not None:
        return classes.texts()[0] == "nmatrix.2"
    return labels_of(terms)[0].startswith("cbind(")


def _with_exposure(terms: RTerms) -> RTerms:
    """The same model with `cbind(exposure, claims)` as the claims, and a log-exposure offset."""
    left = parse(terms.response) if terms.response else None
    columns: list[Node] = []
    if isinstance(left, Call) and left.function == "cbind":
        columns = [column for _, column in left.in_order()]
    if len(columns) != 2:
        raise InputError(
            f"The exposure of this Poisson tree cannot be told from its left side, "
            f"{terms.response}. Write that as cbind(Exposure, Claims), and fit again."
        )
    exposure, claims = columns
    offset = RVariable(deparse(exposure), Call("log", (exposure,)))
    offset.check()
    if needs_rows(offset):
        raise InputError(
            f"R works out the exposure {offset.label} anew on each batch. Make it a column of the "
            "data, and fit again."
        )
    known = {feature.name for feature in terms.features}
    added = [number(name, [0.1, 1]) for name in offset.columns if name not in known]
    return replace(
        terms,
        offsets=(offset, *terms.offsets),
        features=(*terms.features, *added),
        response=deparse(claims),
    )


def _pruned_at(fit: Value) -> float | None:
    """prune() leaves the call as it was, but ends the table of complexities at its own cp."""
    complexities, control = fit.get("cptable"), fit.get("control")
    if complexities is None or control is None:
        return None
    last = float(complexities.numbers()[-1, 0])
    return last if last > control["cp"].numbers().item() * (1 + 1e-9) else None


def _tree(fit: Value, method: str, labels: list[str]) -> rpart.Tree:
    frame = fit["frame"]
    height, row_names = frame_rows(frame)
    numbers = np.arange(1, (height or 0) + 1) if row_names is None else row_names.cast(pl.Int32)
    variables, _ = frame["var"].column("var")
    split_on: list[str] = []
    kinds = at = np.zeros(0)
    # A tree that is pruned to its root keeps a table of splits with no line.
    splits = fit.get("splits")
    if splits and len(splits.node.content):
        names = splits.attribute("dimnames")
        split_on = names.items()[0][1].texts() if names else []
        _, kinds, _, at, _ = splits.numbers().T
    sides = fit.get("csplit")
    prediction = frame["yval2"].numbers()[:, _SECOND_CLASS] if method == "class" else None
    return rpart.Tree(
        method=method,
        use_surrogates=whole_numbers(fit["control"]["usesurrogate"]).item(),
        number=np.asarray(numbers),
        is_leaf=(variables.cast(pl.String) == "<leaf>").to_numpy(),
        rows=whole_numbers(frame["n"]),
        deviance=np.nan_to_num(frame["dev"].numbers()),
        prediction=frame["yval"].numbers() if prediction is None else prediction,
        competitors=whole_numbers(frame["ncompete"]),
        surrogates=whole_numbers(frame["nsurrogate"]),
        split_input=np.array([labels.index(name) for name in split_on], dtype=int),
        split_kind=kinds,
        split_at=at,
        level_sides=whole_numbers(sides) if sides else np.zeros(0, dtype=int),
    )


def _predictions(
    tree: rpart.Tree, variables: Sequence[RVariable], levels: Levels, frame: pl.DataFrame
) -> Floats:
    """`predict.rpart` from a copy that is rebuilt in R."""
    # rpart's compiled code trusts every position, so they are checked first.
    rpart.convert(tree, r_trees.inputs_of(variables, levels), ())
    parts = {name: part for name, part in vars(tree).items() if name not in ("method", "deviance")}
    rows = r_trees.new_data(variables, levels, frame)
    return np.asarray(bridge.run("rpart.R", "predict_rpart", **rows, **parts))
