"""Terms that R works out anew on each batch, such as `cut(Age, 5)`, fixed as they were fitted.

What such a term learnt is not recorded. It is learnt again from rows that may be the training
rows, and kept only if the term then has the values that the model stored for its fit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from fairprice_r.data.features import Feature, prepare
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.freezing import frozen, learns
from fairprice_r.expression.syntax import Call, Name, Node, map_arguments, parse
from fairprice_r.files.r_vectors import Value
from fairprice_r.formula.expansions import EXPANSIONS
from fairprice_r.importing import r_witness
from fairprice_r.importing.r_script import names_in
from fairprice_r.importing.r_training import StoredTable, Training, as_values, counting
from fairprice_r.importing.r_variables import RVariable
from fairprice_r.record import Integers

# Whether these variables, on these rows, give the fitted values that the model stored.
Confirms: TypeAlias = Callable[[Sequence[RVariable], pl.DataFrame], bool]
_MOST_CHECKED_ROWS = 2000


@dataclass(frozen=True)
class _Candidate:
    """Rows that the terms may have learnt from."""

    rows: Rows
    fitted: Integers
    """The position among them of each row that was fitted."""

    def has(self, variables: Sequence[RVariable]) -> bool:
        return all(name in self.rows.columns for v in variables for name in v.columns)

    def fitted_frame(self, sample: slice = slice(None)) -> pl.DataFrame:
        return self.rows.take(self.fitted[sample]).to_frame()


def needs_rows(variable: RVariable) -> bool:
    return any(learns(parse(text)) for text in variable.part.variables)


def freeze(
    variables: Sequence[RVariable],
    in_doubt: Sequence[RVariable],
    training: Training,
    data: pl.DataFrame | None,
    features: Sequence[Feature],
    confirms: Confirms | None,
) -> list[RVariable]:
    """The variables, with those `in_doubt` frozen and shown to be right.

    The proof is the model frame, or without one `confirms`.
    """
    if not in_doubt:
        return list(variables)
    names = [feature.name for feature in features]
    for candidate in (*_own(training, names), *_given(training, data, features)):
        if not candidate.has(in_doubt):
            continue
        try:
            fixed = {v.label: replace(v, node=_frozen(v.node, candidate.rows)) for v in in_doubt}
        except InputError:
            continue
        result = [fixed.get(variable.label, variable) for variable in variables]
        frame = training.frame
        if frame and len(frame.row_names) and fixed.keys() <= frame.columns.keys():
            if not _differing(list(fixed.values()), candidate, frame, slice(None)):
                return result
        elif confirms and candidate.has(result) and confirms(result, candidate.fitted_frame()):
            return result

    if training.row_names is None:
        remedy = "The model was stripped of all by which to recognise them. Save it whole"
    elif data is None:
        remedy = "Give them as `data`, in their order"
    else:
        raise InputError(
            f"On `data`, {listing(v.label for v in in_doubt)} does not give the values that the "
            "model stored. Give the very rows that it was fitted on, in their order. If these are "
            "they, a column was a factor in R, whose ranks the term read. Write out the term's "
            "numbers or levels and fit again."
        )
    raise InputError(
        f"R works out {listing(v.label for v in in_doubt)} anew on each batch, so the rows that "
        f"the model was fitted on are needed to fix it, and the model does not hold them. "
        f"{remedy}, or write out the term's numbers or levels and fit again."
    )


def refuse_other_meanings(variables: Sequence[RVariable], training: Training) -> None:
    """Refuse a variable that the model's own rows show to have been computed in another way.

    A script or a package may have a `cut` or a `log` of its own, of which the file shows nothing.
    """
    frame = training.frame
    if frame is None or not len(frame.row_names):
        return
    computed = [v for v in variables if not isinstance(v.node, Name) and v.label in frame.columns]
    sample = slice(None, None, len(frame.row_names) // _MOST_CHECKED_ROWS + 1)
    for candidate in _own(training, [name for v in computed for name in v.columns]):
        checkable = [variable for variable in computed if candidate.has([variable])]
        differing = _differing(checkable, candidate, frame, sample) if checkable else []
        if differing:
            raise InputError(
                f"On the model's own rows, {listing(differing)} does not give the values that it "
                "was fitted with. The script may have had a function or a variable of the same "
                "name. Compute the term as a column of the data, and fit the model again."
            )
        computed = [variable for variable in computed if variable not in checkable]


def _frozen(node: Node, rows: Rows) -> Node:
    if isinstance(node, Call) and node.function in EXPANSIONS:
        return map_arguments(node, lambda part: frozen(part, rows) if names_in(part) else part)
    return frozen(node, rows)


def _own(training: Training, names: Sequence[str]) -> Iterator[_Candidate]:
    for table in (training.data, training.frame):
        fitted = training.positions(table.row_names) if table else None
        if table and fitted is not None:
            columns = {name: table.values(name) for name in names}
            held = {name: values for name, values in columns.items() if values is not None}
            yield _Candidate(Rows(held, len(table.row_names)), fitted)


def _given(
    training: Training, data: pl.DataFrame | None, features: Sequence[Feature]
) -> Iterator[_Candidate]:
    """The user's rows as the fitted ones, or as a table from which those were taken."""
    if data is None or training.row_names is None:
        return
    rows, _ = prepare([f for f in features if f.name in data.columns], data, "the model")
    in_order = np.arange(len(training.row_names))
    if rows.size == len(in_order):
        yield _Candidate(rows, in_order)
    fitted = training.positions(counting(rows.size))
    if fitted is not None:
        # Terms learn before a call's subset=, but after a subset() of its data.
        yield _Candidate(rows, fitted)
        yield _Candidate(rows.take(fitted), in_order)


def _differing(
    variables: Sequence[RVariable], candidate: _Candidate, frame: StoredTable, sample: slice
) -> list[str]:
    computed = r_witness.evaluated(variables, candidate.fitted_frame(sample))
    return [
        variable.label
        for variable, values in zip(variables, computed, strict=True)
        if not _are_stored(values, frame.columns[variable.label], sample)
    ]


def _are_stored(values: Any, column: Value, sample: slice) -> bool:
    stored = as_values(column)
    if isinstance(stored, Factor):
        return isinstance(values, list) and values == to_series("", stored[sample]).to_list()
    numbers = (column.numbers() if stored is None else stored)[sample]
    if isinstance(values, list) or values.size != numbers.size:
        return False
    margin = 1e-10 * np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
    values = values.reshape(numbers.shape, order="F")
    return np.allclose(values, numbers, 1e-9, margin, equal_nan=True)
