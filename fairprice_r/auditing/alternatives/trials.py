"""Candidates fitted as `fit` fits them, and priced on rows that those fits have not seen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from fairprice_r import progress
from fairprice_r.auditing.alternatives.candidate import Candidate, Settings
from fairprice_r.auditing.alternatives.comparison import Comparison
from fairprice_r.auditing.alternatives.measures import Measure
from fairprice_r.data.frames import Frame
from fairprice_r.errors import FairpriceWarning, FitError, InputError, counted
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.learners import load_spec
from fairprice_r.fitting.pipeline import fit_portfolio
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.jackknife import Jackknife, deal
from fairprice_r.tariff import selection
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.tariff import Tariff

# With fewer policies, or clusters of them, an interval would not be worth its name.
_FEWEST_UNITS = 50


@dataclass(frozen=True)
class Prices:
    """Each row's, from a fit without that row. NaN where it has none.

    A held-out row is priced by the fit to all training rows, and a training row by the fit to the
    other folds.
    """

    by_premium: dict[str, Floats]
    by_group: Floats
    """The best estimate with a row for each group, or with none if it was not asked for."""
    warnings: list[str]
    """Those of the fit to all training rows."""

    def of(self, candidate: Candidate) -> Floats:
        parts = [share * self.by_premium[name] for name, share in candidate.shares.items()]
        return np.sum(parts, axis=0)


class Trials:
    """The portfolio, its split and its folds, which are the same for every candidate."""

    def __init__(
        self, data: Frame, claims: "Frame | None", baseline: Candidate, measure: Measure, folds: int
    ) -> None:
        self._data = data
        self._claims = claims
        self._measure = measure
        self.folds = folds
        with _recorded() as warned:
            self.portfolio = self._prepared(baseline.settings_of_parts)
        self._clusters = _clusters(self.portfolio)
        self._check_size(self.portfolio.years > 0)
        is_training = ~self.portfolio.held_out
        self._fold_of_row = np.full(len(self.portfolio), -1)
        self._fold_of_row[is_training] = deal(self._clusters[is_training], folds)

        prices = self._fitted(self.portfolio, measure.needs_best_estimate)
        self.baseline = replace(prices, warnings=list(dict.fromkeys(warned + prices.warnings)))
        self.baseline_price = prices.of(baseline)
        self._latest = (baseline.settings_of_parts, self.baseline)
        self.is_compared = self._is_usable(self.baseline_price) & (self.portfolio.years > 0)
        self._check_size(self.is_compared)

    def price(self, candidate: Candidate) -> tuple[Floats, list[str]]:
        """A candidate's price of each row, and what its fit warns of that the baseline's does not.

        It is refused unless it prices every row that the baseline does.
        """
        settings, prices = self._latest
        if settings != candidate.settings_of_parts:
            with _recorded() as warned:
                portfolio = self._prepared(candidate.settings_of_parts)
            self._check_same_rows(portfolio)
            prices = self._fitted(portfolio, with_groups=False)
            prices = replace(prices, warnings=warned + prices.warnings)
            self._latest = (candidate.settings_of_parts, prices)
        price = prices.of(candidate)
        unpriced = int((self.is_compared & ~self._is_usable(price)).sum())
        if unpriced:
            raise FitError(f"It has no price above 0 for {counted(unpriced)} of the baseline's.")
        new = [text for text in prices.warnings if text not in self.baseline.warnings]
        return price, list(dict.fromkeys(new))

    def comparison(self, rows: np.ndarray) -> Comparison:
        """The baseline on some of the rows that are compared."""
        policies = self.portfolio.take(rows)
        return Comparison(
            baseline=self.baseline_price[rows],
            rates=policies.observed / policies.years,
            years=policies.years,
            power=policies.spec.deviance_power,
            membership=policies.membership,
            by_group=self.baseline.by_group[:, rows],
            measure=self._measure,
            jackknife=Jackknife.of(self._clusters[rows]),
        )

    def _prepared(self, settings: Settings) -> PreparedPortfolio:
        return checked_portfolio(self._data, load_spec(settings), self._claims)

    def _fitted(self, portfolio: PreparedPortfolio, with_groups: bool) -> Prices:
        size = len(portfolio)
        by_premium = {
            name: np.full(size, np.nan)
            for name in portfolio.spec.wanted_premiums
            if not (portfolio.spec.probability and PREMIUMS[name].reads_protected)
        }
        by_group = np.full((portfolio.membership.group_count * with_groups, size), np.nan)

        def fit_and_price(split: PreparedPortfolio, rows: np.ndarray) -> None:
            tariff = _fit(split)
            table = self.portfolio.table.filter(rows)
            with _recorded():  # One at a time, so that a row which one cannot price keeps the rest.
                prices = {
                    name: tariff.price(table, name, bad_rows="null")[name] for name in by_premium
                }
            # A total that the user set is a loading, which says nothing of accuracy.
            claims = split.training.observed.sum()
            loading = (split.spec.total or claims) / claims
            for name, price in by_premium.items():
                price[rows] = prices[name].to_numpy() / loading
            if with_groups:
                priced = np.flatnonzero(rows)[prices["discrimination_free"].is_not_null()]
                with _recorded():
                    rates = tariff.by_group(self.portfolio.table[priced])
                by_group[:, priced] = rates.to_numpy().T

        with _recorded() as warned:
            fit_and_price(portfolio, portfolio.held_out)
        with _recorded():
            for fold in range(self.folds):
                in_fold = self._fold_of_row == fold
                fit_and_price(portfolio.take(~portfolio.held_out & ~in_fold).narrowed(), in_fold)
        return Prices(by_premium, by_group, warned)

    def _is_usable(self, price: Floats) -> np.ndarray:
        return np.isfinite(price) & (price > 0)

    def _check_size(self, usable: np.ndarray) -> None:
        held_out = self.portfolio.held_out
        for side, rows in (("held-out", usable & held_out), ("training", usable & ~held_out)):
            units = len(np.unique(self._clusters[rows]))
            if units < max(_FEWEST_UNITS, self.folds):
                raise InputError(
                    f"A search needs {max(_FEWEST_UNITS, self.folds)} {side} policies or more, or "
                    f"as many clusters of them, but only {units} can be priced. Give more rows, "
                    "one for each policy, or change the split."
                )
            if not self.portfolio.observed[rows].any():
                raise InputError(
                    f"Accuracy is judged by claims, but the {side} rows have none. Give more rows, "
                    "or change the split."
                )

    def _check_same_rows(self, portfolio: PreparedPortfolio) -> None:
        """With other rows it would be split otherwise, and be fitted on some that judge it."""
        if not np.array_equal(portfolio.positions, self.portfolio.positions):
            raise FitError(
                "It is fitted on other rows than the baseline, so the two cannot be compared. "
                "Leave out the incomplete rows with `filter`."
            )


def _fit(portfolio: PreparedPortfolio) -> Tariff:
    with progress.shown_by(progress.silent):
        contents = fit_portfolio(portfolio)
    if portfolio.spec.exposure is not None and not contents.is_annual:
        raise InputError(
            "A search compares annual prices, but this model's take no account of the exposure. "
            f"Add offset(log({portfolio.spec.exposure})) to it, or leave out `exposure`."
        )
    return Tariff(contents)


def _clusters(portfolio: PreparedPortfolio) -> Integers:
    """Rows that the split keeps together stay together in folds and in standard errors."""
    split = portfolio.spec.split
    if split is None or split.group is None:
        return np.arange(len(portfolio))
    return selection.clusters_of(portfolio.table, split.group)


@contextmanager
def _recorded() -> Iterator[list[str]]:
    """Gather the library's warnings, which dozens of fits would otherwise repeat."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FairpriceWarning)
        yield messages
    messages.extend(str(warning.message) for warning in caught)
