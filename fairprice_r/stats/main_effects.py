"""A quick additive model: a table for each category and a broken line for each number."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, optimize, sparse

from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.losses import Loss

_KNOT_QUANTILES = (0.001, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.999)
# The rarer levels of a category with more share one coefficient, which keeps the fit quick.
_MOST_LEVELS = 1_000
# The search's steps are measured in standard errors, so this is far inside the noise.
_GRADIENT_TOLERANCE = 0.05
_MOST_STEPS = 200


def knots_of(values: Floats) -> Floats:
    """Quantiles of a number, or all its values if it has few."""
    distinct = np.unique(values)
    if len(distinct) <= len(_KNOT_QUANTILES):
        return distinct
    return np.unique(np.quantile(values, _KNOT_QUANTILES))


def indicators(codes: Integers, width: int) -> sparse.csr_array:
    starts = np.arange(len(codes) + 1, dtype=np.int32)
    entries = (np.ones(len(codes)), codes.astype(np.int32), starts)
    return sparse.csr_array(entries, shape=(len(codes), width))


def hat_basis(values: Floats, knots: Floats) -> sparse.csr_array:
    """A column for each knot, which is 1 there and falls in a line to 0 at the knots beside it.

    The basis is flat beyond the outer knots.

    >>> hat_basis(np.array([0.0, 3.0, 9.0]), np.array([2.0, 6.0])).toarray().tolist()
    [[1.0, 0.0], [0.75, 0.25], [0.0, 1.0]]
    """
    position = np.interp(values, knots, np.arange(len(knots)))
    left = np.minimum(position.astype(np.int32), len(knots) - 2)
    heights = np.column_stack([1 - (position - left), position - left])
    columns = np.column_stack([left, left + 1])
    starts = np.arange(0, heights.size + 1, 2, dtype=np.int32)
    shape = (len(values), len(knots))
    return sparse.csr_array((heights.ravel(), columns.ravel(), starts), shape=shape)


class MainEffects:
    """The design of an additive model of some features, which can be fitted to many targets.

    Args:
        features: The values of each feature, by name. There may be none.
        size: The number of rows.
    """

    def __init__(self, features: Mapping[str, Values], size: int) -> None:
        blocks = [sparse.csr_array(np.ones((size, 1)))]
        self._spans: dict[str, slice] = {}
        width = 1
        for name, values in features.items():
            blocks.append(_basis(values))
            self._spans[name] = slice(width, width + blocks[-1].shape[1])
            width += blocks[-1].shape[1]
        self._design = sparse.hstack(blocks, format="csr")
        self._mean_products = (self._design.T @ self._design).toarray() / size

    def scores(self, coefficients: Floats) -> Floats:
        return self._design @ coefficients

    def effects(self, coefficients: Floats) -> dict[str, Floats]:
        """Each feature's part of every row's score."""
        return {
            name: self._design[:, span] @ coefficients[span] for name, span in self._spans.items()
        }

    def fit(
        self, loss: Loss, target: Floats, weights: Floats, rows: np.ndarray | None = None
    ) -> Floats:
        """The coefficients that minimise sum(w loss) + ridge |b|² / 2, on the rows of a mask.

        The intercept is not penalised. L-BFGS needs only a few steps, because it searches in
        coordinates in which the second derivatives at a flat fit are the identity matrix.
        """
        design = self._design
        if rows is not None:
            design, target, weights = design[rows], target[rows], weights[rows]
        mean = float(np.average(target, weights=weights))
        flat_fit = np.zeros(design.shape[1])
        flat_fit[0] = loss.link(mean)
        if np.ptp(target) == 0:
            return flat_fit

        ridge = np.full(design.shape[1], loss.ridge)
        ridge[0] = 0
        hessian = self._mean_products * weights.sum() * loss.curvature(mean) + np.diag(ridge)
        root = linalg.cholesky(hessian, check_finite=False)

        def coefficients_at(point: Floats) -> Floats:
            return flat_fit + linalg.solve_triangular(root, point, check_finite=False)

        def objective(point: Floats) -> tuple[float, Floats]:
            coefficients = coefficients_at(point)
            losses, slopes = loss.evaluate(target, design @ coefficients)
            value = float(weights @ losses + ridge @ coefficients**2 / 2)
            gradient = (weights * slopes) @ design + ridge * coefficients
            return value, linalg.solve_triangular(root, gradient, trans="T", check_finite=False)

        options = {"gtol": _GRADIENT_TOLERANCE, "ftol": 0, "maxiter": _MOST_STEPS}
        with np.errstate(over="ignore", invalid="ignore"):  # A trial step may go too far.
            start = np.zeros(len(flat_fit))
            found = optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", options=options
            )
        return coefficients_at(found.x)


def _basis(values: Values) -> sparse.csr_array:
    if isinstance(values, Factor):
        rank_of_level = np.argsort(np.argsort(-values.counts(), kind="stable"))
        columns = np.minimum(rank_of_level, _MOST_LEVELS)[values.codes]
        return indicators(columns, columns.max() + 1)
    knots = knots_of(values)
    if len(knots) < 2:
        return sparse.csr_array((len(values), 0))
    return hat_basis(values, knots)
