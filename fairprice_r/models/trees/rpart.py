"""A single tree by R's rpart."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field

from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.operations import are_logical
from fairprice_r.expression.syntax import Call, deparse, parse
from fairprice_r.formula.formula import Formula
from fairprice_r.models import noise
from fairprice_r.models.families import Positive
from fairprice_r.models.feature_learner import Task
from fairprice_r.models.training import Fit, Role, Training, Written
from fairprice_r.models.trees import in_r
from fairprice_r.models.trees.boosting import NonNegative
from fairprice_r.models.trees.converting import rpart
from fairprice_r.models.trees.in_r import ModelFrame, RTrees
from fairprice_r.r import bridge
from fairprice_r.record import Cell, Floats

_Method: TypeAlias = Literal["poisson", "anova", "class"]
_Whole: TypeAlias = Annotated[int, Field(ge=0, le=10**7)]
_Cp: TypeAlias = Annotated[float, Field(allow_inf_nan=False)]
_CONTROL = ("minsplit", "minbucket", "cp", "maxdepth")
_SURROGATES = ("maxcompete", "maxsurrogate", "usesurrogate", "surrogatestyle")
# Each method's parameters, with their names in rpart's `parms`.
_PARMS = {
    "anova": {},
    "poisson": {"shrink": "shrink", "error": "method"},
    "class": {"split": "split", "prior": "prior", "loss_matrix": "loss"},
}
# With R's 0.01, a tree of claim counts seldom has a split.
_CP_FOR_RATES = 0.0005


@dataclass(repr=False, eq=False)
class RPart(RTrees):
    """One Poisson tree by R's `rpart`. In a spec with `as_in_r`, also an anova or two-class tree.

    The parameters have the names of `rpart.control` and `parms`, and unless stated R's defaults.

    Args:
        formula: The claim count, then a list of features.
        family, power: Only the Poisson deviance is available, so leave these out.
        seed: Unused, since the tree draws nothing at random.
        method: "poisson". Under `as_in_r` also "anova" or "class", and by default R's guess.
        minsplit: The fewest rows of a node that is split.
        minbucket: The fewest rows of a leaf. Without `as_in_r`, by default enough for a standard
            error of 20%.
        cp: The least share of the root's deviance that a split must remove. Without `as_in_r`, by
            default 0.0005.
        maxdepth: The most splits above a leaf.
        prune_cp: The `cp` to which `prune` cuts the grown tree back.
        cost: For each feature in order, what its splits' gains are divided by.
        shrink: The coefficient of variation of the prior to which a Poisson tree shrinks its rates.
        error: A Poisson tree's `parms$method`: "deviance" or "sqrt".
        split: A classification tree's measure: "gini" or "information".
        prior: The two classes' prior probabilities.
        loss_matrix: The two classes' losses, by column.
        maxcompete, maxsurrogate, usesurrogate, surrogatestyle: How many rival splits are kept, and
            how rows with a missing value are sent on.

    Raises:
        InputError: On fitting, if a parameter is out of range or belongs to another method, or the
            formula is more than a list of features.
        RError: On fitting, if R or its package rpart is missing.
        FitError: On fitting, if rpart fails.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> fp.RPart().fit(ages, claims).predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "rpart"
    if_flat = "Lower cp or minbucket."
    _: KW_ONLY
    method: _Method | None = None
    minsplit: _Whole | None = None
    minbucket: _Whole | None = None
    cp: _Cp | None = None
    maxdepth: Annotated[int, Field(ge=1, le=30)] | None = None
    prune_cp: _Cp | None = None
    cost: list[Positive] | None = None
    shrink: NonNegative | None = None
    error: Literal["deviance", "sqrt"] | None = None
    split: Literal["gini", "information"] | None = None
    prior: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None = None
    loss_matrix: Annotated[list[NonNegative], Field(min_length=4, max_length=4)] | None = None
    maxcompete: _Whole | None = None
    maxsurrogate: _Whole | None = None
    usesurrogate: Literal[0, 1, 2] | None = None
    surrogatestyle: Literal[0, 1] | None = None

    def check(self, role: Role) -> None:
        super().check(role)
        if self.formula:
            in_r.require_one_each("cost", self.cost, self.parsed())

    def is_multiplicative(self, role: Role) -> bool:
        return self.method in (None, "poisson")

    def with_formula(self, formula: Formula) -> Self:
        cost = self.cost and in_r.realigned(self.cost, self.parsed(), formula, 1.0)
        return replace(self, formula=formula.text, cost=cost)

    def levels_of(self, variable: str, factor: Factor) -> tuple[str, ...] | None:
        node = parse(variable)
        is_factor = isinstance(node, Call) and node.function in ("factor", "as.factor")
        return None if are_logical(factor.levels) and not is_factor else factor.levels

    def solve(self, task: Task) -> Fit:
        in_r.require_as_in_r("method", self.method)
        learner = replace(self, method="poisson", cp=_CP_FOR_RATES if self.cp is None else self.cp)
        if self.minbucket is None and self.minsplit is None:
            learner = replace(learner, minbucket=noise.leaf_rows(task, None))
        left = Written(values=task.weight, second=task.rate * task.weight)
        return _fit(learner, ModelFrame.of_task(task, left), offsets=[])

    def solve_as_in_r(self, frame: ModelFrame, training: Training) -> Fit:
        method = self.method or _guess(frame.left)
        _check_left_side(method, frame, training)
        in_r.require_log_link(rpart.link_of(method), training)
        offsets = list(frame.formula.offsets)
        if frame.left.second is not None and frame.formula.left:
            exposure = parse(frame.formula.left.variables[0])
            offsets.insert(0, deparse(Call("log", (exposure,))))
        if frame.formula.removed and frame.left.weights is None:
            # rpart drops a row only if it lacks the whole model frame, which has the variables
            # behind a minus too. Weights of 1 stand in for those.
            frame = replace(frame, left=replace(frame.left, weights=np.ones(len(frame.values))))
        return _fit(replace(self, method=method), frame, offsets)


