"""A learner's call in R, with the formula as the user wrote it."""

from collections.abc import Mapping
from typing import Any

from fairprice_r.models import families
from fairprice_r.models.additive.glm_engines import FULL_CONVERGENCE
from fairprice_r.parity.r_code import Code, arguments_text, expression, literal, name_of, quoted
from fairprice_r.scoring import links
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff.spec import Spec

Arguments = dict[str, Any]
_FAMILIES = {"gamma": "Gamma", "inverse_gaussian": "inverse.gaussian"}
_RPART_CONTROL = (
    "minsplit minbucket cp maxdepth maxcompete maxsurrogate usesurrogate surrogatestyle"
)


def as_written(
    learner: Any, summary: Summary | None, spec: Spec, names: Mapping[str, str], is_per_year: bool
) -> Code:
    """The call that fits on the rows `d`. `is_per_year`: whether exposure is yet to be added."""
    formula = learner.parsed()
    left, right = expression(formula.text, names).split(" ~ ", 1)
    common: Arguments = {"data": Code("d"), "weights": Code(".w"), "subset": Code(".chosen")}
    if is_per_year and _models_counts(learner):
        right += " + offset(log(.years))"
    elif is_per_year:
        left = f"({left}) / .years"
        common["weights"] = Code(".years")
    if learner.name == "gbm":
        function, arguments = "gbm::gbm", _gbm(learner, spec) | common
        arguments |= {"data": Code("d[d$.chosen, ]"), "subset": None}
    elif learner.name == "rpart":
        function, arguments = "rpart::rpart", common | _rpart(learner, spec)
    elif learner.name == "glm":
        function, own = _glm(learner, spec, names)
        arguments = common | own
    else:
        function = "bam" if learner.engine == "bam" else "gam"
        arguments = common | _gam(learner, summary, spec, names)
    call = f"{function}({left} ~ {right}, {arguments_text(arguments)})"
    if learner.name == "gbm":
        call = f"{{set.seed({learner.seed}); {call}}}"
    if learner.name == "rpart" and learner.prune_cp is not None:
        call = f"rpart::prune({call}, {literal(learner.prune_cp)})"
    return quoted(call)


def with_fitted_shape(learner: Any, summary: Summary) -> Any:
    """The GAM, with any theta or power that its fit estimated as a given one."""
    for name in families.SHAPES.values():
        if name in summary.statistics and getattr(learner, name) is None:
            unsearched = dict.fromkeys(["init_theta", "init_power"])
            return learner.with_params({name: summary.statistics[name]} | unsearched)
    return learner


def _models_counts(learner: Any) -> bool:
    if learner.name not in ("glm", "gam"):
        return True
    distribution = learner.distribution("frequency")
    return distribution.family in families.COUNTS and distribution.link == "log"


def _link(link: links.Link) -> Code:
    return Code(literal(link) if isinstance(link, str) else f"power({literal(link)})")


def _family(learner: Any) -> Code:
    distribution = learner.distribution("frequency")
    name = distribution.family
    shape = distribution.shape
    arguments: Arguments = {"link": _link(distribution.link), "variance": distribution.variance}
    function = _FAMILIES.get(name, name)
    if name == "tweedie" and learner.name == "glm":
        return Code(f"statmod::tweedie({shape}, {links.exponent(distribution.link)})")
    if name in ("tweedie", "negative_binomial"):
        is_extended = shape is None or getattr(learner, "extended", False)
        first_shape = learner.init_theta or getattr(learner, "init_power", None)
        theta = shape or (first_shape and -first_shape)
        if name == "negative_binomial":
            function = "nb" if is_extended else "negbin"
            arguments["theta"] = theta
        elif is_extended:
            function = "tw"
            arguments |= {"theta": theta} | dict(zip("ab", learner.power_range or (), strict=False))
        else:
            function = "Tweedie"
            arguments["p"] = shape
    return Code(f"{function}({arguments_text(arguments)})")


