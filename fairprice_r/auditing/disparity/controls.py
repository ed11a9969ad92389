"""The controls: from the user's terms to a model matrix that is built as it is read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.formula.freezing import predvars
from fairprice_r.formula.terms import Smooth
from fairprice_r.models.additive.coding import coding, column_names, product_term
from fairprice_r.models.additive.design import INTERCEPT
from fairprice_r.models.additive.native.grouping import filled_per_row, sparse_table
from fairprice_r.models.width import full_codings
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Dummies
from fairprice_r.stats.least_squares import Table

_MOST_COLUMNS = 5000
# With a smaller share of its entries filled, a matrix is quicker to multiply as a sparse one.
_SPARSE_BELOW = 0.1
_SAMPLED_ROWS = 1000


def parse_controls(texts: Sequence[str], notes: list[str]) -> Formula:
    """The controls as one formula. What the user should know of it is added to `notes`."""
    for text in texts:
        _check_control(text)
    formula = _summed(texts)
    if not formula.smooths:
        return formula
    splines = {smooth.text: _as_spline(smooth) for smooth in formula.smooths}
    notes += [
        f"The control {smooth} is taken as {spline}, since a penalty would leave some of its "
        "effect in the gap."
        for smooth, spline in splines.items()
    ]
    return _summed([splines.get(term.text, term.text) for term in formula.terms])


def _summed(texts: Sequence[str]) -> Formula:
    """Each is bracketed, or `Age > 30` and `Value` would be read as `Age > 30 + Value`."""
    return parse_formula("~ " + (" + ".join(f"({text})" for text in texts) or "1"))


def _check_control(text: object) -> None:
    if not isinstance(text, str) or not text.strip() or text.lstrip().startswith("~"):
        raise InputError(
            f'Each `control` is a term of a formula, such as "log(Density)", unlike {text!r}.'
        )
    formula = parse_formula(f"~ {text}")
    if formula.has_dot:
        raise InputError(f"A `control` names its columns, unlike {text!r}. List them.")
    if formula.offsets:
        raise InputError(
            f"A `control` gets a coefficient, so it cannot be an offset, unlike {text!r}. "
            f"Write {formula.offsets[0]} alone."
        )
    if formula.removed:
        raise InputError(
            f"In a `control`, a minus sign takes a term out, so {text!r} would not control for "
            f"{formula.removed[0]}. Write I({text}) for a difference, or put a name in backticks."
        )
    if not formula.intercept:
        raise InputError(f"The gap needs an intercept, which the `control` {text!r} takes away.")


def _as_spline(smooth: Smooth) -> str:
    (variables, basis, k), *others = smooth.margins()
    if others or smooth.by or len(variables) > 1 or basis not in ("tp", "ts", "cr", "cs", "ps"):
        raise InputError(
            f"A `control` is fitted with no penalty, so it cannot be {smooth.text}. Write it with "
            "plain splines and categories, as in ns(Age, 5) * Region."
        )
    return f"ns({variables[0]}, {max(k - 1, 1)})"


class ControlMatrix:
    """The controls' columns on some rows, with the levels and knots that those rows have.

    Numbers are centred, which moves only the intercept and keeps the digits of, say, a year.

    Attributes:
        names: R's name for each column.
        labels: Each column's term.
    """

    def __init__(self, formula: Formula, rows: Rows) -> None:
        self._rows = rows
        self._terms = [Term(label=INTERCEPT)]
        self.names = [INTERCEPT]
        formula = formula.frozen(predvars(formula, rows))
        levels = {}
        for variable in formula.variables:
            values = evaluate(variable, rows)
            if isinstance(values, Factor):
                levels[variable] = values.observed().levels
        _refuse_wide(formula, levels)
        for term, are_full in zip(formula.products, full_codings(formula, levels), strict=True):
            codings = []
            for part, is_full in zip(term.parts, are_full, strict=True):
                own = levels.get(part.variable)
                if own and len(own) == 1:
                    # It keeps a constant column, which the regression finds to be aliased.
                    part, is_full = replace(part, contrast=None), True
                codings.append(coding(part, own, is_full))
            self._terms.append(product_term(term.label, codings))
            self.names += column_names([part.label for part in term.parts], codings)
        self.labels = [term.label for term in self._terms for _ in range(term.size)]
        self.width = len(self.names)
        self._is_sparse = sum(map(filled_per_row, self._terms)) < _SPARSE_BELOW * self.width
        sample = rows.take(slice(None, None, rows.size // _SAMPLED_ROWS + 1))
        self._centres = [_centre(term, sample) for term in self._terms]

    def __getitem__(self, index: slice | Integers) -> Table:
        rows = self._rows.take(index)
        terms = zip(self._terms, self._centres, strict=True)
        if self._is_sparse:
            tables = [
                sparse_table(term, rows)
                if centre is None
                else sparse.csr_array(term.matrix(rows) - centre)
                for term, centre in terms
            ]
            return sparse.hstack(tables, format="csr")
        table = np.empty((rows.size, self.width), order="F")
        start = 0
        for term, centre in terms:
            columns = table[:, start : start + term.size]
            np.subtract(term.matrix(rows), 0 if centre is None else centre, out=columns)
            start += term.size
        return table


def _centre(term: Term, sample: Rows) -> Floats | None:
    if not term.bases or any(isinstance(basis, Dummies) for basis in term.bases):
        return None
    return term.matrix(sample).mean(axis=0)


def _refuse_wide(formula: Formula, levels: dict[str, tuple[str, ...]]) -> None:
    widths = {}
    for term in formula.products:
        widths[term.label] = 1
        for part in term.parts:
            count = len(levels.get(part.variable, ())) or 1
            widths[term.label] *= part.expansion.size if part.expansion else count
    if sum(widths.values()) > _MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The controls may make {_MOST_COLUMNS:,} columns at most, but {widest} alone makes "
            f"{widths[widest]:,}. Merge its levels, or divide the rows with `by`."
        )
