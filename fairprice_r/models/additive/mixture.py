"""A GLM or GAM whose rows are each a mixture of groups.

A row's mean is m = sum over d of p(d) mu(x, d), and its gradient in the coefficients is J. With the
family's variance V and the smooths' penalty S, Fisher scoring solves the quasi-likelihood equation

    sum of w J (y - m) / V(m) = S beta

The covariance is phi (J'WJ + S)⁻¹, with W = w / V(m) (Wedderburn 1974). It allows for the groups
being uncertain, since J varies less than a known group's indicator would.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.rows import Rows
from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.fairness.groups import Groups
from fairprice_r.models import families
from fairprice_r.models.additive.additive_learner import AdditiveLearner
from fairprice_r.models.additive.refitting import Refitter
from fairprice_r.models.additive.wald import coefficient_tests, term_tests
from fairprice_r.models.training import Fit, Training
from fairprice_r.record import Floats, Table, cell, table
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.scorer import Variants
from fairprice_r.scoring.summary import Summary
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.stats.intervals import Z_95

_MOST_STEPS = 100
_MOST_HALVINGS = 30
# The fall in the deviance that a step promises, as a share of the deviance.
_CONVERGED = 1e-13
# A block of the gradient has this many numbers, which take 8 MB.
_BLOCK_CELLS = 1_000_000
_CLOSE_ENOUGH = 1e-6


@dataclass(frozen=True)
class _Problem:
    """The mixture, in coordinates beta in which the penalty is diagonal and nothing is aliased."""

    template: Additive
    transform: sparse.sparray
    """From beta to the scorer's coefficients."""
    penalty: Floats
    training: Training
    groups: Groups
    probable: Probabilities
    power: float
    theta: float | None
    """The negative binomial's shape, for a row's total."""

    def scorer(self, beta: Floats) -> Additive:
        return Additive(
            terms=self.template.terms,
            coefficients=self.transform @ beta,
            offsets=self.template.offsets,
        )

    def means(self, beta: Floats) -> Floats:
        rows = self.training.rows
        rates = self.scorer(beta).rates(rows, self.groups.variants(rows.size))
        return self.training.known_factor * (self.probable.matrix.T * rates).sum(axis=0)

    def precisions(self, means: Floats) -> Floats:
        """w / V(m)."""
        weights = self.training.weight
        if self.theta is None:
            return weights / means**self.power
        if self.training.written is not None:
            return weights / (means + means**2 / self.theta)
        return weights / (means + weights * means**2 / self.theta)

    def deviance(self, means: Floats) -> float:
        training = self.training
        if self.theta is None:
            return float(training.weight @ unit_deviance(training.rate, means, self.power))
        # The negative binomial's is the Poisson's of y, less the Poisson's of y + theta.
        shift = self.theta if training.written is not None else self.theta / training.weight
        shifted = unit_deviance(training.rate + shift, means + shift, 1)
        return float(training.weight @ (unit_deviance(training.rate, means, 1) - shifted))

    def objective(self, beta: Floats) -> float:
        with np.errstate(all="ignore"):  # A trial step may go too far.
            return self.deviance(self.means(beta)) + float(self.penalty @ beta**2)

    def score_and_information(self, beta: Floats) -> tuple[Floats, Floats]:
        """The two sides of the equation less each other, and J'WJ."""
        scorer = self.scorer(beta)
        means = self.means(beta)
        precisions = self.precisions(means)
        residuals = precisions * (self.training.rate - means)
        weights = self.probable.matrix.T * self.training.known_factor
        score = -self.penalty * beta
        information = np.zeros((len(beta), len(beta)))
        for block, rows, variants in self.blocks():
            gradient = scorer.gradient(rows, variants, weights[:, block]) @ self.transform
            score += residuals[block] @ gradient
            gradient *= np.sqrt(precisions[block])[:, None]
            information += gradient.T @ gradient
        return score, information

    def blocks(self) -> Iterator[tuple[slice, Rows, Variants]]:
        size = max(_BLOCK_CELLS // len(self.template.coefficients), 1)
        for start in range(0, self.training.rows.size, size):
            block = slice(start, start + size)
            rows = self.training.rows.take(block)
            yield block, rows, self.groups.variants(rows.size)

    def inverse(self, information: Floats) -> Floats:
        """(J'WJ + S)⁻¹. A direction that the data leaves open gets a huge variance."""
        matrix = information + np.diag(self.penalty)
        scales = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
        values, vectors = linalg.eigh(matrix / np.outer(scales, scales))
        vectors = vectors / scales[:, None]
        return (vectors / np.maximum(values, 1e-13)) @ vectors.T


def fit_mixture(
    learner: AdditiveLearner, drawn: Training, groups: Groups, probable: Probabilities
) -> Fit:
    """Fit the learner's formula to the mixture's mean.

    `drawn` has a group for each row, drawn from its probabilities. A plain fit on it gives the
    terms, the smoothness, the family's shape and a start. The equation does not read those groups.
    """
    start = learner.fit_rows(drawn)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FairpriceWarning)  # The first fit has given them.
            refitter = Refitter(learner, start.summary, drawn)
            solved = refitter.solve()
    except InputError as error:
        raise InputError(f"A fit with `probability` needs the native engine. {error}") from None
    distribution = solved.distribution
    problem = _Problem(
        template=refitter.scorer(solved.coefficients),
        transform=solved.solution.problem.sparse_transform,
        penalty=solved.solution.penalty,
        training=drawn,
        groups=groups,
        probable=probable,
        power=distribution.power,
        theta=distribution.shape if distribution.family == "negative_binomial" else None,
    )
    beta, information, has_converged = _solve(problem, solved.solution.beta)
    inverse = problem.inverse(information)
    edf = float(np.sum(inverse * information))
    residual_df = max(np.count_nonzero(drawn.weight) - edf, 1)
    means = problem.means(beta)
    scale = float(problem.precisions(means) @ (drawn.rate - means) ** 2 / residual_df)
    if distribution.has_known_scale:
        # Unlike one group's counts, a mixture's vary more than the family says.
        scale = max(scale, 1.0)
    covariance = scale * (problem.transform @ (problem.transform @ inverse).T)
    scorer = problem.scorer(beta).replace(covariance=(covariance + covariance.T) / 2)

    design = refitter.design
    fixed = slice(len(design.names))
    errors = np.sqrt(covariance.diagonal()[fixed])
    estimates = np.where(errors > 0, scorer.coefficients[fixed], np.nan)
    tables = {
        "coefficients": coefficient_tests(design.names, estimates, errors, residual_df),
        "terms": term_tests(design, scorer.coefficients, covariance, residual_df),
        "group_effect": _relativities(problem, scorer),
    }
    if "smoothing" in start.summary.tables:
        tables["smoothing"] = start.summary.tables["smoothing"]
    statistics = {
        "family": distribution.family,
        "rows": drawn.rows.size,
        "coefficients": len(scorer.coefficients),
        "edf": edf,
        "deviance": problem.deviance(means),
        "scale": scale,
        "converged": has_converged,
    }
    if distribution.family in families.SHAPES:
        statistics[families.SHAPES[distribution.family]] = distribution.shape
    summary = Summary(
        engine=f"Fisher scoring of the mixture, started by {start.summary.engine}",
        formula=start.summary.formula,
        predvars=start.summary.predvars,
        statistics={name: cell(value) for name, value in statistics.items()},
        tables=tables,
    )
    return replace(start, scorer=scorer, summary=summary)


