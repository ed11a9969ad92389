"""Which rows a spec keeps, and which of those it holds out for testing."""

import numpy as np
import polars as pl

from fairprice_r.data import cells, features
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import find, refuse
from fairprice_r.errors import InputError
from fairprice_r.formula import variables
from fairprice_r.record import Floats
from fairprice_r.tariff.spec import Split


def meets(condition: str, frame: Frame, setting: str) -> np.ndarray:
    """Which rows meet a condition on the raw columns."""
    cells.pick(frame, variables.columns_of(condition), setting)
    learnt = features.learn(frame, dict(variables.uses(condition)), {})
    rows, _ = features.prepare(learnt, frame, setting)
    truth = variables.condition(condition, rows)
    refuse(
        find(f"The {setting} {condition}", "meets a missing or unreadable value", np.isnan(truth)),
        "Correct these rows, or decide them with a condition such as !is.na(Age) & Age >= 18.",
    )
    return truth == 1


def held_out(split: Split, frame: Frame, claims: Floats) -> np.ndarray:
    """Which rows are for testing."""
    if split.where is not None:
        test = meets(split.where, frame, "split")
    else:
        share, random = split.test or 0.0, np.random.default_rng(split.seed)
        units = np.arange(len(claims)) if split.group is None else unit_of(frame, split.group)
        order = random.permutation(units.max() + 1)
        if split.stratify:
            order = order[np.argsort(claims[order], kind="stable")]
        # Taking evenly along the order gives each stratum its share.
        chosen = np.diff(np.floor(np.arange(len(order) + 1) * share + 0.5)) > 0
        test = np.isin(units, order[chosen])
    if test.all() or not test.any():
        raise InputError(
            f"The split must leave rows on both sides, but holds out {test.sum():,} of "
            f"{len(test):,}. Change it."
        )
    return test


def unit_of(frame: Frame, column: str) -> np.ndarray:
    """Number the distinct values of a column, such as a policy number, from 0."""
    series = cells.pick(frame, [column], "the grouping")[column]
    refuse(find(column, "is missing", series.is_null().to_numpy()), "Fill it in: it groups rows.")
    return series.cast(pl.String).rank("dense").to_numpy().astype(np.intp) - 1
