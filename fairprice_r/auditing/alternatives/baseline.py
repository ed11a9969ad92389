"""The price that alternatives are sought to, from whichever way a user states its fit."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fairprice_r.auditing.alternatives.candidate import Candidate, Settings
from fairprice_r.auditing.alternatives.outcome import BASELINE
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.portfolio import Portfolio
from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.fairness import PREMIUMS
from fairprice_r.fitting.fit import spec_of
from fairprice_r.fitting.r_call.translation import translated
from fairprice_r.models.learner import Learner
from fairprice_r.record import Default
from fairprice_r.tariff.shorthand import written_out
from fairprice_r.tariff.spec import BLENDED, IMPORTED, Spec, make_spec
from fairprice_r.tariff.spec_file import read_settings

_DEFAULT_SPLIT = {"test": 0.3}
# Each candidate asks for its own premiums, and is fitted from its own formula.
_NOT_INHERITED = {"premiums", "blend", "repair", "repair_lambda", "r_call", "refit"}


def stated_settings(
    portfolio: "Portfolio | Frame",
    model: Learner | str | None,
    severity: Learner | None,
    spec: str | Path | Mapping[str, Any] | None,
    settings: Mapping[str, Any],
) -> Settings:
    """The spec that the arguments of `fit`, or those of `fit_spec`, amount to."""
    if isinstance(portfolio, Portfolio) or severity or not isinstance(model, str | None):
        if spec is not None:
            raise InputError(
                "A `spec` states the whole fit. Give it with a plain frame, and with no learner."
            )
        return spec_of(portfolio, model, severity, settings)  # type: ignore[arg-type]
    if not isinstance(spec, str | Path | Mapping | None):
        raise InputError(f"A spec is a TOML file or a dict of settings, not {type(spec).__name__}.")
    written = read_settings(spec) if isinstance(spec, str | Path) else dict(spec or {})
    return written | dict(settings) | ({"model": model} if model else {})


def checked_spec(settings: Settings, data: Frame) -> Spec:
    """The spec with its R call and its dot written out, and none of the learners' defaults."""
    spec = make_spec(translated(settings, data))
    if not spec.has_groups:
        raise InputError(
            "A search compares protected groups, but none is named. Give `protected` or "
            "`probability`."
        )
    return written_out(spec, column_names(data))


def baseline_of(spec: Spec, premium: str | None) -> Candidate:
    """By default it is the spec's blend, if it has one, or else the unaware."""
    if premium is None:
        premium = BLENDED if spec.blend else "unaware"
    known = [name for name in PREMIUMS if name != IMPORTED]
    if premium not in known:
        raise InputError(
            f"There is no premium {premium!r} to start from.{suggestion(premium, known)} "
            f"Choose from: {listing(known)}."
        )
    if premium == BLENDED and not spec.blend:
        raise InputError("The blended premium needs its parts. Give them with `blend`.")
    shares = dict(spec.blend) if premium == BLENDED else {premium: 1.0}
    left_out = _NOT_INHERITED - ({"repair", "repair_lambda"} if "repaired" in shares else set())
    settings = spec.model_dump(exclude_defaults=True, exclude=left_out)
    settings.setdefault("split", dict(_DEFAULT_SPLIT))
    for key in ("params", "severity_params"):
        if isinstance(getattr(spec, key).get("engine"), Default):
            del settings[key]["engine"]
    return Candidate(BASELINE, BASELINE, "the price as it is", settings, shares, steps=0)


def with_native_engine(baseline: Candidate) -> Candidate | None:
    """The baseline with the quickest engine, if it is a GLM or a GAM that was given none."""
    settings = baseline.settings
    params = settings.get("params", {})
    is_additive = settings.get("model", "gam") in ("glm", "gam")
    if not is_additive or "engine" in params or settings.get("as_in_r"):
        return None
    return replace(baseline, settings=settings | {"params": params | {"engine": "python"}})
