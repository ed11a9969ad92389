"""What every premium is, and what it may learn from.

A premium is a frozen record. Its fields hold all that it learnt from the training portfolio, and
are saved in the tariff as they stand, so they are plain data: numbers, text, a `FloatArray` or
other records. A fit calls `learn` and then `balanced`. Pricing calls `price`, which rests on
`unbalanced`.

This one charges each policy the rate of its dearest group, up to a cap learnt in training:

>>> class Prudent(Premium):
...     meaning = "the highest best estimate among the groups, capped"
...     name: Literal["prudent"] = "prudent"
...     cap: float
...
...     @classmethod
...     def learn(cls, context: LearningContext) -> Self:
...         rates = context.models["best_estimate"].rate(context.rows)
...         return cls(cap=np.quantile(rates, 0.99))
...
...     def unbalanced(self, rows: Rows, models: Models) -> Floats:
...         return np.minimum(models.by_group(rows).max(axis=0), self.cap)
>>> Prudent(cap=0.4).model_dump()
{'name': 'prudent', 'scale': 1.0, 'shift': 0.0, 'cap': 0.4}

Every premium needs `meaning`, `name` and `unbalanced`. The rest depends on what it does:

- It learns something: give it fields, and override `learn`. If that is only the groups' shares,
  subclass `Mixture`, as `DiscriminationFree` does.
- It has a setting: add a field with a default to `Options`, which makes it a setting of specs, and
  a flag in `cli/options.py`. `learn` finds it in `context.options`.
- It reads the policy's own group: set `reads_protected`, as `Corrective` does.
- It rests on a model other than the best estimate: set `model`. To have a new model fitted, call
  `context.add_model` in `learn`, as `Repaired` does.
- It reads features that its model does not: extend `columns` and `problems`, as
  `AnalyticalUnaware` does.
- It has a standard error with no bootstrap: set `has_closed_form` and override `gradient`, as
  `DiscriminationFree` does.

Then list it as the docstring of this package's `__init__.py` says.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal, Self, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field

from fairprice_r.data.features import Feature
from fairprice_r.data.membership import Membership
from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, warn
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.repairs import Method
from fairprice_r.record import FloatArray, Floats, Record
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import Model

# Bounds the memory that `Models.by_group` takes when there are hundreds of points.
_POINTS_AT_ONCE = 20

Balance: TypeAlias = Literal["none", "proportional", "uniform", "tilt"]


class Options(Record):
    """The settings of a spec that concern premiums."""

    mix: Literal["exposure", "rows", "equal"] = "exposure"
    balance: Balance = "none"
    repair: Annotated[
        tuple[str, ...],
        BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
    ] = ()
    repair_method: Method = "disparate_impact"
    corrective_strength: float = Field(1.0, ge=0, le=1, allow_inf_nan=False)
    repair_lambda: float = Field(1.0, ge=0, le=1, allow_inf_nan=False)
    blend: dict[str, Annotated[float, Field(gt=0, le=1, allow_inf_nan=False)]] = {}
    """The weight of each premium in the premium "blended"."""


@dataclass(frozen=True)
class Models:
    """All that a premium may use at pricing time, besides its own fields."""

    by_name: Mapping[str, Model]
    groups: Groups

    def __getitem__(self, name: str) -> Model:
        return self.by_name[name]

    def by_group(
        self, rows: Rows, transform: Callable[[Floats, int], Floats] | None = None
    ) -> Floats:
        """mu(x, d): the best estimate of every row as a member of each group.

        The result has the shape (groups, rows). A band of a continuous attribute has several
        points, and its rate is their weighted mean. `transform(rates, group)` is applied to each
        point's rates before that mean is taken.
        """
        points = self.groups.points
        group_rates = np.zeros((len(self.groups.members), rows.size))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            batch = points[start : start + _POINTS_AT_ONCE]
            batch_rates = self["best_estimate"].rates(rows, self.groups.variants(rows.size, batch))
            for point, rates in zip(batch, batch_rates, strict=True):
                if transform is not None:
                    rates = transform(rates, point.group)
                group_rates[point.group] += point.weight * rates
        return group_rates

    def mixed_gradient(self, rows: Rows, shares: Floats, of_logs: bool = False) -> Floats:
        """The gradient of the sum over d of shares[d] mu(x, d), or of shares[d] log mu(x, d)."""
        model = self["best_estimate"]
        points = [point for point in self.groups.points if shares[point.group] > 0]
        variants = self.groups.variants(rows.size, points)
        weights = np.array([[shares[point.group] * point.weight] for point in points])
        if of_logs:
            weights = weights / model.rates(rows, variants)
        return model.gradient(rows, variants, weights)


def average_over_groups(group_rates: Floats, shares: Floats) -> Floats:
    """The sum over d of shares[d] * group_rates[d]. A share is one number, or one for each row.

    A matrix product would add in an order that depends on the batch, and so move the last digits.
    """
    average = np.zeros(group_rates.shape[1])
    for rates, share in zip(group_rates, shares, strict=True):
        average += rates * share
    return average


@dataclass(frozen=True)
class LearningContext:
    """What a premium may learn from: the training portfolio, and the models fitted on it."""

    features: Mapping[str, Feature]
    rows: Rows
    years: Floats
    """Each row's exposure."""
    membership: Membership
    observed_total: float
    """What the premiums should add up to over these rows: the observed claims."""
    options: Options
    models: Models
    """It has "best_estimate", "unaware" or both, and whatever `add_model` has added."""
    add_model: Callable[[str, Rows], None]
    """Fits the unaware model on other features of these rows, and adds it to `models` by name."""
    classifier: Callable[[], Classifier]
    """Gives P(d | x), learnt on the first call."""
    resampled: Floats | None = None
    """In a bootstrap or a probable group, the policies that a row stands for, as in `years`."""
    learnt: "dict[str, Premium]" = field(default_factory=dict)
    """The premiums that have been learnt so far, as they are charged."""

    def weights(self) -> Floats:
        """What each row counts for in a distribution."""
        if self.options.mix != "rows":
            return self.years
        return np.ones(self.rows.size) if self.resampled is None else self.resampled

    def shares(self) -> Floats:
        """P*(d): each group's share of the portfolio, as the option `mix` counts it."""
        if self.options.mix == "equal":
            sizes = np.ones(self.membership.group_count)
        else:
            sizes = self.membership.totals(self.weights())
        return sizes / sizes.sum()


