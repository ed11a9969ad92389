"""A close start for the fit of many policies, from those with claims and a sample of the others.

Claims are rare, and nearly all that the data say about the rates is in the rows that have one. So a
fit to those and to every sixteenth of the rest, weighted up, lands about a standard error from the
whole fit. That spares half its passes over the rows, and changes nothing but the start.
"""

from dataclasses import replace

import numpy as np

from fairprice_r.models.additive.native.likelihood import Likelihood
from fairprice_r.models.additive.native.pirls import Stop, pirls
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.models.families import Response
from fairprice_r.record import Floats

_KEPT_SHARE = 1 / 16
_FEWEST_ROWS = 100_000
# With more rows than this share, the thinned fit would cost what it saves.
_MOST_LEFT = 0.25
# A step that moves no rate by more than this share leaves less error than the sampling does.
_LAST_STEP = 0.3


def thinned_start(problem: Problem, log_sp: Floats, stop: Stop) -> Floats | None:
    """The coefficients that fit the thinned rows. None where thinning would gain nothing."""
    likelihood = problem.likelihood
    rows = problem.matrix.rows
    if rows < _FEWEST_ROWS or not likelihood.distribution.is_multiplicative:
        return None
    # Random, as the rows may come in a cycle. The seed is fixed, because a fit must be repeatable.
    is_drawn = np.random.default_rng(0).random(rows, dtype=np.float32) < _KEPT_SHARE
    kept = np.flatnonzero(is_drawn | (likelihood.y > 0))
    if len(kept) > _MOST_LEFT * rows:
        return None
    y = likelihood.y[kept]
    weights = likelihood.weights[kept] / np.where(y > 0, 1, _KEPT_SHARE)
    thinned = replace(
        problem,
        matrix=problem.matrix.take(kept),
        likelihood=Likelihood(
            likelihood.distribution, Response(y, weights, likelihood.offset[kept])
        ),
    )
    return pirls(thinned, log_sp, problem.start, replace(stop, last_step=_LAST_STEP)).beta
