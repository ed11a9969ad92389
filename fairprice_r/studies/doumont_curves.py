"""The tables behind the charts of Doumont's chapters 3 and 4."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.studies.doumont_data import EXPOSURE, PROTECTED, Split
from fairprice_r.studies.doumont_methods import ZEROED, Methods, Price, priced
from fairprice_r.studies.study import Section

_SEXES = ("female", "male")
_PROFILE: dict[str, Any] = {
    "coverage": "TPL",
    "use": "private",
    "agec": 5,
    "fuel": "gasoline",
    "fleet": "0",
    "power": 50,
}


def profile(methods: Methods) -> pl.DataFrame:
    rows = pl.DataFrame({"ageph": range(18, 81)} | _PROFILE)
    names = "unaware", "analytical_unaware", "discrimination_free", ZEROED, "no_protected_effect"
    return rows.select("ageph").hstack(_prices(methods.prices, rows, *names))


def small_model(methods: Methods) -> pl.DataFrame:
    fuels = pl.DataFrame({"fuel": ["diesel", "gasoline"]})
    rows = fuels.join(pl.DataFrame({"ageph": range(40, 81)}), how="cross").sort("fuel", "ageph")
    return rows.hstack(_prices(methods.small, rows, "unaware", ZEROED))


def _prices(prices: dict[str, Price], rows: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Each sex's best estimate, then some methods that do not read sex."""
    versions = {sex: rows.with_columns(pl.lit(sex).alias(PROTECTED)) for sex in _SEXES}
    best = pl.DataFrame({sex: prices["best_estimate"](own) for sex, own in versions.items()})
    return best.hstack(priced({name: prices[name] for name in names}, versions["male"]))


def sections(data: Split, methods: Methods) -> list[Section]:
    rates = "Annual claim frequencies. The columns female and male are the best estimates."
    risk = ", ".join(f"{name} {value}" for name, value in _PROFILE.items())
    ages = {"before": data.test["ageph"]}
    ages |= {name: repair.apply(data.test)["ageph"] for name, repair in methods.repairs.items()}
    quantiles = "Each sex's quantiles on the test rows: its distribution function, read sideways."
    return [
        Section(
            "profile",
            "One risk at every age (Figures 3.1 and 3.2)",
            profile(methods),
            f"{rates} The risk has {risk}.",
        ),
        Section(
            "small_model", "A model of age, fuel and sex (Figure 3.3)", small_model(methods), rates
        ),
        Section(
            "fuel",
            "Each sex's fuel (Figure 3.4)",
            _shares(data.train, "fuel"),
            "Shares of each sex's training exposure.",
        ),
        Section(
            "price_quantiles",
            "Each sex's prices (Figures 4.1 and 4.4)",
            _quantiles(priced(methods.prices, data.test), data.test[PROTECTED]),
            quantiles,
        ),
        Section(
            "age_quantiles",
            "Each sex's ages, before and after repair (Figures 4.2, 4.3, 4.5, 4.6, C.1 and C.2)",
            _quantiles(pl.DataFrame(ages), data.test[PROTECTED]),
            f"{quantiles} Along a row, it shows what each repair makes of an age.",
        ),
    ]


def _shares(rows: pl.DataFrame, by: str) -> pl.DataFrame:
    years = {sex: pl.col(EXPOSURE).filter(pl.col(PROTECTED) == sex).sum() for sex in _SEXES}
    table = rows.group_by(pl.col(by).cast(pl.String)).agg(**years).sort(by)
    return table.with_columns(pl.col(_SEXES) / pl.col(_SEXES).sum())


def _quantiles(values: pl.DataFrame, sex: pl.Series) -> pl.DataFrame:
    levels = np.arange(1, 100, 2) / 100
    return pl.concat(
        pl.DataFrame(
            {PROTECTED: own, "level": levels}
            | {
                column.name: np.quantile(column.to_numpy(), levels, method="inverted_cdf")
                for column in values.filter(sex == own)
            }
        )
        for own in _SEXES
    )
