"""The generalised additive model."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field

from fairprice_r.errors import InputError
from fairprice_r.formula.formula import Formula, parse_formula
from fairprice_r.models import families
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import fitting as native
from fairprice_r.models.families import Count, Family, Positive, TweediePower
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Role, Training
from fairprice_r.stats.deviance import deviance_power

_Finite = Annotated[float, Field(allow_inf_nan=False)]
_Method = Annotated[
    Literal["GCV", "REML"], BeforeValidator(lambda name: "GCV" if name == "GCV.Cp" else name)
]


@dataclass(repr=False, eq=False)
class GAM(Learner):
    """A GAM with a log link, fitted by `mgcv::gam`, `mgcv::bam` or natively.

    Args:
        formula: As in R, with the claim count on the left.
        engine: "r" is `gam`. "bam" is for large portfolios; its prices are not identical to
            `gam`'s. "python" needs no R, and has only `bs="cr"` smooths, GCV, and the
            quasi-Poisson, Poisson and Gamma families.
        family: "quasipoisson" (the default), "poisson", "negative_binomial", "gamma" or "tweedie".
        method: "GCV" or "REML". By default GCV, but REML for bam and where theta or power is
            estimated.
        theta: The negative binomial's shape; estimated unless given.
        power: The Tweedie power, between 1 and 2; estimated unless given.
        sp: Smoothing parameters to hold fixed, by the names in the summary's "smoothing" table.
        select: mgcv's `select`: also penalise straight lines, so that a smooth can vanish.
        gamma: mgcv's `gamma`: above 1 it gives smoother fits.
        knots: Knots by variable, such as the two ends of a cyclic smooth's period.
        max_iterations: The limit on reweighting steps, past which the fit is refused.
        discrete: bam's `discrete`: fit on rounded features. Policies are priced unrounded.
    """

    name = "gam"
    _: KW_ONLY
    engine: Literal["r", "bam", "python"] = "r"
    family: Family | None = None
    method: _Method | None = None
    theta: Positive | None = None
    power: TweediePower | None = None
    sp: dict[str, Annotated[_Finite, Field(ge=0)]] | None = None
    select: bool = False
    gamma: Positive = 1.0
    knots: dict[str, list[_Finite]] | None = None
    max_iterations: Count = 200
    discrete: bool = False

    def check(self, role: Role) -> None:
        if not self.discrete:
            return
        if self.engine != "bam" or self.method == "GCV":
            raise InputError(
                "discrete needs engine=bam and the method REML. Set these, or drop discrete."
            )
        for smooth in self.parsed().smooths if self.formula else ():
            sizes = [k for _, _, k in smooth.margins()]
            if any(basis == "re" and len(names) > 1 for names, basis, _ in smooth.margins()):
                # bam would rebuild it as a tensor, with its coefficients in another order.
                raise InputError(
                    f"With discrete, a random effect takes one variable, unlike {smooth.text}. "
                    "Drop discrete."
                )
            if sizes[-1] < max(sizes):
                # bam would swap the margins, and with them the meaning of sp and of every name.
                raise InputError(
                    f"With discrete, a tensor's margin with the largest k must come last, unlike "
                    f"in {smooth.text}. Reorder its variables, or drop discrete."
                )

    def mgcv_method(self, estimated: bool = False) -> str:
        """`estimated` is whether the family has a shape to estimate."""
        if self.engine == "bam":
            return "GCV.Cp" if self.method == "GCV" else "fREML"
        return "REML" if estimated or self.method == "REML" else "GCV.Cp"

    def learn(self, formula: Formula, training: Training) -> Fit:
        family = families.family_for(training.role, self.family)
        shape = families.shape(family, self.theta, self.power)
        if self.engine == "python":
            native.check(formula, family=family, method=self.method, select=self.select)
        estimated = family in ("negative_binomial", "tweedie") and shape is None
        if estimated and self.method == "GCV":
            name = "power" if family == "tweedie" else "theta"
            raise InputError(
                f"mgcv estimates {name} by REML only. Give {name}, or use method=REML."
            )
        smoothed = {variable for smooth in formula.smooths for variable in smooth.arguments}
        if astray := sorted(set(self.knots or ()) - smoothed):
            raise InputError(f"knots names {astray[0]}, which is in no smooth. Correct the name.")
        design = Design(formula, training.rows)
        response = families.response(family, training, formula.response)
        if self.engine == "python":
            return native.fit(
                design,
                response,
                family=family,
                sp=self.sp,
                gamma=self.gamma,
                knots=self.knots,
                max_iterations=self.max_iterations,
            )
        # Imported here, so that the Python engine loads nothing of the bridge.
        from fairprice_r.models.additive import mgcv

        return mgcv.fit(
            design,
            response,
            family=family,
            shape=shape,
            method=self.mgcv_method(estimated),
            large=self.engine == "bam",
            discrete=self.discrete and bool(formula.smooths),
            sp=self.sp,
            select=self.select,
            gamma=self.gamma,
            knots=self.knots,
            max_iterations=self.max_iterations,
        )

    def loss_power(self, role: Role) -> float:
        return deviance_power(families.family_for(role, self.family), self.power)

    def with_formula(self, formula: Formula) -> Self:
        """Settings for smooths that the new formula lacks go with them."""
        gone = set(parse_formula(self.formula).smooths) - set(formula.smooths)
        kept = {variable for smooth in formula.smooths for variable in smooth.arguments}
        lost = {variable for smooth in gone for variable in smooth.arguments} - kept

        def stays(name: str) -> bool:
            owners = [s for s in (*gone, *formula.smooths) if name.startswith(s.label)]
            return max(owners, key=lambda s: len(s.label), default=None) not in gone

        return replace(
            self,
            formula=formula.text,
            sp=self.sp and {name: value for name, value in self.sp.items() if stays(name)},
            knots=self.knots and {k: v for k, v in self.knots.items() if k not in lost},
        )
