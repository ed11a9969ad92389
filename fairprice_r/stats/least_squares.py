"""The groups' coefficients in a regression with many controls, and their robust errors.

The model is y = d'theta + z'gamma + noise. By the theorem of Frisch, Waugh and Lovell, theta is
found by regressing what the controls z leave of y on what they leave of the groups d. The controls'
matrix Z is read a stretch of rows at a time, and never held whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fairprice_r.record import Floats, Integers
from fairprice_r.stats.intervals import student_critical_value

Table: TypeAlias = Floats | sparse.csr_array

# A column of which the others leave a smaller share of the sum of squares is aliased with them.
_ALIASED = 1e-11
# A row whose leverage is this close to 1 is fitted exactly, whatever its outcome.
_FULL_LEVERAGE = 1e-8
_MOST_CLUSTER_LEVERAGE = 0.99
# Beyond this variance inflation, the normal equations lose digits that one more step wins back.
_WELL_CONDITIONED = 1e4
_ENTRIES_AT_ONCE = 1_000_000
_FEWEST_ROWS_AT_ONCE = 4000


class Controls(Protocol):
    """A model matrix, whose first column is the intercept."""

    @property
    def width(self) -> int: ...

    def __getitem__(self, rows: slice | Integers, /) -> Table: ...


class Shifts(NamedTuple):
    """For each of the controls' columns. An aliased one has NaN."""

    without_groups: Floats
    shift: Floats
    """The coefficient without the groups, less that with them."""
    standard_error: Floats
    reach: Floats
    """How far the shift moves a typical fitted value, which tells a shift from rounding."""


@dataclass(frozen=True)
class Projection:
    """Some columns, each regressed on the controls."""

    gram: Floats
    """Z'WZ."""
    root: Floats
    """F such that FF' is the inverse of Z'WZ. It has a row of zeros for an aliased column."""
    coefficients: Floats
    residuals: Floats
    leverage: Floats

    @property
    def aliased(self) -> np.ndarray:
        return np.count_nonzero(self.root, axis=1) == 0


def project(controls: Controls, columns: Floats, weights: Floats) -> Projection:
    """Weighted least squares of each column on the controls.

    As in R's `lm`, a control that the earlier ones determine is left out.
    """
    stretches = _stretches(len(weights), controls.width)
    gram = np.zeros((controls.width, controls.width))
    moments = np.zeros((controls.width, columns.shape[1]))
    for rows in stretches:
        table = controls[rows]
        gram += _cross_product(table, np.sqrt(weights[rows]))
        moments += table.T @ (weights[rows, None] * columns[rows])
    root = _inverse_root(gram)
    coefficients = root @ (root.T @ moments)

    residuals = np.empty(columns.shape)
    leverage = np.empty(len(weights))
    moments[:] = 0
    for rows in stretches:
        table = controls[rows]
        residuals[rows] = columns[rows] - table @ coefficients
        leverage[rows] = weights[rows] * _row_squares(table @ root)
        moments += table.T @ (weights[rows, None] * residuals[rows])
    if (gram.diagonal() * _row_squares(root)).max() > _WELL_CONDITIONED:
        correction = root @ (root.T @ moments)
        coefficients += correction
        for rows in stretches:
            residuals[rows] -= controls[rows] @ correction
    return Projection(gram, root, coefficients, residuals, leverage)


