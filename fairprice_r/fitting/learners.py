"""The learners that a spec names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairprice_r.errors import InputError
from fairprice_r.models import learner_class
from fairprice_r.models.learner import Learner
from fairprice_r.tariff.spec import Spec, make_spec, read_settings

# The parameters that the severity model takes from the main one unless it has its own.
_SHARED = ("engine", "seed")


def learners(spec: Spec) -> dict[str, Learner]:
    """The learner of each fitted part, by the part's name."""
    main = learner_class(spec.model).build(spec.formula, spec.params)
    main.check("frequency")
    money = main.loss_power("frequency") > 1
    if spec.severity_formula is None:
        if spec.policy_id and not money:
            raise InputError(
                "Amounts from a table of claims need a model of money. Add --severity-formula, or "
                "--param family=tweedie."
            )
        return {"pure_premium" if money else "frequency": main}
    if money:
        raise InputError(
            "With a severity formula the main model is of claim counts, so its family cannot be "
            "gamma or tweedie. Use one model or the other."
        )
    kind = learner_class(spec.severity_model or spec.model)
    shared = {k: v for k, v in spec.params.items() if k in _SHARED and k in kind().params()}
    if shared.get("engine") == "bam" and kind.name != "gam":
        del shared["engine"]
    severity = kind.build(spec.severity_formula, shared | spec.severity_params)
    severity.check("severity")
    return {"frequency": main, "severity": severity}


def load_spec(spec: str | Path | Mapping[str, Any], subject: str = "the spec") -> Spec:
    """Check a spec, and fill in the learners' defaults so that the tariff records them."""
    if not isinstance(spec, str | Path | Mapping):
        raise InputError(
            f"A spec is a TOML file or a dict of settings, not {type(spec).__name__}. Write: "
            '{"formula": ..., "exposure": ..., "protected": ..., "model": "glm", "params": {...}}'
        )
    checked = make_spec(spec if isinstance(spec, Mapping) else read_settings(spec), subject)
    params = []
    for part, learner in learners(checked).items():
        params.append(learner.params())
        for point in tuning.points() if (tuning := checked.tuning_of(part)) else ():
            learner.with_params(point).check("severity" if part == "severity" else "frequency")
    return checked.replace(**dict(zip(("params", "severity_params"), params, strict=False)))


def uses_bam(spec: Spec) -> bool:
    return any(learner.params().get("engine") == "bam" for learner in learners(spec).values())
