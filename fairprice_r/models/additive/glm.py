"""The generalised linear model, by R's `glm` or by statsmodels."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from fairprice_r.errors import InputError
from fairprice_r.formula.formula import Formula
from fairprice_r.models import families
from fairprice_r.models.additive import glm_engines
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.glm_report import report
from fairprice_r.models.additive.restarts import Start, newton_start, with_restart
from fairprice_r.models.families import Count, Family, Positive, TweediePower
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Role, Training
from fairprice_r.stats.deviance import deviance_power


@dataclass(repr=False, eq=False)
class GLM(Learner):
    """A GLM with a log link. Both engines take the same formulas and give R's coefficient names.

    Args:
        formula: As in R, with the claim count (for severity, the amount) on the left.
        family: "quasipoisson" (the default; for severity, "gamma"), "poisson", "gamma",
            "negative_binomial" with `theta`, or "tweedie" with `power`.
        engine: "r" for `stats::glm`, or "python" for statsmodels, which needs no R.
        theta: The negative binomial's shape.
        power: The Tweedie power, between 1 and 2.
        tolerance: Stop when the deviance changes by less than this share. By default R stops at
            its own 1e-8, and statsmodels at 1e-14.
        max_iterations: The limit on reweighting steps, past which the fit is refused.
    """

    name = "glm"
    _: KW_ONLY
    family: Family | None = None
    engine: Literal["r", "python"] = "r"
    theta: Positive | None = None
    power: TweediePower | None = None
    tolerance: Positive | None = None
    max_iterations: Count = 200

    def learn(self, formula: Formula, training: Training) -> Fit:
        if formula.smooths:
            raise InputError(
                f"A GLM has no smooths, but the formula has {formula.smooths[0].text}. Use "
                "--model gam to fit it, or replace it with poly(), which is another model."
            )
        family = families.family_for(training.role, self.family)
        shape = families.shape(family, self.theta, self.power)
        if shape is None and (name := families.SHAPES.get(family)):
            raise InputError(
                f"A GLM does not estimate {name}. Give it, as in --param {name}=1.5, or use "
                "--model gam with engine=r, which estimates it also without smooths."
            )
        design = Design(formula, training.rows)
        response = families.response(family, training, formula.response)
        engine = glm_engines.in_r if self.engine == "r" else glm_engines.in_statsmodels

        def run(start: Start | None) -> glm_engines.Estimate:
            limits = self.tolerance, self.max_iterations
            return engine(design, response, family, shape, *limits, start)

        def optimum() -> Start:
            columns = glm_engines.orthonormal(design)[0]
            power = self.loss_power(training.role)
            return newton_start(columns, response, power, self.max_iterations)

        estimate = with_restart(run, lambda estimate: estimate.converged, optimum)
        if not estimate.converged:
            raise families.not_converged(formula, self.max_iterations)
        return report(design, family, estimate)

    def loss_power(self, role: Role) -> float:
        return deviance_power(families.family_for(role, self.family), self.power)
