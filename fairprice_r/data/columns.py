"""How a user says that a column is to be prepared."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from fairprice_r.data.decimals import widened
from fairprice_r.data.labels import label
from fairprice_r.record import Floats, Integers, Record


def _spelt(value: Any) -> Any:
    return label(value) if isinstance(value, int | float | np.number | np.bool_) else value


Label = Annotated[str, BeforeValidator(_spelt)]
Edge = Annotated[float, BeforeValidator(widened)]


class Column(Record):
    """The steps from a raw column to a feature, in the order of these fields."""

    source: str | None = None
    floor: Edge | None = Field(None, allow_inf_nan=False)
    cap: Edge | None = Field(None, allow_inf_nan=False)
    log: bool = False
    bands: tuple[Edge, ...] | None = Field(None, min_length=3)
    closed: Literal["right", "left"] = "right"
    categorical: bool = False
    missing: tuple[Label, ...] = ()
    merge: dict[Label, Label] = {}
    levels: tuple[Label, ...] | None = None
    reference: Label | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.floor is not None and self.cap is not None and self.floor >= self.cap:
            raise ValueError(f"floor ({self.floor:g}) must be below cap ({self.cap:g}).")
        if self.bands and not all(a < b for a, b in pairwise(self.bands)):
            raise ValueError(f"bands must rise strictly, unlike {list(self.bands)}. Sort them.")
        if self.log and self.is_category:
            raise ValueError("log gives a number, so it cannot go with bands or levels. Drop one.")
        if self.levels and len(set(self.levels)) < len(self.levels):
            raise ValueError(f"levels must differ, unlike {list(self.levels)}.")
        return self

    @property
    def is_category(self) -> bool:
        named = self.missing or self.merge or self.levels or self.reference is not None
        return bool(self.categorical or self.bands or named)

    @property
    def reads_numbers(self) -> bool:
        return bool(self.log or self.bands) or self.floor is not None or self.cap is not None

    def clip(self, values: Floats) -> Floats:
        if self.floor is None and self.cap is None:
            return values
        return np.clip(values, self.floor, self.cap)

    def band_labels(self) -> list[str]:
        """The labels of R's `cut(include.lowest = TRUE)`.

        >>> Column(bands=[18, 25, 60, float("inf")]).band_labels()
        ['[18,25]', '(25,60]', '(60,Inf]']
        """
        edges = [label(edge).replace("inf", "Inf") for edge in self.bands or ()]
        right, last = self.closed == "right", len(edges) - 2
        return [
            f"{'(' if right and i else '['}{a},{b}{']' if right or i == last else ')'}"
            for i, (a, b) in enumerate(pairwise(edges))
        ]

    def band_codes(self, values: Floats) -> Integers:
        """Each value's band; -1 outside them all."""
        edges: Any = self.bands
        codes = np.zeros(len(values), dtype=np.intp)
        for edge in edges[1:-1]:
            codes += values > edge if self.closed == "right" else values >= edge
        inside = (values >= edges[0]) & (values <= edges[-1])
        return codes if inside.all() else np.where(inside, codes, -1)
