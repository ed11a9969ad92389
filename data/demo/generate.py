"""Makes the synthetic demo portfolio: `python data/demo/generate.py`. No real person is in it."""

from pathlib import Path

import numpy as np
import polars as pl

MALE = 1.5
REGIONS = {"Coast": 1.0, "Hills": 0.8, "Metro": 1.35, "Plains": 0.9}
VEHICLES = ["City", "Family", "Sports"]
# The proxy: who drives which vehicle. The vehicle itself has no effect on claims.
VEHICLE_SHARES = {"Female": [0.55, 0.38, 0.07], "Male": [0.15, 0.40, 0.45]}
LOADINGS = {"City": 1.0, "Family": 1.1, "Sports": 1.25}


def true_rate(policies: pl.DataFrame) -> pl.Series:
    """Claims per year."""
    rate = (
        0.11
        * pl.when(pl.col("Gender") == "Male").then(MALE).otherwise(1.0)
        * pl.col("Region").replace_strict(REGIONS)
        * (pl.col("Mileage") / 12_000) ** 0.3
        * (1 + 1.5 * (-(pl.col("Age") - 18) / 7).exp() + 0.3 * ((pl.col("Age") - 50) / 30) ** 2)
    )
    return policies.select(rate).to_series()


def portfolio(size: int, seed: int) -> pl.DataFrame:
    random = np.random.default_rng(seed)
    male = random.random(size) < 0.55
    vehicles = [random.choice(VEHICLES, size, p=VEHICLE_SHARES[g]) for g in ("Male", "Female")]
    policies = pl.DataFrame(
        {
            "Policy": [f"P{seed}{number:06}" for number in range(1, size + 1)],
            "Gender": np.where(male, "Male", "Female"),
            "Age": (18 + 63 * random.beta(1.3, 1.9, size)).astype(int),
            "Vehicle": np.where(male, *vehicles),
            "Region": random.choice(list(REGIONS), size),
            "Mileage": random.lognormal(np.log(120), 0.45, size).clip(30, 450).astype(int) * 100,
            "Exposure": np.minimum(random.uniform(0.05, 3, size), 1).round(3),
        }
    )
    claims = random.poisson(true_rate(policies) * policies["Exposure"])
    mean_cost = np.where(policies["Region"] == "Metro", 2200, 1800)
    amounts = random.gamma(2 * claims, mean_cost / 2).round(2)
    # Another system's annual price: it never reads Gender, but loads the vehicles that men drive.
    blind = true_rate(policies.with_columns(Gender=pl.lit("Female")))
    current = 3000 * blind * policies["Vehicle"].replace_strict(LOADINGS)
    return policies.with_columns(Claims=claims, Amount=amounts, Current=current.round(2))


if __name__ == "__main__":
    here = Path(__file__).parent
    portfolio(40_000, seed=1).write_parquet(here / "portfolio.parquet")
    quotes = portfolio(1000, seed=2).drop("Gender", "Exposure", "Claims", "Amount", "Current")
    quotes.write_parquet(here / "quotes.parquet")
