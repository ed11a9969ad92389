"""LightGBM through us against LightGBM called directly, on freMTPL2 with 200 trees."""

from functools import partial
from typing import Any

import lightgbm

import fairprice_r as fp
from benchmarks.harness import Comparison, best_time

NUMBERS = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
CATEGORIES = ["Area", "VehBrand", "VehGas", "Region"]
TREES = 200
PRICED = 200_000


def run(repeats: int = 3) -> list[Comparison]:
    data = fp.load_dataset("freMTPL2freq").to_pandas()
    frame = data[NUMBERS + CATEGORIES].astype(dict.fromkeys(CATEGORIES, "category"))
    years = data["Exposure"]
    rate = data["ClaimNb"] / years
    policies = frame[:PRICED]
    comparisons = []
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
        our_fits = []
        their_fits = []
        for _ in range(repeats):
            our_fits.append(best_time(partial(ours.fit, frame, rate, years), repeats=1))
            their_fits.append(best_time(partial(theirs.fit, frame, rate, years), repeats=1))
        our_pricing = best_time(partial(ours.predict, policies), repeats)
        their_pricing = best_time(partial(theirs.predict, policies), repeats)
        trees = f"{TREES} trees of {leaves} leaves"
        comparisons += [
            Comparison(
                f"Fit {trees}",
                "LGBMRegressor.fit",
                min(our_fits),
                min(their_fits),
                at_most_slower=1.2,
            ),
            Comparison(
                f"{PRICED:,} rates from {trees}",
                "LGBMRegressor.predict",
                our_pricing,
                their_pricing,
            ),
        ]
    return comparisons