def _solve(problem: _Problem, beta: Floats) -> tuple[Floats, Floats, bool]:
    """The coefficients, J'WJ there, and whether they converged. Too long a step is halved."""
    value = problem.objective(beta)
    for _ in range(_MOST_STEPS):
        score, information = problem.score_and_information(beta)
        step = problem.inverse(information) @ score
        promised = float(score @ step) / (abs(value) + 0.1)
        if promised < _CONVERGED:
            return beta, information, True
        for _ in range(_MOST_HALVINGS):
            trial = problem.objective(beta + step)
            if trial < value:
                break
            step /= 2
        else:
            break
        beta, value = beta + step, trial
    return beta, information, promised < _CLOSE_ENOUGH


def _relativities(problem: _Problem, scorer: Additive) -> Table:
    """Each group's relativity to the first, as a mean of logs over the exposure."""
    weights = problem.training.weight / problem.training.weight.sum()
    mean_rows = np.zeros((len(problem.groups.members), len(scorer.coefficients)))
    for block, rows, variants in problem.blocks():
        for mean_row, variant in zip(mean_rows, variants, strict=True):
            for term, span in zip(scorer.terms, scorer.spans, strict=True):
                if term.columns & problem.groups.columns:
                    mean_row[span] += weights[block] @ term.matrix(rows.replace(variant))
    contrasts = mean_rows[1:] - mean_rows[0]
    effects = contrasts @ scorer.coefficients
    errors = np.sqrt(np.einsum("ij,ij->i", contrasts @ scorer.covariance, contrasts))
    # An aliased effect is held at 0, which is no estimate.
    margins = Z_95 * np.where(errors > 0, errors, np.inf)
    varies = any(t.columns > problem.groups.columns for t in scorer.terms)
    with np.errstate(over="ignore"):
        return table(
            {
                "group": problem.groups.labels,
                "relativity": [1.0, *np.exp(effects)],
                "low": [None, *np.exp(effects - margins)],
                "high": [None, *np.exp(effects + margins)],
                "note": ["the reference", *["on average" if varies else ""] * len(effects)],
            }
        )
