"""What every source's reader is asked, and what it gives back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.record import Floats
from fairprice_r.scoring.model import AnyScorer
from fairprice_r.scoring.summary import Summary


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user gave beside the model."""

    data: pl.DataFrame | None = None
    """Raw policies, which need not be those that the model was fitted on."""
    name: str | None = None
    """Which model is meant, in a file that holds several."""
    name_setting: str = "name"
    """The setting that gives `name`, for messages."""
    params: Mapping[str, Any] = field(default_factory=dict)
    """What the model's file does not record. A source lists those it takes in its `PARAMS`."""


@dataclass(frozen=True, kw_only=True)
class Imported:
    """A model that was fitted elsewhere, as a scorer, with the means to check that scorer."""

    scorer: AnyScorer
    """It predicts on the scale of the response, with any offsets."""
    features: tuple[Feature, ...]
    """One for each column that the scorer reads, in its offsets too."""
    summary: Summary
    predict: Callable[[pl.DataFrame], Floats]
    """The source library's own prediction, with any offsets. It is called once.

    The frame has a column for each feature, under the feature's name, and no missing value. A
    number is a Float64, and a category is an Enum of the feature's levels.
    """
    tolerance: float = 1e-9
    """The relative difference from `predict` that rounding can explain."""
    versions: dict[str, str] = field(default_factory=dict)
    response: str | None = None
    """The left side in R's language, such as "Amount / Exposure", if the model records it."""
    weights: str | None = None
    """The prior weights in R's language, such as "Exposure"."""
    family: str | None = None
    """As a spec's `params` name it, such as "poisson", "gamma" or "tweedie"."""
    power: float | None = None
    """A Tweedie family's variance power."""
    link: str | None = None
    call: str | None = None
    """The R call that fitted it, as text. It is only ever shown."""


def category(name: str, levels: Iterable[str]) -> Category:
    """A feature with the levels that a model recorded, in the model's order."""
    return Category(name=name, steps=Column(), levels=tuple(levels))


def number(name: str, values: Iterable[float] = (), *, is_range: bool = False) -> Number:
    """A numeric feature, from any values of it that a model recorded, such as knots or splits.

    The check makes up rows over their span. With `is_range` they span the training rows, so pricing
    warns beyond them.
    """
    known = [float(value) for value in values]
    low, high = (min(known), max(known)) if known else (1.0, 100.0)
    return Number(name=name, steps=Column(), low=low, high=high, has_range=is_range and bool(known))
