"""One list of features for a frequency model, a severity model and the data."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.errors import InputError, warn
from fairprice_r.expression.labels import is_numeral
from fairprice_r.expression.syntax import Call, Name
from fairprice_r.expression.variables import tree
from fairprice_r.importing.imported import Imported

_NAMED_AS_COUNT = re.compile(r"claim|clm|count|sinistre|schaden|^n(b|um.*)?$", re.IGNORECASE)


def joined(models: Sequence[Imported]) -> list[Feature]:
    """Each column once, with every level and the whole range that any of the models recorded."""
    by_name: dict[str, Feature] = {}
    for feature in (feature for model in models for feature in model.features):
        earlier = by_name.get(feature.name)
        by_name[feature.name] = feature if earlier is None else _union(earlier, feature)
    return list(by_name.values())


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
            return categories[0].replace(may_be_missing=may_be_missing)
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
    return None
