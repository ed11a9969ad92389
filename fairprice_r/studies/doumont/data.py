"""The data, the split and the learners that every chapter of Doumont's study shares."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from sklearn.model_selection import train_test_split

import fairprice_r as fp
from fairprice_r.studies.splits import Split

CLAIMS = "nclaims"
EXPOSURE = "expo"
PROTECTED = "sex"
CATEGORIES = ["coverage", "fuel", "use", "fleet", "sex"]
NUMBERS = ["ageph", "agec", "power"]
FEATURES = CATEGORIES + NUMBERS
FORMULA = f"{CLAIMS} ~ {' + '.join(FEATURES)}"
# The thesis's year, fixed before any result was seen.
SEED = 2024


def split(seed: int = SEED) -> Split:
    """80% to train on and 20% to test on, with the claim counts in proportion."""
    data = fp.load_dataset("beMTPL97").select(CLAIMS, EXPOSURE, *FEATURES)
    train, test = train_test_split(
        np.arange(len(data)), test_size=0.2, stratify=data[CLAIMS].to_numpy(), random_state=seed
    )
    return Split(data[np.sort(train)], data[np.sort(test)])


def deviance(data: pl.DataFrame, rates: np.ndarray) -> float:
    """The Poisson deviance, summed over the rows."""
    counts = {"model": rates * data[EXPOSURE].to_numpy()}
    return fp.metrics.accuracy(data[CLAIMS], counts)["deviance_total"].item()


def ebm(quick: bool = False, features: Sequence[str] = FEATURES) -> fp.EBM:
    return fp.EBM(
        f"{CLAIMS} ~ {' + '.join(features)}",
        interactions=10,
        max_rounds=5000,
        early_stopping_rounds=50,
        num_leaves=3,
        outer_bags=1 if quick else 8,
    )


def gam() -> fp.GAM:
    basis_sizes = {"ageph": 15, "agec": 25, "power": 15}
    smooths = [f"s({name}, bs='cr', k={size})" for name, size in basis_sizes.items()]
    terms = CATEGORIES + smooths
    return fp.GAM(f"{CLAIMS} ~ {' + '.join(terms)}", engine="python")


def forest(quick: bool = False) -> fp.Forest:
    trees = 30 if quick else 500
    return fp.Forest(FORMULA, n_estimators=trees, min_samples_leaf=500, max_features=0.5)


def lightgbm() -> fp.LightGBM:
    return fp.LightGBM(
        FORMULA,
        n_estimators=500,
        early_stopping=False,
        max_depth=2,
        learning_rate=0.1,
        min_samples_leaf=20,
        subsample=0.5,
    )
