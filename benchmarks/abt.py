"""ABT against LightGBM with as many trees, on freMTPL2's 610,000 training rows."""

from functools import partial
from typing import Any

import lightgbm

import fairprice_r as fp
from benchmarks.harness import Comparison, best_time
from fairprice_r.studies.fremtpl2.data import FEATURES, split


def run(repeats: int = 3) -> list[Comparison]:
    train = split().train
    frame = train[FEATURES].to_pandas()
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), "category"))
    data = (frame, train["rate"].to_numpy(), train["Exposure"].to_numpy())
    ours = fp.ABT()
    our_time = best_time(partial(ours.fit, *data), repeats)
    trees: Any = ours.summary_.statistics["trees"]
    theirs = lightgbm.LGBMRegressor(
        objective="poisson",
        n_estimators=trees,
        num_leaves=ours.max_splits + 1,
        force_col_wise=True,
        n_jobs=0,
        verbosity=-1,
    )
    their_time = best_time(partial(theirs.fit, *data), repeats)
    job = f"Fit ABT's {trees} trees on {len(train):,} rows"
    return [Comparison(job, "LGBMRegressor.fit", our_time, their_time, at_most_slower=10)]
