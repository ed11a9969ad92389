"""A design as R receives it, and the check that R's fit came back whole."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import FitError, RError
from fairprice_r.expression.arguments import LOGICAL_LEVELS
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.syntax import is_plain_name
from fairprice_r.models.additive.design import Design
from fairprice_r.models.families import Response
from fairprice_r.r import bridge
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.links import LEAST_RATE

_LONGEST_NAME = 40
_VERIFIED_ROWS = 2000
# The most by which a scorer's linear predictor may differ from R's.
_TOLERANCE = 1e-6
# Under the other links the linear predictor has a unit, so the gap is taken relative to its size.
_UNITLESS_LINKS = ("log", "logit", "probit", "cauchit", "cloglog")


def aliases(texts: Iterable[str]) -> dict[str, str]:
    """A distinct, plain R name for each text. Users' text never becomes R code.

    >>> aliases(["Age", "log(Age)", "`if`", "`Vehicle age`"])
    {'Age': 'Age', 'log(Age)': 'log.Age', '`if`': 'v.if', '`Vehicle age`': 'Vehicle.age'}
    """
    names: dict[str, str] = {}
    for text in texts:
        name = re.sub(r"[^A-Za-z0-9_]+", ".", text).strip(".")[:_LONGEST_NAME]
        if not is_plain_name(name):
            name = f"v.{name}"
        while name in names.values():
            name += "_"
        names[text] = name
    return names


def require(*packages: str) -> dict[str, str]:
    """The versions of R and these packages, or an error that also names the way without R."""
    try:
        return bridge.versions(*packages)
    except RError as error:
        raise RError(f'{error}\nOr fit without R: `engine="python"`') from None


def fit_in_r(script: str, function: str, design: Design, response: Response, **options: Any) -> Any:
    """Call a fitting function. Only the variables in use cross, already evaluated."""
    names = aliases(design.values)
    written = {frozen: name for name, frozen in design.formula.frozen_in_smooths.items()}
    columns = [_column(names[variable], values) for variable, values in design.values.items()]
    left_side = {".y": response.y, ".weights": response.weights, ".offset": response.offset}
    if response.trials is not None:
        left_side[".y"] = response.y * response.trials
        left_side[".failures"] = response.trials - left_side[".y"]
        left_side[".weights"] = response.weights / np.where(response.trials > 0, response.trials, 1)
    try:
        return bridge.run(
            script,
            function,
            data=pl.DataFrame(left_side).with_columns(columns),
            right_side=design.formula.right_side(names.__getitem__),
            variables={alias: written.get(variable, variable) for variable, alias in names.items()},
            **options,
        )
    except RError as error:
        raise FitError(
            f"R could not fit {design.formula.text}\n{error}\n"
            "Try fewer terms or a smaller k, and merge levels that have few claims."
        ) from error


def _column(name: str, values: Values) -> pl.Series:
    """A condition that never changes crosses as a logical, of which alone R keeps both levels."""
    column = to_series(name, values)
    is_condition = isinstance(values, Factor) and values.levels == LOGICAL_LEVELS
    return column == "TRUE" if is_condition and column.n_unique() == 1 else column


def verify(scorer: Additive, rows: Rows, predictors: Floats) -> None:
    """Refuse a scorer that does not give R's own X beta, rather than misprice with it."""
    sample = slice(None, None, rows.size // _VERIFIED_ROWS + 1)
    expected = predictors[sample]
    found = scorer.replace(offsets=()).predictors(rows.take(sample), [{}])[0]
    if scorer.link == "log":
        expected, found = np.maximum([expected, found], np.log(LEAST_RATE))
    gap = np.max(np.abs(found - expected))
    if scorer.link not in _UNITLESS_LINKS and expected.any():
        gap /= np.max(np.abs(expected))
    if np.isnan(gap) or gap >= _TOLERANCE:
        raise FitError(
            f"The saved form of this model would miss R's fitted rates by {gap:.1e}, so it is "
            "refused. Rescale features with very large values, or simplify the terms."
        )
