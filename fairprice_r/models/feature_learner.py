"""The base of the learners for which a formula just lists the features."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from fairprice_r.errors import InputError, listing, optional
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Product
from fairprice_r.models import cells, families
from fairprice_r.models.families import Family, TweediePower
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Role, Training
from fairprice_r.record import Floats, Integers, Table, table
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.inputs import Input, matrix
from fairprice_r.scoring.summary import Summary
from fairprice_r.stats.deviance import deviance_power

Share = Annotated[float, Field(gt=0, le=1)]


@dataclass(frozen=True)
class Cells:
    """How a task's rows stand to the tariff cells that they come from."""

    count: int
    most_parts: int
    """The most rows that one cell became."""
    row_weight: float
    """The years in an average row; for severity, the claims."""


@dataclass(frozen=True)
class Task:
    """Minimise the sum of `weight` times the Tweedie deviance of `rate`, of this `power`."""

    formula: Formula
    inputs: tuple[Input, ...]
    values: Floats
    """A column for each input; a category holds its level's position."""
    rate: Floats
    weight: Floats
    family: str
    """ "poisson", "gamma" or "tweedie"."""
    power: float
    cells: Cells | None = None
    """None where the user's rows are policies."""

    @property
    def mean(self) -> float:
        return float(np.average(self.rate, weights=self.weight))

    def leaf_rows(self, given: int, default: int | None = None) -> int:
        """The fewest of the task's rows in a leaf that holds `given` of the user's.

        A learner's `default` is meant for policies, so in cells it counts policy-years.
        """
        if self.cells is None:
            return given
        if given == default:
            return max(1, round(given / self.cells.row_weight))
        return (given - 1) * self.cells.most_parts + 1


@dataclass(repr=False, eq=False)
class FeatureLearner(Learner):
    losses: ClassVar[tuple[str, ...]] = ("poisson", "gamma", "tweedie")
    """Those that the library has."""
    divides_cells: ClassVar[bool] = True

    _: KW_ONLY
    family: Family | None = None
    power: TweediePower | None = None
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0

    @abstractmethod
    def solve(self, task: Task) -> Fit:
        """Fit. There is at least one input."""

    def loss_power(self, role: Role) -> float:
        return deviance_power(families.family_for(role, self.family), self.power)

    def check(self, role: Role) -> None:
        family = self._family(role)
        families.only_with("tweedie", family, power=self.power)
        if family not in self.losses:
            raise InputError(
                f"The model {self.name} has no {family} loss, only: {listing(self.losses)}. Choose "
                f"another {'--severity-model' if role == 'severity' else 'family or model'}."
            )
        for term in self.parsed().terms if self.formula else ():
            if not isinstance(term, Product) or len(term.parts) > 1 or term.parts[0].degree:
                raise InputError(
                    f"The model {self.name} finds curves and interactions itself, so its formula "
                    f"just lists the features, unlike {term.text}. After the ~, write: "
                    f"{' + '.join(self.parsed().variables)}"
                )

    def _family(self, role: Role) -> str:
        return families.family_for(role, self.family).removeprefix("quasi")

    def learn(self, formula: Formula, training: Training) -> Fit:
        family, power = self._family(training.role), self.loss_power(training.role)
        # This refuses the rows that the family cannot take, while they are still the user's own.
        families.response("gamma" if power == 2 else "tweedie", training, formula.response)
        origin = None
        if training.are_cells:
            parts: Integers = np.ones(training.rows.size, dtype=np.intp)
            if self.divides_cells:
                parts = cells.part_counts(training.weight)
                training = cells.divide(formula, training, parts, power, self.seed)
            origin = Cells(len(parts), int(parts.max()), float(training.weight.mean()))
        # Under a Tweedie loss, a known factor can move from the mean into the rate and the weight.
        known = 1.0 if training.relativity is None else training.relativity
        inputs = tuple(_input(variable, training) for variable in formula.variables)
        values = matrix(inputs, training.rows)
        weight = training.weight * known ** (2 - power)
        task = Task(formula, inputs, values, training.rate / known, weight, family, power, origin)
        if inputs:
            return self.solve(task)
        return Fit(constant(task.mean), Summary(engine="mean", formula=formula.text))

    def library(self, module: str, extra: str) -> ModuleType:
        return optional(module, extra, f"The model {self.name}")


def constant(rate: float) -> Additive:
    return Additive(terms=(Term(label="(Intercept)"),), coefficients=np.log([rate]))


def importance(task: Task, gains: Floats) -> Table:
    """Each input's share of the fall in the loss, the largest first."""
    order = np.argsort(-gains, kind="stable")
    names = [task.inputs[i].variable for i in order]
    return table({"feature": names, "share": gains[order] / (gains.sum() or 1.0)})


def _input(variable: str, training: Training) -> Input:
    values = evaluate(variable, training.rows)
    return Input(
        variable=variable, levels=values.observed().levels if isinstance(values, Factor) else None
    )
