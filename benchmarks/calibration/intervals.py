"""How often a premium's 95% interval holds its true value: the tables of docs/uncertainty.md.

python -m benchmarks.calibration.intervals [delta | bootstrap] [--portfolios N] [--only NAME]
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import polars as pl
from scipy.special import expit

import fairprice_r as fp
from fairprice_r.record import Floats

POLICIES = 10_000
QUOTES = 300
RESAMPLES = 20
PORTFOLIOS = {"delta": 100, "bootstrap": 30}
CLOSED_FORM = ["best_estimate", "unaware", "discrimination_free", "no_protected_effect"]
REFITTED = ("analytical_unaware", "corrective", "hyperaware", "repaired")
# A portfolio this large, with no noise in its claims, stands for an endless one.
_ENDLESS = 200_000
_RANKS = 200_000

# Every kind of policy. The two groups' halves list the other features in the same order.
KINDS = pl.DataFrame(
    list(product(range(2), range(4), range(3), range(18, 80))),
    schema=["Group", "Vehicle", "Region", "Age"],
    orient="row",
)
_GROUP, _VEHICLE, _REGION, _AGE = KINDS.to_numpy().T
_SECOND_GROUP = expit(0.8 * (_VEHICLE - 1.5) - 0.02 * (_AGE - 48))
_PROPENSITY = np.where(_GROUP == 1, _SECOND_GROUP, 1 - _SECOND_GROUP)
CHANCE = _PROPENSITY / _PROPENSITY.sum()


@dataclass(frozen=True)
class Scenario:
    model: str = "glm"
    """A GAM's portfolio has a rate that rises steeply below the age of 30."""
    family: str = "quasipoisson"
    overdispersed: bool = False
    money: bool = False
    balance: str = "proportional"
    refitted: tuple[str, ...] = ()
    """The premiums to add that only the bootstrap can take."""

    def spec(self, premiums: list[str]) -> dict[str, object]:
        age = "s(Age, bs='cr')" if self.model == "gam" else "Age"
        spec: dict[str, object] = {
            "formula": f"Claims ~ Group + Vehicle + Region + {age}",
            "exposure": "Years",
            "protected": "Group",
            "model": self.model,
            "params": {"engine": "python", "family": self.family},
            "premiums": premiums,
            "balance": self.balance,
        }
        if self.money:
            spec["severity_formula"] = "Amount ~ Group + Region"
        if "repaired" in premiums:
            spec["repair"] = "Age"
        return spec

    @cached_property
    def frequency(self) -> Floats:
        logs = np.log(1.3) * _GROUP + 0.05 * _VEHICLE + 0.15 * (_REGION - 1) - 0.012 * (_AGE - 45)
        if self.model == "gam":
            logs = logs + 0.6 * np.exp((18 - _AGE) / 8)
        return 0.12 * np.exp(logs)

    @cached_property
    def severity(self) -> Floats:
        return 1000 * 1.15**_GROUP * 1.1**_REGION

    def portfolio(self, size: int, random: np.random.Generator, noise: bool = True) -> pl.DataFrame:
        kind = random.choice(len(KINDS), size, p=CHANCE)
        years = random.uniform(0.3, 1, size)
        claims = years * self.frequency[kind]
        amounts = claims * self.severity[kind]
        if noise:
            frailty = random.gamma(0.2, 5, size) if self.overdispersed else 1
            claims = random.poisson(claims * frailty).astype(float)
            amounts = random.gamma(claims, self.severity[kind])
        return _labelled(KINDS[kind]).with_columns(Years=years, Claims=claims, Amount=amounts)

    def truth(self, premiums: list[str]) -> dict[str, Floats]:
        """Each premium's true value for each kind of policy."""
        rates = (self.frequency * self.severity if self.money else self.frequency).reshape(2, -1)
        chances = CHANCE.reshape(2, -1)
        shares = chances.sum(axis=1)
        propensities = chances / chances.sum(axis=0)
        mean_claims = (chances * rates).sum()

        def balanced(prices: Floats, method: str = "proportional") -> Floats:
            prices = np.broadcast_to(prices, rates.shape).ravel()
            if method == "none":
                return prices
            if method == "uniform":
                return prices + mean_claims - CHANCE @ prices
            return prices * mean_claims / (CHANCE @ prices)

        corrective = _corrective(rates, chances)
        truth = {
            "best_estimate": rates.ravel(),
            "discrimination_free": balanced(shares @ rates, self.balance),
            "no_protected_effect": balanced(np.exp(shares @ np.log(rates))),
            "analytical_unaware": balanced((propensities * rates).sum(axis=0), self.balance),
            "corrective": balanced(corrective, self.balance),
            "hyperaware": balanced((propensities * corrective).sum(axis=0), self.balance),
        }
        # These two models have the wrong form, so their truth is their fit to endless data.
        fitted: list[str] = [name for name in ("unaware", "repaired") if name in premiums]
        spec = self.spec(fitted) | {"params": {"engine": "python", "family": "quasipoisson"}}
        endless = fp.fit_spec(self.portfolio(_ENDLESS, np.random.default_rng(0), False), spec)
        prices = endless.price(_labelled(KINDS), fitted)
        return truth | {name: prices[name].to_numpy() for name in fitted}


