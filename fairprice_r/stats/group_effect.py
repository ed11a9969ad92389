"""The protected groups' own effect on claims, estimated without shrinking it.

We compare policies that are alike in every ordinary feature x and differ only in their group d.
The model of a policy's rate y, whose weight is w, is

    E[y | x, d] = exp(g(x) + B(x, d)'beta)

The baseline g is any function. B marks the group, and its products with the few modifiers that
the data shows, such as age. With the propensity e(x) = P(d | x), beta solves

    sum of w (B(x, d) - E[B | x]) v (y exp(-B(x, d)'beta) - exp(g(x))) = 0

This is doubly robust: it is right if either e or g is (Robins, Mark and Newey 1992). Both are
cross-fitted, so that only the product of their errors biases beta (Chernozhukov and others 2018).
For Tweedie power p, the factor v = exp((1 - p) g + (2 - p) B'beta) makes it efficient, with e
tilted by exp((2 - p) B'beta) in E[B | x] to match (Gao and Hastie 2021). Standard errors are
sandwich errors, which hold whatever the claims' variance.

Where each policy has only probabilities p(d), its mean is exp(g(x)) times the sum over d of
p(d) exp(B(x, d)'beta). That sum divides y, and the instrument is p - E[p | x].
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy.special import chdtrc, logsumexp

from fairprice_r.data.probabilities import Probabilities
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.identification import left_out, probabilities_vary, variances_of_differences
from fairprice_r.stats.modifiers import Modifier, candidates
from fairprice_r.stats.nuisance import Nuisances
from fairprice_r.stats.products import row_products

Obstacle: TypeAlias = Literal["too few claims", "given away by the features"]

FEWEST_CLAIMS = 10
_MOST_GROUPS = 30
# Of a group's variance, the features must leave this share unexplained.
_LEAST_OVERLAP = 0.01
# Below this overlap, it is the features and not the portfolio's size that make an error large.
_POOR_OVERLAP = 0.2
_MOST_MODIFIERS = 3
_MOST_MODIFIER_COLUMNS = 40
# The chance that a modifier is found where the effect is constant.
_MODIFIER_SIGNIFICANCE = 0.05
# A modifier is passed over if it leaves some policy's effect with a larger standard error.
_LARGEST_POINTWISE_ERROR = 0.5
_MOST_STEPS = 50
_CONVERGED = 1e-10


@dataclass(frozen=True)
class GroupEffect:
    """The effects of the groups that could be compared, and the rows that they rest on.

    Effects are on the log scale, and average 0 over these groups' shares of the weight.
    """

    groups: Integers
    """The codes of these groups. The arrays below count groups in this order."""
    rows: np.ndarray
    """Which of the given rows are in them. The arrays below are of these rows."""
    group: Factor | Probabilities
    rate: Floats
    power: float
    nuisances: Nuisances
    propensity: Floats
    baseline: Floats
    """exp(g(x))."""
    beta: Floats
    """A row for each column of `basis`, and a column for each group but the first."""
    modifiers: tuple[Modifier, ...] = ()

    @property
    def features(self) -> Mapping[str, Values]:
        return self.nuisances.features

    @property
    def weights(self) -> Floats:
        return self.nuisances.weights

    @property
    def is_probable(self) -> bool:
        return isinstance(self.group, Probabilities)

    @property
    def codes(self) -> Integers:
        """Each policy's group. This is refused for probable groups."""
        return (self.group if isinstance(self.group, Factor) else self.group.factor()).codes

    @property
    def membership(self) -> Floats:
        """Each policy's probability of each group: 0 or 1, if its group is known."""
        if isinstance(self.group, Probabilities):
            return self.group.matrix
        return np.eye(len(self.groups))[self.codes]

    @cached_property
    def shares(self) -> Floats:
        return self.group.counts(self.weights) / self.weights.sum()

    @cached_property
    def contrasts(self) -> Floats:
        """For each group, its centred indicators of every group but the first."""
        return (np.eye(len(self.groups)) - self.shares)[:, 1:]

    @cached_property
    def basis(self) -> Floats:
        """A constant and the modifiers' columns. B(x, d) is its product with d's contrasts."""
        columns = [modifier.matrix(self.features) for modifier in self.modifiers]
        return np.column_stack([np.ones(len(self.rate)), *columns])

    @cached_property
    def by_group(self) -> Floats:
        """B(x, d)'beta, with a row for each policy and a column for each group."""
        return self.basis @ self.beta @ self.contrasts.T

    @cached_property
    def own(self) -> Floats:
        """Each policy's effect in its own group, or the log of its mean factor over its groups."""
        if self.is_probable:
            return logsumexp(self.by_group, b=self.membership, axis=1)
        return self.by_group[np.arange(len(self.codes)), self.codes]

    @cached_property
    def design(self) -> Floats:
        """The gradient of `own` in `beta.ravel()`."""
        if not self.is_probable:
            return row_products(self.basis, self.contrasts[self.codes])
        shares_of_claims = self.membership * np.exp(self.by_group - self.own[:, None])
        return row_products(self.basis, shares_of_claims @ self.contrasts)

    @cached_property
    def net_rate(self) -> Floats:
        """The observed rate, with the group's effect divided out."""
        return self.rate * np.exp(-self.own)

    @cached_property
    def influence(self) -> Floats:
        """Each row's part in the error of `beta.ravel()`. The parts are independent."""
        return self._scores(self.basis) @ np.linalg.pinv(self._slopes(self.basis)).T

    @cached_property
    def covariance(self) -> Floats:
        return self.influence.T @ self.influence

    def mean_difference(self, first: int, second: int) -> tuple[float, float]:
        """One group's effect less another's, averaged over the policies, and its standard error."""
        mean_basis = self.weights @ self.basis / self.weights.sum()
        contrast = np.kron(mean_basis, self.contrasts[first] - self.contrasts[second])
        variance = contrast @ self.covariance @ contrast
        return float(contrast @ self.beta.ravel()), float(np.sqrt(max(float(variance), 0)))

    def solved(self) -> Self | None:
        """With the beta that solves the equation by Newton's method; or None if none does.

        The instruments stay those of the present beta, which need only be near the solution.
        """
        instruments = self._instruments(self.basis)
        effect = self
        for _ in range(_MOST_STEPS):
            slopes = (instruments.T * effect.net_rate) @ effect.design
            step = np.linalg.lstsq(slopes, (effect.net_rate - self.baseline) @ instruments)[0]
            length = np.abs(step).max()
            beta = effect.beta + step.reshape(self.beta.shape) / max(length, 1)
            effect = replace(self, beta=beta)
            vars(effect)["basis"] = self.basis  # It does not depend on beta, and is slow to build.
            if length < _CONVERGED:
                return effect
        return None

    def with_modifier(self, modifier: Modifier) -> Self:
        """The same effects, with room for them to vary in one more way."""
        new_rows = modifier.matrix(self.features).shape[1]
        beta = np.pad(self.beta, ((0, new_rows), (0, 0)))
        return replace(self, modifiers=(*self.modifiers, modifier), beta=beta)

    def p_value(self, modifier: Modifier) -> float:
        """The score test that the effects do not vary with a modifier, with a sandwich variance."""
        columns = modifier.matrix(self.features)
        if columns.shape[1] * self.beta.shape[1] > _MOST_MODIFIER_COLUMNS:
            return 1.0
        # The scores are taken net of what the error in beta passes into them.
        scores = self._scores(columns) - self.influence @ self._slopes(columns).T
        total = scores.sum(axis=0)
        solution, _, rank, _ = np.linalg.lstsq(scores.T @ scores, total, rcond=1e-9)
        return float(chdtrc(rank, total @ solution)) if rank == len(total) else 1.0

    def largest_error(self) -> float:
        """The largest standard error of any policy's effect in any group, against the first's."""
        width, count = self.beta.shape
        covariance = self.covariance.reshape(width, count, width, count)
        variances = [
            ((self.basis @ covariance[:, k, :, k]) * self.basis).sum(axis=1).max()
            for k in range(count)
        ]
        return float(np.sqrt(np.max(variances, initial=0)))

    @cached_property
    def weighted_group_residual(self) -> Floats:
        """w v (B - E[B | x]), for the constant in the basis."""
        tilt = np.exp((2 - self.power) * self.by_group)
        tilted = self.propensity * tilt
        if self.is_probable:
            # Here v may depend on x alone, or the instrument would not have a mean of 0.
            v = self.baseline ** (1 - self.power) * tilted.sum(axis=1)
            residual = (self.membership - self.propensity) @ self.contrasts
            return residual * (self.weights * v)[:, None]
        tilted /= tilted.sum(axis=1, keepdims=True)
        residual = self.contrasts[self.codes] - tilted @ self.contrasts
        efficiency = self.baseline ** (1 - self.power) * np.exp((2 - self.power) * self.own)
        return residual * (self.weights * efficiency)[:, None]

    def _instruments(self, columns: Floats) -> Floats:
        return row_products(columns, self.weighted_group_residual)

    def _scores(self, columns: Floats) -> Floats:
        """Each row's term of the equation, for these columns of a basis."""
        return self._instruments(columns) * (self.net_rate - self.baseline)[:, None]

    def _slopes(self, columns: Floats) -> Floats:
        """How fast the sums of these scores fall with each element of beta."""
        return (self._instruments(columns).T * self.net_rate) @ self.design


