"""One list of features for a frequency model, a severity model and the data."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.errors import InputError, warn
from fairprice_r.expression.labels import is_numeral
from fairprice_r.expression.syntax import Call, Name, Node, deparse, map_arguments
from fairprice_r.expression.variables import tree
from fairprice_r.importing.imported import Imported
from fairprice_r.record import Record

# The fields in which scorers keep expressions of the features.
_EXPRESSION_FIELDS = ("variable", "variables", "offsets")
_NAMED_AS_COUNT = re.compile(r"claim|clm|count|sinistre|schaden|^n(b|um.*)?$", re.IGNORECASE)
_IS_COUNT = re.compile(r"(n|nb|num)?[._]?cla?i?ms?[._]?(nb|num|count)?", re.IGNORECASE)


def joined(parts: Mapping[str, Imported]) -> tuple[dict[str, Imported], list[Feature]]:
    """The models, and each column once, with every level and range that any of them recorded."""
    by_name: dict[str, Feature] = {}
    for model in parts.values():
        for feature in model.features:
            earlier = by_name.get(feature.name)
            by_name[feature.name] = feature if earlier is None else _union(earlier, feature)

    adapted = {}
    for part, model in parts.items():
        codes = {f.name for f in model.features if f.kind != by_name[f.name].kind}
        scorer = _reading_as_factors(model.scorer, codes) if codes else model.scorer
        adapted[part] = replace(model, scorer=scorer)
    return adapted, list(by_name.values())


def _reading_as_factors(value: Any, names: Collection[str], field: str = "") -> Any:
    """A scorer, or a part of one, with factor(x) wherever it read one of these columns x."""
    if isinstance(value, Record):
        fields = type(value).model_fields
        return value.replace(
            **{f: _reading_as_factors(getattr(value, f), names, f) for f in fields}
        )
    if isinstance(value, tuple):
        return tuple(_reading_as_factors(item, names, field) for item in value)
    if field in _EXPRESSION_FIELDS:
        return deparse(_with_factors(tree(value), names))
    return value


def _with_factors(node: Node, names: Collection[str]) -> Node:
    if isinstance(node, Name) and node.name in names:
        return Call("factor", (node,))
    if isinstance(node, Call):
        return map_arguments(node, lambda argument: _with_factors(argument, names))
    return node


def _union(first: Feature, second: Feature) -> Feature:
    may_be_missing = first.may_be_missing and second.may_be_missing
    if first.steps == second.steps:
        if isinstance(first, Number) and isinstance(second, Number):
            known = [number for number in (first, second) if number.has_range] or [first, second]
            return known[0].replace(
                low=min(number.low for number in known),
                high=max(number.high for number in known),
                may_be_missing=may_be_missing,
            )
        categories = [feature for feature in (first, second) if isinstance(feature, Category)]
        if len(categories) == 2:
            # A model that only tells some levels from all others takes the other model's list.
            lead, rest = sorted(categories, key=lambda c: (c.other is not None, not c.ordered))
            added = [x for x in rest.levels if x not in lead.levels and x != rest.other]
            return lead.replace(levels=(*lead.levels, *added), may_be_missing=may_be_missing)
        if all(map(is_numeral, categories[0].levels)):
            number = first if isinstance(first, Number) else second
            return number.replace(may_be_missing=may_be_missing)
    raise InputError(
        f"The two models must read {first.name} alike, but one takes {first.describe()} and the "
        f"other {second.describe()}. Give the column another name in one of them."
    )


def spanning(
    features: Sequence[Feature], data: pl.DataFrame, protected: Sequence[str]
) -> list[Feature]:
    """The features, with the data's range where the model recorded none.

    The groups of a protected number are learnt from the data, so its range must hold them too.
    """
    changed = []
    for feature in features:
        if isinstance(feature, Number) and (feature.name in protected or not feature.has_range):
            (column,) = cells.pick(data, [feature.source], "the model").values()
            values = feature.steps.clip(cells.parse_numbers(column)[0])
            values = values[np.isfinite(values)]
            if feature.has_range:
                values = np.append(values, [feature.low, feature.high])
            if values.size:
                feature = feature.replace(low=values.min(), high=values.max())
        changed.append(feature)
    return changed


def count_column(frequency: Imported, severity: Imported, named: str | None) -> str | None:
    """The number of claims, if the severity reads it. `named` is on the frequency's left side."""
    unshared = severity.scorer.columns - frequency.scorer.columns
    if named in unshared:
        return named
    for offset in getattr(severity.scorer, "offsets", ()):
        match tree(offset):
            case Call(function="log", arguments=(Name(name=name),)) if name in unshared:
                if _NAMED_AS_COUNT.search(name):
                    return name
                warn(
                    f"The severity has the offset {offset}, and pricing will read {name} from each "
                    f'policy. If that is the number of claims, give `response="{name}"`.'
                )
    for name in filter(_IS_COUNT.fullmatch, sorted(unshared)):
        warn(
            f"The severity reads {name}, and pricing will take it from each policy. If that is the "
            "number of claims, no quote has it: fit the severity without it."
        )
    return None
