"""The fitting pipeline: from a prepared portfolio to the scorers of a tariff."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from fairprice_r import progress
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.problems import numbered
from fairprice_r.data.rows import Rows
from fairprice_r.errors import FairpriceWarning, FitError, InputError, listing, warn
from fairprice_r.expression.variables import columns_of
from fairprice_r.fairness.groups import Groups
from fairprice_r.fitting import imputation, mixture, plausibility
from fairprice_r.fitting.debiasing import Debiasing, debias
from fairprice_r.fitting.elimination import eliminate
from fairprice_r.fitting.learners import learners, uses_bam, with_engines
from fairprice_r.fitting.targets import fixed_parts, targets
from fairprice_r.fitting.tuning import search
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.models.additive.additive_learner import AdditiveLearner
from fairprice_r.models.aliasing import warn_of_perfect_proxies
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Training
from fairprice_r.models.width import check_width, refuse_identifiers
from fairprice_r.record import Table
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import AnyScorer, Model, offset_of
from fairprice_r.scoring.scorer import without_offsets
from fairprice_r.tariff import selection
from fairprice_r.tariff.assembling import FittedModel, assemble, check_premiums
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio


def fit_portfolio(portfolio: PreparedPortfolio) -> Contents:
    """Fit the portfolio's spec on its training rows, and assemble the tariff."""
    training = portfolio.training
    pipeline = Pipeline(training)
    pipeline.check()
    if not training.is_group_recorded.all():
        training = training.with_imputed(pipeline.impute())
    if training.spec.protected:
        plausibility.warn_of_small_groups(training)
    models = {name: pipeline.fit_model(name, training.rows) for name in training.spec.fitted_models}
    contents = assemble(training, models, test=portfolio.test, fitter=pipeline)
    return contents.model_copy(update={"spec": with_engines(contents.spec)})