def estimate_group_effect(
    features: Mapping[str, Values],
    group: Factor | Probabilities,
    rate: Floats,
    weights: Floats,
    *,
    power: float,
    largest_error: float,
    constant_in: Collection[str] = (),
) -> tuple[GroupEffect | None, dict[int, Obstacle]]:
    """Estimate the effects of as many groups as can be compared.

    Args:
        features: The ordinary features.
        group: Each row's protected group. Probable groups are compared all together or not at all,
            because no row can be set aside with the group that it is in.
        rate: Each row's claims per unit of weight.
        weights: Such as the exposure.
        power: The Tweedie power. It bears on the estimate's precision alone.
        largest_error: A group is left out if its effect would have a larger standard error.
        constant_in: Features that may not modify the effect.

    Returns:
        The effects, or None if no two groups can be compared. And by its code, why each group
        that is left out could not be compared with the others.
    """
    if isinstance(group, Probabilities) and group.is_certain:
        group = group.factor()
    claims = group.counts(rate > 0)
    if isinstance(group, Probabilities):
        few = np.flatnonzero(claims < FEWEST_CLAIMS)
        if few.size:
            return None, dict.fromkeys(few.tolist(), "too few claims")
        start = _without_effects(features, group, rate, weights, power, np.arange(len(claims)))
        if found := _obstacles(start, largest_error):
            return None, found
        if effect := _estimated(start, constant_in):
            return effect, {}
        return None, dict.fromkeys(range(len(claims)), "too few claims")
    by_size = np.argsort(-claims, kind="stable")[:_MOST_GROUPS]
    compared = np.sort(by_size[claims[by_size] >= FEWEST_CLAIMS])
    obstacles: dict[int, Obstacle] = {}
    effect = None
    while effect is None and len(compared) > 1:
        start = _without_effects(features, group, rate, weights, power, compared)
        found = _obstacles(start, largest_error)
        if not found:
            effect = _estimated(start, constant_in)
            if effect is None:
                found = dict.fromkeys(compared.tolist(), "given away by the features")
        obstacles |= found
        compared = np.setdiff1d(compared, list(found))
    for code in range(len(group.levels)):
        if len(compared) > 1 and code in compared:
            continue
        obstacles.setdefault(code, _obstacle_of_a_lone_group(obstacles, code in compared))
    return effect, obstacles


