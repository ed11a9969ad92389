"""Merging the rows that have the same columns, so that every pass of a fit reads fewer.

Rows with one mean count in the deviance as a single row does that has the sum of their weights and
their weighted mean of y, but for a constant. So the merged rows give the same coefficients, X'WX,
and, with that constant, the same deviance.

Under the log link and a variance of mu^p, rows may also differ in their offset o, as policies do in
their exposure: a row counts as one without an offset that has y exp(-o) and the weight
a exp((2 - p) o).
"""

from typing import NamedTuple

import numpy as np

from fairprice_r.data.distinct import distinct, keys_of, likely_count, representatives
from fairprice_r.models.additive.native.likelihood import Likelihood
from fairprice_r.models.additive.native.matrix import Matrix
from fairprice_r.models.additive.native.variances import Power
from fairprice_r.models.families import Response
from fairprice_r.record import Floats, Integers

# On fewer rows, a pass takes hardly any of a fit's time.
_FEWEST_ROWS = 10_000


class Merged(NamedTuple):
    matrix: Matrix
    likelihood: Likelihood
    places: Integers | None
    """Where each row of the data went. None if no rows were merged."""


def merge(matrix: Matrix, likelihood: Likelihood, most_left: float) -> Merged:
    """The model on its distinct rows, if they seem no more than the share `most_left` of all.

    A deviance that is not convex is left alone, since its minimum may depend on the start.
    """
    unmerged = Merged(matrix, likelihood, None)
    most_rows = most_left * matrix.rows
    columns = [(block.cells, block.size.cells) for block in matrix.blocks]
    may_repeat = all(cells <= most_rows for _, cells in columns)
    if matrix.rows < _FEWEST_ROWS or not (may_repeat and likelihood.is_convex):
        return unmerged
    absorbs_offset = likelihood.link == "log" and isinstance(likelihood.variance, Power)
    if not absorbs_offset and likelihood.offset.any():
        offsets = distinct(likelihood.offset)
        columns.append((offsets.codes, len(offsets.values)))
    keys = keys_of(columns, matrix.rows)
    if likely_count(keys) > most_rows:
        return unmerged

    representative = representatives(keys)
    is_kept = representative == np.arange(matrix.rows)
    kept = np.flatnonzero(is_kept)
    places = (np.cumsum(is_kept) - 1).take(representative)
    with np.errstate(all="ignore"):
        known_factor = np.exp(likelihood.offset) if absorbs_offset else None
        merged = Likelihood(
            likelihood.distribution, _totals(likelihood, kept, places, known_factor)
        )
        # The constant is the same at any means. At the cells' own, least of it is lost to rounding.
        mu = np.where(_are_inside(merged), merged.y, merged.mean)
        by_row = mu.take(places)
        if known_factor is not None:
            by_row *= known_factor
        merged.deviance_within = _deviance(likelihood, by_row) - _deviance(merged, mu)
    if not np.isfinite(merged.deviance_within):
        return unmerged
    return Merged(matrix.take(kept), merged, places)


def _totals(
    likelihood: Likelihood, kept: Integers, places: Integers, known_factor: Floats | None
) -> Response:
    """Each cell as one row. The offset is absorbed if its `known_factor` is given."""
    weights = likelihood.weights
    totals = weights * likelihood.y
    if known_factor is None:
        offset = likelihood.offset.take(kept)
    else:
        power = likelihood.distribution.power
        totals *= known_factor ** (1 - power)
        weights = weights * known_factor ** (2 - power)
        offset = np.zeros(len(kept))
    weights = np.bincount(places, weights).astype(float, copy=False)
    y = np.bincount(places, totals) / weights
    # A cell of no weight may have any y that the family allows.
    y[weights == 0] = likelihood.mean
    return Response(y, weights, offset)


def _are_inside(likelihood: Likelihood) -> np.ndarray:
    """Whether each y is a mean that the family can have."""
    if likelihood.distribution.is_binomial:
        return (likelihood.y > 0) & (likelihood.y < 1)
    return (likelihood.y > 0) | (likelihood.distribution.power == 0)


def _deviance(likelihood: Likelihood, mu: Floats) -> float:
    return likelihood.deviance(mu, lambda: np.log(mu))
