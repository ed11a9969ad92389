"""What the gradient boosters share: constraints, early stopping, options and the report."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from fairprice_r.errors import FitError, InputError, listing, suggestion
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.expression.variables import checked, columns_of
from fairprice_r.formula.formula import Formula
from fairprice_r.models.families import Count
from fairprice_r.models.feature_learner import FeatureLearner, Task
from fairprice_r.models.training import Fit, Role
from fairprice_r.models.trees.converting import Converted, NotFinite
from fairprice_r.record import Cell, Floats, Integers
from fairprice_r.scoring.inputs import InputScorer

NonNegative: TypeAlias = Annotated[float, Field(ge=0, le=1e30)]

# Only a diverging fit gets this far, which is near the limit of 32 bits.
_MOST_LOG_RATE = 80


@dataclass(repr=False, eq=False)
class Booster(FeatureLearner):
    """A booster that finds its number of trees on held-out rows, then grows them on all rows."""

    passed_on: ClassVar[Mapping[str, Any]]
    """The type of each of the library's parameters that `options` may hold."""

    _: KW_ONLY
    n_estimators: Count = 2000
    early_stopping: bool = True
    validation_fraction: Annotated[float, Field(gt=0, le=0.5)] = 0.2
    n_iter_no_change: Count = 50
    options: dict[str, bool | int | float | str] | None = None
    monotone: dict[str, Literal[-1, 1]] | None = None

    def check(self, role: Role) -> None:
        super().check(role)
        library_options(self)
        if not self.formula:
            return
        known = self.parsed().variables
        for name in self.monotone or ():
            if _variable(name, known) not in known:
                raise InputError(
                    f"monotone names {name}, which is not in the formula.{suggestion(name, known)} "
                    f"Choose from: {listing(known)}."
                )

    def monotone_columns(self) -> frozenset[str]:
        known = self.parsed().variables
        variables = (_variable(name, known) for name in self.monotone or ())
        return frozenset(column for variable in variables for column in columns_of(variable))

    def with_formula(self, formula: Formula) -> Self:
        """Constraints on features that the new formula lacks go with them."""
        known = self.parsed().variables if self.formula else []
        lost = set(known) - set(formula.variables)
        kept = {
            name: direction
            for name, direction in (self.monotone or {}).items()
            if _variable(name, known) not in lost
        }
        return replace(self, formula=formula.text, monotone=kept or None)


def _variable(name: str, known: list[str]) -> str:
    """A name as the formula spells it. A column needs no backticks here."""
    column = deparse(Name(name))
    if column in known:
        return column
    try:
        return checked(name)
    except InputError:
        return name


def directions(learner: Booster, task: Task) -> list[int]:
    """Each input's monotone constraint: 1 for rising, -1 for falling and 0 for none."""
    levels = {one.variable: one.levels for one in task.inputs}
    constraints = {
        _variable(name, list(levels)): direction
        for name, direction in (learner.monotone or {}).items()
    }
    for name in constraints:
        if levels[name]:
            raise InputError(
                f"monotone names {name}, a category, whose levels have no order. Give it as a "
                "number, or remove the constraint."
            )
    return [constraints.get(name, 0) for name in levels]


def library_options(learner: Booster) -> dict[str, Any]:
    """The learner's `options`, checked.

    Only listed names pass, so no alias can reach a file, the network or another kind of tree.
    """
    allowed = learner.passed_on
    options = {}
    for name, value in (learner.options or {}).items():
        if name in learner.get_params(deep=False):
            raise InputError(f"{name} is a parameter of {learner.name}. Move it out of options.")
        if name not in allowed:
            raise InputError(
                f"options takes only settings that shape plain trees, which a tariff can hold, and "
                f"not {name!r}.{suggestion(name, allowed)} Choose from: {listing(allowed, 40)}."
            )
        try:
            options[name] = TypeAdapter(allowed[name]).validate_python(value)
        except ValidationError as error:
            rule = error.errors()[0]["msg"].removeprefix("Input ")
            raise InputError(f"In options, {name} {rule}, not {value!r}.") from None
    return options


def weights(task: Task) -> Floats:
    """Weights under which a leaf's curvature is about its number of claims, in any currency."""
    if task.family != "tweedie":
        return task.weight
    curvature = task.weight.sum() * task.mean ** (2 - task.power)
    return task.weight * (np.count_nonzero(task.rate) / curvature)


def held_out(learner: Booster, task: Task) -> np.ndarray:
    """A seeded share of the rows with claims, and the same share of those without."""
    random = np.random.default_rng(learner.seed)
    held = np.zeros(len(task.rate), dtype=bool)
    for rows in (np.flatnonzero(task.rate > 0), np.flatnonzero(task.rate == 0)):
        count = int(len(rows) * learner.validation_fraction)
        held[random.choice(rows, count, replace=False, shuffle=False)] = True
    return held


def checked_rows(values: Floats) -> Integers:
    """Up to 500 evenly spaced rows, on which a scorer is checked against its library."""
    return np.arange(0, len(values), len(values) // 500 + 1)


def checked_values(task: Task) -> Floats:
    """The inputs of `checked_rows`."""
    return task.values[checked_rows(task.values)]


def verify(scorer: InputScorer, task: Task, log_rates: Floats, tolerance: float) -> None:
    """Refuse a scorer that misses the library's own log rates of `checked_rows`."""
    refuse_divergence(task.formula, log_rates)
    gap = np.max(np.abs(np.log(scorer.score(checked_values(task))) - log_rates))
    if not gap < tolerance:
        raise FitError(
            f"The saved form of this model would miss the library's own rates by {gap:.1e}, so it "
            "is refused. Rescale features with very large values, or choose another model."
        )


def refuse_divergence(formula: Formula, log_rates: Floats) -> None:
    if not np.all(np.abs(log_rates) < _MOST_LOG_RATE):
        raise diverged(formula)


def diverged(formula: Formula) -> FitError:
    """The error for a fit whose rates are no longer usable numbers."""
    return FitError(
        f"Boosting ran off to rates of zero or infinity: {formula.text}\n"
        "Lower learning_rate, ask for larger leaves, or cap extreme claims."
    )


@contextmanager
def finite_leaves(formula: Formula) -> Iterator[None]:
    """Report a leaf that is no number as the divergence that it is."""
    try:
        yield
    except NotFinite:
        raise diverged(formula) from None


def report(task: Task, grown: Converted, engine: str, versions: dict[str, str]) -> Fit:
    """The trees with their summary."""
    statistics: dict[str, Cell] = {
        "family": task.family,
        "rows": task.cells.count if task.cells else len(task.rate),
    }
    return Fit(grown.trees, grown.summary(engine, task.formula.text, statistics), versions)