def _obstacle_of_a_lone_group(obstacles: dict[int, Obstacle], has_claims: bool) -> Obstacle:
    """A group with claims enough is held back by whatever held back the others."""
    if has_claims and "given away by the features" in obstacles.values():
        return "given away by the features"
    return "too few claims"


def _without_effects(
    features: Mapping[str, Values],
    group: Factor | Probabilities,
    rate: Floats,
    weights: Floats,
    power: float,
    compared: Integers,
) -> GroupEffect:
    """Where the estimate starts: the propensities of some groups, and one rate for everyone."""
    rows = np.isin(group.codes, compared) if isinstance(group, Factor) else np.full(len(rate), True)
    own_group = group[rows].observed()
    own_features = {name: values[rows] for name, values in features.items()}
    nuisances = Nuisances(own_features, weights[rows])
    return GroupEffect(
        groups=compared,
        rows=rows,
        group=own_group,
        rate=rate[rows],
        power=power,
        nuisances=nuisances,
        propensity=nuisances.propensity(own_group),
        baseline=np.full(rows.sum(), np.average(rate[rows], weights=weights[rows])),
        beta=np.zeros((1, len(compared) - 1)),
    )


def _obstacles(start: GroupEffect, largest_error: float) -> dict[int, Obstacle]:
    """The groups outside the largest set that can be compared with one of its members.

    A difference between two groups has some variance given the features, and a smaller one if they
    are ignored. The second over the first is the groups' overlap: 1 if the features say nothing of
    the group, and 0 if they give it away.
    """
    indicators = start.membership
    dispersion = np.mean(start.weights * (start.rate / start.baseline - 1) ** 2)
    given_features = variances_of_differences(indicators - start.propensity, start.weights)
    ignoring_features = variances_of_differences(indicators - start.shares, start.weights)
    with np.errstate(invalid="ignore"):
        overlap = np.nan_to_num(ignoring_features / given_features, nan=1.0)
    is_precise = dispersion * given_features <= largest_error**2
    if start.is_probable:
        overlap = probabilities_vary(indicators, start.propensity, start.features, start.weights)
    anchor, others = left_out(is_precise & (overlap >= _LEAST_OVERLAP), start.shares)
    return {
        int(start.groups[k]): "given away by the features"
        if overlap[anchor, k] < _POOR_OVERLAP
        else "too few claims"
        for k in others
    }


