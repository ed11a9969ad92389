"""From scorers and a prepared portfolio to a tariff, whoever fitted the scorers."""

import platform
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Protocol

import numpy as np
import polars as pl
from pydantic import ValidationError

from fairprice_r.data.features import Feature
from fairprice_r.data.rows import Rows
from fairprice_r.errors import FairpriceError, FairpriceWarning, InputError, listing, warn
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.fitted import Imported
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.premium import LearningContext, Models, Premium
from fairprice_r.fairness.sensitivity import Sensitivity
from fairprice_r.record import Table, table
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff import absence, exposure, overview
from fairprice_r.tariff.annual import Annual, make_annual
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.outcomes import counts_for
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.spec import BLENDED, IMPORTED, STANDARD_PREMIUMS, Spec
from fairprice_r.version import __version__

_NEED_REFIT = ("unaware", "repaired")


@dataclass(frozen=True)
class FittedModel:
    """A model's scorers, and what each fitted part reported about itself."""

    model: Model
    summaries: dict[str, Summary]


class Fitter(Protocol):
    """Fits what only some premiums need, when they ask for it."""

    versions: dict[str, str]
    """Of the libraries that have done any fitting."""

    def fit_model(self, name: str, rows: Rows) -> FittedModel:
        """A model without the protected columns, on other features of the training rows."""

    def fit_classifier(self, portfolio: PreparedPortfolio) -> Classifier:
        """P(d | x): the chance of each group, given the ordinary features."""


def assemble(
    training: PreparedPortfolio,
    models: Mapping[str, FittedModel],
    *,
    test: PreparedPortfolio | None = None,
    fitter: Fitter | None = None,
) -> Contents:
    """Build the premiums that the portfolio's spec asks for, and all else that a tariff holds.

    `models` has those of the spec's `fitted_models`, with any offsets, and not yet annual. Without
    a `fitter`, a premium that needs a further fit is refused.
    """
    spec = training.spec
    check_premiums(training)
    as_given = training
    annual = make_annual(
        spec, training.features, models["best_estimate"].model, (training, training.rows)
    )
    training = _made_annual(training, annual)
    test = None if test is None else _made_annual(test, annual)
    fitted = dict(models) if spec.refit else _by_role(models["best_estimate"], spec)
    scorers = {name: annual.applied_to(one.model) for name, one in fitted.items()}

    def add_model(name: str, rows: Rows) -> None:
        # A model is fitted on each policy's own exposure, not on the year that it is priced at.
        own = {f.name: as_given.rows[f.name] for f in annual.features if f.is_fixed}
        fitted[name] = _required(fitter, f"the {name} model").fit_model(name, rows.replace(own))
        scorers[name] = annual.applied_to(fitted[name].model)

    @cache
    def classifier() -> Classifier:
        return _required(fitter, "a model of the groups").fit_classifier(training)

    # Premiums learn from each policy once in every group that it may be in.
    rows = training.rows_by_group
    is_probable = training.probable is not None
    context = LearningContext(
        features={feature.name: feature for feature in training.features},
        rows=rows,
        years=training.split_by_group(training.years),
        membership=training.groups.membership(rows) if is_probable else training.membership,
        resampled=training.membership.weights if is_probable else None,
        observed_total=_total_to_collect(training, next(iter(scorers.values())), annual),
        options=spec,
        models=Models(scorers, training.groups),
        add_model=add_model,
        classifier=classifier,
    )
    premiums: Any
    if spec.refit:
        premiums = [learn_premium(name, context, spec.total) for name in spec.wanted_premiums]
    else:
        premiums = _premiums_without_refit(spec, context, is_probable)
    if _ignores_exposure(spec, annual):
        training = _by_row(training)
        test = None if test is None else _by_row(test)
    return Contents(
        spec=spec,
        provenance=_provenance(as_given, test, fitter),
        features=training.features,
        groups=training.groups,
        premiums=premiums,
        models=scorers,
        summaries={name: one.summaries for name, one in fitted.items()},
        tables=_tables(premiums, context.models, training, test),
        is_annual=annual.is_annual,
        sensitivities=_sensitivities(premiums, context, spec),
    )


