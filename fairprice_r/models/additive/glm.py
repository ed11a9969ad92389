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

    Raises:
        InputError: When it is fitted, if the formula has a smooth, a parameter is out of range or
            belongs to another family, or the family's `theta` or `power` is not given.
        FitError: When it is fitted, if it does not converge or the engine fails.
        RError: When it is fitted in R, if R is missing.

    Examples:
        Women have 0.1 claims a year and men 0.15, whatever they drive.

        >>> import polars as pl
        >>> import fairprice_r as fp
        >>> cells = pl.DataFrame({
        ...     "Gender": ["F", "F", "M", "M"],
        ...     "Vehicle": ["City", "Sports", "City", "Sports"],
        ...     "Years": [800, 200, 200, 800],
        ...     "Claims": [80, 20, 30, 120],
        ... })
        >>> model = fp.GLM("Claims ~ Gender + Vehicle", engine="python", family="poisson")
        >>> tariff = fp.fit(fp.Portfolio(cells, exposure="Years", protected="Gender"), model)
        >>> tariff.price(cells, "best_estimate").to_series().round(3).to_list()
        [0.1, 0.1, 0.15, 0.15]
    """

    name = "glm"
    shrinks_group_effect = False
    freezes_ranks = True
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
                '`model="gam"` to fit it, or replace it with poly(), which is another model.'
            )
        family = families.family_for(training.role, self.family)
        shape = families.shape(family, self.theta, self.power)
        if shape is None and family in families.SHAPES:
            name = families.SHAPES[family]
            raise InputError(
                f"A GLM does not estimate {name}. Give it, as in `{name}=1.5`, or use "
                '`model="gam"` with engine=r, which estimates it also without smooths.'
            )
        problem = glm_engines.Problem(
            design=Design(formula, training.rows),
            response=families.response(family, training, formula.response),
            family=family,
            shape=shape,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )
        engine = glm_engines.in_r if self.engine == "r" else glm_engines.in_statsmodels

        def near_optimum() -> Start:
            columns = glm_engines.orthonormal(problem.design).columns
            power = self.loss_power(training.role)
            return newton_start(columns, problem.response, power, self.max_iterations)

        estimate = with_restart(
            fit=lambda start: engine(problem, start),
            converged=lambda estimate: estimate.converged,
            start=near_optimum,
        )
        if not estimate.converged:
            raise families.not_converged(formula, self.max_iterations)
        return report(problem.design, family, estimate)

    def loss_power(self, role: Role) -> float:
        return deviance_power(families.family_for(role, self.family), self.power)
