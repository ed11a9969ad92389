"""Coordinates in which all of a smooth's penalties are diagonal, and how constraints move them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fairprice_r.record import Floats

# A constraint whose cosine with every unpenalised direction is below this leaves them all free.
_ORTHOGONAL = 1e-8
# Above this cosine, meeting a constraint by unpenalised directions alone costs few digits.
_WELL_MET = 1e-4
# A generalised singular value below this is a zero that rounding has disturbed.
_ROUNDED_ZERO = 1e-10
# To `select`, as in mgcv, an eigenvalue below this share of the largest is no penalty.
_AS_GOOD_AS_FREE = np.finfo(float).eps ** 0.66


class NoDiagonalForm(Exception):
    """Three penalties or more, under a constraint that mixes them."""


@dataclass(frozen=True)
class DiagonalForm:
    """Penalty j is the sum of `diagonals[j]` b², where the coefficients are `rotation` b.

    The unpenalised columns of `rotation` are orthonormal, and orthogonal to the others.
    """

    rotation: Floats
    diagonals: Floats

    @classmethod
    def of_root(cls, root: Floats) -> Self:
        """For the one penalty |R beta|², where R has full rank. The zeros are exact."""
        _, sizes, directions = np.linalg.svd(root)
        eigenvalues = np.append(sizes**2, np.zeros(len(directions) - len(sizes)))
        return cls(directions.T, eigenvalues[None, :])

    @property
    def is_free(self) -> np.ndarray:
        """For each coordinate, whether no penalty touches it."""
        return self.diagonals.sum(axis=0) == 0

    def with_null_space_penalty(self) -> "DiagonalForm":
        """mgcv's `select`: one more penalty, on what the others leave (Marra and Wood 2011)."""
        is_free = self.is_free
        if len(self.diagonals) == 1:
            is_free = self.diagonals[0] < _AS_GOOD_AS_FREE * self.diagonals.max()
        if not is_free.any():
            return self
        return DiagonalForm(self.rotation, np.vstack([self.diagonals, is_free]))

    def constrained(self, constraints: Floats, subspace: Floats) -> "DiagonalForm":
        """The form for coefficients g, where beta = Z g.

        The columns of Z, the `subspace`, are an orthonormal basis of the beta with C beta = 0, and
        the rows of C, the `constraints`, are orthonormal too.
        """
        free = self.rotation[:, self.is_free]
        penalised = self.rotation[:, ~self.is_free]
        diagonals = self.diagonals[:, ~self.is_free]
        _, cosines, directions = np.linalg.svd(constraints @ free)
        still_free = subspace.T @ free @ directions[np.sum(cosines > _ORTHOGONAL) :].T

        if len(diagonals) != 1 and np.sum(cosines > _WELL_MET) == len(constraints):
            # Adding an unpenalised function to each column meets the constraints at no penalty.
            moves = np.linalg.pinv(constraints @ free) @ constraints @ penalised
            columns = subspace.T @ (penalised - free @ moves)
        else:
            orthogonal, _ = np.linalg.qr(still_free, mode="complete")
            rest = orthogonal[:, still_free.shape[1] :]
            coordinates = np.linalg.solve(self.rotation, subspace @ rest)[~self.is_free]
            mixing, diagonals = _diagonalised(
                [np.sqrt(d)[:, None] * coordinates for d in diagonals]
            )
            columns = rest @ mixing
        zeros = np.zeros((len(diagonals), still_free.shape[1]))
        return DiagonalForm(np.hstack([columns, still_free]), np.hstack([diagonals, zeros]))


def _diagonalised(roots: list[Floats]) -> tuple[Floats, Floats]:
    """A T that makes each T'R'RT diagonal, and the diagonals. Together the R leave nothing free.

    For two this is the generalised singular value decomposition: stacked, the roots have an
    orthonormal basis (Q1; Q2), and Q1'Q1 = I - Q2'Q2 shares its eigenvectors with Q2'Q2.
    """
    if len(roots) > 2:
        raise NoDiagonalForm
    if len(roots) == 1:
        _, sizes, directions = np.linalg.svd(roots[0], full_matrices=False)
        return directions.T, sizes[None, :] ** 2

    norms = np.array([np.linalg.norm(root) or 1.0 for root in roots])
    stacked = np.vstack([root / norm for root, norm in zip(roots, norms, strict=True)])
    orthonormal, triangle = np.linalg.qr(stacked)
    first, second = np.split(orthonormal, 2)
    _, cosines, directions = np.linalg.svd(first, full_matrices=False)
    # Cosines near 1 crowd together, so their directions are told apart by the sines.
    is_crowded = cosines**2 > 0.5
    _, _, refinement = np.linalg.svd(second @ directions[is_crowded].T, full_matrices=False)
    directions[is_crowded] = refinement @ directions[is_crowded]

    sizes = np.array([np.linalg.norm(part @ directions.T, axis=0) for part in (first, second)])
    sizes[sizes < _ROUNDED_ZERO] = 0
    mixing = np.linalg.solve(triangle, directions.T)
    lengths = np.linalg.norm(mixing, axis=0)
    return mixing / lengths, (norms[:, None] * sizes / lengths) ** 2