class Regression:
    """Weighted least squares of an outcome on the groups and the controls.

    The errors are HC3 (MacKinnon and White 1985): the sandwich with each residual divided by one
    less its row's leverage. With clusters, the rows' scores are summed in each cluster, and the
    sandwich is multiplied by G / (G - 1) (n - 1) / (n - k) (Liang and Zeger 1986; known as CR1).

    Args:
        controls: Z.
        groups: A column for each group but the reference, of indicators or of probabilities.
        outcome: y.
        weights: Above 0. Only their ratios matter.
        clusters: Each row's cluster, numbered from 0 with none skipped.

    Attributes:
        coefficients: theta. It is NaN for a group that the controls and other groups determine.
        unscaled_variances: theta's variances, if each row's were the mean weight over its own.
        group_residuals: What the controls leave of each group's column.
    """

    def __init__(
        self,
        controls: Controls,
        groups: Floats,
        outcome: Floats,
        weights: Floats,
        clusters: Integers | None = None,
    ) -> None:
        self._controls = controls
        self._weights = weights = weights / weights.mean()
        self._clusters = clusters
        self.projection = project(controls, np.column_stack([groups, outcome]), weights)
        self.group_residuals = left = self.projection.residuals[:, :-1]
        self._short_residuals = self.projection.residuals[:, -1]

        root, self.is_identified = _pseudo_inverse_root(
            _cross_product(left, np.sqrt(weights)), weights @ groups**2
        )
        whitened = left @ root
        # Each coefficient is the sum over rows of its multiplier times the outcome.
        self._multipliers = weights[:, None] * (whitened @ root.T)
        solution = self._short_residuals @ self._multipliers
        self.coefficients = np.where(self.is_identified, solution, np.nan)
        self.unscaled_variances = np.where(self.is_identified, _row_squares(root), np.nan)
        self._residuals = self._short_residuals - left @ solution
        self._leverage = self.projection.leverage + weights * _row_squares(whitened)
        self.rank = self.projection.root.shape[1] + root.shape[1]

    @cached_property
    def standard_errors(self) -> Floats:
        """NaN for a coefficient that rests on a row which is fitted exactly, whatever its error."""
        is_exact = self._leverage > 1 - _FULL_LEVERAGE
        residuals = self._residuals
        if self._clusters is None:
            residuals = residuals / np.where(is_exact, np.inf, 1 - self._leverage)
        errors = np.sqrt(self.correction * (self._influence(residuals) ** 2).sum(axis=0))
        exact = self._multipliers[is_exact]
        resting = (exact**2).sum(axis=0) > _FULL_LEVERAGE * (self._multipliers**2).sum(axis=0)
        return np.where(self.is_identified & ~resting, errors, np.nan)

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """For each coefficient: the effective number of rows or clusters that it rests on, less 1.

        That number is sum(v)² / sum(v²), where v is a cluster's share of the variance if its rows'
        errors move together (after Carter, Schnepel and Steigerwald 2017). It is about the number
        of clusters if they count alike, and about a group's own number if the group is rare.
        """
        variances = self._by_cluster(np.abs(self._multipliers)) ** 2
        with np.errstate(invalid="ignore"):
            effective = variances.sum(axis=0) ** 2 / (variances**2).sum(axis=0)
        return np.clip(effective - 1, 1, max(len(self._weights) - self.rank, 1))

    def margin(self, place: int, level: float) -> float:
        """Half the width of one coefficient's interval: Student's t times its error.

        CR1 is too small where a few clusters bear the coefficient, since the fit follows them. So
        the error here is at least that with each cluster's squared score divided by one less its
        leverage, in the intercept and the group's column (after Bell and McCaffrey 2002).
        """
        error = float(self.standard_errors[place])
        if self._clusters is not None:
            multipliers, weights = self._multipliers[:, place], self._weights
            squares = multipliers**2 / weights
            by_row = weights / weights.sum() + squares / squares.sum()
            leverage = np.minimum(np.bincount(self._clusters, by_row), _MOST_CLUSTER_LEVERAGE)
            scores = np.bincount(self._clusters, multipliers * self._residuals)
            error = max(error, float(np.sqrt(scores**2 @ (1 / (1 - leverage)))))
        return error * student_critical_value(level, self.degrees_of_freedom[place])

    def shifts(self) -> Shifts:
        """How far each control's coefficient moves when the groups enter. All must be identified.

        The shift is P theta, where P regresses the groups on the controls. Its error comes from
        the difference of the two fits' influence functions (Huang and Hooker 2026). For a row, that
        is (Z'WZ)⁻¹ z w (e0 - e1) + P psi, where e0 and e1 are its residuals without and with the
        groups, and psi is its influence on theta. The residuals are not adjusted for leverage.
        """
        projection = self.projection
        slopes = projection.coefficients[:, :-1]
        influence = self._influence(self._residuals)
        factors = self._weights * (self._short_residuals - self._residuals)
        own = np.zeros_like(projection.gram)
        shared = np.zeros_like(slopes)
        for clusters, scores in self._scores(factors):
            own += _dense(scores.T @ scores)
            shared += scores.T @ influence[clusters]
        inverse = projection.root @ projection.root.T
        variances = (
            (inverse @ own * inverse).sum(axis=1)
            + 2 * (inverse @ shared * slopes).sum(axis=1)
            + (slopes @ (influence.T @ influence) * slopes).sum(axis=1)
        )
        shift = slopes @ self.coefficients
        errors = np.sqrt(self.correction * np.maximum(variances, 0))
        reach = np.abs(shift) * np.sqrt(projection.gram.diagonal() / len(self._weights))
        figures = (projection.coefficients[:, -1], shift, errors, reach)
        return Shifts(*(np.where(projection.aliased, np.nan, figure) for figure in figures))

    def _influence(self, residuals: Floats) -> Floats:
        """Each cluster's or row's part of each coefficient's error."""
        return self._by_cluster(self._multipliers * residuals[:, None])

    @property
    def correction(self) -> float:
        if self._clusters is None:
            return 1.0
        rows, clusters = len(self._clusters), int(self._clusters.max()) + 1
        if clusters < 2 or rows <= self.rank:
            return np.nan
        return clusters / (clusters - 1) * (rows - 1) / (rows - self.rank)

    def _by_cluster(self, values: Floats) -> Floats:
        if self._clusters is None:
            return values
        return np.column_stack([np.bincount(self._clusters, column) for column in values.T])

    def _scores(self, factors: Floats) -> Iterator[tuple[slice, Table]]:
        """Some clusters at a time, with each one's sum of its rows of Z times their factors."""
        controls, clusters = self._controls, self._clusters
        if clusters is None:
            for rows in _stretches(len(factors), controls.width):
                yield rows, _scaled(controls[rows], factors[rows])
            return
        order = np.argsort(clusters, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(clusters)))
        for some in _stretches(len(starts) - 1, controls.width):
            members = order[starts[some.start] : starts[some.stop]]
            totals = None
            for stretch in _stretches(len(members), controls.width):
                own = members[stretch]
                summing = sparse.csr_array(
                    (factors[own], (clusters[own] - some.start, np.arange(len(own)))),
                    shape=(some.stop - some.start, len(own)),
                )
                part = summing @ controls[own]
                totals = part if totals is None else totals + part
            yield some, totals


