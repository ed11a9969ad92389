"""What R's gbm and rpart share as imports: a formula that only lists features."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.features import Feature, Number
from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Name
from fairprice_r.files.r_vectors import Value
from fairprice_r.importing import r_witness
from fairprice_r.importing.imported import number
from fairprice_r.importing.r_terms import products_of
from fairprice_r.importing.r_variables import RVariable
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.trees import Trees


def whole_numbers(value: Value) -> Integers:
    numbers = value.numbers()
    if not (np.abs(numbers) < 2**31).all() or (numbers % 1).any():
        raise ValueError("a count or a position is no whole number")
    return numbers.astype(np.int64)


def term_labels(terms: Value) -> list[str]:
    """The name in the model frame of each term's one variable, in the terms' order."""
    products = products_of(terms)
    for term, labels in products.items():
        if len(labels) != 1:
            raise InputError(
                f"A model of trees lists its features and finds interactions itself, so {term} "
                "cannot be imported. Join the features with +, and fit again."
            )
    return [label for labels in products.values() for label in labels]


def in_order(variables: Sequence[RVariable], labels: Sequence[str]) -> list[RVariable]:
    """The variables with these labels, each of which must be one number or one category."""
    by_label = {variable.label: variable for variable in variables}
    for variable in variables:
        if variable.part.expansion is not None:
            raise InputError(
                f"A model of trees cannot be imported with the term {variable.label}. Trees need "
                "no curves: give the column itself, and fit again."
            )
    return [by_label[label] for label in labels]


def inputs_of(
    variables: Sequence[RVariable], levels: Mapping[str, Sequence[str]]
) -> tuple[Input, ...]:
    """A condition has no `levels`, and is read as 0 or 1."""
    return tuple(
        Input(variable=v.text, levels=tuple(levels[v.label]) if v.label in levels else None)
        for v in variables
    )


def features_of(
    features: Sequence[Feature],
    variables: Sequence[RVariable],
    trees: Trees,
    in_offsets: Sequence[str],
    ranges: Mapping[str, Floats],
) -> tuple[Feature, ...]:
    """The features, which may be missing unless an offset reads them, with the numbers' spans.

    `ranges` has, by label, values that span a variable's training rows.
    """
    bare = {v.node.name: (i, v.label) for i, v in enumerate(variables) if isinstance(v.node, Name)}
    spanned = []
    for feature in features:
        if isinstance(feature, Number) and feature.name in bare and not feature.has_range:
            index, label = bare[feature.name]
            if label in ranges and np.isfinite(ranges[label]).all():
                feature = number(feature.name, ranges[label], is_range=True)
            elif trees.span(index):
                feature = number(feature.name, trees.span(index))
        spanned.append(feature.replace(may_be_missing=feature.name not in in_offsets))
    return tuple(spanned)


def new_data(
    variables: Sequence[RVariable], levels: Mapping[str, Sequence[str]], frame: pl.DataFrame
) -> dict[str, Any]:
    """R's own values of the variables on these rows, and their levels, for a rebuilt model."""
    columns = []
    evaluated = r_witness.evaluated(variables, frame)
    for index, (variable, values) in enumerate(zip(variables, evaluated, strict=True)):
        if variable.label in levels:
            column = pl.Series(values, dtype=pl.String)
            column = column.cast(pl.Enum(levels[variable.label]), strict=False)
        elif isinstance(values, list):
            column = (pl.Series(values, dtype=pl.String) == "TRUE").cast(pl.Float64)
        else:
            column = pl.Series(np.ravel(values), dtype=pl.Float64).fill_nan(None)
        columns.append(column.alias(f"x{index}"))
    # In a list of their own, since R would join single levels into one vector.
    known = [pl.Series(levels.get(v.label, ()), dtype=pl.String) for v in variables]
    return {"features": pl.DataFrame(columns), "levels": known}


def total_offset(offsets: Sequence[RVariable], frame: pl.DataFrame) -> Floats:
    """R's own sum of the offsets on these rows."""
    if not offsets:
        return np.zeros(len(frame))
    values = r_witness.evaluated(offsets, frame)
    return np.sum(values, axis=0, dtype=float)
