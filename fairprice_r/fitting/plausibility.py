"""Warnings of a fit that has too few claims to rest on."""

import numpy as np

from fairprice_r.data.problems import row_name
from fairprice_r.errors import counted, listing, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.models.training import Training
from fairprice_r.record import Floats
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.pricing import NEARLY_FREE

# With fewer claims, a group's rate has a standard error of over a fifth.
_FEW_CLAIMS = 25


def warn_of_small_groups(portfolio: PreparedPortfolio) -> None:
    """Warn of protected groups with few claims.

    Imputed rows do not count. Where the response is money, each row that has some is a claim.
    """
    assert portfolio.outcomes is not None
    response = portfolio.outcomes.response
    claims = np.abs(response) if portfolio.spec.models_counts else response != 0
    counts = portfolio.membership.totals(np.where(portfolio.is_group_recorded, claims, 0))
    small = [
        f"{label} ({count:g})"
        for label, count in zip(portfolio.groups.labels, counts, strict=True)
        if count < _FEW_CLAIMS
    ]
    if small:
        warn(
            f"These protected groups have under {_FEW_CLAIMS} claims, too few to judge: "
            f"{listing(small)}. Their effect is uncertain, and so is its removal. Merge groups."
        )


def warn_of_free_insurance(training: Training, rates: Floats) -> None:
    """Warn of rates near zero or below it, which a level or a range with no claims gets."""
    if (training.total < 0).any():
        return  # The left side is no cost, and 0 is a value like any other.
    mean_rate = training.total.sum() / training.weight.sum()
    nearly_free = rates < NEARLY_FREE * mean_rate
    if not nearly_free.any():
        return
    claimless = _claimless_levels(training, nearly_free)
    cause = f" These levels have no claims: {listing(claimless)}." if claimless else ""
    first = row_name(training.positions[nearly_free][0])
    warn(
        "The model gives nearly free insurance, under a thousandth of the mean rate, to "
        f"{counted(int(nearly_free.sum()))} (the first is {first}).{cause} Merge levels or cap "
        "ranges that have no claims."
    )


def _claimless_levels(training: Training, nearly_free: np.ndarray) -> list[str]:
    """The levels that have no claims, and some row that is nearly free."""
    found = []
    for name, values in training.rows.columns.items():
        if not isinstance(values, Factor):
            continue
        claims = values.counts(training.total)
        free_rows = values.counts(nearly_free)
        for i, level in enumerate(values.levels):
            if free_rows[i] > 0 and claims[i] == 0:
                found.append(f'{name} "{level}"')
    return found