def check_premiums(training: PreparedPortfolio) -> None:
    """Refuse the premiums that probable groups do not allow."""
    if training.probable is None:
        return
    spec = training.spec
    refused = [name for name in spec.wanted_premiums if name in absence.NEED_OWN_GROUP]
    if "best_estimate" in spec.blend:
        refused.append("a blend with best_estimate")
    if refused:
        raise InputError(f"The tariff cannot have {listing(refused)}.{absence.NO_OWN_GROUP}")


def assemble_without_data(
    spec: Spec, features: Sequence[Feature], fitted: FittedModel, versions: Mapping[str, str]
) -> Contents:
    """Build the tariff whose one premium is a model's own prediction."""
    annual = make_annual(spec, features, fitted.model, None)
    provenance = Provenance(
        versions=_own_versions() | dict(versions),
        data_fingerprint="",
        rows_read=0,
        training_rows=0,
        test_rows=0,
        years=0,
        claims=0,
    )
    tables = overview.without_data(IMPORTED)
    tables["exposure"] = exposure.by_level(annual.features, None, None)
    return Contents(
        spec=spec,
        provenance=provenance,
        features=annual.features,
        groups=Groups.learn(Rows({}, 0), ()),
        premiums=(Imported(),),
        models={"best_estimate": annual.applied_to(fitted.model)},
        summaries={"best_estimate": fitted.summaries},
        tables=tables,
        is_annual=annual.is_annual,
    )


def _made_annual(portfolio: PreparedPortfolio, annual: Annual) -> PreparedPortfolio:
    rows = annual.rows(portfolio.rows, portfolio.table)
    return replace(portfolio, features=annual.features, rows=rows)


def _ignores_exposure(spec: Spec, annual: Annual) -> bool:
    return spec.exposure is not None and not annual.is_annual


def _total_to_collect(training: PreparedPortfolio, model: Model, annual: Annual) -> float:
    """The observed claims, or the model's own total where it cannot be set against them."""
    if training.outcomes is None or _ignores_exposure(training.spec, annual):
        return float(training.expected(model.rate) @ training.years)
    return float(training.observed.sum())


def _by_row(portfolio: PreparedPortfolio) -> PreparedPortfolio:
    """With each row counting for its prior weight and not its exposure, as its price does."""
    outcomes = portfolio.outcomes
    weights = np.ones(len(portfolio)) if portfolio.weights is None else portfolio.weights
    if outcomes is not None:
        outcomes = replace(outcomes, response=outcomes.response * weights)
    sizes = counts_for(portfolio.spec, outcomes, weights)
    assert sizes is not None
    return replace(portfolio, years=sizes, outcomes=outcomes)


def _by_role(fitted: FittedModel, spec: Spec) -> dict[str, FittedModel]:
    """A model that is not refitted is the best estimate if it reads the protected columns."""
    unread = [name for name in spec.protected if name not in fitted.model.columns]
    if not unread:
        return {"best_estimate": fitted}
    if len(unread) == len(spec.protected):
        return {"unaware": fitted}
    raise InputError(
        f"The model reads some of the protected columns, but not {listing(unread)}, so it is "
        "neither a best estimate nor an unaware price. Name only those that it reads, or refit. "
        f"{absence.way_to_refit(spec)}"
    )


def _premiums_without_refit(
    spec: Spec, context: LearningContext, is_probable: bool
) -> list[Premium]:
    """Every premium that the one model allows. One that was not asked for may fail."""
    if not spec.protected:
        names = [IMPORTED]
    elif "unaware" in context.models.by_name:
        names = [IMPORTED, "unaware"]
    else:
        names = [IMPORTED, *(name for name in PREMIUMS if name not in (IMPORTED, *_NEED_REFIT))]
        if not spec.blend:
            names.remove(BLENDED)
    if is_probable:
        names = [name for name in names if name not in absence.NEED_OWN_GROUP]
    for name in spec.wanted_premiums:
        if name not in names:
            raise InputError(f"{name} cannot be had.{absence.remedy(name, spec, names)}")

    premiums = []
    failed = []
    for name in names:
        if name in (*spec.wanted_premiums, *STANDARD_PREMIUMS):
            premiums.append(learn_premium(name, context, spec.total))
        elif (premium := _attempt(name, context, spec.total)) is not None:
            premiums.append(premium)
        else:
            failed.append(name)
    if failed:
        warn(
            f"The tariff lacks {listing(failed)}, which cannot price every row: they need "
            "predictions above 0, and no missing value."
        )
    return premiums


