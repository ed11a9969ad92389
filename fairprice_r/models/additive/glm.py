"""The generalised linear model, by R, by the native engine or by statsmodels."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self

from fairprice_r.errors import InputError, listing
from fairprice_r.formula.formula import Formula
from fairprice_r.models import families
from fairprice_r.models.additive import glm_engines, glm_native, glm_statsmodels
from fairprice_r.models.additive.additive_learner import R_IF_USABLE, AdditiveLearner
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.glm_engines import Estimate, Problem
from fairprice_r.models.additive.glm_report import report
from fairprice_r.models.additive.restarts import Start, mean_start, newton_start, with_restart
from fairprice_r.models.additive.stepwise import Step, chosen_formula
from fairprice_r.models.families import Distribution, Finite
from fairprice_r.models.training import Fit, Role, Training

# The engines that iterate in a library, which may need a second start.
_LIBRARIES = {
    "r": glm_engines.in_r,
    "lm": glm_engines.in_lm,
    "statsmodels": glm_statsmodels.in_statsmodels,
}
# The default of R's glm.control().
_R_MAX_ITERATIONS = 25


@dataclass(repr=False, eq=False)
class GLM(AdditiveLearner):
    """A generalised linear model. Its engines take the same formulas, and name terms as R does.

    Args:
        formula: As in R, with the claim count (for severity, the amount) on the left.
        family: "quasipoisson" (the default; for severity, "gamma"), "poisson", "gamma",
            "negative_binomial", "tweedie" with `power`, "gaussian", "inverse_gaussian",
            "binomial", "quasibinomial", or "quasi" with `variance`.
        link: R's name for it, such as "log", "identity" or "cloglog", or the number lambda of the
            link mu^lambda. By default it is R's for the family, but the log for gamma and tweedie.
        engine: "r" for `stats::glm`, "lm" for `stats::lm`, "python" for the native engine, or
            "statsmodels". The last two need no R. Left unset, it is "r" where R can be used, and
            otherwise "python", with a warning.
        theta: The negative binomial's shape. Unless it is given, it is estimated by maximum
            likelihood, as `MASS::glm.nb` does.
        power: The Tweedie variance power: 0, or from 1 to 3.
        variance: The quasi family's: "constant", "mu", "mu^2", "mu^3" or "mu(1-mu)".
        init_theta: Where the search for theta starts.
        contrasts: How a category is coded, by variable, as in `{"Region": "contr.sum"}`.
        start: The coefficients at which the iteration starts, as R's `start`.
        step: Choose among the formula's terms with R's `step`. `{}` searches backward by AIC. Its
            entries are `direction`, `k`, `steps`, `function` ("step" or "stepAIC"), and the terms
            `start` and `lower`, as in `{"direction": "forward", "start": "~ 1"}`.
        tolerance: Stop when the deviance changes by less than this share. By default R stops at
            its own 1e-8, and the engines in Python at 1e-14.
        max_iterations: The limit on reweighting steps, past which the fit is refused.

    Raises:
        InputError: When it is fitted, if the formula has a smooth, a parameter is out of range or
            belongs to another family, or the Tweedie `power` is not given.
        FitError: When it is fitted, if it does not converge or the engine fails.
        RError: When it is fitted, if `engine` asks for R, and R is missing.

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
    _: KW_ONLY
    engine: Literal["r", "lm", "python", "statsmodels"] = R_IF_USABLE
    start: list[Finite] | None = None
    step: dict[str, Any] | None = None

    @classmethod
    def r_defaults(cls, params: Mapping[str, Any]) -> dict[str, Any]:
        return super().r_defaults(params) | {"max_iterations": _R_MAX_ITERATIONS}

    def distribution(self, role: Role) -> Distribution:
        if self.engine == "lm" and self.family is None:
            return Distribution.checked(
                "gaussian", self.link, self.theta, self.power, self.variance
            )
        return super().distribution(role)

    def check(self, role: Role) -> None:
        super().check(role)
        if self.power is not None and self.power != 0 and not 1 <= self.power <= 3:
            raise InputError(
                f"A Tweedie power must be 0 or from 1 to 3, not {self.power:g}. For amounts that "
                "can be 0, choose one between 1 and 2."
            )
        if self.engine == "lm" and self.distribution(role) != Distribution("gaussian", "identity"):
            raise InputError(
                "engine=lm fits only family=gaussian with the identity link. Use engine=r."
            )
        if self.step is not None:
            if self.engine in ("python", "statsmodels") or self.start is not None:
                raise InputError("step needs R, and takes no start. Use engine=r, with no start.")
            search = Step.of(self.step)
            if self.formula:
                search.check(self.parsed())

    def with_formula(self, formula: Formula) -> Self:
        """`start` fits only the formula that it was given for."""
        learner = replace(super().with_formula(formula), start=None)
        if self.step is None:
            return learner
        return replace(
            learner, step=Step.of(self.step).within(formula).model_dump(exclude_none=True)
        )

    def keeping(self, columns: Collection[str]) -> Self:
        if self.step is None:
            return self
        return replace(
            self,
            step=Step.of(self.step).keeping(columns, self.parsed()).model_dump(exclude_none=True),
        )

    def learn(self, formula: Formula, training: Training) -> Fit:
        if self.step is not None:
            largest = self.problem(formula, training)
            chosen = chosen_formula(Step.of(self.step), largest, is_lm=self.engine == "lm")
            return replace(self, step=None).with_formula(chosen).learn(chosen, training)
        problem = self.problem(formula, training)
        estimate = _estimate(problem, self.announced_engine())
        if not estimate.converged:
            if not training.as_in_r:
                raise families.not_converged(formula, self.max_iterations)
            families.warn_of_no_convergence(formula, self.max_iterations)
        return report(problem, estimate)

    def problem(self, formula: Formula, training: Training) -> Problem:
        """What an engine is given, once the formula and the rows are found fit for a GLM."""
        if formula.smooths:
            raise InputError(
                f"A GLM has no smooths, but the formula has {formula.smooths[0].text}. Use "
                '`model="gam"` to fit it, or replace it with poly(), which is another model.'
            )
        distribution = self.distribution(training.role)
        if distribution.family == "tweedie" and distribution.estimates_shape:
            raise InputError(
                "A GLM does not estimate power. Give it, as in `power=1.5`, or use "
                '`model="gam"`, which estimates it also without smooths.'
            )
        design = Design(formula, training.rows, self.contrasts)
        if self.start is not None and len(self.start) != len(design.names):
            raise InputError(
                f"start has {len(self.start)} numbers, but {formula.text} has "
                f"{len(design.names)} coefficients: {listing(design.names)}. Give one for each, "
                "or leave it out."
            )
        return Problem(
            design=design,
            response=families.response(distribution, training, formula),
            distribution=distribution,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            first_coefficients=self.start,
            first_theta=self.init_theta,
            as_in_r=training.as_in_r,
        )


def _estimate(problem: Problem, engine: str) -> Estimate:
    if engine == "python":
        return glm_native.in_native(problem)
    library = _LIBRARIES[engine]
    if problem.as_in_r:
        return library(problem, None)
    return with_restart(
        fit=lambda start: library(problem, start),
        converged=lambda estimate: estimate.converged,
        start=lambda: _second_start(problem),
    )


def _second_start(problem: Problem) -> Start:
    """Near the optimum where the deviance is convex, and otherwise at the left side's mean."""
    distribution = problem.distribution
    if not distribution.is_multiplicative:
        return mean_start(problem.response, distribution.link, problem.design.matrix())
    columns = glm_engines.orthonormal(problem.design).columns
    return newton_start(columns, problem.response, distribution.power, problem.max_iterations)