class Pipeline:
    """Fits a spec's learners on the training rows. It is the `Fitter` that `assemble` may call."""

    def __init__(self, portfolio: PreparedPortfolio) -> None:
        self.portfolio = portfolio
        self.spec = portfolio.spec
        self.learners = learners(self.spec)
        self.fixed_parts = fixed_parts(portfolio)
        self.targets = targets(portfolio, self.fixed_parts.get("relativities"))
        # Elimination drops terms from these, so that the later models lack them too.
        self.formulas = {
            part: parse_formula(self.spec.best_estimate_formula(str(learner.formula)))
            for part, learner in self.learners.items()
        }
        # A GLM or GAM would estimate the groups' effect afresh and so undo the offset. Where it is
        # debiased, it therefore loses its protected terms. So does any learner of probable groups.
        self.parts_fitted_blind: set[str] = set()
        self.versions: dict[str, str] = {}

    def check(self) -> None:
        """Refuse a severity model that is too wide before the frequency is fitted, not after."""
        check_premiums(self.portfolio)
        for part, formula in self.formulas.items():
            training = self.targets[part].training
            if (probable := self.portfolio.probable) is not None:
                mixture.check(self.spec, self.learners[part], formula, training.role)
                own = probable[self.targets[part].index]
                training = mixture.with_drawn_groups(training, self.portfolio.groups, own)
            check_width(formula, training.rows)
            refuse_identifiers(formula, self.portfolio.rows)
            if "unaware" in self.spec.fitted_models:
                _check_protected_offsets(formula, self.spec.protected)
        if uses_bam(self.spec) and not self.spec.as_in_r:
            warn(
                "mgcv::bam is not identical to gam: it places knots and chooses smoothness in its "
                "own way, so prices differ. For gam's prices, use engine=r."
            )

    def fit_model(self, name: str, rows: Rows) -> FittedModel:
        """Fit each part of a model on these features. Only "best_estimate" sees protected ones."""
        scorers: dict[str, AnyScorer] = {}
        summaries = {}
        for part, target in self.targets.items():
            training = target.with_rows(rows)
            probable = self._probable(part, rows, scorers) if name == "best_estimate" else None
            if probable is not None:
                training = mixture.with_drawn_groups(training, self.portfolio.groups, probable)
            debiasing = (
                self._debias(part, training, rows, probable) if name == "best_estimate" else None
            )
            if debiasing is not None:
                training = debiasing.as_offset(training)
                probable = None  # They are in the offset.
            with progress.step(f"Fitting the {name} {part} on {training.rows.size:,} rows"):
                fit = self._fit_part(name, part, training, probable)
            self.versions |= fit.versions
            scorers[part] = fit.scorer
            summaries[part] = fit.summary
            if debiasing is not None:
                summaries[part] = debiasing.added_to(fit.summary)
                if debiasing.scorer is not None:
                    scorers[offset_of(part)] = debiasing.scorer
            if name == "best_estimate" and training.role == "frequency":
                self._warn_of_free_insurance(part, training, fit.scorer)
        if name == "best_estimate" and self.portfolio.probable is None:
            warn_of_perfect_proxies(rows, self._columns(), self.spec.protected)
        return FittedModel(Model(parts=scorers | self.fixed_parts), summaries)

    def fit_classifier(self, portfolio: PreparedPortfolio) -> Classifier:
        """P(d | x): the chance of each group, given the features that are not protected."""
        # Imported here, so that a fit that needs no classifier does not load LightGBM.
        from fairprice_r.models.trees.classifier import classify

        ordinary = [column for column in self._columns() if column not in self.spec.protected]
        self.versions["lightgbm"] = version("lightgbm")
        are_cells = self.policies_are_cells
        return classify(portfolio.rows, ordinary, portfolio.membership, portfolio.years, are_cells)

    def impute(self) -> Rows:
        """Fit on the rows whose group is known, and let that fit place the others."""
        groups = self.portfolio.groups
        known = self.portfolio.is_group_recorded
        imputation.announce(known, self.spec.protected)
        log_likelihood = np.zeros((len(groups.points), len(known)))
        for part, target in self.targets.items():
            learner = self._learner("best_estimate", part, {})
            # A severity's target has only some of the portfolio's rows.
            portfolio_rows = np.arange(len(known))[target.index]
            is_known = known[portfolio_rows]
            label = f"Fitting the {part} on the {is_known.sum():,} rows whose group is known"
            with progress.step(label), warnings.catch_warnings():
                warnings.simplefilter("ignore", FairpriceWarning)  # This fit prices nothing.
                scorer = learner.fit_rows(target.training.take(is_known)).scorer
            loss = learner.loss(target.training.role)
            log_likelihood[:, portfolio_rows[~is_known]] += imputation.log_likelihoods(
                scorer, loss, target.training, is_known, groups
            )
        classifier = self.fit_classifier(self.portfolio.take(known))
        return imputation.imputed_rows(self.portfolio, classifier, log_likelihood[:, ~known])

    def _probable(
        self, part: str, rows: Rows, fitted: dict[str, AnyScorer]
    ) -> Probabilities | None:
        """The probabilities on a part's rows, if it reads a group that is not known.

        A severity's are those of a claim, and so rest on the frequency that is already `fitted`.
        """
        probable = self.portfolio.probable
        groups = self.portfolio.groups
        if probable is None or groups.columns.isdisjoint(self.formulas[part].columns):
            return None
        if part != "severity":
            return probable
        paid = self.targets[part].index
        return mixture.among_claims(Model(parts=fitted), rows.take(paid), groups, probable[paid])

    def _debias(
        self, part: str, training: Training, rows: Rows, probable: Probabilities | None
    ) -> Debiasing | None:
        """The groups' own effect on a part, unless the learner is to find it by itself."""
        learner = self.learners[part]
        formula = self.formulas[part]
        protected = [column for column in self.spec.protected if column in formula.columns]
        target = self.targets[part]
        is_usual = learner.shrinks_group_effect and (probable is not None or not training.as_in_r)
        is_wanted = self.spec.group_effect == "debiased" or (
            self.spec.group_effect == "auto" and is_usual
        )
        if not is_wanted or not protected:
            return None
        if not learner.is_multiplicative(target.training.role):
            raise InputError(
                "The groups' own effect is estimated apart as a factor of the rate. That needs the "
                "log link, and a Poisson, negative binomial, Tweedie or gamma family. Use one of "
                'those, or `group_effect="plain"`.'
            )
        if not learner.monotone_columns().isdisjoint(protected):
            warn(
                "A monotone constraint on a protected column leaves its effect to the learner, so "
                "the discrimination-free price may keep part of it. Remove the constraint, or "
                'accept that with `group_effect="plain"`.'
            )
            return None

        formula = formula.frozen(learner.predvars(training))
        training.check(formula)
        groups = self.portfolio.groups
        if probable is None:
            groups = Groups.learn(rows, protected, self.portfolio.years)
        is_recorded = self.portfolio.is_group_recorded[target.index]
        with progress.step(f"Estimating the groups' own effect on the {part}"):
            debiasing = debias(training, is_recorded, formula, groups, learner, probable)
        self.versions["lightgbm"] = version("lightgbm")
        must_be_blind = probable is not None or not learner.shrinks_group_effect
        if debiasing.scorer is not None and must_be_blind:
            self.parts_fitted_blind.add(part)
        return debiasing

    def _warn_of_free_insurance(self, part: str, training: Training, scorer: AnyScorer) -> None:
        """A short policy is cheap for a good reason, so offsets that multiply are left out."""
        learner = self.learners[part]
        if learner.is_multiplicative(training.role):
            power = learner.loss_power(training.role)
            training = training.net_of_offsets(
                self.formulas[part].frozen(learner.predvars(training)), power
            )
            scorer = without_offsets(scorer)
        plausibility.warn_of_free_insurance(training, scorer.rate(training.rows))

    @property
    def policies_are_cells(self) -> bool:
        assert self.portfolio.outcomes is not None
        main = self.targets[self.spec.main_part].training
        totals = self.portfolio.outcomes.response
        return replace(main, total=totals, weight=self.portfolio.years, written=None).are_cells

    def _columns(self) -> list[str]:
        """Those that any part's formula reads."""
        used = (column for formula in self.formulas.values() for column in formula.columns)
        return list(dict.fromkeys(used))

    def _learner(self, model: str, part: str, params: Mapping[str, Any]) -> Learner:
        """A part's learner with these parameters, and the formula that this model may use."""
        learner = self.learners[part].with_params(params)
        formula = self.formulas[part]
        given = learner.parsed()
        if model != "best_estimate":
            formula = formula.without(self.spec.protected)
            if set(given.columns).isdisjoint(self.spec.protected):
                formula = replace(formula, intercept=given.intercept)  # It is the user's own model.
        elif part in self.parts_fitted_blind:
            formula = replace(formula.without(self.spec.protected), offsets=formula.offsets)
        if formula != given:  # Otherwise it keeps the user's own spelling.
            learner = learner.with_formula(formula)
        if model == "best_estimate" and self.spec.refit and self.spec.protected:
            return learner.keeping(self.spec.protected)
        return learner

    def _fit_part(
        self, model: str, part: str, training: Training, probable: Probabilities | None
    ) -> Fit:
        """Tune, then fit. Only the best estimate has terms eliminated."""
        tuned, tuning_tables = self._tune(model, part, training)
        learner = self._learner(model, part, tuned)
        fitting = partial(self._fit_rows, training=training, probable=probable)
        if probable is not None:
            formula = learner.parsed().frozen(learner.predvars(training))
            training.check(formula)
            mixture.check_identified(formula, training, self.portfolio.groups, probable)
            self.versions["lightgbm"] = version("lightgbm")
        if model == "best_estimate" and self.spec.eliminate:
            fit = eliminate(learner, fitting, self.spec.eliminate, self.spec.protected)
            self.formulas[part] = parse_formula(fit.summary.formula)
        else:
            fit = fitting(learner)
        if probable is not None:
            mixture.check_precision(fit.summary.tables["group_effect"], training.role)
        # If another engine stood in for R, that has been said, and need not be again.
        self.learners[part] = self.learners[part].with_engine()
        return replace(fit, summary=fit.summary.replace(tuned=tuned).with_tables(tuning_tables))

    def _fit_rows(
        self, learner: Learner, training: Training, probable: Probabilities | None
    ) -> Fit:
        if probable is None:
            return learner.fit_rows(training)
        # Imported here, so that other fits do not load the native engine.
        from fairprice_r.models.additive.mixture import fit_mixture

        assert isinstance(learner, AdditiveLearner)
        fit = fit_mixture(learner, training, self.portfolio.groups, probable)
        if not fit.summary.statistics["converged"]:
            raise FitError(
                f"The mixture of {learner.formula} did not converge, so the probabilities may not "
                "identify all its terms. Leave out some of those that read the group."
            )
        return fit

    def _tune(
        self, model: str, part: str, training: Training
    ) -> tuple[dict[str, Any], dict[str, Table]]:
        """The parameters that cross-validation chooses, and the table of its search."""
        tuning = self.spec.tuning_of(part)
        if tuning is None:
            return {}, {}
        clusters = None
        if tuning.group is not None:
            with numbered(self.portfolio.positions):
                every_cluster = selection.clusters_of(self.portfolio.table, tuning.group)
            clusters = every_cluster[self.targets[part].index]
        parameter_sets = tuning.points()
        candidates = [self._learner(model, part, params) for params in parameter_sets]
        learner = self.learners[part]
        loss = learner.loss(training.role)
        formula = candidates[0].parsed()
        if learner.is_multiplicative(training.role) and not training.as_in_r:
            # A share of each tariff cell is held out, which only a plain rate allows.
            plain = training.net_of_offsets(formula, loss.power)
            if plain is not training and plain.are_cells and clusters is None:
                training = plain
                candidates = [one.with_formula(replace(formula, offsets=())) for one in candidates]
        best, table = search(tuning, candidates, training, loss, clusters)
        return parameter_sets[best], {"tuning": table}


def _check_protected_offsets(formula: Formula, protected: Sequence[str]) -> None:
    """The unaware model loses such an offset whole, and would lose the exposure with it."""
    for offset in formula.offsets:
        columns = columns_of(offset)
        others = [column for column in columns if column not in protected]
        if others and len(others) < len(columns):
            raise InputError(
                f"The unaware model cannot keep offset({offset}), which reads a protected column, "
                f"nor drop it, since it reads {listing(others)} too. Write it as two offsets."
            )