def _estimated(start: GroupEffect, constant_in: Collection[str]) -> GroupEffect | None:
    """Solve with the propensity alone, then with a baseline too, and then look for modifiers."""

    def with_baseline(effect: GroupEffect) -> GroupEffect | None:
        baseline = effect.nuisances.baseline(effect.rate, effect.own, effect.power)
        return replace(effect, baseline=baseline).solved()

    first = start.solved()
    constant = None if first is None else with_baseline(first)
    if constant is None:
        return None
    free = {name: values for name, values in start.features.items() if name not in constant_in}
    varying = _with_modifiers(constant, list(candidates(free, start.weights)))
    if not varying.modifiers:
        return constant
    return with_baseline(varying) or constant


def _with_modifiers(effect: GroupEffect, untried: Sequence[Modifier]) -> GroupEffect:
    """Add the clearest modifier for as long as one is significant, by Bonferroni's correction."""
    significance = _MODIFIER_SIGNIFICANCE / max(len(untried), 1)
    while untried and len(effect.modifiers) < _MOST_MODIFIERS:
        p_values = [effect.p_value(modifier) for modifier in untried]
        if min(p_values) > significance:
            break
        clearest = untried[int(np.argmin(p_values))]
        extended = effect.with_modifier(clearest).solved()
        if extended is None or extended.largest_error() > _LARGEST_POINTWISE_ERROR:
            untried = [modifier for modifier in untried if modifier is not clearest]
            continue
        effect = extended
        untried = [modifier for modifier in untried if modifier.feature != clearest.feature]
    return effect
