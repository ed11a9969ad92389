"""Side constraints, for smooths that share a variable (Wood 2017, section 5.6.3).

In s(x) + te(x, z) both terms hold the straight line in x. As in mgcv, the smooth of more variables,
or else the later one, loses as many columns as it takes to make the two independent.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth, qr

from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.smooths.marginal import representatives
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term

# A column is dependent if what is left of it is below this share of the longest earlier column.
_DEPENDENT = np.finfo(float).eps ** 0.5
# Columns that are this far from dependent on some of the rows are independent on all.
_CLEARLY_INDEPENDENT = 1e-5
# Each column counts as shorter than the one before by this share, which outweighs rounding.
_TILT = 1e-11
_CELLS_AT_ONCE = 5000


def redundant_columns(term: Term, earlier: Sequence[Term], design: Design) -> tuple[Integers, bool]:
    """The columns that `term` must lose to be independent of the `earlier` terms.

    The second result says whether a tie between columns had to be broken. mgcv leaves that to
    rounding, so its choice can change with the order of the rows. Here the earlier column stays.
    """
    terms = [*earlier, term]
    variables = {variable for one in terms for basis in one.bases for variable in basis.variables}
    cells = design.cells(sorted(variables))
    rows = representatives(cells)

    # The triangle of a QR decomposition stands for the rows, and grows by an even sample at a time.
    samples = len(rows) // _CELLS_AT_ONCE + 1
    triangle = np.empty((0, sum(one.size for one in terms)))
    for start in range(samples):
        sample = design.rows.take(rows[start::samples])
        columns = np.hstack([one.matrix(sample) for one in terms])
        columns *= np.sqrt(cells.counts[start::samples, None])
        _, triangle = qr(np.vstack([triangle, columns]), mode="raw")
        if start == 0 and len(_dependent(triangle, term.size, _CLEARLY_INDEPENDENT)) == 0:
            break
    lost = _dependent(triangle, term.size, _DEPENDENT)
    lost_otherwise = _dependent(triangle, term.size, _DEPENDENT, tilt=-_TILT)
    return lost, not np.array_equal(lost, lost_otherwise)


def _dependent(columns: Floats, tested: int, tolerance: float, tilt: float = _TILT) -> Integers:
    """Of the last `tested` columns: the negligible pivots in what the others leave of them."""
    earlier, own = columns[:, :-tested], columns[:, -tested:]
    spanned = orth(earlier)
    residuals = own - spanned @ (spanned.T @ own)
    residuals *= 1 - tilt * np.arange(tested)
    triangle, pivots = qr(
        np.vstack([residuals, np.zeros((tested, tested))]), mode="r", pivoting=True
    )
    negligible = tolerance * np.linalg.norm(earlier, axis=0).max()
    rank = tested
    while rank > 0 and np.abs(triangle[rank - 1 : tested, rank - 1 :]).mean() < negligible:
        rank -= 1
    return np.sort(pivots[rank:])
