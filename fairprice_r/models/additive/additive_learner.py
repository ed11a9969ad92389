"""What the GLM and the GAM share: R's families and links, and its contrasts."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

from fairprice_r.errors import InputError, RError, listing, warn
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.formula.formula import Formula
from fairprice_r.models import families
from fairprice_r.models.additive.overdispersion import overdispersion
from fairprice_r.models.families import (
    Count,
    Distribution,
    Family,
    Finite,
    Positive,
    Variance,
)
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Role, Training
from fairprice_r.record import Default
from fairprice_r.scoring.links import Link
from fairprice_r.stats.deviance import Loss

# R where it can fit, and otherwise the native engine. The same text from a user insists on R.
R_IF_USABLE: Any = Default("r")


@dataclass(repr=False, eq=False)
class AdditiveLearner(Learner):
    """A learner whose linear predictor is a sum of terms. `GLM` describes its parameters."""

    shrinks_group_effect = False
    freezes_ranks = True
    r_packages: ClassVar[tuple[str, ...]] = ()
    """Those without which R cannot fit any such model."""
    _: KW_ONLY
    engine: str = R_IF_USABLE
    family: Family | None = None
    link: Link | None = None
    theta: Positive | None = None
    power: Finite | None = None
    variance: Variance | None = None
    init_theta: Positive | None = None
    contrasts: dict[str, str | list[list[Finite]]] | None = None
    tolerance: Positive | None = None
    max_iterations: Count = 200

    @classmethod
    def r_defaults(cls, params: Mapping[str, Any]) -> dict[str, Any]:
        family = families.family_for("frequency", params.get("family"), default="gaussian")
        return {"family": family, "link": families.default_link(family, as_in_r=True)}

    def distribution(self, role: Role) -> Distribution:
        family = families.family_for(role, self.family)
        return Distribution.checked(family, self.link, self.theta, self.power, self.variance)

    def check(self, role: Role) -> None:
        family = self.distribution(role).family
        families.only_with("negative_binomial", family, init_theta=self.init_theta)
        if self.init_theta and self.theta:
            raise InputError("init_theta starts a search for theta, which is given. Remove one.")
        if self.contrasts and self.formula and not self.parsed().has_dot:
            formula = self.parsed()
            for name in self.contrasts:
                if not _is_part_of(name, formula):
                    raise InputError(
                        f"contrasts names {name}, which is in no term. Spell it as the formula "
                        f"does: {listing(part.label for part in formula.parts)}."
                    )

    def fit_rows(self, training: Training) -> Fit:
        """A Poisson fit also records any clear `overdispersion`, which its intervals warn of."""
        fit = super().fit_rows(training)
        figures = fit.summary.statistics
        if figures.get("family") != "poisson" or figures.get("scale") != 1:
            return fit
        dispersion = overdispersion(fit, training)
        if dispersion is None:
            return fit
        summary = fit.summary.replace(statistics=figures | {"overdispersion": dispersion})
        return replace(fit, summary=summary)

    def with_engine(self) -> Self:
        if not isinstance(self.engine, Default):
            return self
        return replace(self, engine="python" if self._lack_of_r() else str(self.engine))

    def announced_engine(self) -> str:
        """The engine that is about to fit, with a warning if it stands in for R.

        Asking starts R, so a fit asks only once it has found its input to be good.
        """
        if isinstance(self.engine, Default) and (reason := self._lack_of_r()):
            warn(
                f"This model is fitted by the native engine, because R cannot be used. {reason}\n"
                'To choose that engine without this warning, give `engine="python"`. To set up R, '
                "run fairprice doctor."
            )
            return "python"
        return str(self.engine)

    def _lack_of_r(self) -> str | None:
        """Why R cannot fit such a model, if it cannot."""
        from fairprice_r.r import bridge  # Here, so that the Python engines load nothing of it.

        try:
            bridge.versions(*self.r_packages)
        except RError as error:
            return str(error).splitlines()[0]
        return None

    def with_formula(self, formula: Formula) -> Self:
        """The contrasts of the variables that the new formula lacks go with them."""
        given = self.contrasts or {}
        kept = {name: given[name] for name in given if _is_part_of(name, formula)}
        return replace(self, formula=formula.text, contrasts=kept or None)

    def loss_power(self, role: Role) -> float:
        return self.distribution(role).power

    def loss(self, role: Role) -> Loss:
        return self.distribution(role).loss

    def is_multiplicative(self, role: Role) -> bool:
        return self.distribution(role).is_multiplicative


def _is_part_of(name: str, formula: Formula) -> bool:
    return any(part.label in (name, deparse(Name(name))) for part in formula.parts)
