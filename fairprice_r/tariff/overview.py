"""What each premium collects and from whom, kept in the tariff as aggregates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fairprice_r.data.problems import row_name
from fairprice_r.data.rows import Factor
from fairprice_r.errors import counted, listing, warn
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.premium import Premium, Setting
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Table, table
from fairprice_r.scoring.deviance import unit_deviance

NEARLY_FREE = 1e-3
# With fewer claims, a group's rate has a standard error of over a fifth.
_FEW_CLAIMS = 25


def _deviances(sample: Training, each: Sequence[Floats], power: float) -> list[float]:
    """On the rows that every premium prices."""
    priced = np.all([prices > 0 for prices in each], axis=0)
    rate, weight = sample.rate[priced], sample.weight[priced] / sample.weight[priced].sum()
    return [
        unit_deviance(rate, p[priced], power) @ weight if priced.any() else np.nan for p in each
    ]


def tables(
    premiums: Sequence[Premium],
    setting: Setting,
    train: Training,
    test: Training | None,
    power: float,
) -> dict[str, Table]:
    models, years = setting.models, train.weight
    each = [premium.price(train.rows, models) for premium in premiums]
    overview: dict[str, Any] = {
        "premium": [premium.name for premium in premiums],
        "mean": [prices @ years / years.sum() for prices in each],
        "bias": [prices @ years / train.total.sum() - 1 for prices in each],
        "deviance": _deviances(train, each, power),
    }
    if test is not None:
        tested = [premium.price(test.rows, models) for premium in premiums]
        overview["test_deviance"] = _deviances(test, tested, power)
    group = models.groups.of(train.rows)
    exposure = np.bincount(group, years)
    groups: dict[str, Any] = {
        "group": models.groups.labels,
        "rows": np.bincount(group),
        "years": exposure,
        "observed": np.bincount(group, train.total) / exposure,
    }
    for premium, prices in zip(premiums, each, strict=True):
        groups[premium.name] = np.bincount(group, prices * years) / exposure
    return {"premiums": table(overview), "groups": table(groups)}


def warn_of_small_groups(groups: Groups, known: Training, counts: bool) -> None:
    """Where the response is money and not `counts`, each row that has some is one claim."""
    if not counts and known.are_cells:
        return  # A cell's amount does not say how many claims are in it.
    claims = np.bincount(
        groups.of(known.rows), known.total if counts else known.total > 0, len(groups.members)
    )
    if few := [
        f"{n} ({count:g})"
        for n, count in zip(groups.labels, claims, strict=True)
        if count < _FEW_CLAIMS
    ]:
        warn(
            f"These protected groups have under {_FEW_CLAIMS} claims, too few to judge: "
            f"{listing(few)}. Their effect is uncertain, and so is its removal. Merge groups."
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
