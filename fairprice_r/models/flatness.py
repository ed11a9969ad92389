"""The warning that a fit is flat where the data is not. It serves every learner."""

import numpy as np
from scipy.special import chdtrc

from fairprice_r.errors import listing, warn
from fairprice_r.formula.formula import Formula
from fairprice_r.models.margins import Margins, margins
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.scorer import Scorer

# A fit is flat if its rates' coefficient of variation is under this, and also under this share of
# the one that a single feature shows in the data.
_LITTLE_SPREAD = 0.1
_LITTLE_SHARE = 0.2
# A difference is plain at this p-value, among bands whose rates are known to this standard error.
_PLAIN = 1e-7
_CREDIBLE = 0.2


def warn_if_flat(
    formula: Formula, training: Training, scorer: Scorer, power: float, remedy: str
) -> None:
    some = slice(None, None, training.rows.size // 5000 + 1)
    rates = scorer.rate(training.rows.take(some))
    spread = _spread(rates, training.weight[some])
    if not spread < _LITTLE_SPREAD:
        return
    found = margins(formula, training, power)
    missed = [
        variable
        for variable, band in found.bands.items()
        if spread < _LITTLE_SHARE * _plain_spread(band, training, found)
    ]
    if not missed:
        return
    # The rows looked at so far may have missed a small level with a rate of its own.
    rates = scorer.rate(training.rows)
    if _spread(rates, training.weight) > 2 * spread + 1e-9:
        return
    warn(
        f"The fit of {formula.text} is flat, or nearly so: its rates run from "
        f"{rates.min():.4g} to {rates.max():.4g}, though the data plainly differs by "
        f"{listing(missed)}. {remedy}"
    )


def _spread(rates: Floats, weights: Floats) -> float:
    """The weighted coefficient of variation."""
    relative = rates / np.average(rates, weights=weights)
    return float(np.sqrt(np.average((relative - 1) ** 2, weights=weights)))


def _plain_spread(band: Integers, training: Training, found: Margins) -> float:
    """The spread of the bands' observed rates, or 0 if a chi-squared test puts it down to noise."""
    weight = np.bincount(band, training.weight).astype(float)
    expected = np.bincount(band, found.flat)
    relativity = np.bincount(band, training.total) / expected
    variance = found.variance / weight
    if not training.are_cells:
        # One huge claim makes its own band's rate uncertain, far beyond the pooled variance.
        own = np.bincount(band, (training.total - found.flat) ** 2) / expected**2
        variance = np.maximum(variance, own)
    credible = found.variance / weight < _CREDIBLE**2
    if credible.sum() < 2:
        return 0.0
    relativity = relativity[credible]
    precision = 1 / variance[credible]
    statistic = precision @ (relativity - np.average(relativity, weights=precision)) ** 2
    if chdtrc(credible.sum() - 1, statistic) > _PLAIN:
        return 0.0
    return _spread(relativity, weight[credible])
