"""The learners that a spec names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairprice_r.data.frames import Frame
from fairprice_r.errors import InputError
from fairprice_r.fitting.r_call.translation import translated
from fairprice_r.models import learner_class
from fairprice_r.models.learner import Learner
from fairprice_r.tariff.spec import Spec, make_spec
from fairprice_r.tariff.spec_file import read_settings

# The parameters that the severity model takes from the main one unless it has its own.
_INHERITED = ("engine", "seed")


def learners(spec: Spec) -> dict[str, Learner]:
    """The learner of each fitted part, by the part's name."""
    kind = learner_class(spec.model)
    defaults = kind.r_defaults(spec.params) if spec.as_in_r else {}
    main = kind.build(spec.formula, defaults | spec.params)
    main.check("frequency")
    models_money = not spec.replace(params=main.params()).models_counts
    if spec.severity_formula is not None:
        if models_money:
            raise InputError(
                "With a severity formula the main model is of claim counts, so its family cannot "
                "be gamma or tweedie, nor gaussian or inverse_gaussian. Use one model or the other."
            )
        if spec.weights is not None and spec.exposure is None:
            raise InputError(
                "A severity needs each row's number of claims. With `weights` and no `exposure`, "
                f"{spec.responses[0]} may be that or a rate. Give `exposure`."
            )
        left = spec.left_sides[0]
        is_other_ratio = left.ratio and not left.is_total and spec.rate_divisor is None
        if left.is_transformed or is_other_ratio:
            raise InputError(
                f"A severity needs each row's number of claims, which {left.text} is not. Put the "
                "claims on the left, or the claims over the column that you give as `exposure`."
            )
        return {"frequency": main, "severity": _severity_learner(spec)}
    if models_money:
        return {"pure_premium": main}
    if spec.policy_id:
        raise InputError(
            "Amounts from a table of claims need a model of money. Add `severity_formula`, or "
            '`family="tweedie"`.'
        )
    return {"frequency": main}


def _severity_learner(spec: Spec) -> Learner:
    kind = learner_class(spec.severity_model or spec.model)
    its_parameters = kind().params()
    inherited = {
        name: value
        for name, value in spec.params.items()
        if name in _INHERITED and name in its_parameters
    }
    engine = inherited.get("engine")
    if engine == "lm" or (engine == "bam" and kind.name != "gam"):
        del inherited["engine"]
    elif engine == "statsmodels" and kind.name != "glm":
        inherited["engine"] = "python"
    learner = kind.build(spec.severity_formula, inherited | spec.severity_params)
    learner.check("severity")
    return learner


def load_spec(
    spec: str | Path | Mapping[str, Any], subject: str = "the spec", data: "Frame | None" = None
) -> Spec:
    """Check a spec, and fill in the learners' defaults so that the tariff records them.

    A pasted `r_call` is written out as settings, for which it needs the `data`.
    """
    if not isinstance(spec, str | Path | Mapping):
        raise InputError(
            f"A spec is a TOML file or a dict of settings, not {type(spec).__name__}. Write: "
            '{"formula": ..., "exposure": ..., "protected": ..., "model": "glm", "params": {...}}'
        )
    settings = spec if isinstance(spec, Mapping) else read_settings(spec)
    if data is not None:
        settings = translated(settings, data)
    elif "r_call" in settings and "formula" not in settings:
        raise InputError(
            f"A spec needs its formula here, but {subject} has only an `r_call`. Fit it, and use "
            "the equivalent spec that fairprice show prints."
        )
    checked = make_spec(settings, subject)
    with_defaults = {}
    for part, learner in learners(checked).items():
        _check_candidates(checked, part, learner)
        with_defaults[_setting_of(part)] = learner.params()
    return checked.replace(**with_defaults)


def with_engines(spec: Spec) -> Spec:
    """The spec, with the engine that fits each part on this computer."""
    chosen = {
        _setting_of(part): learner.with_engine().params()
        for part, learner in learners(spec).items()
    }
    return spec.replace(**chosen)


def _setting_of(part: str) -> str:
    return "severity_params" if part == "severity" else "params"


def _check_candidates(spec: Spec, part: str, learner: Learner) -> None:
    """Refuse a search with a wrong set of parameters before any of its fits has run."""
    tuning = spec.tuning_of(part)
    if tuning is None:
        return
    for params in tuning.points():
        learner.with_params(params).check("severity" if part == "severity" else "frequency")


def uses_bam(spec: Spec) -> bool:
    return any(learner.params().get("engine") == "bam" for learner in learners(spec).values())
