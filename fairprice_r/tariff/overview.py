"""What each premium collects and from whom, kept in the tariff as aggregates."""

from collections.abc import Sequence
from functools import partial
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
    prices = _prices(premiums, models, training)
    collected = [price @ training.years for price in prices.values()]
    observed = _observed(training).sum()
    by_premium: dict[str, Any] = {
        "premium": list(prices),
        "mean": [total / training.years.sum() for total in collected],
        "bias": [total / observed - 1 if observed else np.nan for total in collected],
        "deviance": _mean_deviances(training, list(prices.values())),
    }
    if test is not None:
        test_prices = list(_prices(premiums, models, test).values())
        by_premium["test_deviance"] = _mean_deviances(test, test_prices)
    by_group = _by_group(training, prices)
    if training.probable is not None:
        by_group |= _by_probable_group(training, premiums, models)
    return {"premiums": table(by_premium), "groups": by_group}


def _prices(
    premiums: Sequence[Premium], models: Models, portfolio: PreparedPortfolio
) -> dict[str, Floats]:
    """One that reads a probable group is averaged over each policy's probabilities."""
    return {
        premium.name: portfolio.expected(partial(premium.price, models=models))
        if premium.reads_protected
        else premium.price(portfolio.rows, models)
        for premium in premiums
    }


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


def _by_probable_group(
    portfolio: PreparedPortfolio, premiums: Sequence[Premium], models: Models
) -> Table:
    """The columns that depend on the true group, which a mean weighted by p would blur.

    A policy's claims are shared among the groups in proportion to p(d) mu(x, d). With no best
    estimate there is no figure for them.
    """
    rows = portfolio.rows_by_group
    policies = portfolio.membership.policies
    groups = portfolio.membership.groups
    years = portfolio.split_by_group(portfolio.years)

    def means(rates: Floats) -> Floats:
        return np.bincount(groups, rates * years) / np.bincount(groups, years)

    columns = {p.name: means(p.price(rows, models)) for p in premiums if p.reads_protected}
    columns["observed"] = np.full(portfolio.membership.group_count, np.nan)
    if "best_estimate" in models.by_name:
        rates = models["best_estimate"].rate(rows)
        expected = np.bincount(policies, rates * years)
        ratios = np.divide(
            _observed(portfolio), expected, out=np.zeros(len(expected)), where=expected != 0
        )
        columns["observed"] = means(rates * ratios[policies])
    return table(columns)
