"""The check of an imported scorer against its source library, before any tariff is made."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fairprice_r.data import features as preparation
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.data.made_up import spanning
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import InputError, counted
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import label
from fairprice_r.importing.imported import Imported
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.links import LEAST_RATE

_MADE_UP_ROWS = 1000
_MOST_DATA_ROWS = 5000
_FEWEST_TELLING_ROWS = 20
_SHARE_MISSING = 0.1
_WIDER_ATTEMPTS = 50


def check(imported: Imported, features: Sequence[Feature], data: pl.DataFrame | None) -> int:
    """Refuse a scorer that differs from its source, and give the number of rows compared.

    The rows are made up so as to have every level and to span every range, and some of `data` join
    them. `features` are the tariff's, which a second model may have widened.
    """
    own = {feature.name: feature for feature in imported.features}
    features = [feature for feature in features if feature.name in own]
    batches = [] if data is None else [_some_of(data, features)]
    generator = np.random.default_rng(0)
    batches.append(_made_up(features, imported.features, generator))
    priced = [_priced(imported, rows) for rows in batches]
    # A number of unknown range may lie so far from the guess that every prediction overflows.
    for _ in range(_WIDER_ATTEMPTS):
        if _count_telling(priced) >= _FEWEST_TELLING_ROWS:
            break
        elsewhere = [_on_another_scale(feature, generator) for feature in imported.features]
        priced[-1] = _priced(imported, _half_round(_made_up(features, elsewhere, generator)))
    if _count_telling(priced) < _FEWEST_TELLING_ROWS:
        raise InputError(
            "The import is checked on made-up rows, but the model can price almost none of them. "
            "Give some real policies as `data`."
        )

    frames, predictions = zip(*priced, strict=True)
    frame = pl.concat(frames)
    found = np.concatenate(predictions)
    expected = np.asarray(imported.predict(frame), dtype=float).ravel()
    _compare(imported, frame, found, expected)
    return len(found)


def typical_prediction(imported: Imported, data: pl.DataFrame | None) -> float:
    """The median on the data, or else on made-up rows with no offset. NaN if it cannot be told."""
    scorer = imported.scorer
    features = imported.features
    if data is not None:
        rows = _some_of(data, features)
    else:
        if getattr(scorer, "offsets", ()):
            scorer = scorer.replace(offsets=())
        numbers = [f for f in features if isinstance(f, Number) and f.name in scorer.columns]
        if isinstance(scorer, Additive) and not all(number.has_range for number in numbers):
            return np.nan  # A slope gives any size at all on a guessed range.
        rows = _made_up(features, features, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        found = scorer.rate(rows) if rows.size else np.empty(0)
    found = found[np.isfinite(found)]
    return float(np.median(found)) if found.size else np.nan


def _some_of(data: pl.DataFrame, features: Sequence[Feature]) -> Rows:
    step = -(-max(len(data), 1) // _MOST_DATA_ROWS)
    rows, problems = preparation.prepare(features, data.gather_every(step), "the model")
    is_readable = np.ones(rows.size, dtype=bool)
    for problem in problems:
        is_readable[problem.positions] = False
    return rows.take(is_readable)


def _made_up(
    features: Sequence[Feature], recorded: Sequence[Feature], generator: np.random.Generator
) -> Rows:
    """Rows of the values that the model `recorded`, as the tariff's `features` hold them."""
    own = {feature.name: feature for feature in recorded}
    level_counts = [len(feature.levels) for feature in recorded if isinstance(feature, Category)]
    size = max([_MADE_UP_ROWS, *(2 * count for count in level_counts)])
    columns: dict[str, Values] = {}
    for feature in features:
        is_missing = generator.random(size) < _SHARE_MISSING * feature.may_be_missing
        if isinstance(feature, Category):
            codes = generator.permutation(size) % len(feature.levels)
            columns[feature.name] = Factor(
                np.where(is_missing, -1, codes), feature.levels, feature.ordered
            )
        else:
            span = own[feature.name]
            values = np.where(is_missing, np.nan, spanning(span, size, generator))
            columns[feature.name] = feature.steps.apply(values)
    return Rows(columns, size)


