"""Which rows a spec keeps, and which of those it holds out for testing."""

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import holds_numbers
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import find, refuse
from fairprice_r.data.rows import Rows
from fairprice_r.data.storage import plain
from fairprice_r.errors import InputError, warn
from fairprice_r.expression import variables
from fairprice_r.expression.evaluation import absent_levels, holds
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import label, twin_codes
from fairprice_r.expression.variables import Kind
from fairprice_r.record import Floats
from fairprice_r.tariff.spec import Split


def _as_it_is(series: pl.Series, kind: Kind | None) -> Values:
    """A column with all its faults, since a filter is how a user gets rid of them."""
    series = plain(series)
    numeric = series.dtype.is_numeric() or (series.dtype == pl.String and holds_numbers(series))
    if kind == "number" or (numeric and kind is None):
        _warn_of_twin_codes(series)
        return cells.parse_numbers(series)[0]
    if series.dtype.is_nested():
        raise InputError(f"{series.name} holds {series.dtype} values, which no condition can test.")
    if isinstance(series.dtype, pl.Enum):
        texts = list(series.dtype.categories)
    else:
        texts = sorted({label(value) for value in series.drop_nulls().unique()})
    codes = cells.Levels({text: i for i, text in enumerate(texts)}).read(series)
    gaps = [i for i, text in enumerate(texts) if not text.strip()]
    return Factor(np.where(np.isin(codes, gaps), -1, codes), tuple(texts))


def _warn_of_twin_codes(series: pl.Series) -> None:
    if series.dtype != pl.String:
        return
    for codes in twin_codes(series.drop_nulls().unique())[:1]:
        warn(
            f"A condition reads {series.name} as numbers, and cannot tell {' from '.join(codes)}. "
            f'If they are codes, compare in quotes, as in {series.name} == "{codes[0]}".'
        )


def meets(condition: str, frame: Frame, setting: str) -> np.ndarray:
    """Which rows meet a condition on the raw columns."""
    kinds = dict(variables.uses(condition))
    raw = cells.pick(frame, kinds, f"the {setting}")
    rows = Rows({name: _as_it_is(raw[name], kind) for name, kind in kinds.items()}, len(frame))
    for absent in absent_levels(condition, rows):
        warn(f"In the {setting}, {absent}")
    truth = holds(condition, rows)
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
        units = np.arange(len(claims)) if split.group is None else clusters_of(frame, split.group)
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


def clusters_of(frame: Frame, column: str) -> np.ndarray:
    """Number the distinct values of a column, such as a policy number, from 0."""
    series = plain(cells.pick(frame, [column], "the grouping")[column])
    refuse(find(column, "is missing", series.is_null().to_numpy()), "Fill it in: it groups rows.")
    return series.cast(pl.String).rank("dense").to_numpy().astype(np.intp) - 1
