"""What every premium is, and what it may learn from."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from fairprice_r.data.features import Feature
from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness.groups import Groups
from fairprice_r.record import Floats, Record
from fairprice_r.scoring.model import Model


class Options(Record):
    """The settings of a spec that concern premiums."""

    mix: Literal["exposure", "rows", "equal"] = "exposure"
    balance: Literal["none", "proportional", "uniform", "tilt"] = "none"
    repair: Annotated[
        tuple[str, ...],
        BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
    ] = ()
    repair_lambda: float = Field(1.0, ge=0, le=1, allow_inf_nan=False)


@dataclass(frozen=True)
class Models:
    """All that a premium may use at pricing time, besides its own fields."""

    by_name: Mapping[str, Model]
    groups: Groups

    def __getitem__(self, name: str) -> Model:
        return self.by_name[name]

    def by_group(self, rows: Rows) -> Floats:
        """mu(x, d): the best estimate of every row as a member of each group, a line per group."""
        return self["best_estimate"].rates(rows, self.groups.variants(rows.size))


@dataclass(frozen=True)
class Setting:
    """The training portfolio, and the models fitted on it so far."""

    features: Mapping[str, Feature]
    rows: Rows
    years: Floats
    total: float
    """What the premiums should add up to over these rows: the observed claims."""
    options: Options
    models: Models
    fit: Callable[[str, Rows], None]
    """Adds a model to `models` unless it is there. Only "best_estimate" sees protected columns."""

    def shares(self) -> Floats:
        """P*(d)."""
        weights = self.years if self.options.mix == "exposure" else None
        sizes = np.bincount(self.models.groups.of(self.rows), weights).astype(float)
        sizes = np.ones_like(sizes) if self.options.mix == "equal" else sizes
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
    def learn(cls, setting: Setting) -> Self:
        setting.fit(cls.model, setting.rows)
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
        anyone = {} if self.reads_protected else models.groups.variants(rows.size)[0]
        return models[self.model].problems(rows.replace(anyone))

    def balanced(self, setting: Setting) -> Self:
        """The premium adjusted, as the options say, to collect the portfolio's total."""
        if setting.options.balance == "none":
            return self
        prices = self.unbalanced(setting.rows, setting.models)
        collected = float(prices @ setting.years)
        if setting.options.balance != "uniform":
            return self.but(scale=setting.total / collected)
        shift = (setting.total - collected) / setting.years.sum()
        if prices.min() + shift <= 0:
            raise InputError(
                f"Uniform balancing takes {-shift:.4g} off every {self.name} price, but the lowest "
                f"is {prices.min():.4g} and must stay above 0. Use --balance proportional."
            )
        return self.but(shift=shift)
