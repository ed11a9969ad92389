"""What each premium collects and from whom, kept in the tariff as aggregates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fairprice_r.fairness.premium import Models, Premium
from fairprice_r.record import Floats, Table, table
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.tariff.prepared import PreparedPortfolio


def tables(
    premiums: Sequence[Premium],
    models: Models,
    training: PreparedPortfolio,
    test: PreparedPortfolio | None,
) -> dict[str, Table]:
    """The table "premiums", with a row for each premium, and "groups", with one for each group."""
    prices = {premium.name: premium.price(training.rows, models) for premium in premiums}
    collected = [price @ training.years for price in prices.values()]
    observed = _observed(training).sum()
    by_premium: dict[str, Any] = {
        "premium": list(prices),
        "mean": [total / training.years.sum() for total in collected],
        "bias": [total / observed - 1 if observed else np.nan for total in collected],
        "deviance": _mean_deviances(training, list(prices.values())),
    }
    if test is not None:
        test_prices = [premium.price(test.rows, models) for premium in premiums]
        by_premium["test_deviance"] = _mean_deviances(test, test_prices)
    return {"premiums": table(by_premium), "groups": _by_group(training, prices)}


def without_data(premium: str) -> dict[str, Table]:
    """The same tables for a tariff that has seen no data, and so has no figures."""
    return {
        "premiums": {"premium": [premium], "mean": [None], "bias": [None], "deviance": [None]},
        "groups": {
            "group": ["all"],
            "rows": [0],
            "years": [0],
            "observed": [None],
            premium: [None],
        },
    }


def _observed(portfolio: PreparedPortfolio) -> Floats:
    """NaN where the data has no claims."""
    return np.full(len(portfolio), np.nan) if portfolio.outcomes is None else portfolio.observed


def _mean_deviances(portfolio: PreparedPortfolio, prices: Sequence[Floats]) -> list[float]:
    """Each price's deviance per year of exposure, on the rows that every premium prices."""
    power = portfolio.spec.deviance_power
    priced = portfolio.years > 0
    if power > 0:
        priced &= np.all([price > 0 for price in prices], axis=0)
    if not priced.any():
        return [np.nan for _ in prices]
    kept = slice(None) if priced.all() else priced
    years = portfolio.years[kept]
    rates = _observed(portfolio)[kept] / years
    shares = years / years.sum()
    with np.errstate(all="ignore"):  # Claims that the deviance has no value for give no figure.
        return [unit_deviance(rates, price[kept], power) @ shares for price in prices]


def _by_group(portfolio: PreparedPortfolio, prices: dict[str, Floats]) -> Table:
    membership = portfolio.membership
    years = membership.totals(portfolio.years)
    columns: dict[str, Any] = {
        "group": portfolio.groups.labels,
        "rows": membership.totals(np.ones(len(portfolio))).round().astype(int),
        "years": years,
        "observed": membership.totals(_observed(portfolio)) / years,
    }
    for name, price in prices.items():
        columns[name] = membership.totals(price * portfolio.years) / years
    return table(columns)
