"""The one step that makes a model's prediction an annual rate, for fits and imports alike."""

from collections.abc import Sequence

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.expression.evaluation import numbers
from fairprice_r.expression.variables import columns_of
from fairprice_r.record import Floats

# How far from 1 the slope of an offset on log(exposure) may be. The other factors of an earlier
# model's expected claims go with the exposure a little, so the slope is never exactly 1.
_SLOPE_TOLERANCE = 0.35


def carries(offsets: Sequence[str], rows: Rows, column: str, values: Floats) -> bool:
    """Whether offsets hold a column, such as the exposure, whose `values` on these rows are given.

    They do if one reads it, or if their sum is its log, give or take other factors.
    """
    if any(column in columns_of(offset) for offset in offsets):
        return True
    return _is_proportional(offsets, rows, values)


def _is_proportional(offsets: Sequence[str], rows: Rows, values: Floats) -> bool:
    """Whether the least-squares slope of the offsets' sum on log(values) is about 1."""
    if not offsets:
        return False
    with np.errstate(all="ignore"):
        total = np.sum([numbers(offset, rows) for offset in offsets], axis=0)
        logs = np.log(values)
    usable = np.isfinite(total) & np.isfinite(logs)
    total, logs = total[usable], logs[usable]
    if not logs.size or np.ptp(logs) == 0:
        return bool(logs.size and np.allclose(total, logs))
    centred = logs - logs.mean()
    slope = centred @ total / (centred @ centred)
    return bool(abs(slope - 1) < _SLOPE_TOLERANCE)