SCENARIOS = {
    "delta": {
        "GLM, not balanced": Scenario(balance="none"),
        "GLM": Scenario(),
        "GLM, uniform balance": Scenario(balance="uniform"),
        "GAM": Scenario(model="gam"),
        "Frequency times severity": Scenario(money=True),
        "Overdispersed, quasi-Poisson": Scenario(overdispersed=True),
        "Overdispersed, Poisson": Scenario(overdispersed=True, family="poisson"),
    },
    "bootstrap": {
        "GLM": Scenario(refitted=REFITTED),
        "GAM, overdispersed, Poisson": Scenario(
            model="gam", family="poisson", overdispersed=True, refitted=("corrective", "repaired")
        ),
        "Frequency times severity": Scenario(money=True, refitted=("corrective",)),
    },
}


def _labelled(kinds: pl.DataFrame) -> pl.DataFrame:
    names = ("Group", "Vehicle", "Region")
    return kinds.with_columns((name[0] + pl.col(name).cast(str)).alias(name) for name in names)


def _corrective(rates: Floats, chances: Floats) -> Floats:
    """The barycentre by brute force, from each group's quantiles on a fine grid of ranks."""
    ranks = (np.arange(_RANKS) + 0.5) / _RANKS
    kinds_by_rank = []
    for group_rates, group_chances in zip(rates, chances, strict=True):
        order = group_rates.argsort()
        reached = group_chances[order].cumsum() / group_chances.sum()
        kinds_by_rank.append(order[reached.searchsorted(ranks)])
    barycentre = chances.sum(axis=1) @ np.take_along_axis(rates, np.array(kinds_by_rank), axis=1)
    return np.array(
        [np.bincount(kinds, barycentre) / np.bincount(kinds) for kinds in kinds_by_rank]
    )


def coverage(scenario: Scenario, method: str, portfolios: int) -> dict[str, Floats]:
    """For each premium and portfolio, the share of new policies whose interval holds the truth."""
    premiums = [*CLOSED_FORM, *scenario.refitted]
    truth = scenario.truth(premiums)
    shares: dict[str, list[float]] = {name: [] for name in premiums}
    for seed in range(1, portfolios + 1):
        random = np.random.default_rng(seed)
        data = scenario.portfolio(POLICIES, random)
        tariff = fp.fit_spec(data, scenario.spec(premiums))
        if method == "bootstrap":
            tariff = fp.bootstrap(tariff, data, resamples=RESAMPLES, seed=seed)
        quoted = random.choice(len(KINDS), QUOTES, p=CHANCE)
        prices = tariff.price(_labelled(KINDS[quoted]), premiums, interval=0.95)
        for name in premiums:
            low, high = prices[f"{name}_low"].to_numpy(), prices[f"{name}_high"].to_numpy()
            true = truth[name][quoted]
            shares[name].append(float(np.mean((low <= true) & (true <= high))))
    return {name: np.array(found) for name, found in shares.items()}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("method", nargs="?", choices=list(SCENARIOS))
    parser.add_argument("--portfolios", type=int)
    parser.add_argument("--only", help="The name of one scenario.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fp.FairpriceWarning)
    for method in [arguments.method] if arguments.method else SCENARIOS:
        count = arguments.portfolios or PORTFOLIOS[method]
        print(f"{method}: coverage in per cent (its standard error) over {count} portfolios")
        for name, scenario in SCENARIOS[method].items():
            if arguments.only not in (None, name):
                continue
            cells = [
                f"{premium} {100 * found.mean():.1f} ({100 * found.std(ddof=1) / count**0.5:.1f})"
                for premium, found in coverage(scenario, method, count).items()
            ]
            print(f"  {name}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
