"""The distributions that formula models fit, and how exposure enters each."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field

from fairprice_r.errors import FitError, InputError, counted, listing, warn
from fairprice_r.formula.formula import Formula
from fairprice_r.models.training import Role, Training
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.links import Link
from fairprice_r.stats.deviance import Loss, deviance_power

COUNTS = ("poisson", "negative_binomial")
BINOMIAL = ("binomial", "quasibinomial")
# The families whose variance has no free factor.
KNOWN_SCALE = (*COUNTS, "binomial")
# The families that have a shape parameter, and its name.
SHAPES = {"negative_binomial": "theta", "tweedie": "power"}
_R_SPELLINGS = {
    "nb": "negative_binomial",
    "negbin": "negative_binomial",
    "negative.binomial": "negative_binomial",
    "tw": "tweedie",
    "inverse.gaussian": "inverse_gaussian",
}
# R's link for each family where that is not the log. The gamma's holds only under `as_in_r`.
_DEFAULT_LINKS: dict[str, Link] = {
    "gaussian": "identity",
    "quasi": "identity",
    "binomial": "logit",
    "quasibinomial": "logit",
    "inverse_gaussian": "1/mu^2",
}
# A count may miss a whole number by this much, as when it comes from a rate times an exposure.
_COUNT_TOLERANCE = 1e-9


def _standard_name(name: object) -> object:
    """Take R's names too: Gamma, nb, tw."""
    if not isinstance(name, str):
        return name
    return _R_SPELLINGS.get(name.lower(), name.lower())