class Premium(Record):
    """A rule that prices policies from a tariff's models. See the top of this file to add one."""

    meaning: ClassVar[str]
    """A phrase that explains it to users, after its name and a colon."""
    model: ClassVar[str] = "best_estimate"
    """The model that it rests on."""
    reads_protected: ClassVar[bool] = False
    """Whether pricing reads the policy's own group, which is direct discrimination."""
    has_closed_form: ClassVar[bool] = False
    """Whether its sampling error comes through its model's coefficients, by way of `gradient`."""

    name: str
    """What users ask for it by. A subclass fixes it with a Literal and a default."""
    scale: float = Field(1.0, gt=0, allow_inf_nan=False)
    shift: float = Field(0.0, allow_inf_nan=False)
    """`scale` and `shift` are set by balancing."""

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        """The premium with its fields learnt from the training portfolio, not yet balanced."""
        return cls.model_validate({})

    @abstractmethod
    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        """Each row's annual rate before balancing, or NaN where it cannot be priced.

        A row's rate must not depend on which other rows come with it.
        """

    def price(self, rows: Rows, models: Models) -> Floats:
        """Each row's annual rate as it is charged."""
        return self.unbalanced(rows, models) * self.scale + self.shift

    def gradient(self, rows: Rows, models: Models) -> Floats:
        """The gradient of `unbalanced` in its model's coefficients, with a line for each row.

        This one is right for a premium that is its model's own rate.
        """
        return models[self.model].gradient(self.model_rows(rows, models))

    def model_rows(self, rows: Rows, models: Models) -> Rows:
        """The rows as its model must be given them."""
        return rows

    def columns(self, models: Models) -> frozenset[str]:
        """The features that pricing reads."""
        model_columns = models[self.model].columns
        if self.reads_protected:
            return model_columns | models.groups.columns
        return model_columns - models.groups.columns

    def problems(self, rows: Rows, models: Models) -> list[Problem]:
        """Why these rows got no price."""
        groups = models.groups
        model = models[self.model]
        if not self.reads_protected:
            # The rows need not have the protected columns, so any group stands in.
            first_group = groups.variants(rows.size, groups.points[:1])[0]
            return model.problems(rows.replace(first_group))
        in_a_group = np.flatnonzero(groups.of(rows) >= 0)
        model_problems = model.problems(self.model_rows(rows.take(in_a_group), models))
        return groups.problems(rows) + [problem.within(in_a_group) for problem in model_problems]

    def balancing(self, options: Options) -> Balance:
        """How it is balanced under these options."""
        return "proportional" if options.balance == "tilt" else options.balance

    def is_adjusted(self, options: Options, total: float | None) -> bool:
        """Whether it is made to collect a total: the observed one, or one that the user set."""
        return total is not None or self.balancing(options) != "none"

    def balanced(self, context: LearningContext) -> Self:
        """The premium adjusted, as the options say, to collect the portfolio's total."""
        if self.balancing(context.options) == "none":
            return self
        prices = self.unbalanced(context.rows, context.models)
        collected = float(prices @ context.years)
        if context.options.balance == "tilt":
            warn(
                "balance=tilt moves the groups' shares, which only discrimination_free has, so "
                f"{self.name} is balanced by one factor on all prices, as by balance=proportional."
            )
        if context.options.balance != "uniform":
            return self.replace(scale=context.observed_total / collected)
        shift = (context.observed_total - collected) / context.years.sum()
        if prices.min() + shift <= 0:
            raise InputError(
                f"Uniform balancing takes {-shift:.4g} off every {self.name} price, but the lowest "
                f"is {prices.min():.4g} and must stay above 0. "
                'Use `balance="proportional"`.'
            )
        return self.replace(shift=shift)


class Mixture(Premium):
    """A premium that averages over the groups, with the training portfolio's shares."""

    shares: FloatArray

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls.model_validate({"shares": context.shares()})