def _glm(learner: Any, spec: Spec, names: Mapping[str, str]) -> tuple[str, Arguments]:
    if learner.engine == "lm":
        return "lm", {}
    stops_as_r_does = learner.engine == "r" or spec.as_in_r
    epsilon = learner.tolerance if stops_as_r_does else FULL_CONVERGENCE
    arguments = {"epsilon": epsilon, "maxit": learner.max_iterations}
    if learner.start is not None:  # Contrasts move no price, but they give a start its meaning.
        contrasts = {
            name_of(variable, names): _contrast(coding)
            for variable, coding in (learner.contrasts or {}).items()
        }
        arguments |= {"start": learner.start, "contrasts": contrasts or None}
    distribution = learner.distribution("frequency")
    if distribution.estimates_shape:
        link = _link(distribution.link)
        return "MASS::glm.nb", arguments | {"link": link, "init.theta": learner.init_theta}
    return "glm", arguments | {"family": _family(learner)}


def _contrast(coding: str | list[list[float]]) -> str | Code:
    return coding if isinstance(coding, str) else Code(f"rbind({', '.join(map(literal, coding))})")


def _gam(learner: Any, summary: Summary | None, spec: Spec, names: Mapping[str, str]) -> Arguments:
    control = {"maxit": learner.max_iterations, "epsilon": learner.tolerance}
    sp = learner.sp
    if summary is not None and (learner.engine == "python" or isinstance(sp, dict)):
        smoothing = dict(summary.table("smoothing").rows())
        if learner.engine == "python":
            control["epsilon"] = 1e-13
            sp = smoothing
            learner = with_fitted_shape(learner, summary)
        # mgcv searches for a smoothing parameter that is given as negative.
        sp = [sp.get(name, -1) for name in smoothing]
    estimates_shape = learner.distribution("frequency").estimates_shape or bool(learner.extended)
    knots = {name_of(v, names): at for v, at in (learner.knots or {}).items()}
    return {
        "family": _family(learner),
        "method": learner.mgcv_method(estimates_shape, spec.as_in_r),
        "discrete": True if learner.discrete and learner.parsed().smooths else None,
        "sp": sp or None,
        "scale": learner.scale,
        "optimizer": learner.optimizer,
        "select": learner.select,
        "gamma": learner.gamma,
        "knots": knots or None,
        "control": Code(f"gam.control({arguments_text(control)})"),
    }


def _gbm(learner: Any, spec: Spec) -> Arguments:
    name = learner.distribution or (None if spec.as_in_r else "poisson")
    distribution = {"name": name, "alpha": learner.alpha, "df": learner.df}
    return {
        "distribution": name and Code(f"list({arguments_text(distribution)})"),
        "n.trees": learner.n_estimators,
        "interaction.depth": learner.interaction_depth,
        "n.minobsinnode": learner.min_samples_leaf,
        "shrinkage": learner.learning_rate,
        "bag.fraction": learner.subsample,
        "var.monotone": learner.var_monotone,
        "train.fraction": learner.train_fraction,
        "cv.folds": learner.cv_folds,
        "class.stratify.cv": learner.stratify_folds,
        "n.cores": learner.n_cores,
    }


def _rpart(learner: Any, spec: Spec) -> Arguments:
    control = {name: getattr(learner, name) for name in _RPART_CONTROL.split()} | {"xval": 0}
    parms = {
        "shrink": learner.shrink,
        "method": learner.error,
        "split": learner.split,
        "prior": learner.prior,
        "loss": learner.loss_matrix and Code(f"matrix({literal(learner.loss_matrix)}, 2)"),
    }
    given_parms = arguments_text(parms)
    return {
        "method": learner.method or (None if spec.as_in_r else "poisson"),
        "na.action": None if spec.na_action == "pass" else Code("na.omit"),
        "parms": Code(f"list({given_parms})") if given_parms else None,
        "cost": learner.cost,
        "control": Code(f"rpart::rpart.control({arguments_text(control)})"),
    }
