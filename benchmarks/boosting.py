"""LightGBM through us against LightGBM called directly, on freMTPL2 with 200 trees."""

from functools import partial
from typing import Any

import lightgbm

import fairprice_r as fp
from benchmarks.harness import Comparison, best_time

NUMBERS = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
CATEGORIES = ["Area", "VehBrand", "VehGas", "Region"]
TREES, PRICED = 200, 200_000


def run(repeats: int = 3) -> list[Comparison]:
    data = fp.load_dataset("freMTPL2freq").to_pandas()
    frame = data[NUMBERS + CATEGORIES].astype(dict.fromkeys(CATEGORIES, "category"))
    years, rate = data["Exposure"], data["ClaimNb"] / data["Exposure"]
    policies, found = frame[:PRICED], []
    for leaves in (8, 31):
        ours = fp.LightGBM(n_estimators=TREES, num_leaves=leaves, early_stopping=False)
        theirs: Any = lightgbm.LGBMRegressor(
            objective="poisson",
            n_estimators=TREES,
            num_leaves=leaves,
            min_child_samples=50,
            subsample=0.8,
            subsample_freq=1,
            reg_lambda=1.0,
            random_state=0,
            deterministic=True,
            force_col_wise=True,
            n_jobs=0,
            verbosity=-1,
        )
        # In turns, since a machine's speed can drift by more than the target allows.
        turns = [
            [best_time(partial(m.fit, frame, rate, years), 1) for m in (ours, theirs)]
            for _ in range(repeats)
        ]
        fits = [min(times) for times in zip(*turns, strict=True)]
        prices = [best_time(partial(m.predict, policies), repeats) for m in (ours, theirs)]
        trees = f"{TREES} trees of {leaves} leaves"
        found += [
            Comparison(f"Fit {trees}", "LGBMRegressor.fit", fits[0], fits[1], at_most_slower=1.2),
            Comparison(
                f"{PRICED:,} rates from {trees}", "LGBMRegressor.predict", prices[0], prices[1]
            ),
        ]
    return found
