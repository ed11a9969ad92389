"""How a user says that a column is to be prepared."""

from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from fairprice_r.decimals import widened
from fairprice_r.expression.categories import bands_of
from fairprice_r.expression.evaluation import evaluate_frozen
from fairprice_r.expression.factor import Values
from fairprice_r.expression.labels import label
from fairprice_r.expression.syntax import Call, Constant, Name, Node, vector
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
        names_levels = self.missing or self.merge or self.levels or self.reference is not None
        return bool(self.categorical or self.bands or names_levels)

    @property
    def reads_numbers(self) -> bool:
        return bool(self.log or self.bands) or self.floor is not None or self.cap is not None

    def expression(self, source: str) -> Node:
        """The steps that read numbers, as a tree of R's language.

        >>> from fairprice_r.expression.syntax import deparse
        >>> deparse(Column(floor=1, cap=50, log=True).expression("Power"))
        'log(pmin(pmax(Power, 1), 50))'
        """
        node = self._clipping(source)
        if self.log:
            return Call("log", (node,))
        if self.bands:
            options: dict[str, Node] = {
                "breaks": vector(self.bands),
                "labels": vector(self.band_labels()),
                "right": Constant(self.closed == "right"),
                "include.lowest": Constant(True),
            }
            return Call("cut", (node,), tuple(options.items()))
        return node

    def _clipping(self, source: str) -> Node:
        node: Node = Name(source)
        if self.floor is not None:
            node = Call("pmax", (node, Constant(self.floor)))
        if self.cap is not None:
            node = Call("pmin", (node, Constant(self.cap)))
        return node

    @cached_property
    def _tree(self) -> Node:
        return self.expression("x")

    def apply(self, values: Floats) -> Values:
        """The numbers after these steps: still numbers, or bands."""
        return evaluate_frozen(self._tree, {"x": values})

    def clip(self, values: Floats) -> Floats:
        """The numbers after the floor and the cap alone."""
        return cast(Floats, evaluate_frozen(self._clipping("x"), {"x": values}))

    def band_labels(self) -> list[str]:
        """The labels of R's `cut(include.lowest = TRUE)`.

        >>> Column(bands=[18, 25, 60, float("inf")]).band_labels()
        ['[18,25]', '(25,60]', '(60,Inf]']
        """
        edges = [label(edge).replace("inf", "Inf") for edge in self.bands or ()]
        bands = list(pairwise(edges))
        if not bands:
            return []
        if self.closed == "right":
            labels = [f"({low},{high}]" for low, high in bands]
            labels[0] = labels[0].replace("(", "[")
        else:
            labels = [f"[{low},{high})" for low, high in bands]
            labels[-1] = labels[-1].replace(")", "]")
        return labels

    def band_codes(self, values: Floats) -> Integers:
        """Each raw value's band; -1 outside them all."""
        edges = np.array(self.bands)
        return bands_of(self.clip(values), edges, self.closed == "right", include_lowest=True)
