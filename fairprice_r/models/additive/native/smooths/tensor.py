"""Products of marginal bases, with a penalty for each margin (Wood 2017, section 5.6).

A plain `s()` is the product of one margin. As in mgcv, the last margin changes fastest.
"""

from collections.abc import Sequence

import numpy as np

from fairprice_r.data.distinct import Distinct
from fairprice_r.models.additive.native.smooths.diagonal import DiagonalForm
from fairprice_r.models.additive.native.smooths.marginal import (
    Marginal,
    null_space_of,
    representatives,
)
from fairprice_r.record import Floats

# Past this condition number, mgcv leaves a margin in the coefficients that it has.
_WORST_CONDITION = np.finfo(float).eps ** -0.66
_CELLS_AT_ONCE = 50_000


def kronecker(factors: Sequence[Floats]) -> Floats:
    """The Kronecker product of vectors, or of matrices."""
    product = factors[0]
    for factor in factors[1:]:
        product = np.kron(product, factor).astype(float, copy=False)
    return product


def centred(margin: Marginal) -> Marginal:
    """The functions that sum to zero over the rows, from which ti() builds a pure interaction."""
    return margin.transformed(null_space_of(margin.cells.counts[None, :] @ margin.columns))


def by_values(margin: Marginal) -> Marginal:
    """With the function's values at evenly spaced points as its coefficients (Wood 2006).

    A tensor's penalty for one margin sums over the other margins' coefficients, so this makes it
    the roughness along evenly spaced lines.
    """
    low, high = margin.cells.values[[0, -1]]
    values = margin.at(np.linspace(low, high, margin.columns.shape[1])[:, None])
    if np.linalg.cond(values) > _WORST_CONDITION:
        return margin
    return margin.transformed(np.linalg.inv(values).astype(float))


def penalties(margins: Sequence[Marginal], are_fixed: Sequence[bool], norm: float) -> DiagonalForm:
    """I ⊗ S_j ⊗ I for each margin j that is not fixed, scaled to a 1-norm of `norm`.

    The Kronecker product of the margins' eigenvectors makes them all diagonal.
    """
    forms = [DiagonalForm.of_root(margin.root) for margin in margins]
    rotation = kronecker([form.rotation for form in forms])
    diagonals = []
    for j, margin in enumerate(margins):
        if not are_fixed[j]:
            factors = [np.ones(len(form.rotation)) for form in forms]
            factors[j] = (
                forms[j].diagonals[0] * norm / np.linalg.norm(margin.root.T @ margin.root, 1)
            )
            diagonals.append(kronecker(factors))
    return DiagonalForm(rotation, np.reshape(diagonals, (len(diagonals), len(rotation))))


def sums(margins: Sequence[Marginal], cells: Distinct) -> tuple[Floats, float]:
    """Of the product's model matrix: the column sums, and the largest absolute row sum.

    `cells` are the combinations of all the margins' variables.
    """
    if len(margins) == 1:
        columns = margins[0].columns
        return cells.counts @ columns, float(np.linalg.norm(columns, np.inf))
    rows = representatives(cells)
    totals = []
    largest = 0.0
    for start in range(0, len(rows), _CELLS_AT_ONCE):
        some = slice(start, start + _CELLS_AT_ONCE)
        factors = [margin.columns[margin.cells.codes[rows[some]]] for margin in margins]
        row_sums = np.prod([np.abs(factor).sum(axis=1) for factor in factors], axis=0)
        largest = max(largest, row_sums.max())
        weighted = cells.counts[some, None].astype(float)
        for factor in factors[:-1]:
            weighted = (weighted[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
        totals.append((weighted.T @ factors[-1]).ravel())
    return np.sum(totals, axis=0), largest
