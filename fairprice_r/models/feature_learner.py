"""The base of the learners for which a formula just lists the features."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from types import ModuleType
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from fairprice_r.errors import InputError, listing, optional
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Product, Smooth
from fairprice_r.models import cells, families
from fairprice_r.models.families import Distribution, Family, TweediePower
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Role, Training
from fairprice_r.record import Floats, Integers, Table, table
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.inputs import Input, matrix
from fairprice_r.scoring.summary import Summary
from fairprice_r.stats.deviance import deviance_power, net_of_factor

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
    """What a `FeatureLearner` solves: predict `rate` from `values`.

    The loss is the sum of `weight` times the Tweedie deviance of this `power`. Exposure, offsets
    and any imposed relativity are already in `rate` and `weight`.
    """

    formula: Formula
    inputs: tuple[Input, ...]
    """The formula's variables, each with its levels if it is a category."""
    values: Floats
    """A column for each input; a category holds its level's position."""
    rate: Floats
    weight: Floats
    family: str
    """One of "poisson", "gamma" and "tweedie", whose powers are 1, 2 and between."""
    power: float
    cells: Cells | None = None
    """None where the user's rows are policies."""

    @property
    def mean(self) -> float:
        """The portfolio's rate, which is the best constant under every one of these losses."""
        return float(np.average(self.rate, weights=self.weight))

    def leaf_rows(self, given: int, default: int | None = None) -> int:
        """The fewest of the task's rows in a leaf that holds `given` of the user's.

        A learner's `default` is meant for policies, so in cells it counts policy-years.
        """
        if self.cells is None:
            return given
        if given == default:
            return max(1, round(given / self.cells.row_weight))
        # One more row than any `given - 1` cells can have.
        return (given - 1) * self.cells.most_parts + 1


