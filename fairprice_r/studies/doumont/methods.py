"""The methods of Doumont's chapters 3 and 4, each learnt on training rows to price any others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.studies.doumont import data as setting
from fairprice_r.studies.doumont.data import CLAIMS, EXPOSURE, FEATURES, NUMBERS, PROTECTED

Price: TypeAlias = Callable[[pl.DataFrame], np.ndarray]

ZEROED = "zeroed_terms"
# Each remover's name in the study, and in the product.
REMOVERS = {
    "correlation_remover": "correlation",
    "classical_dir": "disparate_impact",
    "weighted_dir": "weighted",
    "conditional_dir": "conditional",
}


def fit_tariff(train: pl.DataFrame, model: fp.EBM, *premiums: str) -> fp.Tariff:
    # The thesis's post-processing counts rows, not exposure.
    portfolio = fp.Portfolio(train, exposure=EXPOSURE, protected=PROTECTED)
    return fp.fit(portfolio, model, premiums=premiums, mix="rows")


def premiums_of(tariff: fp.Tariff, train: pl.DataFrame) -> dict[str, Price]:
    """An EBM tariff's premiums, and the thesis's own form of `no_protected_effect`."""

    def price(name: str, rows: pl.DataFrame) -> np.ndarray:
        return tariff.price(rows, name)[name].to_numpy()

    def zeroed(rows: pl.DataFrame) -> np.ndarray:
        # No public call zeroes terms, because that is sound only for an EBM.
        model, prepared = tariff._model_and_rows("best_estimate", rows)
        tables: Any = model.parts["frequency"]
        return tables.without([PROTECTED]).rate(prepared)

    scale = train[CLAIMS].sum() / (zeroed(train) @ train[EXPOSURE].to_numpy())
    prices: dict[str, Price] = {}
    for name in tariff.premiums:
        prices[name] = partial(price, name)
        if name == "discrimination_free":
            prices[ZEROED] = lambda rows: scale * zeroed(rows)
    return prices


@dataclass(frozen=True)
class Repair:
    """What `fp.repair` made of the training rows, to be done likewise to others.

    A tariff's `repaired` premium does the same, but each tariff also refits the best estimate and
    the unaware model, which would take the study twice as long. They differ only for a value
    below all of its sex's in training, which is here repaired as the lowest of those.
    """

    method: str
    before: pl.DataFrame
    after: pl.DataFrame

    @classmethod
    def learn(cls, train: pl.DataFrame, method: Any) -> Self:
        done = fp.repair(
            train, protected=PROTECTED, features=NUMBERS, method=method, engine="python"
        )
        return cls(method, train, done.data)

    def apply(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(pl.Series(name, self._values(rows, name)) for name in NUMBERS)

    def _values(self, rows: pl.DataFrame, name: str) -> np.ndarray:
        values = rows[name].to_numpy().astype(float)
        for sex in ("female", "male"):
            seen, own = self.before[PROTECTED] == sex, (rows[PROTECTED] == sex).to_numpy()
            old, first = np.unique(self.before[name].filter(seen).to_numpy(), return_index=True)
            new = self.after[name].filter(seen).to_numpy()[first]
            if self.method == "correlation":
                values[own] += new[0] - old[0]
            else:
                values[own] = new[np.maximum(old.searchsorted(values[own], side="right") - 1, 0)]
        return values

    def fit(self, quick: bool) -> Price:
        """The unaware EBM on the repaired features."""
        ordinary, train = [name for name in FEATURES if name != PROTECTED], self.after
        model = setting.ebm(quick, ordinary)
        model.fit(train[ordinary], train[CLAIMS] / train[EXPOSURE], train[EXPOSURE])
        return lambda rows: model.predict(self.apply(rows))


@dataclass(frozen=True)
class Methods:
    tariff: fp.Tariff
    repairs: dict[str, Repair]
    prices: dict[str, Price]
    small: dict[str, Price]
    """The premiums on age, fuel and sex alone."""

    @classmethod
    def learn(cls, train: pl.DataFrame, quick: bool) -> Self:
        premiums = "analytical_unaware", "no_protected_effect", "corrective"
        tariff = fit_tariff(train, setting.ebm(quick), *premiums)
        repairs = {name: Repair.learn(train, method) for name, method in REMOVERS.items()}
        prices = premiums_of(tariff, train) | {n: r.fit(quick) for n, r in repairs.items()}
        small = fit_tariff(train, setting.ebm(quick, ["ageph", "fuel", PROTECTED]))
        return cls(tariff, repairs, prices, premiums_of(small, train))


def priced(prices: dict[str, Price], rows: pl.DataFrame) -> pl.DataFrame:
    """A column for each method."""
    return pl.DataFrame({name: price(rows) for name, price in prices.items()})
