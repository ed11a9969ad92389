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
from fairprice_r.studies.tariffs import fit_tariff

Price: TypeAlias = Callable[[pl.DataFrame], np.ndarray]

ZEROED = "zeroed_terms"
# Each remover's name in the study, and in the product.
REMOVERS = {
    "correlation_remover": "correlation",
    "classical_dir": "disparate_impact",
    "weighted_dir": "weighted",
    "conditional_dir": "conditional",
}


def _ebm_tariff(train: pl.DataFrame, model: fp.EBM, *premiums: str) -> fp.Tariff:
    spec = {
        "formula": model.formula,
        "model": model.name,
        "params": model.params(),
        "exposure": EXPOSURE,
        "protected": PROTECTED,
        "premiums": premiums,
        # The thesis's post-processing counts rows, not exposure.
        "mix": "rows",
    }
    return fit_tariff(train, spec)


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
            in_training = self.before[PROTECTED] == sex
            members = (rows[PROTECTED] == sex).to_numpy()
            training_values = self.before[name].filter(in_training).to_numpy()
            old, first_rows = np.unique(training_values, return_index=True)
            new = self.after[name].filter(in_training).to_numpy()[first_rows]
            if self.method == "correlation":
                values[members] += new[0] - old[0]
            else:
                nearest_below = old.searchsorted(values[members], side="right") - 1
                values[members] = new[np.maximum(nearest_below, 0)]
        return values

    def fit(self, quick: bool) -> Price:
        """The unaware EBM on the repaired features."""
        ordinary = [name for name in FEATURES if name != PROTECTED]
        train = self.after
        model = setting.ebm(quick, ordinary)
        model.fit(train[ordinary], train[CLAIMS] / train[EXPOSURE], train[EXPOSURE])
        return lambda rows: model.predict(self.apply(rows))


@dataclass(frozen=True)
class Methods:
    """Every method, learnt on one split's training rows."""

    tariff: fp.Tariff
    repairs: dict[str, Repair]
    prices: dict[str, Price]
    small: dict[str, Price]
    """The premiums on age, fuel and sex alone."""

    @classmethod
    def learn(cls, train: pl.DataFrame, quick: bool) -> Self:
        premiums = "analytical_unaware", "no_protected_effect", "corrective"
        tariff = _ebm_tariff(train, setting.ebm(quick), *premiums)
        repairs = {name: Repair.learn(train, method) for name, method in REMOVERS.items()}
        prices = premiums_of(tariff, train)
        prices |= {name: repair.fit(quick) for name, repair in repairs.items()}
        small = _ebm_tariff(train, setting.ebm(quick, ["ageph", "fuel", PROTECTED]))
        return cls(tariff, repairs, prices, premiums_of(small, train))


def priced(prices: dict[str, Price], rows: pl.DataFrame) -> pl.DataFrame:
    """A column for each method."""
    return pl.DataFrame({name: price(rows) for name, price in prices.items()})