def _guess(left: Written) -> _Method:
    """The method that rpart takes if it is given none. A condition is a number to it."""
    if left.second is not None:
        return "poisson"
    return "class" if left.is_category else "anova"


def _check_left_side(method: str, frame: ModelFrame, training: Training) -> None:
    left = frame.left
    name = frame.formula.response or "y"
    if method == "class":
        rpart.require_two_classes(len(np.unique(left.values)))
    elif left.is_category:
        raise InputError(f'{name} is a category, which needs method="class", not "{method}".')
    if left.second is not None and method != "poisson":
        raise InputError(f'{name} has two columns, which need method="poisson", not "{method}".')
    if method == "class" and frame.offset is not None:
        raise InputError("A classification tree takes no offset. Remove it from the formula.")
    if method == "poisson":
        remedy = "Correct or leave out these rows."
        claims = left.values if left.second is None else left.second
        training.refuse(name, "has a negative number of claims", claims < 0, remedy)
        if left.second is not None:
            training.refuse(name, "has an exposure that is not above 0", left.values <= 0, remedy)


def _parms(learner: RPart) -> dict[str, Any]:
    method = str(learner.method)
    given = learner.params()
    for other, names in _PARMS.items():
        for name in names.keys() & given.keys():
            if other != method:
                raise InputError(f"{name} belongs to method={other}, not {method}. Remove it.")
    return {in_parms: given[name] for name, in_parms in _PARMS[method].items() if name in given}


def train(learner: RPart, frame: ModelFrame) -> dict[str, Any]:
    """rpart's tree, and its own predictions for the frame's checked rows."""
    left = frame.left
    y: Floats = left.values if left.second is None else np.column_stack([left.values, left.second])
    given = learner.params()
    return frame.fit(
        "rpart.R",
        "fit_rpart",
        y=y,
        method=learner.method,
        parms=_parms(learner) or None,
        control={name: given[name] for name in (*_CONTROL, *_SURROGATES) if name in given} or None,
        cost=learner.cost,
        prune_cp=learner.prune_cp,
    )


def _fit(learner: RPart, frame: ModelFrame, offsets: list[str]) -> Fit:
    """Fit a learner whose method is settled."""
    method = str(learner.method)
    versions = bridge.versions("rpart")
    fitted = train(learner, frame)
    predictions = fitted.pop("predictions")
    use_surrogates = 2 if learner.usesurrogate is None else learner.usesurrogate
    tree = rpart.Tree(method=method, use_surrogates=use_surrogates, **fitted)
    grown = rpart.convert(tree, frame.inputs, offsets)
    in_r.verify(grown.trees.score(frame.values[frame.checked]), predictions)
    statistics: dict[str, Cell] = {"method": method, "rows": int(tree.rows[0])}
    return Fit(grown.trees, grown.summary("rpart::rpart", frame.formula.text, statistics), versions)
