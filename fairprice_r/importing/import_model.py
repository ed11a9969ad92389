"""The public way to import a model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r import progress
from fairprice_r.data import cells, probabilities
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, to_polars
from fairprice_r.data.portfolio import ExposureUnit
from fairprice_r.data.problems import find, numbered, refuse, rows_of
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.importing import checking, description, joining, pairing
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.importing.sources import source_of
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import Model
from fairprice_r.tariff import annual
from fairprice_r.tariff.assembling import FittedModel, assemble, assemble_without_data
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio, prepare_for_model
from fairprice_r.tariff.spec import Spec
from fairprice_r.tariff.tariff import Tariff

# The settings of a spec that need no refit. All of them rest on data.
SETTINGS = ("probability", "filter", "premiums", "mix", "balance", "total", "corrective_strength")
# With fewer claims on a row that has any, its whole amount is as good as a cost per claim.
_NOTABLE_CLAIMS_PER_ROW = 1.02


@guarded
def import_model(
    model: Any,
    data: "Frame | None" = None,
    *,
    severity: Any = None,
    exposure: str | None = None,
    exposure_unit: ExposureUnit = "years",
    protected: str | Sequence[str] | None = None,
    response: str | None = None,
    name: str | None = None,
    params: Mapping[str, Any] | None = None,
    severity_name: str | None = None,
    severity_params: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Tariff:
    """Make a tariff of a model that is already fitted, with no refit.

    Its premium `imported` is the model's own prediction, offsets included. That is first checked
    against the source library's predictions, on made-up rows and on some of `data`.

    Args:
        model: The path of a model's file, or a live model of R, LightGBM, XGBoost, glum or
            statsmodels. The manual's page on importing lists the kinds.
        data: Policies, from which the groups' shares and the tariff's figures are learnt.
        severity: A model of the cost per claim, from any source. The premiums are then money.
        exposure: The column with the time on risk. With it the premiums are annual rates.
        exposure_unit: "years", "months" or "days".
        protected: The column or columns that a price may not depend on. A model that reads them
            gets every premium that needs no refit. One that does not is an unaware price.
        response: The column of claims, where the model does not record it.
        name: Which model is meant, in a file that holds several.
        params: What the model's file does not record. Each source has its own.
        severity_name: As `name`, for the severity.
        severity_params: As `params`, for the severity.
        settings: `filter`, `premiums`, `mix`, `balance`, `total` or `corrective_strength`, as in a
            spec; or `probability`, for groups that the data has only as probabilities. They need
            `data`.

    Returns:
        The tariff, which prices with neither R nor the source library, and holds no training row.

    Raises:
        InputError: If the model is of another kind, has a part that cannot be carried over, or
            predicts otherwise than its source; or if the data has rows that it cannot price.
        RError: If the model is R's, and R or its package is missing.

    Examples:
        >>> import lightgbm
        >>> import pandas as pd
        >>> import fairprice_r as fp
        >>> policies = pd.DataFrame({"Age": [20.0, 60.0] * 100})
        >>> claims = [1, 0, 0, 0, 1, 1, 0, 0] * 25
        >>> booster = lightgbm.LGBMRegressor(objective="poisson", verbose=-1).fit(policies, claims)
        >>> fp.import_model(booster).price(policies.head(2))["imported"].round(2).to_list()
        [0.5, 0.25]
    """
    _check_settings(settings, protected, has_data=data is not None)
    if severity is None and (severity_name or severity_params):
        raise InputError("`severity_name` and `severity_params` need a `severity`. Give it.")
    table = None if data is None else to_polars(data)
    if table is not None and response is not None:
        cells.pick(table, [response], "`response`")
    shown = _with_every_group(table, protected, settings.get("probability"))
    main = _read(model, Request(data=shown, name=name, params=params or {}))
    second = None
    if severity is not None:
        request = Request(
            data=shown,
            name=severity_name,
            name_setting="severity_name",
            params=severity_params or {},
        )
        second = _read(severity, request)
    settings |= {"exposure": exposure, "exposure_unit": exposure_unit, "protected": protected or ()}
    spec = description.describe(main, second, response, settings)
    parts = {spec.main_part: main} | ({} if second is None else {"severity": second})
    with rows_of(pl.DataFrame() if data is None else data):
        if second is not None:
            pairing.require_counts(main, spec, table, is_response_given=response is not None)
        return Tariff(_assembled(spec, parts, table, shown))


def _with_every_group(
    table: pl.DataFrame | None, protected: str | Sequence[str] | None, probability: Any
) -> pl.DataFrame | None:
    """The rows on which a model is read and checked: a probable group takes each level in turn."""
    if table is None or not probability or not protected:
        return table
    name = protected if isinstance(protected, str) else protected[0]
    levels = np.array(list(probabilities.checked(probability)))
    return table.with_columns(pl.Series(name, levels[np.arange(len(table)) % len(levels)]))


def _check_settings(settings: Mapping[str, Any], protected: object, has_data: bool) -> None:
    for name in settings:
        if name not in SETTINGS:
            raise InputError(
                f"An import refits nothing, so it has no setting {name}. Beside those in its "
                f"signature it takes: {listing(SETTINGS)}."
            )
    needing_data = [*(["protected"] if protected else []), *settings]
    if needing_data and not has_data:
        raise InputError(
            f"`{needing_data[0]}` needs a portfolio to learn from, such as the groups' shares in "
            "it. Give `data`."
        )


def _read(model: Any, request: Request) -> Imported:
    if isinstance(model, str | os.PathLike):
        model = Path(model).expanduser()
        try:
            model.open("rb").close()
        except OSError as error:
            raise InputError(
                f"Cannot read the model {model}: {error.strerror}. Check the path."
            ) from None
    source = source_of(model)
    known = getattr(source, "PARAMS", ())
    for key in request.params:
        if key not in known:
            remedy = f"It takes: {listing(known)}." if known else "It takes none."
            raise InputError(f"This kind of model has no parameter {key}. {remedy}")
    return source.read(model, request)


def _assembled(
    spec: Spec, parts: Mapping[str, Imported], data: pl.DataFrame | None, shown: pl.DataFrame | None
) -> Contents:
    parts, features = joining.joined(parts)
    main = parts[spec.main_part]
    count = None
    if "severity" in parts:
        count = joining.count_column(main, parts["severity"], spec.count_column)

    # A portfolio to price has no number of claims, so the check takes one for each row.
    checked_on = shown if shown is None or count is None else shown.with_columns(**{count: 1.0})
    summaries = {}
    for part, imported in parts.items():
        with progress.step(f"Checking the import against {imported.summary.engine}"):
            compared = checking.check(imported, features, checked_on)
        statistics = imported.summary.statistics | {"rows checked": compared}
        if part == "severity" and (call := description.recorded_call(imported)):
            statistics["call"] = call  # The spec has the first model's.
        summaries[part] = imported.summary.replace(statistics=statistics)

    model = Model(parts={part: imported.scorer for part, imported in parts.items()})
    fitted = FittedModel(model, summaries)
    versions = {k: v for imported in parts.values() for k, v in imported.versions.items()}
    features = annual.held(features, {} if count is None else {count: 1})
    if data is None:
        return assemble_without_data(spec, features, fitted, versions)

    spec = description.with_its_own_rows(spec, main, data)
    portfolio = prepare_for_model(data, spec, joining.spanning(features, data, spec.protected))
    portfolio.warn_of_exposure_unit()
    _refuse_unpriced(model, portfolio)
    _warn_of_unaware_part(model, portfolio.spec)
    if "severity" in parts:
        _warn_of_whole_amounts(parts["severity"], portfolio)
    return assemble(portfolio, {"best_estimate": fitted}, fitter=_GroupFitter(model, versions))


def _refuse_unpriced(model: Model, portfolio: PreparedPortfolio) -> None:
    with np.errstate(all="ignore"):
        is_unpriced = ~np.isfinite(portfolio.expected(model.rate))
        can_explain = is_unpriced.any() and portfolio.probable is None
        problems = model.problems(portfolio.rows) if can_explain else []
    with numbered(portfolio.positions):
        refuse(
            problems or find("The prediction", "is not a finite number", is_unpriced),
            "Correct these rows, or leave them out with `filter`.",
        )


def _warn_of_unaware_part(model: Model, spec: Spec) -> None:
    blind = [name for name, part in model.parts.items() if part.columns.isdisjoint(spec.protected)]
    if 0 < len(blind) < len(model.parts):
        warn(
            f"The {blind[0]} model does not read {listing(spec.protected)}. Any effect that the "
            "group has there stays in its other features, and so in discrimination_free. To take "
            "it out, fit that model with the protected column."
        )


def _warn_of_whole_amounts(severity: Imported, portfolio: PreparedPortfolio) -> None:
    """Warn of a severity whose predictions are nearer the cost per row than the cost per claim."""
    outcomes = portfolio.outcomes
    if outcomes is None or outcomes.amounts is None:
        return
    paid, amounts, counts = outcomes.claim_costs(portfolio.spec)
    if not paid.size or counts.mean() < _NOTABLE_CLAIMS_PER_ROW:
        return
    excess = severity.scorer.rate(portfolio.rows)[paid] @ counts / amounts.sum() - 1
    if excess > (counts.mean() - 1) / 2:
        warn(
            f"The severity's predictions are {excess:.0%} above the data's cost per claim. If it "
            "was fitted to each policy's whole amount, the premiums count further claims twice. "
            "Fit it to the amount over the claims, or with the log of the claims as an offset."
        )


@dataclass
class _GroupFitter:
    """Learns the groups from the model's features, which is no refit of the model itself."""

    model: Model
    versions: dict[str, str]

    def fit_model(self, name: str, rows: Rows) -> FittedModel:
        raise InputError(f"An import refits nothing, so it cannot have the {name} model.")

    def fit_classifier(self, portfolio: PreparedPortfolio) -> Classifier:
        from fairprice_r.models.trees.classifier import classify

        self.versions.setdefault("lightgbm", version("lightgbm"))
        read = self.model.columns - portfolio.groups.columns
        ordinary = [f.name for f in portfolio.features if f.name in read and not f.is_fixed]
        return classify(portfolio.rows, ordinary, portfolio.membership, portfolio.years)
