"""A fitted GLM or GAM, refitted by the native engine with other weights on its rows."""

from dataclasses import replace

import numpy as np

from fairprice_r.formula.formula import parse_formula
from fairprice_r.models import families
from fairprice_r.models.additive.additive_learner import AdditiveLearner
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.gam import GAM
from fairprice_r.models.additive.native import fitting as native
from fairprice_r.models.additive.native import smooths
from fairprice_r.models.additive.native.solved import Solved
from fairprice_r.models.training import Training
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary


class Refitter:
    """Holds all that a fit chose but its coefficients: the terms, the smoothness and the shape.

    `summary` is that fit's, by any engine.
    """

    def __init__(self, learner: AdditiveLearner, summary: Summary, training: Training) -> None:
        learner = learner.with_params(summary.tuned).with_formula(parse_formula(summary.formula))
        formula = learner.parsed().frozen(summary.predvars).reread()
        distribution = learner.distribution(training.role)
        if distribution.estimates_shape:
            shape = summary.statistics[families.SHAPES[distribution.family]]
            distribution = replace(distribution, shape=float(shape))  # type: ignore[arg-type]
        native.check(formula, distribution, method=None, lacking=())

        self._distribution = distribution
        self.design = Design(formula, training.rows, learner.contrasts)
        self._response = families.response(distribution, training, formula)
        self._settings = native.Settings()
        self._curves = []
        if isinstance(learner, GAM) and formula.smooths:
            self._settings = native.Settings(scale=learner.scale)
            chosen = dict(summary.table("smoothing").select("name", "sp").rows())
            for curve in smooths.curves(self.design, learner.knots or {}, {}, learner.select):
                held = [replace(one, sp=chosen.get(one.name, one.sp)) for one in curve.penalties]
                self._curves.append(replace(curve, penalties=tuple(held)))

    def fit(self) -> Additive:
        """The model on the rows as they are."""
        return self.scorer(self.solve().coefficients)

    def draw(self, weights: Floats, random: np.random.Generator) -> Additive:
        """The model with each row's weight multiplied by a random one.

        Resampling leaves out the bias that a penalty S causes. So each draw also gets a normal
        error with the covariance phi C S C, where C = (X'WX + S)⁻¹. That is what the Bayesian
        covariance phi C adds to the frequentist one, phi C X'WX C (Wood 2017, section 6.10).
        """
        solved = self.solve(weights)
        solution = solved.solution
        coefficients = solved.coefficients
        if solution.penalty.any():
            noise = random.normal(scale=np.sqrt(solved.scale * solution.penalty))
            coefficients = coefficients + solution.problem.coefficients(solution.covariance @ noise)
        return self.scorer(coefficients)

    def solve(self, weights: Floats | float = 1.0) -> Solved:
        response = replace(self._response, weights=self._response.weights * weights)
        return native.solve(
            self.design, response, self._distribution, self._settings, curves=self._curves
        )

    def scorer(self, coefficients: Floats) -> Additive:
        return Additive(
            terms=(*self.design.terms, *(curve.term for curve in self._curves)),
            coefficients=coefficients,
            link=self._distribution.link,
            offsets=self.design.formula.offsets,
        )