def _attempt(name: str, context: LearningContext, total: float | None) -> Premium | None:
    """The premium, unless it cannot be learnt from this model or cannot price these rows."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", FairpriceWarning)
        try:
            premium = learn_premium(name, context, total)
        except (FairpriceError, ValidationError):
            return None
        return premium if np.isfinite(premium.price(context.rows, context.models)).all() else None


def _required(fitter: Fitter | None, what: str) -> Fitter:
    if fitter is None:
        raise InputError(
            f"A premium needs {what}, which cannot be fitted from scorers alone. Leave it out of "
            "`premiums`."
        )
    return fitter


def learn_premium(name: str, context: LearningContext, wanted_total: float | None) -> Premium:
    """A premium as it is charged: learnt, balanced, and scaled to any total that the user set."""
    premium = PREMIUMS[name].learn(context).balanced(context)
    if wanted_total is not None:
        collected = premium.price(context.rows, context.models) @ context.years
        factor = wanted_total / collected
        premium = premium.replace(scale=premium.scale * factor, shift=premium.shift * factor)
    context.learnt[name] = premium
    return premium


def _sensitivities(
    premiums: list[Premium], context: LearningContext, spec: Spec
) -> dict[str, Sensitivity]:
    """Those of the adjusted premiums that have a standard error in closed form."""
    found = {}
    for premium in premiums:
        model = context.models[premium.model]
        is_wanted = premium.has_closed_form and premium.is_adjusted(spec, spec.total)
        if not (is_wanted and model.has_covariance):
            continue
        with np.errstate(all="ignore"):
            # Claims that an imported model was not fitted on have an error of their own.
            if spec.model == IMPORTED and premium.balancing(spec) != "none":
                collected = model.rate(context.rows) @ context.years
                if not np.isclose(collected, context.observed_total, rtol=1e-6, atol=0):
                    continue
            sensitivity = Sensitivity.learn(premium, context, spec.total is not None)
        if sensitivity is not None:
            found[premium.name] = sensitivity
    return found


def _tables(
    premiums: list[Premium],
    models: Models,
    training: PreparedPortfolio,
    test: PreparedPortfolio | None,
) -> dict[str, Table]:
    tables = overview.tables(premiums, models, training, test)
    tables["exposure"] = exposure.by_level(
        training.features, training.rows_by_group, training.split_by_group(training.years)
    )
    mismatches = training.outcomes.mismatches if training.outcomes else ()
    if mismatches:
        columns = ("kind", "claims", "amount", "where")
        tables["mismatches"] = table(
            {column: [getattr(mismatch, column) for mismatch in mismatches] for column in columns}
        )
    return tables


def _own_versions() -> dict[str, str]:
    import scipy

    versions = {"fairprice-r": __version__, "Python": platform.python_version()}
    return versions | {library.__name__: library.__version__ for library in (np, scipy, pl)}


def _provenance(
    training: PreparedPortfolio, test: PreparedPortfolio | None, fitter: Fitter | None
) -> Provenance:
    versions = _own_versions()
    if fitter is not None:
        versions |= fitter.versions
    return Provenance(
        versions=versions,
        data_fingerprint=training.fingerprint(),
        rows_read=training.rows_read,
        training_rows=len(training),
        test_rows=0 if test is None else len(test),
        years=training.years.sum(),
        claims=0 if training.outcomes is None else float(training.observed.sum()),
        imputed_rows=int((~training.is_group_recorded).sum()),
        probable_groups=training.probable is not None,
    )
