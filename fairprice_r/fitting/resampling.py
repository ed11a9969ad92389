"""A tariff's models and premiums, learnt again with random weights on its training rows."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import LearningContext, Models
from fairprice_r.fitting.pipeline import Pipeline
from fairprice_r.models.additive.additive_learner import AdditiveLearner
from fairprice_r.models.additive.refitting import Refitter
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import Model
from fairprice_r.tariff.assembling import learn_premium
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.resamples import Resample


class Resampler:
    """Repeats the fit of `contents` on `training`, the rows that it was fitted on."""

    def __init__(self, contents: Contents, training: PreparedPortfolio) -> None:
        self.contents = contents
        self.training = training
        self.pipeline = Pipeline(training)
        # The rows as pricing reads them: at one year, and with any imputed groups.
        protected = {name: training.rows[name] for name in contents.spec.protected}
        self.rows = training.rows_as_read_by(contents.features).replace(protected)
        # A model on repaired features has another design in each resample.
        self._refitters = {
            name: self._refitters_of(name, training.rows)
            for name in contents.models
            if name != "repaired"
        }

    def refitted(self) -> dict[str, Model]:
        """The models by the native engine, on the rows as they are."""
        return {
            name: self._with_parts(name, {part: one.fit() for part, one in refitters.items()})
            for name, refitters in self._refitters.items()
        }

    def draw(self, weights: Floats, random: np.random.Generator) -> Resample:
        """All that the tariff learnt, had each row stood for so many policies."""
        contents = self.contents
        spec = contents.spec
        parts = {
            name: self._drawn_parts(refitters, weights, random)
            for name, refitters in self._refitters.items()
        }
        models = {name: self._with_parts(name, drawn) for name, drawn in parts.items()}

        def add_model(name: str, rows: Rows) -> None:
            repaired = self.training.rows.replace({column: rows[column] for column in spec.repair})
            drawn = self._drawn_parts(self._refitters_of(name, repaired), weights, random)
            models[name] = self._with_parts(name, drawn)

        years = self.training.years * weights
        if contents.is_annual or spec.exposure is None:
            total = self.training.observed @ weights
        else:
            total = models[contents.main_model].rate(self.rows) @ years
        context = LearningContext(
            features={feature.name: feature for feature in contents.features},
            rows=self.rows,
            years=years,
            membership=self.training.membership,
            observed_total=float(total),
            options=spec,
            models=Models(models, contents.groups),
            add_model=add_model,
            classifier=cache(lambda: self._classifier(years)),
            resampled=weights,
        )
        premiums: Any = [learn_premium(one.name, context, spec.total) for one in contents.premiums]
        return Resample(
            coefficients={
                name: {part: scorer.coefficients for part, scorer in drawn.items()}
                for name, drawn in parts.items()
            },
            models={name: model for name, model in models.items() if name not in parts},
            premiums=premiums,
        )

    def _refitters_of(self, model: str, rows: Rows) -> dict[str, Refitter]:
        refitters = {}
        for part, summary in self.contents.summaries[model].items():
            learner = self.pipeline.learners[part]
            assert isinstance(learner, AdditiveLearner)
            training = self.pipeline.targets[part].with_rows(rows)
            refitters[part] = Refitter(learner, summary, training)
        return refitters

    def _drawn_parts(
        self, refitters: Mapping[str, Refitter], weights: Floats, random: np.random.Generator
    ) -> dict[str, Additive]:
        """A model's fitted parts, and the loading for any claims above a cap."""
        parts = {
            part: refitter.draw(weights[self.pipeline.targets[part].index], random)
            for part, refitter in refitters.items()
        }
        if loading := self.pipeline.fixed_parts.get("large_claims"):
            assert self.training.outcomes is not None
            amounts = self.training.outcomes.amounts
            assert amounts is not None
            factor = (amounts.full @ weights) / (amounts.capped @ weights)
            parts["large_claims"] = loading.replace(coefficients=np.log([factor]))
        return parts

    def _with_parts(self, model: str, parts: Mapping[str, Additive]) -> Model:
        return Model(parts={**self.contents.models[model].parts, **parts})

    def _classifier(self, years: Floats) -> Classifier:
        # Imported here, so that a tariff with no classifier does not load LightGBM.
        from fairprice_r.models.trees.classifier import classify

        contents = self.contents
        # Every premium that has a classifier has the same one.
        saved = next(one.classifier for one in contents.premiums if hasattr(one, "classifier"))
        columns = [feature.name for feature in contents.features if feature.name in saved.columns]
        return classify(self.rows, columns, self.training.membership, years)
