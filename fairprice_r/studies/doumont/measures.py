"""Every figure of Doumont's chapters 3 and 4 on one split, by measure and subject."""

from typing import TypeAlias

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.studies.doumont import curves
from fairprice_r.studies.doumont.data import EXPOSURE, NUMBERS, PROTECTED, deviance
from fairprice_r.studies.doumont.methods import ZEROED, Methods, Price, Repair, priced
from fairprice_r.studies.splits import Split

Figures: TypeAlias = dict[str, dict[str, float]]

# The chance of being a man, below the median age and from it on.
SCENARIOS = {"0.53/0.95": (0.53, 0.95), "0.63/0.85": (0.63, 0.85), "0.73/0.75": (0.73, 0.75)}
_MALE = pl.col(PROTECTED) == "male"


def measure(data: Split, methods: Methods, seed: int, quick: bool) -> Figures:
    test, train = (priced(methods.prices, rows) for rows in (data.test, data.train))
    sex, aged_45 = data.test[PROTECTED], data.test["ageph"] == 45
    at_45 = fp.metrics.masp(test.filter(aged_45), sex.filter(aged_45), resamples=0)
    by_group = methods.tariff.by_group(data.test)
    proxies = fp.metrics.proxy_discrimination(test, by_group, bounded=False, resamples=0)
    deviances = {name: deviance(data.test, test[name].to_numpy()) for name in test.columns}
    men = data.train.select(pl.col(EXPOSURE).filter(_MALE).sum() / pl.sum(EXPOSURE)).item()
    return {
        "Test deviance": deviances,
        "Extra test deviance": {n: d - deviances["best_estimate"] for n, d in deviances.items()},
        "Training deviance": {n: deviance(data.train, train[n].to_numpy()) for n in train.columns},
        "MASP": _masp(test, sex),
        "Training MASP": _masp(train, data.train[PROTECTED]),
        "MASP at age 45": dict(at_45.select("premium", "masp").rows()),
        "EPR": _epr(test, sex),
        "Flip gap": flip_gaps(methods.prices, data.test),
        "Proxy discrimination": dict(proxies.select("premium", "proxy_discrimination").rows()),
        "Share of exposure": {"men": men},
        "Correlation with being a woman": {n: _correlation(data.train, n) for n in NUMBERS},
        **_profiles(methods),
        **_simulations(data, test["unaware"], seed, quick),
    }


def flip_gaps(prices: dict[str, Price], rows: pl.DataFrame) -> dict[str, float]:
    """The most that a price moves with sex alone: the higher over the lower, less 1."""
    women, men = (
        priced(prices, rows.with_columns(pl.lit(sex).alias(PROTECTED)))
        for sex in ("female", "male")
    )
    return {
        n: float(np.expm1(np.abs(np.log((women[n] / men[n]).to_numpy())).max())) for n in prices
    }


def simulate(data: Split, chances: tuple[float, float], seed: int) -> Split:
    """The same policies, with a sex drawn from the age alone."""
    median, random = (
        pl.concat([data.train, data.test])["ageph"].median(),
        np.random.default_rng(seed),
    )

    def drawn(rows: pl.DataFrame) -> pl.DataFrame:
        male = random.random(len(rows)) < np.where(rows["ageph"] < median, *chances)
        return rows.with_columns(pl.Series(PROTECTED, np.where(male, "male", "female")))

    return Split(drawn(data.train), drawn(data.test))


def _simulations(data: Split, unaware: pl.Series, seed: int, quick: bool) -> Figures:
    """The unaware model never saw sex, so its prices serve for every scenario."""
    found: Figures = {}
    for name, chances in SCENARIOS.items():
        drawn = simulate(data, chances, seed)
        repair, sex = Repair.learn(drawn.train, "correlation"), drawn.test[PROTECTED]
        prices = pl.DataFrame([unaware, pl.Series("repaired", repair.fit(quick)(drawn.test))])
        found[f"Correlation at {name}"] = {
            "unaware": _correlation(drawn.train, "ageph"),
            "repaired": abs(_correlation(repair.after, "ageph")),
        }
        found |= {f"MASP at {name}": _masp(prices, sex), f"EPR at {name}": _epr(prices, sex)}
    return found


def _profiles(methods: Methods) -> Figures:
    profile, small = curves.profile(methods), curves.small_model(methods)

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


def _masp(prices: pl.DataFrame, sex: pl.Series) -> dict[str, float]:
    return dict(fp.metrics.masp(prices, sex, resamples=0).select("premium", "masp").rows())


def _epr(prices: pl.DataFrame, sex: pl.Series) -> dict[str, float]:
    table = fp.metrics.disparate_impact(prices, sex, numerator="male", resamples=0)
    return dict(table.select("premium", "ratio").rows())


def _correlation(rows: pl.DataFrame, name: str) -> float:
    return rows.select(pl.corr(name, (~_MALE).cast(pl.Float64))).item()
