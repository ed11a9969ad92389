"""The fitting pipeline: from checked rows, through models and premiums, to a tariff's contents."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fairprice_r import progress
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.premium import Models, Premium, Setting
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models import learner_class
from fairprice_r.models.elimination import eliminate
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Training
from fairprice_r.models.tuning import search
from fairprice_r.record import table
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff import overview
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.sample import Sample
from fairprice_r.tariff.spec import Spec, make_spec, read_settings
from fairprice_r.version import __version__

# The parameters that the severity model takes from the main one unless it has its own.
_SHARED = ("engine", "seed")


def learners(spec: Spec) -> dict[str, Learner]:
    """The learner of each fitted part, by the part's name."""
    main = learner_class(spec.model).build(spec.formula, spec.params)
    main.check("frequency")
    money = main.loss_power("frequency") > 1
    if spec.severity_formula is None:
        if spec.policy_id and not money:
            raise InputError(
                "Amounts from a table of claims need a model of money. Add --severity-formula, or "
                "--param family=tweedie."
            )
        return {"pure_premium" if money else "frequency": main}
    if money:
        raise InputError(
            "With a severity formula the main model is of claim counts, so its family cannot be "
            "gamma or tweedie. Use one model or the other."
        )
    kind = learner_class(spec.severity_model or spec.model)
    shared = {k: v for k, v in spec.params.items() if k in _SHARED and k in kind().params()}
    severity = kind.build(spec.severity_formula, shared | spec.severity_params)
    severity.check("severity")
    return {"frequency": main, "severity": severity}


def load_spec(spec: str | Path | Mapping[str, Any], subject: str = "the spec") -> Spec:
    """Check a spec, and fill in the learners' defaults so that the tariff records them."""
    checked = make_spec(spec if isinstance(spec, Mapping) else read_settings(spec), subject)
    params = []
    for part, learner in learners(checked).items():
        params.append(learner.params())
        for point in tuning.points() if (tuning := checked.tuning_of(part)) else ():
            learner.with_params(point).check("severity" if part == "severity" else "frequency")
    return checked.but(**dict(zip(("params", "severity_params"), params, strict=False)))


def loss_power(spec: Spec) -> float:
    """The power of the deviance by which the premiums are judged."""
    return (
        1.5
        if spec.severity_formula
        else next(iter(learners(spec).values())).loss_power("frequency")
    )


class Pipeline:
    def __init__(self, spec: Spec, sample: Sample) -> None:
        self.spec, self.sample, self.learners = spec, sample, learners(spec)
        self.formulas = {part: learner.parsed() for part, learner in self.learners.items()}
        self.models: dict[str, Model] = {}
        self.summaries: dict[str, dict[str, Summary]] = {}
        self.versions = {"fairprice-r": __version__, "Python": platform.python_version()}
        self.versions |= {name: version(name) for name in ("numpy", "scipy", "polars")}

    def learner(self, model: str, part: str, params: Mapping[str, Any]) -> Learner:
        learner = self.learners[part].with_params(params)
        formula = self.formulas[part]
        if model != "best_estimate":
            formula = formula.without(self.spec.protected)
        return learner if formula == learner.parsed() else learner.with_formula(formula)

    def fit_part(self, model: str, part: str, training: Training) -> Fit:
        chosen, tables = {}, {}
        if tuning := self.spec.tuning_of(part):
            points, power = tuning.points(), self.learners[part].loss_power(training.role)
            units = self.sample.units[tuning.group][training.positions] if tuning.group else None
            candidates = [self.learner(model, part, point) for point in points]
            best, tables["tuning"] = search(tuning, candidates, training, power, units)
            chosen = points[best]
        learner = self.learner(model, part, chosen)
        if model == "best_estimate" and self.spec.eliminate:
            fit = eliminate(learner, training, self.spec.eliminate, self.spec.protected)
            self.formulas[part] = parse_formula(fit.summary.formula)
        else:
            fit = learner.fit_rows(training)
        return replace(
            fit, summary=fit.summary.but(tuned=chosen, tables=fit.summary.tables | tables)
        )

    def fit(self, model: str, rows: Rows) -> None:
        if model in self.models:
            return
        fits = {}
        for part, target in zip(self.learners, self.sample.targets, strict=True):
            training = target.on(rows)
            with progress.step(f"Fitting the {model} {part} on {training.rows.size:,} rows"):
                fits[part] = self.fit_part(model, part, training)
            self.versions |= fits[part].versions
            if model == "best_estimate" and training.role == "frequency":
                overview.warn_of_free_insurance(training, fits[part].scorer.rate(training.rows))
        self.models[model] = Model(parts={p: f.scorer for p, f in fits.items()} | self.sample.fixed)
        self.summaries[model] = {part: fit.summary for part, fit in fits.items()}

    def premium(self, name: str, setting: Setting) -> Premium:
        premium = PREMIUMS[name].learn(setting).balanced(setting)
        if self.spec.total is None:
            return premium
        factor = self.spec.total / (premium.price(setting.rows, setting.models) @ setting.years)
        return premium.but(scale=premium.scale * factor, shift=premium.shift * factor)

    def run(self) -> Contents:
        sample, train = self.sample, self.sample.train
        groups = Groups.learn(train.rows, self.spec.protected)
        total, models = float(train.total.sum()), Models(self.models, groups)
        features = {feature.name: feature for feature in sample.features}
        setting = Setting(features, train.rows, train.weight, total, self.spec, models, self.fit)
        premiums: Any = [self.premium(name, setting) for name in self.spec.wanted_premiums]
        tables = overview.tables(premiums, setting, train, sample.test, loss_power(self.spec))
        if sample.mismatches:
            columns = ("kind", "claims", "amount", "where")
            tables["mismatches"] = table(
                {c: [getattr(m, c) for m in sample.mismatches] for c in columns}
            )
        return Contents(
            spec=self.spec,
            provenance=Provenance(
                versions=self.versions,
                data_fingerprint=sample.fingerprint(),
                rows_read=sample.rows_read,
                training_rows=train.rows.size,
                test_rows=sample.test.rows.size if sample.test else 0,
                years=train.weight.sum(),
                claims=total,
            ),
            features=tuple(sample.features),
            groups=groups,
            premiums=premiums,
            models=self.models,
            summaries=self.summaries,
            tables=tables,
        )
