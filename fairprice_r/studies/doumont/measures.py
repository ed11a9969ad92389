"""Every figure of Doumont's chapters 3 and 4 on one split, by measure and subject."""

from typing import TypeAlias

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.studies.doumont import curves
from fairprice_r.studies.doumont.data import EXPOSURE, NUMBERS, PROTECTED, deviance
from fairprice_r.studies.doumont.methods import ZEROED, Methods, Price, Repair, priced
from fairprice_r.studies.splits import Split

# A value by measure, such as "MASP", and then by subject, which is mostly a method.
Figures: TypeAlias = dict[str, dict[str, float]]

# The chance of being a man, below the median age and from it on.
SCENARIOS = {"0.53/0.95": (0.53, 0.95), "0.63/0.85": (0.63, 0.85), "0.73/0.75": (0.73, 0.75)}
_MALE = pl.col(PROTECTED) == "male"


def measure(data: Split, methods: Methods, seed: int, quick: bool) -> Figures:
    """The thesis's measures of every method.

    The MASP is the largest gap between the two sexes' distribution functions of the price. The EPR
    is men's mean price over women's.
    """
    test_prices = priced(methods.prices, data.test)
    train_prices = priced(methods.prices, data.train)
    sex = data.test[PROTECTED]
    aged_45 = data.test["ageph"] == 45
    by_group = methods.tariff.by_group(data.test)
    proxies = fp.metrics.proxy_discrimination(test_prices, by_group, bounded=False, resamples=0)
    deviances = _deviances(data.test, test_prices)
    best = deviances["best_estimate"]
    men = data.train.select(pl.col(EXPOSURE).filter(_MALE).sum() / pl.sum(EXPOSURE)).item()
    return {
        "Test deviance": deviances,
        "Extra test deviance": {method: value - best for method, value in deviances.items()},
        "Training deviance": _deviances(data.train, train_prices),
        "MASP": _masp(test_prices, sex),
        "Training MASP": _masp(train_prices, data.train[PROTECTED]),
        "MASP at age 45": _masp(test_prices.filter(aged_45), sex.filter(aged_45)),
        "EPR": _epr(test_prices, sex),
        "Flip gap": flip_gaps(methods.prices, data.test),
        "Proxy discrimination": dict(proxies.select("premium", "proxy_discrimination").rows()),
        "Share of exposure": {"men": men},
        "Correlation with being a woman": {n: _correlation(data.train, n) for n in NUMBERS},
        **_profiles(methods),
        **_simulations(data, test_prices["unaware"], seed, quick),
    }


def flip_gaps(prices: dict[str, Price], rows: pl.DataFrame) -> dict[str, float]:
    """The most that a price moves with sex alone: the higher over the lower, less 1."""
    women = priced(prices, rows.with_columns(pl.lit("female").alias(PROTECTED)))
    men = priced(prices, rows.with_columns(pl.lit("male").alias(PROTECTED)))
    gaps = {}
    for method in prices:
        log_gaps = np.abs(np.log((women[method] / men[method]).to_numpy()))
        gaps[method] = float(np.expm1(log_gaps.max()))
    return gaps


def simulate(data: Split, chances: tuple[float, float], seed: int) -> Split:
    """The same policies, with a sex drawn from the age alone."""
    median = pl.concat([data.train, data.test])["ageph"].median()
    random = np.random.default_rng(seed)

    def with_random_sex(rows: pl.DataFrame) -> pl.DataFrame:
        male = random.random(len(rows)) < np.where(rows["ageph"] < median, *chances)
        return rows.with_columns(pl.Series(PROTECTED, np.where(male, "male", "female")))

    return Split(with_random_sex(data.train), with_random_sex(data.test))


def _simulations(data: Split, unaware: pl.Series, seed: int, quick: bool) -> Figures:
    """The unaware model never saw sex, so its prices serve for every scenario."""
    figures: Figures = {}
    for name, chances in SCENARIOS.items():
        simulated = simulate(data, chances, seed)
        repair = Repair.learn(simulated.train, "correlation")
        price = repair.fit(quick)
        prices = pl.DataFrame([unaware, pl.Series("repaired", price(simulated.test))])
        figures[f"Correlation at {name}"] = {
            "unaware": _correlation(simulated.train, "ageph"),
            "repaired": abs(_correlation(repair.after, "ageph")),
        }
        figures[f"MASP at {name}"] = _masp(prices, simulated.test[PROTECTED])
        figures[f"EPR at {name}"] = _epr(prices, simulated.test[PROTECTED])
    return figures


def _profiles(methods: Methods) -> Figures:
    profile = curves.profile(methods)
    small = curves.small_model(methods)

    def gap(one: str, other: str) -> float:
        return profile.select((pl.col(one) / pl.col(other) - 1).abs().mean()).item()

    def by_fuel(top: str, bottom: str) -> dict[str, float]:
        return dict(small.group_by("fuel").agg((pl.col(top) / pl.col(bottom)).mean()).rows())

    return {
        "Profile gap": {
            "analytical_unaware": gap("analytical_unaware", "unaware"),
            "discrimination_free": gap("discrimination_free", ZEROED),
            "no_protected_effect": gap("no_protected_effect", ZEROED),
        },
        "Unaware over zeroed": by_fuel("unaware", ZEROED),
        "Women over men": by_fuel("female", "male"),
    }


def _deviances(rows: pl.DataFrame, prices: pl.DataFrame) -> dict[str, float]:
    return {method: deviance(rows, prices[method].to_numpy()) for method in prices.columns}


def _masp(prices: pl.DataFrame, sex: pl.Series) -> dict[str, float]:
    return dict(fp.metrics.masp(prices, sex, resamples=0).select("premium", "masp").rows())


def _epr(prices: pl.DataFrame, sex: pl.Series) -> dict[str, float]:
    table = fp.metrics.disparate_impact(prices, sex, numerator="male", resamples=0)
    return dict(table.select("premium", "ratio").rows())


def _correlation(rows: pl.DataFrame, name: str) -> float:
    return rows.select(pl.corr(name, (~_MALE).cast(pl.Float64))).item()
