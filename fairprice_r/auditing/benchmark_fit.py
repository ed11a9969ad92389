"""The benchmark that an audit fits for a model that has no discrimination-free price.

It is a model of the claims on the group and on the columns that the audited model reads. Boosted
trees serve, since they need no R and no word on the shape of an effect.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl

from fairprice_r import progress
from fairprice_r.data import cells, features, probabilities
from fairprice_r.data.arguments import distinct_names
from fairprice_r.data.frames import Frame, to_polars
from fairprice_r.data.portfolio import read_claims
from fairprice_r.data.storage import readable
from fairprice_r.errors import FairpriceWarning, InputError, counted, warn
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.metrics.predictors import recodings
from fairprice_r.stats.deviance import power_for
from fairprice_r.tariff.prepared import prepare_as_fitted
from fairprice_r.tariff.tariff import Tariff

WEIGHT = "model_weight"
"""The column that stands for the exposure where a model has weights and no exposure."""
IN_SCOPE = "in_model_scope"
"""The column that marks the rows which the audited model applies to, if it leaves some out."""
OUT_OF_SCOPE = (
    "The audit leaves out {} that the model's fit would leave out, by its filter or subset, or for "
    "a missing value or a weight of 0."
)
_LEARNER = "lightgbm"
_NO_CLAIMS = (
    "This model is judged against a benchmark that is fitted to the claims, and {}. Name their "
    "column with `claims`."
)


@dataclass(frozen=True)
class Inputs:
    """What a benchmark is fitted on."""

    table: pl.DataFrame
    columns: list[str]
    """Those that the audited model reads."""
    observed: str
    """The column of claims. It plays no part if the settings have a formula."""
    settings: dict[str, Any]
    claims: "Frame | None" = None
    codes: list[str] = field(default_factory=list)
    """The columns of numbers that stand for categories."""
    notes: list[str] = field(default_factory=list)
    is_checked: bool = False
    """Whether a tariff has read the claims and the exposure, so that no doubt on them applies."""

    @classmethod
    def of_columns(
        cls, read: list[str], data: Frame, claims: "Frame | str | None", settings: Mapping[str, Any]
    ) -> Self:
        if isinstance(claims, str):
            return cls(to_polars(data), read, claims, dict(settings))
        if not _states_a_model(settings):
            raise InputError(_NO_CLAIMS.format("they are not named"))
        return cls(to_polars(data), read, "", dict(settings), claims)

    @classmethod
    def of_tariff(
        cls, tariff: Tariff, data: Frame, claims: "Frame | None", settings: Mapping[str, Any]
    ) -> Self:
        """The claims, and the rows that count, are as the tariff reads them."""
        contents = tariff._contents
        # A group that is known by its probabilities is no column of the data.
        probable = contents.spec.protected if contents.spec.probability else ()
        read = features.sources(f for f in contents.features if f.name not in probable)
        if _states_a_model(settings):
            return cls.of_columns(read, data, claims, settings)
        portfolio = prepare_as_fitted(data, contents, claims)
        if portfolio.outcomes is None:
            wanted = " and ".join(contents.spec.responses)
            reason = f"the data lacks {wanted}" if wanted else "the model does not name them"
            raise InputError(_NO_CLAIMS.format(reason))

        table = to_polars(data)
        settings = dict(settings)

        def column_of(name: str, values: np.ndarray) -> str:
            """The data's own column if it has these values, and else a new one."""
            nonlocal table
            if name in table:
                held = cells.parse_numbers(table[name])[0][portfolio.positions]
                if np.array_equal(held, values):
                    return name
            while cells.has(table, name):
                name += "_total"
            whole = np.zeros(len(table))
            whole[portfolio.positions] = values
            table = table.with_columns(pl.Series(name, whole))
            return name

        left = contents.spec.left_sides[-1]
        observed = column_of(left.column or "observed", portfolio.observed)
        if "exposure" not in settings and (portfolio.years != 1).any():
            settings["exposure"] = column_of(WEIGHT, portfolio.years)
        notes = []
        if len(portfolio) < len(table):
            in_scope = f"{column_of(IN_SCOPE, np.ones(len(portfolio)))} == 1"
            own = settings.get("filter")
            settings["filter"] = f"{in_scope} & ({own})" if own else in_scope
            notes.append(OUT_OF_SCOPE.format(counted(len(table) - len(portfolio))))
            warn(notes[-1])
        codes = [
            feature.source
            for feature in contents.features
            if feature.kind == "category" and not feature.steps.reads_numbers
        ]
        return cls(table, read, observed, settings, codes=codes, notes=notes, is_checked=True)


