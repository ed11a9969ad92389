"""What fitting needs to know of a smooth."""

from dataclasses import dataclass

import numpy as np

from fairprice_r.formula.terms import Smooth
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Term


@dataclass(frozen=True)
class Penalty:
    """The penalty sp * sum(diagonal * b²), for a curve's coordinates b."""

    name: str
    """mgcv's, as in the summary's "smoothing" table."""
    diagonal: Floats
    """Exactly 0 for a coordinate that it leaves alone."""
    sp: float | None
    """On mgcv's scale. None where it is to be estimated."""


@dataclass(frozen=True)
class Curve:
    """A smooth, or one level's share of a smooth by a factor."""

    smooth: Smooth
    term: Term
    rotation: Floats
    """The term's coefficients are `rotation @ b`, and every penalty is diagonal in b.

    It is invertible, but not always orthogonal. The columns that no penalty touches are
    orthonormal, so log|X'WX + S| - log|S|₊, and with it REML's score, is the same in b as in the
    term's coefficients.
    """
    penalties: tuple[Penalty, ...]
    """In mgcv's order. Under fx=TRUE there are none."""

    @property
    def null_dimension(self) -> int:
        """The number of coordinates that no penalty touches."""
        touched = np.any([penalty.diagonal > 0 for penalty in self.penalties], axis=0)
        return self.term.size - int(touched.sum())
