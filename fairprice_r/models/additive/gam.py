"""The generalised additive model."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field

from fairprice_r.errors import InputError, warn
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Smooth
from fairprice_r.models import families
from fairprice_r.models.additive.additive_learner import R_IF_USABLE, AdditiveLearner
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import fitting as native
from fairprice_r.models.families import Finite, Positive, TweediePower
from fairprice_r.models.training import Fit, Role, Training

_Method = Annotated[
    Literal["GCV", "GACV.Cp", "REML", "fREML", "ML", "P-REML", "P-ML"],
    BeforeValidator(lambda name: "GCV" if name == "GCV.Cp" else name),
]
_Optimizer = Literal["outer", "efs", "newton", "bfgs", "optim", "nlm"]
_OWN_SEARCH = (
    "The native engine chooses the smoothness by R's criterion, but with a search of its own, so "
    "these prices can differ a little from R's. For R's prices exactly, give its `sp`, or import "
    "the fitted model."
)


@dataclass(repr=False, eq=False)
class GAM(AdditiveLearner):
    """A generalised additive model, fitted by `mgcv::gam`, `mgcv::bam` or natively.

    The linear predictor, by default the log rate, is a sum of parametric terms and penalised
    splines. The fit minimises the deviance plus each spline's roughness times its smoothing
    parameter, and chooses those parameters by GCV or REML (Wood 2017, Generalized Additive Models,
    chapter 6).

    Args:
        formula: As in R, with the claim count on the left.
        engine: "r" is `gam`. "bam" is for large portfolios; its prices are not identical to
            `gam`'s. "python" is the native engine, which needs no R. Left unset, it is "r" where
            R and mgcv can be used, and otherwise "python", with a warning.
        family: "quasipoisson" (the default), "poisson", "negative_binomial", "gamma", "tweedie",
            "gaussian", "inverse_gaussian", "binomial", "quasibinomial", or "quasi" with `variance`.
        link: R's name for it, such as "log", "identity" or "cloglog", or the number lambda of the
            link mu^lambda. By default it is R's for the family, but the log for gamma and tweedie.
        method: "GCV" or "REML", or mgcv's "GACV.Cp", "ML", "P-REML", "P-ML" or "fREML". By default
            GCV, but REML for bam and where theta or power is estimated.
        theta: The negative binomial's shape; estimated unless given.
        power: The Tweedie power, above 1 and at most 2; estimated unless given.
        variance: The quasi family's: "constant", "mu", "mu^2", "mu^3" or "mu(1-mu)".
        init_theta: Where the search for theta starts.
        init_power: Where the search for the power starts.
        power_range: The least and the greatest power searched. By default 1.01 and 1.99.
        extended: Fit a given theta or power by mgcv's `nb` or `tw`, not `negbin` or `Tweedie`.
        contrasts: How a category is coded, by variable, as in `{"Region": "contr.sum"}`.
        sp: Smoothing parameters to hold fixed, by the names in the summary's "smoothing" table.
            Or a list of them all as in mgcv, where a negative one is estimated.
        scale: mgcv's `scale`: a known scale if positive, and an estimated one if negative.
        optimizer: mgcv's `optimizer`, such as `["outer", "bfgs"]`.
        tolerance: Stop when the deviance changes by less than this share. By default 1e-7.
        select: mgcv's `select`: also penalise straight lines, so that a smooth can vanish.
        gamma: mgcv's `gamma`: above 1 it gives smoother fits.
        knots: Knots by variable, such as the two ends of a cyclic smooth's period.
        max_iterations: The limit on reweighting steps, past which the fit is refused.
        discrete: bam's `discrete`: fit on rounded features. Policies are priced unrounded.

    Raises:
        InputError: When it is fitted, if a parameter is out of range or belongs to another family
            or engine, the engine lacks a smooth, or `k` exceeds a variable's distinct values.
        FitError: When it is fitted, if it does not converge or mgcv fails.
        RError: When it is fitted, if `engine` asks for R, and R or mgcv is missing.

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
    r_packages = ("mgcv",)
    _: KW_ONLY
    engine: Literal["r", "bam", "python"] = R_IF_USABLE
    method: _Method | None = None
    power: Annotated[float, Field(gt=1, le=2)] | None = None
    init_power: TweediePower | None = None
    power_range: tuple[TweediePower, TweediePower] | None = None
    extended: bool | None = None
    sp: dict[str, Annotated[Finite, Field(ge=0)]] | list[Finite] | None = None
    scale: Finite | None = None
    optimizer: list[_Optimizer] | None = None
    select: bool = False
    gamma: Positive = 1.0
    knots: dict[str, list[Finite]] | None = None
    discrete: bool = False

    def check(self, role: Role) -> None:
        super().check(role)
        family = self.distribution(role).family
        families.only_with("tweedie", family, init_power=self.init_power)
        families.only_with("tweedie", family, power_range=self.power_range)
        if self.init_power and self.power:
            raise InputError("init_power starts a search for power, which is given. Remove one.")
        if self.method == "fREML" and self.engine != "bam":
            raise InputError("method=fREML needs engine=bam. Use that, or method=REML.")
        if self.optimizer and self.engine == "bam":
            raise InputError("bam has no choice of optimizer. Remove it, or use engine=r.")
        if self.formula:
            _check_offsets(self.parsed())
        if not self.discrete:
            return
        if self.engine != "bam" or self.method not in (None, "REML", "fREML"):
            raise InputError(
                "discrete needs engine=bam and the method REML. Set these, or drop discrete."
            )
        if self.formula:
            for smooth in self.parsed().smooths:
                _check_discrete(smooth)

    def mgcv_method(self, estimated: bool = False, as_in_r: bool = False) -> str:
        """mgcv's name for the method. `estimated`: whether the family's shape is estimated."""
        if self.engine == "bam" and (
            self.method is None or (self.method == "REML" and not as_in_r)
        ):
            return "fREML"
        if self.method is None:
            return "REML" if estimated else "GCV.Cp"
        return "GCV.Cp" if self.method == "GCV" else self.method

    def learn(self, formula: Formula, training: Training) -> Fit:
        distribution = self.distribution(training.role)
        # mgcv itself would turn to REML without a word.
        if distribution.estimates_shape and self.method == "GCV" and not training.as_in_r:
            name = families.SHAPES[distribution.family]
            raise InputError(
                f"mgcv estimates {name} by REML only. Give {name}, or use method=REML."
            )
        unknown = sorted(set(self.knots or ()) - _smoothed_variables(formula.smooths))
        if unknown:
            raise InputError(f"knots names {unknown[0]}, which is in no smooth. Correct the name.")

        design = Design(formula.reread(), training.rows, self.contrasts)
        response = families.response(distribution, training, formula)
        if self.announced_engine() == "python":
            lacking = ["optimizer"] if self.optimizer else []
            native.check(formula, distribution, method=self.method, lacking=lacking)
            settings = native.Settings(
                max_iterations=self.max_iterations,
                method=self.method,
                sp=self.sp,
                gamma=self.gamma,
                knots=self.knots,
                select=self.select,
                scale=self.scale,
                tolerance=self.tolerance,
                extended=bool(self.extended),
                first_shape=self.init_theta or self.init_power,
                power_range=self.power_range,
            )
            fit = native.fit(design, response, distribution, settings)
            if training.as_in_r and "search" in fit.summary.statistics:
                warn(_OWN_SEARCH)
            return fit
        # Imported here, so that the Python engine loads nothing of the bridge.
        from fairprice_r.models.additive import mgcv

        return mgcv.fit(
            design,
            response,
            distribution,
            as_in_r=training.as_in_r,
            family=distribution.for_r(
                first_shape=self.init_theta or self.init_power,
                power_range=self.power_range and list(self.power_range),
                extended=self.extended,
            ),
            method=self.mgcv_method(distribution.estimates_shape, training.as_in_r),
            large=self.engine == "bam",
            discrete=self.discrete and bool(formula.smooths),
            sp=self.sp,
            scale=self.scale or 0,
            optimizer=self.optimizer,
            select=self.select,
            gamma=self.gamma,
            knots=self.knots,
            tolerance=self.tolerance or mgcv.TOLERANCE,
            max_iterations=self.max_iterations,
        )

    def with_formula(self, formula: Formula) -> Self:
        """Settings for smooths that the new formula lacks go with them."""
        dropped = set(self.parsed().smooths) - set(formula.smooths)
        sp = self.sp
        if isinstance(sp, list) and formula.smooths != self.parsed().smooths:
            raise InputError(
                f"sp as a list fits only the whole formula, but {formula.text} is fitted too. Give "
                'it by name, as in `sp={"s(Age)": 10}`, or inside each smooth.'
            )
        if isinstance(sp, dict):
            smooths = [*dropped, *formula.smooths]
            sp = {name: sp[name] for name in sp if _smooth_of(name, smooths) not in dropped}
        knots = self.knots
        if knots:
            unsmoothed = _smoothed_variables(dropped) - _smoothed_variables(formula.smooths)
            knots = {name: knots[name] for name in knots if name not in unsmoothed}
        return replace(super().with_formula(formula), sp=sp, knots=knots)


def _check_offsets(formula: Formula) -> None:
    if len(formula.offsets) > 1:
        raise InputError(
            f"A GAM takes one offset() term, not {len(formula.offsets)}: mgcv would use the first "
            f"and ignore the rest. Write them as one: offset({' + '.join(formula.offsets)})"
        )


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