def _stretches(rows: int, width: int) -> list[slice]:
    step = max(_ENTRIES_AT_ONCE // width, _FEWEST_ROWS_AT_ONCE)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def _dense(table: Table) -> Floats:
    return table if isinstance(table, np.ndarray) else table.toarray()


def _scaled(table: Table, factors: Floats) -> Table:
    if sparse.issparse(table):
        return sparse.diags_array(factors) @ table
    return table * factors[:, None]


def _cross_product(table: Table, factors: Floats) -> Floats:
    scaled = _scaled(table, factors)
    return _dense(scaled.T @ scaled)


def _row_squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", matrix, matrix)


def _inverse_root(gram: Floats) -> Floats:
    """By Cholesky's method, passing over each column that the earlier ones determine."""
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    scaled = gram / np.outer(lengths, lengths)
    lower, failed = lapack.dpotrf(scaled, lower=True)
    if failed or (lower.diagonal() ** 2 <= _ALIASED).any():
        lower = np.zeros_like(scaled)
        for j in range(len(scaled)):
            left = scaled[j:, j] - lower[j:, :j] @ lower[j, :j]
            if left[0] > _ALIASED:
                lower[j:, j] = left / np.sqrt(left[0])
    kept = np.flatnonzero(lower.diagonal())
    root = np.zeros((len(gram), len(kept)))
    root[kept] = lapack.dtrtri(lower[np.ix_(kept, kept)], lower=True)[0].T
    return root / lengths[:, None]


def _pseudo_inverse_root(gram: Floats, squares: Floats) -> tuple[Floats, np.ndarray]:
    """F such that FF' is a generalised inverse, and which coefficients are the same under any.

    `squares` are the columns' sums of squares before the controls were taken out of them.
    """
    lengths = np.sqrt(np.where(squares > 0, squares, 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > _ALIASED
    root = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
    return root, _row_squares(vectors[:, ~kept]) < _ALIASED
