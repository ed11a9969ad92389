"""What the ordinary features x predict: each group's probability, a claim rate, or a log price.

An estimate of a group's effect needs these conditional means, and is not about them, so the
literature calls them nuisance functions. All are fitted in one way, whatever a tariff's learner:

1. An additive model goes first. It shrinks next to nothing, and most risk is near additive.
2. Boosted trees add the interactions, if they improve the fit on rows set aside for that test.

Both steps are cross-fitted, so no row's prediction has seen that row's own target, but through one
factor that may stretch the trees' part of a propensity.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from fairprice_r.data.probabilities import Probabilities
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats
from fairprice_r.stats.cross_fitting import cross_fit
from fairprice_r.stats.deviance import net_of_factor
from fairprice_r.stats.losses import Logistic, Loss, Squared, Tweedie
from fairprice_r.stats.main_effects import MainEffects

_FOLDS = 3
_BOOSTER = {
    "num_leaves": 12,
    "learning_rate": 0.25,
    "min_child_samples": 40,
    "lambda_l2": 5.0,
    "max_bin": 127,
    "bin_construct_sample_cnt": 20_000,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
_MOST_TREES = 150
_PATIENCE = 4
_FEWEST_BOOSTED_ROWS = 200
_MOST_BOOSTED_ROWS = 200_000
_VALIDATION_SHARE = 0.2
# In standard errors: the evidence from which the trees count as having stopped short.
_CLEARLY_SHORT = 3.0
_MOST_STRETCH = 2.0


class Nuisances:
    """Cross-fitted predictions from some rows' features.

    Args:
        features: The values of each ordinary feature, by name. There may be none.
        weights: Each row's weight, such as its exposure.
    """

    def __init__(self, features: Mapping[str, Values], weights: Floats) -> None:
        self.features = features
        self.weights = weights
        self.main_effects = MainEffects(features, len(weights))

    def propensity(self, group: Factor | Probabilities) -> Floats:
        """P(d | x), with a row for each policy and a column for each group.

        From the largest group down, one fit tells a group from all the smaller ones together.
        The chain rule then gives each group's probability. For probable groups it is E[p | x].
        """
        if isinstance(group, Probabilities):
            others = [self.mean(column) for column in group.matrix.T[1:]]
            means = np.column_stack([1 - np.sum(others, axis=0), *others]).clip(0, 1)
            return means / means.sum(axis=1, keepdims=True)
        *larger, smallest = np.argsort(-group.counts(self.weights), kind="stable")
        weights = self.weights / self.weights.mean()
        propensity = np.empty((len(weights), len(group.levels)))
        is_remaining = np.ones(len(weights), dtype=bool)
        chance_of_remaining = np.ones(len(weights))
        for code in larger:
            is_member = group.codes == code
            log_odds = self._log_odds(is_member.astype(float), weights, is_remaining)
            propensity[:, code] = chance_of_remaining * expit(log_odds)
            chance_of_remaining = chance_of_remaining * expit(-log_odds)
            is_remaining = is_remaining & ~is_member
        propensity[:, smallest] = chance_of_remaining
        return propensity

    def baseline(self, rate: Floats, offset: Floats, power: float) -> Floats:
        """exp(g(x)) in E[rate] = exp(g(x) + offset), fitted by the Tweedie deviance of a power."""
        mean, response, weights = self._standardised(rate, offset, power)
        return mean * np.exp(np.add(*self._scores(Tweedie(power), response, weights)))

    def additive_baseline(
        self, rate: Floats, offset: Floats, power: float
    ) -> tuple[dict[str, Floats], Floats]:
        """The additive step of `baseline` alone, on all rows: each feature's term, and the fit."""
        mean, response, weights = self._standardised(rate, offset, power)
        coefficients = self.main_effects.fit(Tweedie(power), response, weights)
        fitted = mean * np.exp(self.main_effects.scores(coefficients))
        return self.main_effects.effects(coefficients), fitted

    def mean(self, values: Floats) -> Floats:
        """E[values | x], for values with little noise, such as log prices."""
        scale = 0.01 * values.std() or 1.0  # The search then stops at a tiny share of the spread.
        weights = self.weights / self.weights.mean()
        return scale * np.add(*self._scores(Squared(), values / scale, weights))

    def _standardised(
        self, rate: Floats, offset: Floats, power: float
    ) -> tuple[float, Floats, Floats]:
        """The mean, and a response and weights with no offset, a mean of 1 and a dispersion of 1.

        On this scale one penalty serves counts and money alike.
        """
        response, weights = net_of_factor(rate, self.weights, np.exp(offset), power)
        mean = float(np.average(response, weights=weights))
        relative = response / mean
        dispersion = max(float(np.mean(weights * (relative - 1) ** 2)), 1e-6 * weights.mean())
        return mean, relative, weights / dispersion

    def _log_odds(self, target: Floats, weights: Floats, usable: np.ndarray) -> Floats:
        """The scores of a propensity, with the trees' part stretched if they clearly stopped short.

        Early stopping leaves an interaction a little shrunk. Where the risk has that interaction
        too, the two shortfalls multiply into a bias, which one factor on the trees' part removes.
        """
        loss = Logistic()
        additive, interactions = self._scores(loss, target, weights, usable)
        weights = weights * usable
        _, slopes = loss.evaluate(target, additive + interactions)
        gains = -weights * slopes * interactions
        if gains.sum() <= _CLEARLY_SHORT * np.linalg.norm(gains):
            return additive + interactions

        def total_loss(stretch: float) -> float:
            return weights @ loss.evaluate(target, additive + stretch * interactions)[0]

        return additive + minimize_scalar(total_loss, bounds=(1, _MOST_STRETCH)).x * interactions

    def _scores(
        self, loss: Loss, target: Floats, weights: Floats, usable: np.ndarray | None = None
    ) -> tuple[Floats, Floats]:
        """Each row's additive score and what trees add, from the `usable` rows of other folds."""
        interactions = np.zeros(len(target))

        def held_out_scores(training: np.ndarray, held_out: np.ndarray) -> Floats:
            if usable is not None and (training & usable).any():
                training = training & usable
            coefficients = self.main_effects.fit(loss, target, weights, training)
            scores = self.main_effects.scores(coefficients)
            interactions[held_out] = self._boosted(
                loss, target, weights, scores, training, held_out
            )
            return scores[held_out]

        return cross_fit(held_out_scores, len(target), _FOLDS), interactions

    def _boosted(
        self,
        loss: Loss,
        target: Floats,
        weights: Floats,
        scores: Floats,
        training: np.ndarray,
        held_out: np.ndarray,
    ) -> Floats | float:
        """What trees add to the held-out rows' additive scores, or 0 if they do not help."""
        rows = np.random.default_rng(0).permutation(np.flatnonzero(training))[:_MOST_BOOSTED_ROWS]
        if not self.features or len(rows) < _FEWEST_BOOSTED_ROWS or np.ptp(target[rows]) == 0:
            return 0.0
        import lightgbm

        categorical = [i for i, v in enumerate(self.features.values()) if isinstance(v, Factor)]

        def dataset(index: np.ndarray, binned_as: lightgbm.Dataset | None) -> lightgbm.Dataset:
            return lightgbm.Dataset(
                self._table[index],
                target[index],
                weight=weights[index] / weights.mean(),
                init_score=scores[index],
                categorical_feature=categorical,
                reference=binned_as,
            )

        validation, growing = np.split(rows, [int(_VALIDATION_SHARE * len(rows))])
        data = dataset(growing, None)
        booster = lightgbm.train(
            _BOOSTER | loss.in_lightgbm(),
            data,
            _MOST_TREES,
            valid_sets=[dataset(validation, data)],
            callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
        )

        def added(index: np.ndarray) -> Floats:
            return np.asarray(booster.predict(self._table[index], raw_score=True))

        before, _ = loss.evaluate(target[validation], scores[validation])
        after, _ = loss.evaluate(target[validation], scores[validation] + added(validation))
        return added(held_out) if weights[validation] @ (before - after) > 0 else 0.0

    @cached_property
    def _table(self) -> Floats:
        """The features as LightGBM reads them."""
        columns = [v.codes if isinstance(v, Factor) else v for v in self.features.values()]
        return np.column_stack(columns).astype(float)
