"""The fitting pipeline: from checked rows, through models and premiums, to a tariff's contents."""

import functools
import platform
import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from fairprice_r import progress
from fairprice_r.data.rows import Rows
from fairprice_r.errors import FairpriceWarning, warn
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fairness.groups import Groups
from fairprice_r.fairness.premium import Models, Premium, Setting
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models.aliasing import warn_of_perfect_proxies
from fairprice_r.models.elimination import eliminate
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Training
from fairprice_r.models.tuning import search
from fairprice_r.models.width import check_width, refuse_identifiers
from fairprice_r.record import table
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff import exposure, imputation, overview
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.learners import learners, loss_power, uses_bam
from fairprice_r.tariff.sample import Sample
from fairprice_r.tariff.spec import Spec
from fairprice_r.version import __version__


class Pipeline:
    def __init__(self, spec: Spec, sample: Sample) -> None:
        self.spec = sample.spec
        self.sample = sample
        self.learners = learners(self.spec)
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

    def columns(self) -> list[str]:
        """Those that any part's formula reads."""
        used = (column for formula in self.formulas.values() for column in formula.columns)
        return list(dict.fromkeys(used))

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
        if model == "best_estimate":
            warn_of_perfect_proxies(rows, self.columns(), self.spec.protected)
        self.models[model] = Model(parts={p: f.scorer for p, f in fits.items()} | self.sample.fixed)
        self.summaries[model] = {part: fit.summary for part, fit in fits.items()}

    def premium(self, name: str, setting: Setting) -> Premium:
        premium = PREMIUMS[name].learn(setting).balanced(setting)
        if self.spec.total is None:
            return premium
        factor = self.spec.total / (premium.price(setting.rows, setting.models) @ setting.years)
        return premium.but(scale=premium.scale * factor, shift=premium.shift * factor)

    def classify(self, train: Training, groups: Groups) -> Classifier:
        from fairprice_r.models.classifier import classify

        columns = [column for column in self.columns() if column not in groups.columns]
        self.versions["lightgbm"] = version("lightgbm")
        return classify(train.rows, columns, groups.of(train.rows), train.weight, train.are_cells)

    def impute(self, train: Training, known: np.ndarray, groups: Groups) -> Rows:
        """Fit on the rows that have the attribute, and let that fit place the others."""
        evidence = np.zeros((len(groups.points), len(known)))
        for part, target in zip(self.learners, self.sample.targets, strict=True):
            training, own = target.training, known[target.index]
            label = f"Fitting the {part} on the {own.sum():,} rows whose group is known"
            with progress.step(label), warnings.catch_warnings():
                warnings.simplefilter("ignore", FairpriceWarning)  # This fit prices nothing.
                scorer = self.learners[part].fit_rows(training.take(own)).scorer
            power = self.learners[part].loss_power(training.role)
            unknown = np.arange(len(known))[target.index][~own]
            evidence[:, unknown] += imputation.log_likelihoods(scorer, power, training, own, groups)
        classifier = self.classify(train.take(known), groups)
        return imputation.complete(train, known, groups, classifier, evidence[:, ~known])

    def check(self) -> None:
        """Refuse a severity model that is too wide before the frequency is fitted, not after."""
        for formula, target in zip(self.formulas.values(), self.sample.targets, strict=True):
            check_width(formula, target.training.rows)
            refuse_identifiers(formula, self.sample.train.rows)
        if uses_bam(self.spec):
            warn(
                "mgcv::bam is not identical to gam: it places knots and chooses smoothness in its "
                "own way, so prices differ. For gam's prices, use engine=r."
            )

    def run(self) -> Contents:
        self.check()
        sample, train, protected = self.sample, self.sample.train, self.spec.protected
        known = imputation.is_known(train.rows, protected)
        if not known.all():
            imputation.announce(known, protected)
            given = train.take(known)
            rows = self.impute(train, known, Groups.learn(given.rows, protected, given.weight))
            train = replace(train, rows=rows)
        groups = Groups.learn(train.rows, protected, train.weight)
        overview.warn_of_small_groups(
            groups, sample.targets[0].training.take(known), "frequency" in self.learners
        )
        total, models = float(train.total.sum()), Models(self.models, groups)
        features = {feature.name: feature for feature in sample.features}
        classifier = functools.cache(lambda: self.classify(train, groups))
        setting = Setting(
            features, train.rows, train.weight, total, self.spec, models, self.fit, classifier
        )
        premiums: Any = [self.premium(name, setting) for name in self.spec.wanted_premiums]
        tables = overview.tables(premiums, setting, train, sample.test, loss_power(self.spec))
        tables["exposure"] = exposure.by_level(sample.features, train.rows, train.weight)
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
                imputed_rows=int((~known).sum()),
            ),
            features=tuple(sample.features),
            groups=groups,
            premiums=premiums,
            models=self.models,
            summaries=self.summaries,
            tables=tables,
        )
