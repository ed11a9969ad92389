"""Whether a gap lies within a tolerance, by two one-sided tests (Schuirmann 1987)."""

import math
from typing import Literal, TypeAlias

Verdict: TypeAlias = Literal["pass", "fail", "inconclusive"]

# A price that is exactly 5% higher has no sampling error, and rounding must not decide its verdict.
_ROUNDING = 1e-11
_MOST_ROWS = 10**12


def _room(log_gap: float, tolerance: float) -> float:
    """How far the log gap lies inside the nearer edge of the tolerance. Outside, it is negative."""
    return min(math.log1p(tolerance) - log_gap, log_gap - math.log1p(-tolerance))


def verdict(log_gap: float, margin: float, tolerance: float) -> Verdict:
    """Where the interval exp(log_gap ± margin) - 1 lies against -tolerance to +tolerance.

    It passes if it is wholly inside, and fails if it is wholly outside. NaN is inconclusive.

    >>> verdict(0.01, 0.02, 0.05), verdict(0.01, 0.05, 0.05), verdict(-0.08, 0.02, 0.05)
    ('pass', 'inconclusive', 'fail')
    """
    room = _room(log_gap, tolerance)
    if abs(room) > margin + _ROUNDING:
        return "pass" if room > 0 else "fail"
    return "inconclusive"


def rows_needed(log_gap: float, margin: float, tolerance: float, rows: int) -> int | None:
    """The rows in all at which the interval would clear the tolerance's edge, if the gap stayed.

    The margin shrinks with the root of the rows. None if the gap lies on the edge.

    >>> rows_needed(0.0, 0.1, 0.05, rows=1000)
    4201
    """
    room = abs(_room(log_gap, tolerance))
    if not room > _ROUNDING:
        return None
    needed = rows * (margin / room) ** 2
    return math.floor(needed) + 1 if needed < _MOST_ROWS else None
