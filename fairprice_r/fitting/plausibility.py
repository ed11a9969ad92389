"""Warnings of a fit that has too few claims to rest on."""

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
    """Imputed rows do not count. Where the response is money, each row that has some is a claim."""
    assert portfolio.outcomes is not None
    response = portfolio.outcomes.response
    claims = response if portfolio.spec.models_counts else response > 0
    counts = portfolio.membership.totals(claims * portfolio.is_group_recorded)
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


def warn_of_free_insurance(train: Training, rates: Floats) -> None:
    """A level or a range with no claims gets a rate near zero."""
    nearly_free = rates < NEARLY_FREE * train.total.sum() / train.weight.sum()
    if not nearly_free.any():
        return
    claimless = [
        f'{name} "{level}"'
        for name, values in train.rows.columns.items()
        if isinstance(values, Factor)
        for level, claims, cheap in zip(
            values.levels, values.counts(train.total), values.counts(nearly_free), strict=True
        )
        if cheap and not claims
    ]
    cause = f" These levels have no claims: {listing(claimless)}." if claimless else ""
    warn(
        f"The model gives nearly free insurance, under a thousandth of the mean rate, to "
        f"{counted(int(nearly_free.sum()))} (the first is "
        f"{row_name(train.positions[nearly_free][0])}).{cause} Merge levels or cap ranges that "
        "have no claims."
    )
