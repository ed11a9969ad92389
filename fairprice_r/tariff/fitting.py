"""The fitting pipeline: rows, models, premiums, tariff."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fairprice_r import progress
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import Portfolio
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.premium import Models, Setting
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models import learner_class
from fairprice_r.models.elimination import eliminate
from fairprice_r.models.learner import Learner
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff import overview
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.sample import Sample, draw
from fairprice_r.tariff.spec import Spec, make_spec, read_settings
from fairprice_r.tariff.tariff import Tariff
from fairprice_r.version import __version__


def fit(portfolio: Portfolio, model: Learner, **settings: Any) -> Tariff:
    """Fit a model with and without the protected columns, and build the premiums on it.

    Args:
        portfolio: The policies.
        model: A learner, such as `GAM("Claims ~ Gender + s(Age)")`. It is left unchanged.
        settings: Any other setting of a spec, such as `mix="rows"`, `balance="tilt"`,
            `eliminate=0.05` or `split={"test": 0.2}`.
    """
    return fit_spec(portfolio.data, spec_of(portfolio, model, settings))


def spec_of(portfolio: Portfolio, model: Learner, settings: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(portfolio, Portfolio):
        raise InputError(
            f"fit needs a Portfolio, not {type(portfolio).__name__}. "
            "Wrap the data: Portfolio(data, exposure=..., protected=...)."
        )
    if not isinstance(model, Learner):
        raise InputError(f'fit needs a model such as GAM("Claims ~ ..."), not {model!r}.')
    stated = {
        "formula": model.formula,
        "model": model.name,
        "params": model.params(),
        "exposure": portfolio.exposure,
        "exposure_unit": portfolio.exposure_unit,
        "protected": portfolio.protected,
        "columns": portfolio.columns,
    }
    if twice := sorted(stated.keys() & settings.keys()):
        raise InputError(f"{twice[0]} belongs to the portfolio or the model. Give it there.")
    return stated | dict(settings)


def fit_spec(data: Frame, spec: str | Path | Mapping[str, Any]) -> Tariff:
    """Fit as `fairprice fit --spec` does. `spec` is a TOML file, or a dict of the same settings."""
    checked = make_spec(spec if isinstance(spec, Mapping) else read_settings(spec))
    learner = learner_class(checked.model).build(checked.formula, checked.params)
    checked = checked.but(params=learner.params())
    return Tariff(_Fitting(checked, learner, draw(data, checked)).run())


class _Fitting:
    def __init__(self, spec: Spec, learner: Learner, sample: Sample) -> None:
        self.spec, self.learner, self.sample = spec, learner, sample
        self.models: dict[str, Model] = {}
        self.summaries: dict[str, dict[str, Summary]] = {}
        self.versions = {"fairprice-r": __version__, "Python": platform.python_version()}
        self.versions |= {name: version(name) for name in ("numpy", "scipy", "polars")}

    def fit(self, name: str, rows: Rows) -> None:
        if name in self.models:
            return
        learner, training = self.learner, replace(self.sample.train, rows=rows)
        if name != "best_estimate":
            blind = parse_formula(learner.formula).without(self.spec.protected)
            learner = learner.with_formula(blind)
        with progress.step(f"Fitting the {name} model on {rows.size:,} rows"):
            if name == "best_estimate" and self.spec.eliminate:
                level, keep = self.spec.eliminate, self.spec.protected
                self.learner, fit = eliminate(learner, training, level, keep)
            else:
                fit = learner.fit_rows(training)
        imposed = {"relativities": self.sample.imposed} if self.sample.imposed else {}
        self.models[name] = Model(parts={"frequency": fit.scorer, **imposed})
        self.summaries[name] = {"frequency": fit.summary}
        self.versions |= fit.versions

    def run(self) -> Contents:
        train, test = self.sample.train, self.sample.test
        groups = Groups.learn(train.rows, self.spec.protected)
        total = float(train.total.sum())
        models = Models(self.models, groups)
        features = {feature.name: feature for feature in self.sample.features}
        setting = Setting(features, train.rows, train.weight, total, self.spec, models, self.fit)
        premiums: Any = [
            PREMIUMS[name].learn(setting).balanced(setting) for name in self.spec.wanted_premiums
        ]
        overview.warn_of_free_insurance(train, models["best_estimate"].rate(train.rows))
        power = self.learner.loss_power("frequency")
        return Contents(
            spec=self.spec,
            provenance=Provenance(
                versions=self.versions,
                data_fingerprint=self.sample.fingerprint(),
                rows_read=self.sample.rows_read,
                training_rows=train.rows.size,
                test_rows=test.rows.size if test else 0,
                years=train.weight.sum(),
                claims=total,
            ),
            features=tuple(self.sample.features),
            groups=groups,
            premiums=premiums,
            models=self.models,
            summaries=self.summaries,
            tables=overview.tables(premiums, setting, train, test, power),
        )
