"""Simulated portfolios, with their true rates and true prices."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl
from scipy.special import softmax

from fairprice_r.record import Floats

_REGIONS = np.array([1.0, 1.2, 0.8, 1.1])
_LOG_EFFECT = np.log(1.2)


@dataclass(frozen=True)
class Scenario:
    """The defaults are the base case.

    A vehicle class v from 0 to 5 and a standard normal mileage m carry no risk, and predict the
    group with log odds 1.2 (v - 2.5) + 1.8 m. The rate is 0.12 at age 45, falls 1.2% a year of age,
    differs by region, and is 1.2 times as high in the last group as in the first.
    """

    policies: int = 60_000
    strength: float = 1.0
    """What the log odds are multiplied by."""
    proxies: int = 2
    """Beyond two, further numbers share the mileage's part of the log odds equally."""
    effect: Literal["none", "constant", "by age", "opposite"] = "constant"
    groups: int = 2
    overdispersed: bool = False
    """Whether each policy's rate is multiplied by an exponential variable with a mean of 1."""
    proxy_risk: float = 0.0
    """The log rate's own slope in mileage."""
    interacting: bool = False
    """Whether the group and the risk both follow the product of the two proxies' signs."""

    @property
    def mileages(self) -> list[str]:
        return [f"Mileage{number}" for number in range(1, max(self.proxies, 2))]

    @property
    def features(self) -> list[str]:
        return ["Vehicle", *self.mileages, "Age", "Region"]

    def spec(self, model: str, **settings: object) -> dict[str, object]:
        formula = f"Claims ~ {' + '.join(['Group', *self.features])}"
        spec = {"formula": formula, "exposure": "Years", "protected": "Group", "model": model}
        return spec | settings

    def glm_spec(self) -> dict[str, object]:
        """A GLM with the right terms. The native engine is the quickest way to fit one."""
        spec = self.spec("gam", params={"engine": "python"})
        extra = {"by age": " + Group:I(exp((18 - Age) / 15))", "opposite": " + Group:Region"}
        spec["formula"] = f"{spec['formula']}{extra.get(self.effect, '')}"
        return spec


BASE = Scenario()
SCENARIOS = {
    "base": BASE,
    "10,000 policies": replace(BASE, policies=10_000),
    "250,000 policies": replace(BASE, policies=250_000),
    "a million policies": replace(BASE, policies=1_000_000),
    "weak proxies": replace(BASE, strength=0.3),
    "strong proxies": replace(BASE, strength=2.0),
    "eight proxies": replace(BASE, proxies=8),
    "proxies with a risk of their own": replace(BASE, proxy_risk=0.15),
    "proxies that interact": replace(BASE, interacting=True),
    "no effect": replace(BASE, effect="none"),
    "an effect that falls with age": replace(BASE, effect="by age"),
    "opposite effects in two segments": replace(BASE, effect="opposite"),
    "four groups": replace(BASE, groups=4),
    "overdispersed claims": replace(BASE, overdispersed=True),
}


def portfolio(scenario: Scenario, seed: int) -> pl.DataFrame:
    """Policies with their claims, and three true prices.

    `Fair` is the discrimination-free price. `Unaware` is the expected rate given the features
    alone. `Direct` is the fair price, loaded by up to 10% from the first group to the last.
    """
    random = np.random.default_rng(seed)
    size = scenario.policies
    vehicle = random.integers(0, 6, size)
    mileages = random.normal(size=(len(scenario.mileages), size))
    mileage = mileages.sum(axis=0) / np.sqrt(len(mileages))
    age = random.integers(18, 80, size)
    region = random.integers(0, len(_REGIONS), size)
    years = random.uniform(0.3, 1, size)

    log_odds = 1.2 * (vehicle - 2.5) + 1.8 * mileage
    baseline = 0.12 * np.exp(-0.012 * (age - 45) + scenario.proxy_risk * mileage) * _REGIONS[region]
    if scenario.interacting:
        agreement = np.sign(vehicle - 2.5) * np.sign(mileage)
        log_odds = 2 * agreement
        baseline = baseline * np.exp(0.1 * agreement)
    rank = np.linspace(0, 1, scenario.groups)
    propensity = softmax(np.outer(scenario.strength * log_odds, rank), axis=1)
    group = (random.random((size, 1)) > propensity.cumsum(axis=1)[:, :-1]).sum(axis=1)

    rates = baseline[:, None] * np.exp(np.outer(_log_effect(scenario, age, region), rank))
    frailty = random.exponential(size=size) if scenario.overdispersed else 1.0
    fair = rates @ (np.bincount(group, years) / years.sum())
    columns = {
        "Group": np.array(list("ABCDEFGH"))[group],
        "Vehicle": np.array([f"V{code}" for code in range(6)])[vehicle],
        **dict(zip(scenario.mileages, mileages, strict=True)),
        "Age": age,
        "Region": np.array(["North", "East", "South", "West"])[region],
        "Years": years,
        "Claims": random.poisson(years * frailty * rates[np.arange(size), group]),
        "Fair": fair,
        "Unaware": (rates * propensity).sum(axis=1),
        "Direct": fair * 1.1 ** rank[group],
    }
    return pl.DataFrame(columns)


def _log_effect(scenario: Scenario, age: np.ndarray, region: np.ndarray) -> Floats:
    """Of the last group against the first."""
    if scenario.effect == "by age":
        return 0.05 + 0.6 * np.exp((18 - age) / 15)
    if scenario.effect == "opposite":
        return np.where(region < 2, _LOG_EFFECT, -_LOG_EFFECT)
    return np.full(len(age), 0.0 if scenario.effect == "none" else _LOG_EFFECT)


def gap(data: pl.DataFrame, price: Floats | pl.Series, group: str, other: str) -> float:
    """One group's mean price less another's, over the mean of all."""
    values = np.asarray(price)
    years = data["Years"].to_numpy()

    def mean(label: str) -> float:
        rows = (data["Group"] == label).to_numpy()
        return float(np.average(values[rows], weights=years[rows]))

    return (mean(group) - mean(other)) / float(np.average(values, weights=years))


def proxy_effect(data: pl.DataFrame, price: Floats | pl.Series, group: str, other: str) -> float:
    """The truth: a price's gap, less that of the true discrimination-free price."""
    return gap(data, price, group, other) - gap(data, data["Fair"], group, other)
