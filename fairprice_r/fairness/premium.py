"""What every premium is, and what it may learn from."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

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


class Options(Record):
    """The settings of a spec that concern premiums."""

    mix: Literal["exposure", "rows", "equal"] = "exposure"
    balance: Literal["none", "proportional", "uniform", "tilt"] = "none"
    repair: Annotated[
        tuple[str, ...],
        BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
    ] = ()
    repair_method: Method = "disparate_impact"
    corrective_strength: float = Field(1.0, ge=0, le=1, allow_inf_nan=False)
    repair_lambda: float = Field(1.0, ge=0, le=1, allow_inf_nan=False)


@dataclass(frozen=True)
class Models:
    """All that a premium may use at pricing time, besides its own fields."""

    by_name: Mapping[str, Model]
    groups: Groups

    def __getitem__(self, name: str) -> Model:
        return self.by_name[name]

    def by_group(self, rows: Rows, change: Callable[[Floats, int], Floats] | None = None) -> Floats:
        """mu(x, d): the best estimate of every row as a member of each group, a line per group.

        It is the mean over the group's points, each first changed by `change(rates, group)`.
        """
        lines, points = np.zeros((len(self.groups.members), rows.size)), self.groups.points
        for start in range(0, len(points), 20):
            some = points[start : start + 20]
            rates = self["best_estimate"].rates(rows, self.groups.variants(rows.size, some))
            for point, line in zip(some, rates, strict=True):
                lines[point.group] += point.weight * (change(line, point.group) if change else line)
        return lines


def mixed(rates: Floats, shares: Floats) -> Floats:
    """Sum the lines of `rates`, each times its share, in one order whatever the batch."""
    total = np.zeros(rates.shape[1])
    for line, share in zip(rates, shares, strict=True):
        total += line * share
    return total


@dataclass(frozen=True)
class LearningContext:
    """What a premium may learn from: the training portfolio, and the models fitted on it."""

    features: Mapping[str, Feature]
    rows: Rows
    years: Floats
    membership: Membership
    observed_total: float
    """What the premiums should add up to over these rows: the observed claims."""
    options: Options
    models: Models
    """It has "best_estimate" and "unaware", and whatever `add_model` has added."""
    add_model: Callable[[str, Rows], None]
    """Fits the unaware model on other features of these rows, and adds it to `models` by name."""
    classifier: Callable[[], Classifier]
    """Gives P(d | x), learnt on the first call."""

    def weights(self) -> Floats:
        """What each row counts for in a distribution."""
        return np.ones(self.rows.size) if self.options.mix == "rows" else self.years

    def shares(self) -> Floats:
        """P*(d): each group's share of the portfolio, as the option `mix` counts it."""
        if self.options.mix == "equal":
            sizes = np.ones(self.membership.group_count)
        else:
            sizes = self.membership.totals(self.weights())
        return sizes / sizes.sum()


class Premium(Record):
    """A subclass fixes `name` with a Literal, and is listed in this package's `__init__`."""

    meaning: ClassVar[str]
    model: ClassVar[str] = "best_estimate"
    """The model that it rests on."""
    reads_protected: ClassVar[bool] = False
    """Whether pricing reads the policy's own group, which is direct discrimination."""

    name: str
    scale: float = Field(1.0, gt=0, allow_inf_nan=False)
    shift: float = Field(0.0, allow_inf_nan=False)

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls.model_validate({})

    @abstractmethod
    def unbalanced(self, rows: Rows, models: Models) -> Floats: ...

    def price(self, rows: Rows, models: Models) -> Floats:
        return self.unbalanced(rows, models) * self.scale + self.shift

    def model_rows(self, rows: Rows, models: Models) -> Rows:
        """The rows as its model must be given them."""
        return rows

    def columns(self, models: Models) -> frozenset[str]:
        """The features that pricing reads."""
        own, protected = models[self.model].columns, models.groups.columns
        return own | protected if self.reads_protected else own - protected

    def problems(self, rows: Rows, models: Models) -> list[Problem]:
        """Why these rows got no price."""
        groups = models.groups
        if not self.reads_protected:
            anyone = groups.variants(rows.size, groups.points[:1])[0]
            return models[self.model].problems(rows.replace(anyone))
        members = np.flatnonzero(groups.of(rows) >= 0)
        found = models[self.model].problems(self.model_rows(rows.take(members), models))
        return groups.strangers(rows) + [problem.within(members) for problem in found]

    def balanced(self, context: LearningContext) -> Self:
        """The premium adjusted, as the options say, to collect the portfolio's total."""
        if context.options.balance == "none":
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
                f"is {prices.min():.4g} and must stay above 0. Use --balance proportional."
            )
        return self.replace(shift=shift)


class Mixture(Premium):
    """A premium that averages over the groups, with the training portfolio's shares."""

    shares: FloatArray

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls.model_validate({"shares": context.shares()})