def _half_round(rows: Rows) -> Rows:
    """With every other number at one digit, as a model of a few sums insured may need."""
    rounded = {}
    for name, values in rows.columns.items():
        if not isinstance(values, Factor):
            rounded[name] = values.copy()
            rounded[name][::2] = [float(f"{value:.0e}") for value in values[::2]]
    return rows.replace(rounded)


def _on_another_scale(feature: Feature, generator: np.random.Generator) -> Feature:
    if not isinstance(feature, Number) or feature.has_range:
        return feature
    spans = [(feature.low, feature.high), (0.01, 1), (1990, 2030), (1e3, 1e5)]
    low, high = spans[generator.integers(len(spans))]
    return feature.replace(low=low, high=high)


def _priced(imported: Imported, rows: Rows) -> tuple[pl.DataFrame, Floats]:
    """The rows that the scorer prices, as the source takes them, and the scorer's predictions.

    A row that it does not price is refused at pricing too, so it cannot be mispriced.
    """
    with np.errstate(all="ignore"):
        found = imported.scorer.rate(rows) if rows.size else np.empty(0)
    columns = [_column(feature, rows[feature.name]) for feature in imported.features]
    is_priced = np.isfinite(found)
    for feature, column in zip(imported.features, columns, strict=True):
        if not feature.may_be_missing:
            is_priced &= column.is_not_null().to_numpy()
    # A model with no feature still needs a frame that has rows.
    frame = pl.DataFrame(columns or {"row": np.zeros(rows.size)})
    return frame.filter(is_priced), found[is_priced]


def _column(feature: Feature, values: Values) -> pl.Series:
    if isinstance(feature, Number):
        return pl.Series(feature.name, np.asarray(values), dtype=pl.Float64, nan_to_null=True)
    if isinstance(values, Factor):
        codes = values.codes_in(feature.levels)
    else:
        codes = feature.lookup.read(pl.Series(values))
    return to_series(feature.name, Factor(codes, feature.levels))


def _count_telling(priced: Sequence[tuple[pl.DataFrame, Floats]]) -> int:
    """A prediction that its link has clamped would be the same under a wrong scorer."""
    found = np.concatenate([predictions for _, predictions in priced])
    is_clamped = (found == LEAST_RATE) | ((found < 1) & (found >= 1 - LEAST_RATE))
    return int((~is_clamped).sum())


def _compare(imported: Imported, frame: pl.DataFrame, found: Floats, expected: Floats) -> None:
    engine = imported.summary.engine
    if expected.shape != found.shape:
        raise InputError(
            f"{engine} gave {len(expected):,} predictions for {counted(len(found))}, so the import "
            "cannot be checked. Only a model with one prediction for each row can be imported."
        )
    # Where a prediction can be 0, an error is judged against the size of its neighbours.
    size = np.abs(found)
    if imported.link == "identity" or (found <= 0).any():
        size = np.maximum(size, np.median(size))
    with np.errstate(all="ignore"):
        agrees = np.abs(found - expected) <= imported.tolerance * size + LEAST_RATE
    if agrees.all():
        return
    first = int(np.flatnonzero(~agrees)[0])
    policy = ", ".join(
        f"{name} {'missing' if value is None else label(value)}"
        for name, value in frame.row(first, named=True).items()
    )
    raise InputError(
        f"An imported model must predict as {engine} does, but this one differs on "
        f"{int((~agrees).sum()):,} of {counted(len(found))}, so no tariff was made. For {policy}, "
        f"{engine} gives {expected[first]:.12g} and the import {found[first]:.12g}. The model has "
        "a part that cannot be carried over: fit it without that, or audit its prices as a column."
    )
