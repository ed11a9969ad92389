"""The features of an R model: whether each column is a number or a category, and of what span."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import features
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.evaluation import settings
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.functions import bound
from fairprice_r.expression.labels import label, loose
from fairprice_r.expression.syntax import Call, Name, Node, map_arguments, vector, walk
from fairprice_r.expression.variables import Kind, uses, written_breaks
from fairprice_r.files import r_parser
from fairprice_r.formula.expansions import Polynomial, RegressionSpline
from fairprice_r.importing.imported import category, number
from fairprice_r.importing.r_script import names_in
from fairprice_r.importing.r_training import LOGICAL_LEVELS, Training, as_values
from fairprice_r.importing.r_variables import RVariable, plain_column

# Of a factor, these read the position of its level, and of a number the number.
_CONVERSIONS = ("as.numeric", "as.double", "as.integer")
_ORDERINGS = ("<", "<=", ">", ">=")
_ANY_OTHER_LEVEL = "(any other)"


@dataclass(frozen=True)
class ColumnInUse:
    """A column of the data, and the variables that read it."""

    name: str
    readers: Sequence[RVariable]
    training: Training

    def feature(self, data: pl.DataFrame | None) -> Feature:
        feature = self._recorded() or self._from_use(data)
        return feature.replace(may_be_missing=bool(self._calls("is.na")))

    @property
    def is_in_doubt(self) -> bool:
        """Whether its value depends on an order of levels, or a type, that was not recorded."""
        compares_levels = self._calls(*_ORDERINGS) and "category" in self._kinds()
        if not (compares_levels or self._calls(*_CONVERSIONS, "[")):
            return False
        stored = self.training.column(self.name)
        if stored is not None:
            return stored.node.kind == r_parser.Kind.CHARACTER
        # `xlevels` lacks the levels that no fitted row had, which count here.
        return bool(compares_levels) or not self._is_used_as_a_number()

    @property
    def may_be_chosen_as_ranks(self) -> bool:
        """Whether it is a result of `ifelse`, and nothing recorded says that it is no factor."""
        results = [result for call in self._calls("ifelse") for result in bound(call).operands[1:]]
        is_result = Name(self.name) in map(_unwrapped, results)
        is_recorded = self.training.column(self.name) is not None
        return is_result and not is_recorded and not self._is_used_as_a_number()

    def _is_used_as_a_number(self) -> bool:
        is_bare_number = any(r.node == Name(self.name) and not r.levels for r in self.readers)
        return is_bare_number or "number" in self._kinds()

    def _calls(self, *functions: str) -> list[Call]:
        """The calls of these functions that have the column itself as an argument."""
        nodes = [node for reader in self.readers for node, _ in walk(reader.node)]
        calls = [node for node in nodes if isinstance(node, Call) and node.function in functions]
        return [
            call
            for call in calls
            if any(_unwrapped(argument) == Name(self.name) for _, argument in call.in_order())
        ]

    def _recorded(self) -> Feature | None:
        """The feature, if the model's levels or its stored rows say what the column is."""
        plain = [r for r in self.readers if r.levels and plain_column(r.node) == self.name]
        known = plain[0].levels if plain else None
        stored = self.training.column(self.name)
        if stored is None:
            bare = [reader for reader in plain if reader.node == Name(self.name)]
            is_category = bare or self._kinds() == {"category"}
            if not (known and is_category):
                return None
            is_ordered = any(reader.data_class == "ordered" for reader in bare)
            return category(self.name, known).replace(ordered=is_ordered)

        values = as_values(stored)
        if values is None:
            raise InputError(
                f"A model's columns must each be a number or a category with named levels, but "
                f"{self.name} is a {stored.description}. Make such columns of it, and fit again."
            )
        if isinstance(values, Factor):
            counts_levels = self._calls(*_CONVERSIONS, *_ORDERINGS, "[", "ifelse")
            levels = [x for x in values.levels if counts_levels or not known or x in known]
            return category(self.name, levels or known or ()).replace(ordered=values.ordered)
        if known and len(plain) == len(self.readers):
            return category(self.name, known)
        finite = values[np.isfinite(values)]
        if not finite.size:
            return number(self.name, self._likely_span())
        return number(self.name, [finite.min(), finite.max()], is_range=True)

    def _from_use(self, data: pl.DataFrame | None) -> Feature:
        kinds = self._kinds()
        is_bare = any(reader.node == Name(self.name) for reader in self.readers)
        kind: Kind | None = None
        if is_bare or "number" in kinds:
            kind = "number"
        elif "category" in kinds and any(isinstance(x, str) for x in chain(*self._tests())):
            kind = "category"

        if data is not None and self.name in data.columns:
            (learnt,) = features.learn(data, {self.name: kind}, {})
            if isinstance(learnt, Number):
                return learnt.replace(has_range=False)
            seen = set(map(loose, learnt.levels))
            unseen = [x for x in self._levels_named() if loose(x) not in seen]
            return learnt.replace(levels=(*learnt.levels, *unseen))
        if kind == "category":
            return self._open_category()
        if self._is_a_condition():
            return category(self.name, LOGICAL_LEVELS)
        return number(self.name, self._likely_span())

    def _open_category(self) -> Category:
        """The feature, if the terms tell only whether it has one of the levels that they name."""
        nodes = [node for reader in self.readers for node, _ in walk(reader.node)]
        if len(self._tests()) < nodes.count(Name(self.name)):
            raise InputError(
                f"The model does not record the levels of {self.name}, which "
                f"{listing(reader.label for reader in self.readers)} needs. Give some policies "
                "that have them all as `data`."
            )
        levels = [*self._levels_named(), _ANY_OTHER_LEVEL]
        return category(self.name, levels).replace(other=_ANY_OTHER_LEVEL)

    def _kinds(self) -> set[Kind | None]:
        kinds = set()
        for reader in self.readers:
            part = reader.part
            for variable in part.variables:
                used = uses(variable, "number" if part.expansion else None)
                kinds |= {kind for name, kind in used if name == self.name}
        return kinds

    def _is_a_condition(self) -> bool:
        tests = [bound(call).operands[0] for call in self._calls("ifelse")]
        return Name(self.name) in tests or bool(self._calls("!", "&", "|"))

    def _levels_named(self) -> list[str]:
        return list(dict.fromkeys(label(x) for values in self._tests() for x in values))

    def _tests(self) -> list[list[Any]]:
        """For each call that compares the column with constants, those constants."""
        tests = []
        for call in self._calls("==", "!=", "%in%", "match", "factor", "ordered"):
            operands, named = bound(call)
            others = [*operands, *(named[key] for key in ("table", "levels") if key in named)]
            listed = [node for node in others if not names_in(node)]
            if len(listed) == 1 == len(others) - 1:
                tests.append([value for value in settings(listed[0]) if value is not None])
        return tests

    def _likely_span(self) -> list[float]:
        """Values at which to check the model, from its knots and the numbers in its terms."""
        learnt: list[float] = []
        written: list[float] = []
        for reader in self.readers:
            expansion = reader.part.expansion
            is_whole = reader.part.variables == (self.name,)
            if is_whole and isinstance(expansion, RegressionSpline):
                learnt += expansion.boundary or ()
            elif is_whole and isinstance(expansion, Polynomial) and expansion.recurrences:
                centres, norms = expansion.recurrences[0]
                spread = 2 * math.sqrt(norms[1] / norms[0])
                learnt += [centres[0] - spread, centres[0] + spread]
            else:
                written += filter(math.isfinite, written_breaks(reader.text)[1])
        return learnt or [1.0, 10.0, *(1.1 * value for value in written)]


def with_listed_levels(node: Node, levels: Mapping[str, Sequence[str]]) -> Node:
    """The tree with the levels written out where a factor becomes its rank, as in R it does."""
    if not isinstance(node, Call):
        return node
    match node:
        case Call(function, (Name(name),), ()) if function in _CONVERSIONS and name in levels:
            listed = Call("factor", node.arguments, (("levels", vector(levels[name])),))
            return Call(function, (listed,))
    return map_arguments(node, lambda argument: with_listed_levels(argument, levels))


def _unwrapped(node: Node) -> Node:
    """The argument of the calls that keep all of a factor's levels."""
    while isinstance(node, Call) and node.function in ("I", "(", "relevel") and node.arguments:
        node = node.arguments[0]
    return node