@dataclass(repr=False, eq=False)
class FeatureLearner(Learner):
    """A learner whose formula only lists features. The shape of their effects is its own affair.

    This class refuses other formulas and unsuitable rows, divides tariff cells into parts like
    policies, and turns the rows into a `Task`: a matrix of numbers, rates and weights. A subclass

    - is a `@dataclass(repr=False, eq=False)` with a `name`;
    - declares its parameters as annotated fields with defaults, after `_: KW_ONLY`;
    - narrows `losses` if it cannot fit all three;
    - implements `solve`, and takes any randomness from `seed`.

    `solve` returns a `Fit`, whose scorer is one of the kinds in `scoring/`. The scorer holds the
    whole fitted model as plain data, because a tariff prices without the library that fitted it.
    The package's docstring (models/__init__.py) says where to list the new class.

    Args:
        formula: The claims on the left, and on the right the features, joined by `+`.
        family: "poisson" (the default; for severity, "gamma"), "gamma" or "tweedie".
        power: The Tweedie power, between 1 and 2. By default 1.5.
        seed: The seed of everything random in the fit.

    Examples:
        A whole learner, which fits a ridge regression on numeric features:

        >>> from dataclasses import KW_ONLY, dataclass
        >>> import numpy as np
        >>> from sklearn.linear_model import PoissonRegressor
        >>> from fairprice_r.models.families import Positive
        >>> from fairprice_r.models.feature_learner import FeatureLearner, Task
        >>> from fairprice_r.models.training import Fit
        >>> from fairprice_r.scoring.additive import Additive, Term
        >>> from fairprice_r.scoring.bases import Powers
        >>> from fairprice_r.scoring.summary import Summary
        >>> @dataclass(repr=False, eq=False)
        ... class Ridge(FeatureLearner):
        ...     name = "ridge"
        ...     losses = ("poisson",)
        ...     _: KW_ONLY
        ...     alpha: Positive = 1.0
        ...
        ...     def solve(self, task: Task) -> Fit:
        ...         model = PoissonRegressor(alpha=self.alpha)
        ...         model.fit(task.values, task.rate, sample_weight=task.weight)
        ...         terms = [Term(label="(Intercept)")]
        ...         for feature in task.inputs:
        ...             line = Powers(variable=feature.variable)
        ...             terms.append(Term(label=feature.variable, bases=(line,)))
        ...         coefficients = np.append(model.intercept_, model.coef_)
        ...         scorer = Additive(terms=tuple(terms), coefficients=coefficients)
        ...         return Fit(scorer, Summary(engine="scikit-learn", formula=task.formula.text))
        >>> Ridge(alpha=1e-6).fit([[0], [1]], [1, 2]).predict([[2]]).round(1).tolist()
        [4.0]
    """

    losses: ClassVar[tuple[str, ...]] = ("poisson", "gamma", "tweedie")
    """Those that the library has. Any other is refused before the fit."""
    divides_cells: ClassVar[bool] = True
    """False for a learner that neither counts, samples nor holds out rows: see cells.py."""

    _: KW_ONLY
    family: Family | None = None
    power: TweediePower | None = None
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0

    @abstractmethod
    def solve(self, task: Task) -> Fit:
        """Fit the task, which has at least one input. The scorer must give rates, not logs."""

    def loss_power(self, role: Role) -> float:
        return deviance_power(families.family_for(role, self.family), self.power)

    def check(self, role: Role) -> None:
        family = self._family(role)
        families.only_with("tweedie", family, power=self.power)
        if family not in self.losses:
            choice = "`severity_model`" if role == "severity" else "family or model"
            raise InputError(
                f"The model {self.name} has no {family} loss, only: {listing(self.losses)}. Choose "
                f"another {choice}."
            )
        if not self.formula:
            return
        formula = self.parsed()
        for term in formula.terms:
            if not _is_plain_feature(term):
                raise InputError(
                    f"The model {self.name} takes no smooths, polynomials or interactions, so its "
                    f"formula just lists the features, unlike {term.text}. After the ~, write: "
                    f"{' + '.join(formula.variables)}"
                )

    def learn(self, formula: Formula, training: Training) -> Fit:
        task = self._task(formula, training)
        if task.inputs:
            fit = self.solve(task)
        else:
            fit = Fit(constant(task.mean), Summary(engine="mean", formula=formula.text))
        if not formula.offsets:
            return fit
        return replace(fit, scorer=fit.scorer.replace(offsets=formula.offsets))

    def library(self, module: str, extra: str) -> ModuleType:
        """Import an optional library, or refuse with the command that installs this `extra`."""
        return optional(module, extra, f"The model {self.name}")

    def _family(self, role: Role) -> str:
        """The loss, which is the same for the Poisson and the quasi-Poisson family."""
        return families.family_for(role, self.family).replace("quasipoisson", "poisson")

    def _task(self, formula: Formula, training: Training) -> Task:
        """The rows as a weighted regression with no offset."""
        power = self.loss_power(training.role)
        # This refuses the rows that the family cannot take, while they are still the user's own.
        distribution = Distribution(self._family(training.role), shape=self.power)
        families.check_range(distribution, training, formula.response or "y")
        training = training.net_of_offsets(formula, power)
        origin = None
        if training.are_cells:
            training, origin = self._divide_cells(formula, training, power)
        inputs = tuple(_input(variable, training) for variable in formula.variables)
        rate, weight = net_of_factor(training.rate, training.weight, training.known_factor, power)
        return Task(
            formula=formula,
            inputs=inputs,
            values=matrix(inputs, training.rows),
            rate=rate,
            weight=weight,
            family=self._family(training.role),
            power=power,
            cells=origin,
        )

    def _divide_cells(
        self, formula: Formula, training: Training, power: float
    ) -> tuple[Training, Cells]:
        parts: Integers = np.ones(training.rows.size, dtype=np.intp)
        if self.divides_cells:
            parts = cells.part_counts(training.weight)
            training = cells.divide(formula, training, parts, power, self.seed)
        row_weight = float(training.weight.mean())
        return training, Cells(count=len(parts), most_parts=int(parts.max()), row_weight=row_weight)


def constant(rate: float) -> Additive:
    """The scorer that gives every row one rate."""
    return Additive(terms=(Term(label="(Intercept)"),), coefficients=np.log([rate]))


def importance(inputs: tuple[Input, ...], gains: Floats) -> Table:
    """Each input's share of the fall in the loss, the largest first."""
    order = np.argsort(-gains, kind="stable")
    names = [inputs[i].variable for i in order]
    total_gain = gains.sum()
    shares = gains if total_gain == 0 else gains / total_gain
    return table({"feature": names, "share": shares[order].astype(float)})


def _is_plain_feature(term: Product | Smooth) -> bool:
    """Whether a term is no smooth, interaction or polynomial."""
    return isinstance(term, Product) and len(term.parts) == 1 and not term.parts[0].expansion


def _input(variable: str, training: Training) -> Input:
    values = evaluate(variable, training.rows)
    levels = values.observed().levels if isinstance(values, Factor) else None
    return Input(variable=variable, levels=levels)