def _states_a_model(settings: Mapping[str, Any]) -> bool:
    return "formula" in settings or "r_call" in settings


def fit_benchmark(given: Inputs) -> tuple[Tariff, pl.DataFrame]:
    """The benchmark, and the table as it reads it."""
    from fairprice_r.fitting.fit import fit_spec

    table = given.table
    settings: dict[str, Any] = dict(given.settings)
    if not settings.get("probability"):
        settings.setdefault("missing_protected", "impute")
    if "r_call" in settings:
        settings["refit"] = True
    if not _states_a_model(settings):
        ordinary = cells.pick(table, _ordinary_columns(given), "the model")
        usable = {name: column for name, column in ordinary.items() if _is_usable(column)}
        table = table.with_columns(_without_gaps(column) for column in usable.values())
        terms = [_code(name) for name in distinct_names(settings.get("protected", ()))]
        for name, column in usable.items():
            holds_codes = name in given.codes and column.dtype.is_numeric()
            terms.append(f"factor({_code(name)})" if holds_codes else _code(name))
        totals, _ = read_claims(cells.pick(table, [given.observed], "`claims`")[given.observed])
        family = {"family": "poisson" if power_for(totals) == 1 else "tweedie"}
        settings = {"model": _LEARNER} | settings
        settings["formula"] = f"{_code(given.observed)} ~ {' + '.join(terms) or 1}"
        settings["params"] = family | settings.get("params", {})
    with progress.step("Fitting a benchmark"), warnings.catch_warnings():
        if given.is_checked:
            warnings.simplefilter("ignore", FairpriceWarning)
        return fit_spec(table, settings, claims=given.claims), table


def _code(column: str) -> str:
    return deparse(Name(column))


def protected_columns(settings: Mapping[str, Any]) -> list[str]:
    """The raw columns that the groups come from."""
    if settings.get("probability"):
        return list(probabilities.checked(settings["probability"]).values())
    steps = settings.get("columns", {})
    names = distinct_names(settings["protected"])
    return [dict(steps.get(name, {})).get("source") or name for name in names]


def _ordinary_columns(given: Inputs) -> list[str]:
    """Those that the model reads, but for the group, the exposure and the claims."""
    protected = protected_columns(given.settings)
    others = [*protected, given.observed]
    # With an area's shares, the area restates the probabilities, and is still no group.
    if not given.settings.get("probability"):
        others += recodings(given.table, protected)
    others.append(given.settings.get("exposure", ""))
    return [name for name in dict.fromkeys(given.columns) if not cells.is_among(name, others)]


def _is_usable(column: pl.Series) -> bool:
    """Whether a column holds numbers or categories, and more than one of them."""
    column = readable(column)
    is_plain = column.dtype.is_numeric() or column.dtype == pl.Boolean or cells.is_text(column)
    return is_plain and column.n_unique() > 1


def _without_gaps(stored: pl.Series) -> pl.Series:
    """A model may price empty cells. They get a value of their own, which trees can split off."""
    column = readable(stored)
    if column.dtype.is_float():
        column = column.fill_nan(None)
    if not column.has_nulls():
        return stored
    if not column.dtype.is_numeric():
        return column.cast(pl.String).fill_null("(empty)")
    numbers = column.cast(pl.Float64)
    return numbers.fill_null(np.nanmin(numbers.to_numpy()) - 1)
