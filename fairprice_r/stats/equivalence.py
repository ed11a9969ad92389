"""Whether a gap lies within a tolerance, by two one-sided tests (Schuirmann 1987)."""

import math
from bisect import bisect_left
from typing import Literal, TypeAlias

from fairprice_r.stats.intervals import student_critical_value

Verdict: TypeAlias = Literal["pass", "fail", "inconclusive"]

LEVEL = 0.9
"""Of every interval. Each end of a 90% interval is a one-sided test at 5%."""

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


def rows_needed(
    log_gap: float, margin: float, tolerance: float, rows: int, degrees: float = math.inf
) -> int | None:
    """The rows in all at which the interval would clear the tolerance's edge, if the gap stayed.

    The standard error shrinks with the root of the rows, and Student's t falls as its `degrees` of
    freedom grow with them. None if the gap lies on the edge.

    >>> rows_needed(0.0, 0.1, 0.05, rows=1000), rows_needed(0.0, 0.1, 0.05, rows=1000, degrees=2)
    (4201, 2001)
    """
    error = margin / student_critical_value(LEVEL, degrees)

    def is_settled(total: int) -> bool:
        growth = total / rows
        critical = student_critical_value(LEVEL, (degrees + 1) * growth - 1)
        return verdict(log_gap, critical * error / math.sqrt(growth), tolerance) != "inconclusive"

    if not is_settled(_MOST_ROWS):
        return None
    return bisect_left(range(_MOST_ROWS), True, lo=rows + 1, key=is_settled)