Family: TypeAlias = Annotated[
    Literal[
        "quasipoisson",
        "poisson",
        "negative_binomial",
        "gamma",
        "tweedie",
        "gaussian",
        "inverse_gaussian",
        "binomial",
        "quasibinomial",
        "quasi",
    ],
    BeforeValidator(_standard_name),
]
Variance: TypeAlias = Literal["constant", "mu", "mu^2", "mu^3", "mu(1-mu)"]
TweediePower: TypeAlias = Annotated[float, Field(gt=1, lt=2)]
Finite: TypeAlias = Annotated[float, Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count: TypeAlias = Annotated[int, Field(ge=1, le=10**7)]


def warn_of_plain_gamma(params: Any) -> None:
    """Warn where R would read the user's spelling of the family otherwise."""
    if params.get("family") == "Gamma" and params.get("link") is None:
        warn(
            'family=Gamma has the log link here, like Gamma("log") in R. R\'s plain Gamma has the '
            "inverse link, and gives other prices. To accept the log link, write family=gamma."
        )


def family_for(role: Role, family: str | None, default: str = "quasipoisson") -> str:
    """The family that the user gave, or else the usual one for a frequency or a severity."""
    if family:
        return str(_standard_name(family))
    return "gamma" if role == "severity" else default


def default_link(family: str, *, as_in_r: bool = False) -> Link:
    if family == "gamma" and as_in_r:
        return "inverse"
    return _DEFAULT_LINKS.get(family, "log")


def only_with(wanted: str, family: str, **parameters: object) -> None:
    """Refuse any of these parameters that is given for a family other than the `wanted` one."""
    for name, value in parameters.items():
        if value is not None and family != wanted:
            raise InputError(f"{name} belongs to family={wanted}, not {family}. Remove one.")


def not_converged(formula: Formula, max_iterations: int) -> FitError:
    return FitError(
        f"The fit did not converge in {max_iterations} iterations: {formula.text}\n"
        "Merge levels that have no claims, drop terms, or raise max_iterations."
    )


def warn_of_no_convergence(formula: Formula, max_iterations: int) -> None:
    """R keeps such a fit, so `as_in_r` does too."""
    warn(
        f"The fit did not converge in {max_iterations} iterations: {formula.text}\n"
        "As in R, its last step is kept, so these prices are not the model's best. Merge levels "
        "that have no claims, drop terms, or allow more iterations."
    )


@dataclass(frozen=True)
class Distribution:
    """A family with its link, as R's `family` argument gives them."""

    family: str
    link: Link = "log"
    shape: float | None = None
    """The negative binomial's theta or the Tweedie power, unless it is to be estimated."""
    variance: Variance | None = None
    """The quasi family's variance function."""

    @classmethod
    def checked(
        cls,
        family: str,
        link: Link | None,
        theta: float | None,
        power: float | None,
        variance: Variance | None,
    ) -> "Distribution":
        """The distribution that a learner's parameters name, if they go together."""
        only_with("negative_binomial", family, theta=theta)
        only_with("tweedie", family, power=power)
        only_with("quasi", family, variance=variance)
        if family == "quasi":
            variance = variance or "constant"
        link = default_link(family) if link is None else links.standard(link)
        return cls(family, link, power if theta is None else theta, variance)

    @property
    def is_binomial(self) -> bool:
        """Whether the variance is mu (1 - mu)."""
        return self.family in BINOMIAL or self.variance == "mu(1-mu)"

    @property
    def has_known_scale(self) -> bool:
        return self.family in KNOWN_SCALE

    @property
    def estimates_shape(self) -> bool:
        return self.family in SHAPES and self.shape is None

    @property
    def power(self) -> float:
        """The p of a variance mu^p. It is 1 for the binomial and the negative binomial."""
        return deviance_power(self.family, self.shape, self.variance)

    @property
    def loss(self) -> Loss:
        return Loss(self.power, self.is_binomial)

    @property
    def is_multiplicative(self) -> bool:
        """Whether it has the log link, and a variance from the Poisson's to the gamma's."""
        return self.link == "log" and not self.is_binomial and 1 <= self.power <= 2

    def for_r(self, **more: Any) -> dict[str, Any]:
        """The argument of `model_family` in r_scripts/common.R."""
        if not isinstance(self.link, str) and self.link < 0 and more.get("statmod") is None:
            raise InputError(
                f"R has the link {links.label(self.link)} only for a GLM with family=tweedie. "
                "Choose another link."
            )
        given = {"link": self.link, "shape": self.shape, "variance": self.variance, **more}
        return {"name": self.family} | {k: v for k, v in given.items() if v is not None}


@dataclass(frozen=True)
class Response:
    """The left side of a fit: link(E[y]) = X beta + offset, with prior `weights`."""

    y: Floats
    weights: Floats
    offset: Floats
    trials: Floats | None = None
    """With `cbind()` on the left, y is the share of these that succeed. `weights` include them."""

    @property
    def rows_weighted(self) -> int:
        """The rows that count towards the degrees of freedom."""
        return int(np.count_nonzero(self.weights))


def response(distribution: Distribution, training: Training, formula: Formula) -> Response:
    """What a GLM or a GAM fits. Rows that the family cannot take are refused.

    A left side that is fitted as written goes in unchanged. Otherwise the count families get
    counts with a log-exposure offset, and the other families a rate with the exposure as weight.
    """
    name = formula.response or "y"
    if training.relativity is not None and distribution.link != "log":
        raise InputError(
            f"`relativities` multiply the rate, which needs the log link, not "
            f"{links.label(distribution.link)}. Write them as an offset() on the link's scale."
        )
    offset = np.log(training.known_factor) + links.total_offset(formula.offsets, training.rows)
    trials = None
    if training.written is not None:
        trials = _checked_trials(distribution, training, name)
        _warn_of_fractional_counts(distribution, training, name)
    elif distribution.family in COUNTS:
        counts = _whole_counts(distribution, training, name)
        if distribution.link == "log":
            return Response(counts, np.ones_like(counts), offset + np.log(training.weight))
        if distribution.family == "negative_binomial":
            raise InputError(
                "Exposure enters the negative binomial as a factor, which needs the log link, not "
                f"{links.label(distribution.link)}. Use that link, or leave out `exposure`."
            )
    check_range(distribution, training, name)
    return Response(training.rate, training.weight, offset, trials)


def check_range(distribution: Distribution, training: Training, name: str) -> None:
    """Refuse the rows whose left side the family cannot take."""
    family = distribution.family
    y = training.rate
    if distribution.is_binomial:
        remedy = f"Write a condition such as I({name} > 0), or cbind(successes, failures)."
        is_outside = ((y < 0) | (y > 1)) & (training.weight > 0)
        training.refuse(name, f"must lie from 0 to 1 for the {family} family", is_outside, remedy)
    elif distribution.power >= 2 and not _takes_zeros(distribution, training):
        remedy = "Use family=tweedie for amounts that can be 0, or leave these rows out."
        if family == "tweedie":
            remedy = "Use a power below 2 for amounts that can be 0, or leave these rows out."
        training.refuse(name, f"must be above 0 for the {family} family", y <= 0, remedy)
    elif distribution.power > 0:
        remedy = "Use family=gaussian, or leave these rows out."
        training.refuse(name, f"must not be negative for the {family} family", y < 0, remedy)


def _takes_zeros(distribution: Distribution, training: Training) -> bool:
    """R's quasi() and statmod's tweedie() fit zeros under a variance of mu², though Gamma won't."""
    return training.as_in_r and distribution.family in ("quasi", "tweedie")


def _checked_trials(distribution: Distribution, training: Training, name: str) -> Floats | None:
    """The sums of `cbind()`. Only the binomial families take it, or a category."""
    written = training.written
    assert written is not None
    if distribution.family not in BINOMIAL and (written.second is not None or written.is_category):
        kind = "a category" if written.is_category else "two columns"
        raise InputError(
            f"The left side {name} is {kind}, which only {listing(BINOMIAL)} can fit, not "
            f"{distribution.family}. Give family=binomial, or put one number on the left."
        )
    if written.second is None:
        return None
    is_negative = (written.values < 0) | (written.second < 0)
    training.refuse(name, "holds counts and must not be negative", is_negative, "Correct them.")
    return written.values + written.second


def _is_fractional(values: Floats) -> np.ndarray:
    return np.abs(values - np.round(values)) > _COUNT_TOLERANCE


def _whole_counts(distribution: Distribution, training: Training, name: str) -> Floats:
    fault = f"must be a whole number for the {distribution.family} family"
    remedy = "Use family=quasipoisson, or tweedie for amounts."
    training.refuse(name, fault, _is_fractional(training.total), remedy)
    return np.round(training.total)


def _warn_of_fractional_counts(distribution: Distribution, training: Training, name: str) -> None:
    """R fits them, and warns once for each row. A Poisson rate times its weight is a count too."""
    if distribution.family not in COUNTS:
        return
    if distribution.family == "poisson" and not _is_fractional(training.total).any():
        return
    fractional = int(_is_fractional(training.rate).sum())
    if fractional:
        warn(
            f"{name} is not a whole number in {counted(fractional)}, which the "
            f"{distribution.family} family expects. It is fitted as R fits it, but the standard "
            "errors assume counts. family=quasipoisson estimates them from the data."
        )
