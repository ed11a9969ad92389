"""freMTPL2freq as the project's first exercise prepares and splits it."""

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.studies.splits import Split

SEED = 0
FEATURES = [
    "VehPower",
    "VehAge",
    "VehBrand",
    "VehGas",
    "Region",
    "logDrivAge",
    "logBonusMalus",
    "logDensity",
]


def prepare(raw: pl.DataFrame) -> pl.DataFrame:
    """Counts and exposures stay as they are: the paper caps neither."""
    age = pl.col("VehAge")
    return raw.select(
        "ClaimNb",
        "Exposure",
        "VehBrand",
        "VehGas",
        "Region",
        "DrivAge",
        BonusMalus=pl.col("BonusMalus").clip(upper_bound=150),
        VehPower=pl.format("P{}", pl.col("VehPower").clip(upper_bound=9)),
        VehAge=pl.when(age < 6)
        .then(pl.lit("[0, 6)"))
        .when(age < 13)
        .then(pl.lit("[6, 13)"))
        .otherwise(pl.lit("[13, inf)")),
        logDrivAge=pl.col("DrivAge").log(),
        logBonusMalus=pl.col("BonusMalus").clip(upper_bound=150).log(),
        logDensity=pl.col("Density").log(),
        rate=pl.col("ClaimNb") / pl.col("Exposure"),
    )


def split() -> Split:
    """90% and 10%. Both are in random order, so their first rows are a random sample."""
    data = prepare(fp.load_dataset("freMTPL2freq"))
    order = np.random.default_rng(SEED).permutation(len(data))
    size = round(0.9 * len(data))
    return Split(data[order[:size]], data[order[size:]])
