"""For each learner that R has too, the call by which an R user would fit it."""

from collections.abc import Callable, Mapping
from typing import Any

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.variables import checked
from fairprice_r.fitting.learners import learners
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models import families
from fairprice_r.models.additive.glm_engines import FULL_CONVERGENCE
from fairprice_r.parity.calls import with_fitted_shape
from fairprice_r.parity.r_code import Code, arguments_text, expression, name_of
from fairprice_r.scoring.inputs import InputScorer
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.spec import Spec

Arguments = dict[str, Any]


def _family(name: str, learner: Any) -> Code:
    shape = learner.theta or learner.power
    calls = {
        "gamma": 'Gamma("log")',
        "negative_binomial": f"negbin({shape})" if shape else "nb()",
        "tweedie": f'Tweedie({shape}, "log")' if shape else "tw()",
    }
    return Code(calls.get(name, f"{name}()"))


def _glm(learner: Any, summary: Summary, names: Mapping[str, str], pinned: bool) -> Arguments:
    if pinned:
        epsilon = FULL_CONVERGENCE
    elif learner.engine == "r" and learner.tolerance:
        epsilon = learner.tolerance
    else:
        epsilon = 1e-8  # R's default.
    return {"epsilon": epsilon, "maxit": learner.max_iterations}


def _gam(learner: Any, summary: Summary, names: Mapping[str, str], pinned: bool) -> Arguments:
    is_bam = learner.engine == "bam"
    smoothing = summary.table("smoothing").rows()
    if pinned and not is_bam:
        fixed = dict(smoothing)
        control = f"gam.control(maxit = {learner.max_iterations}, epsilon = 1e-13)"
    else:
        fixed = learner.sp or {}
        if isinstance(fixed, list):
            fixed = dict(zip((name for name, _ in smoothing), fixed, strict=False))
        control = f"gam.control(maxit = {learner.max_iterations})"
    knots = {name_of(v, names): at for v, at in (learner.knots or {}).items()}
    return {
        "method": learner.method and learner.mgcv_method(),
        "discrete": True if learner.discrete and learner.parsed().smooths else None,
        # mgcv searches for a smoothing parameter that is given as negative.
        "sp": [fixed.get(name, -1) for name, _ in smoothing] if fixed else None,
        # A saturated model has no scale to estimate.
        "scale": 1 if summary.statistics["scale"] is None else None,
        "select": learner.select,
        "gamma": learner.gamma,
        "knots": knots or None,
        "control": Code(control),
    }


_CALLS: dict[str, Callable[..., Arguments]] = {"gam": _gam, "glm": _glm}
_COVERED = (*_CALLS, "gbm", "rpart")


def require_counterpart(spec: Spec) -> None:
    """Refuse a spec that R cannot run."""
    if spec.repair and spec.repair_method != "disparate_impact":
        raise InputError(
            f"R's fairmodels has no {spec.repair_method} remover to compare with. Check the job "
            "without `repair_method`."
        )
    for learner in learners(spec).values():
        if learner.name not in _COVERED:
            raise InputError(
                f"R has no counterpart to compare the model {learner.name} with. Parity covers: "
                f"{listing(_COVERED)}. To check prices from elsewhere, use check_prices, or "
                "fairprice parity --price-column."
            )


def models(contents: Contents, names: Mapping[str, str], pinned: bool) -> dict[str, Any]:
    """The fits of a tariff.

    When `pinned`, R is held to the tariff's own smoothing parameters and shape, and run to full
    convergence, so that an engine in Python is compared with it at one and the same optimum.
    """
    by_part = learners(contents.spec)

    def recipe(model: str, part: str) -> dict[str, Any]:
        summary = contents.summaries[model][part]
        learner = by_part[part].with_params(summary.tuned)
        learner = learner.with_formula(parse_formula(summary.formula))
        if learner.name == "gbm":
            # On tariff cells, the leaf's size in rows is not the spec's.
            leaf_size = summary.statistics.get("min_samples_leaf")
            if leaf_size:
                learner = learner.with_params({"min_samples_leaf": leaf_size})
            return _gbm(learner, contents.models[model].parts[part], names)
        return _additive(learner, part, summary, contents.spec, names, pinned)

    return {
        model: {part: recipe(model, part) for part in parts}
        for model, parts in contents.summaries.items()
        if model in ("best_estimate", "unaware", "repaired")
    }


def _gbm(learner: Any, scorer: Any, names: Mapping[str, str]) -> dict[str, Any]:
    recipe = {"severity": False, "counts": True}
    if not isinstance(scorer, InputScorer):  # With no feature left, there is only the mean.
        mean = "glm(.y ~ offset(.offset), poisson(), d, epsilon = 1e-12)"
        return recipe | {"call": Code(f"quote({mean})")}
    # gbm takes no logicals, and counts levels that no row has.
    terms = []
    for feature in scorer.inputs:
        term = expression(feature.variable, names)
        terms.append(f"factor({term})" if feature.levels else term)
    arguments = {
        "distribution": "poisson",
        "data": Code("d"),
        "n.trees": learner.n_estimators,
        "interaction.depth": learner.interaction_depth,
        "n.minobsinnode": learner.min_samples_leaf,
        "shrinkage": learner.learning_rate,
        "bag.fraction": learner.subsample,
    }
    call = f"gbm::gbm(.y ~ {' + '.join(terms)} + offset(.offset), {arguments_text(arguments)})"
    return recipe | {"call": Code(f"quote({{set.seed({learner.seed}); {call}}})")}


def _additive(
    learner: Any, part: str, summary: Summary, spec: Spec, names: Mapping[str, str], pinned: bool
) -> dict[str, Any]:
    formula = parse_formula(summary.formula).frozen(summary.predvars)
    family = families.family_for("severity" if part == "severity" else "frequency", learner.family)
    if pinned and learner.name == "gam" and learner.engine != "bam":
        learner = with_fitted_shape(learner, summary)
    terms = formula.right_side(lambda variable: expression(checked(variable), names))
    arguments = {"family": _family(family, learner), "data": Code("d"), "weights": Code(".w")}
    arguments |= _CALLS[learner.name](learner, summary, names, pinned)
    options = arguments_text(arguments)
    function = "bam" if learner.engine == "bam" else learner.name
    return {
        "severity": part == "severity",
        "equal_weights": spec.severity_weights == "equal",
        "counts": family in families.KNOWN_SCALE,
        "call": Code(f"quote({function}(.y ~ {terms} + offset(.offset), {options}))"),
    }
