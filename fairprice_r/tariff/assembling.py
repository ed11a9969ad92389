"""From scorers and a prepared portfolio to a tariff, whoever fitted the scorers."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any, Protocol

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.premium import LearningContext, Models, Premium
from fairprice_r.record import Table, table
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff import exposure, overview
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.version import __version__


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

    `models` has "best_estimate" and "unaware". Without a `fitter`, a premium that needs a further
    fit is refused.
    """
    fitted = dict(models)
    scorers = {name: one.model for name, one in fitted.items()}

    def add_model(name: str, rows: Rows) -> None:
        fitted[name] = _required(fitter, f"the {name} model").fit_model(name, rows)
        scorers[name] = fitted[name].model

    @cache
    def classifier() -> Classifier:
        return _required(fitter, "a model of the groups").fit_classifier(training)

    context = LearningContext(
        features={feature.name: feature for feature in training.features},
        rows=training.rows,
        years=training.years,
        membership=training.membership,
        observed_total=float(training.observed.sum()),
        options=training.spec,
        models=Models(scorers, training.groups),
        add_model=add_model,
        classifier=classifier,
    )
    spec = training.spec
    premiums: Any = [_learn_premium(name, context, spec.total) for name in spec.wanted_premiums]
    return Contents(
        spec=spec,
        provenance=_provenance(training, test, fitter),
        features=training.features,
        groups=training.groups,
        premiums=premiums,
        models=scorers,
        summaries={name: one.summaries for name, one in fitted.items()},
        tables=_tables(premiums, context.models, training, test),
    )


def _required(fitter: Fitter | None, what: str) -> Fitter:
    if fitter is None:
        raise InputError(
            f"A premium needs {what}, which cannot be fitted from scorers alone. Leave it out of "
            "`premiums`."
        )
    return fitter


def _learn_premium(name: str, context: LearningContext, wanted_total: float | None) -> Premium:
    premium = PREMIUMS[name].learn(context).balanced(context)
    if wanted_total is None:
        return premium
    collected = premium.price(context.rows, context.models) @ context.years
    factor = wanted_total / collected
    return premium.replace(scale=premium.scale * factor, shift=premium.shift * factor)


def _tables(
    premiums: list[Premium],
    models: Models,
    training: PreparedPortfolio,
    test: PreparedPortfolio | None,
) -> dict[str, Table]:
    tables = overview.tables(premiums, models, training, test)
    tables["exposure"] = exposure.by_level(training.features, training.rows, training.years)
    mismatches = training.outcomes.mismatches if training.outcomes else ()
    if mismatches:
        columns = ("kind", "claims", "amount", "where")
        tables["mismatches"] = table(
            {column: [getattr(mismatch, column) for mismatch in mismatches] for column in columns}
        )
    return tables


def _provenance(
    training: PreparedPortfolio, test: PreparedPortfolio | None, fitter: Fitter | None
) -> Provenance:
    versions = {"fairprice-r": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "polars")}
    if fitter is not None:
        versions |= fitter.versions
    return Provenance(
        versions=versions,
        data_fingerprint=training.fingerprint(),
        rows_read=training.rows_read,
        training_rows=len(training),
        test_rows=0 if test is None else len(test),
        years=training.years.sum(),
        claims=float(training.observed.sum()),
        imputed_rows=int((~training.is_group_recorded).sum()),
    )
