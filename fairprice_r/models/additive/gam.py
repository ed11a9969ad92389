"""The generalised additive model."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field

from fairprice_r.errors import InputError
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Smooth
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

    The log rate is a sum of parametric terms and penalised splines. The fit minimises the deviance
    plus each spline's roughness times its smoothing parameter, and chooses those parameters by GCV
    or REML (Wood 2017, Generalized Additive Models, chapter 6).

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

    Raises:
        InputError: When it is fitted, if a parameter is out of range or belongs to another family
            or engine, the engine lacks a smooth, or `k` exceeds a variable's distinct values.
        FitError: When it is fitted, if it does not converge or mgcv fails.
        RError: When it is fitted in R, if R or mgcv is missing.

    Examples:
        The rate halves every 10 years of age, and the smooth follows it between the ages given.

        >>> import polars as pl
        >>> import fairprice_r as fp
        >>> ages = pl.DataFrame({"Age": [20, 30, 40, 50, 60]})
        >>> model = fp.GAM("~ s(Age, bs='cr', k=3, sp=1)", engine="python", family="poisson")
        >>> model = model.fit(ages, [1.6, 0.8, 0.4, 0.2, 0.1], sample_weight=[100] * 5)
        >>> model.predict(pl.DataFrame({"Age": [30, 35]})).round(3).tolist()
        [0.8, 0.566]
    """

    name = "gam"
    shrinks_group_effect = False
    freezes_ranks = True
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
        if self.formula:
            for smooth in self.parsed().smooths:
                _check_discrete(smooth)

    def mgcv_method(self, estimated: bool = False) -> str:
        """mgcv's name for the method. `estimated`: whether the family's shape is estimated."""
        if self.engine == "bam":
            return "GCV.Cp" if self.method == "GCV" else "fREML"
        return "REML" if estimated or self.method == "REML" else "GCV.Cp"

    def learn(self, formula: Formula, training: Training) -> Fit:
        family = families.family_for(training.role, self.family)
        shape = families.shape(family, self.theta, self.power)
        if self.engine == "python":
            native.check(formula, family=family, method=self.method, select=self.select)
        estimates_shape = family in families.SHAPES and shape is None
        if estimates_shape and self.method == "GCV":
            name = families.SHAPES[family]
            raise InputError(
                f"mgcv estimates {name} by REML only. Give {name}, or use method=REML."
            )
        unknown = sorted(set(self.knots or ()) - _smoothed_variables(formula.smooths))
        if unknown:
            raise InputError(f"knots names {unknown[0]}, which is in no smooth. Correct the name.")

        design = Design(formula.reread(), training.rows)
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
            method=self.mgcv_method(estimates_shape),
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
        dropped = set(self.parsed().smooths) - set(formula.smooths)
        sp = self.sp
        if sp:
            smooths = [*dropped, *formula.smooths]
            sp = {name: sp[name] for name in sp if _smooth_of(name, smooths) not in dropped}
        knots = self.knots
        if knots:
            unsmoothed = _smoothed_variables(dropped) - _smoothed_variables(formula.smooths)
            knots = {name: knots[name] for name in knots if name not in unsmoothed}
        return replace(self, formula=formula.text, sp=sp, knots=knots)


def _smoothed_variables(smooths: Iterable[Smooth]) -> set[str]:
    return {variable for smooth in smooths for variable in (smooth.written or smooth).arguments}


def _smooth_of(penalty: str, smooths: Iterable[Smooth]) -> Smooth | None:
    """The smooth that has a penalty: "s(Age):SexM" is of s(Age):Sex, rather than of s(Age)."""
    candidates = [smooth for smooth in smooths if penalty.startswith(smooth.label)]
    return max(candidates, key=lambda smooth: len(smooth.label), default=None)


def _check_discrete(smooth: Smooth) -> None:
    """Refuse a smooth that bam would rearrange under `discrete`."""
    margins = smooth.margins()
    if any(basis == "re" and len(variables) > 1 for variables, basis, _ in margins):
        # bam would rebuild it as a tensor, with its coefficients in another order.
        raise InputError(
            f"With discrete, a random effect takes one variable, unlike {smooth.text}. "
            "Drop discrete."
        )
    sizes = [k for _, _, k in margins]
    if sizes[-1] < max(sizes):
        # bam would swap the margins, and with them the meaning of sp and of every name.
        raise InputError(
            f"With discrete, a tensor's margin with the largest k must come last, unlike "
            f"in {smooth.text}. Reorder its variables, or drop discrete."
        )
