"""The public ways to start a fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import Portfolio
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import InputError
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.learners import load_spec
from fairprice_r.fitting.pipeline import fit_portfolio
from fairprice_r.models.learner import Learner
from fairprice_r.tariff.tariff import Tariff


def fit(
    portfolio: Portfolio, model: Learner, *, severity: Learner | None = None, **settings: Any
) -> Tariff:
    """Fit a model with and without the protected columns, and build the premiums on it.

    Args:
        portfolio: The policies.
        model: A learner, such as `GAM("Claims ~ Gender + s(Age)")`. It is left unchanged.
        severity: A learner of the cost per claim, with the amount on its formula's left side.
            With it the premiums are money.
        settings: Any other setting of a spec, such as `mix="rows"`, `balance="tilt"`,
            `eliminate=0.05` or `split={"test": 0.2}`.
    """
    spec = spec_of(portfolio, model, severity, settings)
    return fit_spec(portfolio.data, spec, claims=portfolio.claims)


def spec_of(
    portfolio: Portfolio, model: Learner, severity: Learner | None, settings: Mapping[str, Any]
) -> dict[str, Any]:
    if not isinstance(portfolio, Portfolio):
        raise InputError(
            f"fit needs a Portfolio, not {type(portfolio).__name__}. "
            "Wrap the data: Portfolio(data, exposure=..., protected=...)."
        )
    for learner in (model,) if severity is None else (model, severity):
        if not isinstance(learner, Learner):
            hint = " Pass its best_estimator_." * hasattr(learner, "best_estimator_")
            kind = type(learner).__name__
            raise InputError(f'fit needs a model such as GAM("Claims ~ ..."), not {kind}.{hint}')
        if learner.formula is None:
            raise InputError(
                "A tariff needs a formula, with the claims on its left. Give the model one: "
                '.set_params(formula="Claims ~ Gender + Age")'
            )
    stated = {
        "formula": model.formula,
        "model": model.name,
        "params": model.params(),
        "exposure": portfolio.exposure,
        "exposure_unit": portfolio.exposure_unit,
        "protected": portfolio.protected,
        "columns": portfolio.columns,
        "policy_id": portfolio.policy_id,
    }
    if severity is not None:
        stated["severity_formula"] = severity.formula or ""
        stated |= {"severity_model": severity.name, "severity_params": severity.params()}
    if twice := sorted(stated.keys() & settings.keys()):
        raise InputError(f"{twice[0]} belongs to the portfolio or the model. Give it there.")
    return stated | dict(settings)


@guarded
def fit_spec(
    data: Frame, spec: str | Path | Mapping[str, Any], *, claims: "Frame | None" = None
) -> Tariff:
    """Fit as `fairprice fit --spec` does. `spec` is a TOML file, or a dict of the same settings."""
    checked = load_spec(spec)
    with rows_of(data, claims):
        return Tariff(fit_portfolio(checked_portfolio(data, checked, claims)))
