"""What gbm and rpart share: rows as R's own call would have them, and the check of their trees."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fairprice_r.errors import FitError, InputError, RError, listing
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula
from fairprice_r.models.feature_learner import FeatureLearner, Task
from fairprice_r.models.training import Fit, Training, Written
from fairprice_r.models.trees import boosting
from fairprice_r.r import bridge
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring import links
from fairprice_r.scoring.inputs import Input, level_counts, matrix

_Setting = TypeVar("_Setting")


@dataclass(frozen=True, kw_only=True)
class ModelFrame:
    """The rows of a fit, as R's `model.frame` has them."""

    formula: Formula
    inputs: tuple[Input, ...]
    values: Floats
    """A column for each input; a category holds its level's position."""
    ordered: Sequence[bool]
    left: Written
    offset: Floats | None = None
    as_in_r: bool = False
    """Then values may be missing, and the scorer has the formula's offsets."""

    @classmethod
    def of_task(cls, task: Task, left: Written, offset: Floats | None = None) -> "ModelFrame":
        ordered = [False] * len(task.inputs)
        return cls(
            formula=task.formula,
            inputs=task.inputs,
            values=task.values,
            ordered=ordered,
            left=left,
            offset=offset,
        )

    @property
    def checked(self) -> Integers:
        """The rows on which the scorer is checked against R."""
        return boosting.checked_rows(self.values)

    def fit(self, script: str, function: str, **arguments: Any) -> dict[str, Any]:
        """Call a fitting function in R. Only numbers cross."""
        try:
            return bridge.run(
                script,
                function,
                values=self.values,
                level_counts=level_counts(self.inputs),
                ordered=np.array(self.ordered),
                offset=self.offset,
                weights=self.left.weights,
                checked=self.checked + 1,
                **arguments,
            )
        except RError as error:
            raise FitError(
                f"R could not fit {self.formula.text}\n{error}\nTry fewer or smaller trees."
            ) from error


@dataclass(repr=False, eq=False)
class RTrees(FeatureLearner):
    """Trees from an R package: a Poisson model of a rate, or under `as_in_r` what R's call fits."""

    losses = ("poisson",)
    takes_missing = True
    # R's own call on the user's rows must give the same trees.
    divides_cells = False

    @abstractmethod
    def solve_as_in_r(self, frame: ModelFrame, training: Training) -> Fit:
        """Fit the left side as it is written. The scorer gives R's prediction, with offsets."""

    @abstractmethod
    def levels_of(self, variable: str, factor: Factor) -> tuple[str, ...] | None:
        """The levels that the package gives a factor; None if it reads it as a number."""

    def learn(self, formula: Formula, training: Training) -> Fit:
        if not training.as_in_r or training.written is None:
            return super().learn(formula, training)
        if not formula.variables:
            raise InputError(
                f"R's {self.name} needs a feature after the ~, and {formula.text} has none. Add "
                "one, or fit a glm."
            )
        inputs = []
        ordered = []
        for variable in formula.variables:
            values = evaluate(variable, training.rows)
            levels = self.levels_of(variable, values) if isinstance(values, Factor) else None
            inputs.append(Input(variable=variable, levels=levels))
            ordered.append(isinstance(values, Factor) and values.ordered)
        features = matrix(inputs, training.rows)
        for one, column in zip(inputs, features.T, strict=True):
            is_undefined = np.isnan(column) & ~one.is_missing(training.rows)
            remedy = "Change the term, as in log(x + 1), or leave these rows out."
            training.refuse(one.variable, "is not a finite number", is_undefined, remedy)

        offset = None
        if formula.offsets or training.relativity is not None:
            offset = links.total_offset(formula.offsets, training.rows)
            offset += np.log(training.known_factor)
        frame = ModelFrame(
            formula=formula,
            inputs=tuple(inputs),
            values=features,
            ordered=ordered,
            left=training.written,
            offset=offset,
            as_in_r=True,
        )
        return self.solve_as_in_r(frame, training)


def require_as_in_r(name: str, value: str | None) -> None:
    """Refuse a model other than the Poisson, where a rate is wanted."""
    if value not in (None, "poisson"):
        raise InputError(
            f"{name}={value} fits the left side as R does, and not a rate. Paste the call as "
            "`r_call`, or set as_in_r in the spec."
        )


def require_log_link(link: str, training: Training) -> None:
    if link != "log" and training.relativity is not None:
        raise InputError(
            "A relativity multiplies a rate, so it needs Poisson trees. Remove it, or fit those."
        )


def require_one_each(name: str, settings: Sequence[object] | None, formula: Formula) -> None:
    """Refuse a list of settings that does not have one for each feature."""
    if settings is not None and len(settings) != len(formula.variables):
        raise InputError(
            f"{name} needs one value for each feature, in order: {listing(formula.variables)}. It "
            f"has {len(settings)}."
        )


def realigned(
    settings: Sequence[_Setting] | None, old: Formula, new: Formula, default: _Setting
) -> list[_Setting] | None:
    """One setting for each feature of a new formula, from those of an old one."""
    if settings is None:
        return None
    require_one_each("A list of settings", settings, old)
    by_term = dict(zip((term.text for term in old.terms), settings, strict=True))
    return [by_term.get(term.text, default) for term in new.terms]


def verify(ours: Floats, theirs: Floats) -> None:
    """Refuse a scorer that misses R's own predictions, rather than misprice with it."""
    if not np.allclose(ours, theirs, rtol=1e-10, atol=1e-10):
        raise FitError(
            "The saved form of this model would miss R's own predictions by "
            f"{np.max(np.abs(ours - theirs)):.1e}, so it is refused. Choose another model."
        )
