"""The audit's false alarms, power and coverage where groups are known only as probabilities.

    python -m benchmarks.calibration.probable_audits [PORTFOLIOS]

It prints the table of docs/audit.md.
"""

import sys
import warnings

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.auditing.direct import direct_use
from fairprice_r.auditing.effects import Effect, Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.proxy import ProxyEstimator
from fairprice_r.auditing.sample import Sample

SPEC = {
    "formula": "Claims ~ Car + Age",
    "exposure": "Years",
    "probability": {"A": "pA", "B": "pB"},
    "model": "glm",
    "params": {"engine": "python"},
}
LOG_EFFECT = 0.3
DIRECT_LOADING = 0.05


def portfolio(size: int, seed: int) -> pl.DataFrame:
    """Sports cars are mostly group B's, and carry no risk. Claims are overdispersed.

    Each policy's group is drawn from its probability, so these are calibrated. Of the prices, Fair
    is free of proxies, Unaware is the expected claims given the features, and Direct is Fair with a
    loading on the true group B.
    """
    random = np.random.default_rng(seed)
    is_sports = random.random(size) < 0.4
    age = random.integers(20, 70, size)
    share = np.where(is_sports, 0.75, 0.25)
    p = random.beta(share, 1 - share)
    is_b = random.random(size) < p
    base = 0.3 * np.exp(-0.01 * (age - 45))
    years = random.uniform(0.5, 1, size)
    rate = base * np.exp(LOG_EFFECT * is_b) * random.gamma(2, 0.5, size)
    return pl.DataFrame(
        {
            "Truth": np.where(is_b, "B", "A"),
            "pA": 1 - p,
            "pB": p,
            "Car": np.where(is_sports, "Sports", "City"),
            "Age": age,
            "Years": years,
            "Claims": random.poisson(years * rate),
            "Fair": 1000 * base,
            "Unaware": 1000 * base * (1 + share * np.expm1(LOG_EFFECT)),
            "Direct": 1000 * base * (1 + DIRECT_LOADING * is_b),
        }
    )


def true_proxy_effect(data: pl.DataFrame, price: str) -> float:
    """Of B against A, by the true groups and the price that is truly free of proxies."""
    years = data["Years"].to_numpy()
    is_b = (data["Truth"] == "B").to_numpy()

    def relative_gap(name: str) -> float:
        values = data[name].to_numpy()
        a, b = (np.average(values[rows], weights=years[rows]) for rows in (~is_b, is_b))
        return float((b - a) / np.average(values, weights=years))

    return relative_gap(price) - relative_gap("Fair")


def of_b(effect: Effect, *, is_ratio: bool = False) -> list[float]:
    """An effect and the ends of its interval, as those of B against A."""
    figures = np.array([effect.size, effect.low, effect.high])
    if effect.group == "B":
        return figures.tolist()
    return (1 / (1 + figures) - 1 if is_ratio else -figures)[[0, 2, 1]].tolist()


def trial(tariff: fp.Tariff, data: pl.DataFrame) -> list[dict[str, object]]:
    evidence = Evidence.read(tariff, data, None, ["Fair", "Unaware", "Direct"])
    proxies = ProxyEstimator(evidence, Tolerance.proxy)
    sample = Sample(evidence)
    cases = []
    for name in ("Fair", "Unaware"):
        effect = proxies.use(name, evidence.prices[name]).effect
        cases.append(("proxy", name, true_proxy_effect(data, name), effect))
    for name, truth in (("Unaware", 0.0), ("Direct", DIRECT_LOADING)):
        effect = direct_use(sample, evidence.prices[name], Tolerance.direct).effect
        cases.append(("direct", name, truth, effect))
    rows = []
    for kind, name, truth, effect in cases:
        size, low, high = of_b(effect, is_ratio=kind == "direct")
        figures = {"truth": truth, "estimate": size, "covered": low <= truth <= high}
        rows.append({"effect": kind, "price": name, **figures, "found": effect.found})
    return rows


def main(portfolios: int = 100, size: int = 20_000) -> None:
    warnings.simplefilter("ignore", fp.FairpriceWarning)
    # The estimates take only the features and the groups' shares from the tariff, so one serves.
    tariff = fp.fit_spec(portfolio(size, seed=portfolios), SPEC)
    rows = [row for seed in range(portfolios) for row in trial(tariff, portfolio(size, seed))]
    print(pl.DataFrame(rows).group_by("effect", "price", maintain_order=True).mean())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
