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
    portfolio: "Portfolio | Frame",
    model: Learner | None = None,
    *,
    severity: Learner | None = None,
    **settings: Any,
) -> Tariff:
    """Fit a model with and without the protected columns, and build the premiums on it.

    Every tariff has three premiums, for features x and protected group d (Lindholm, Richman,
    Tsanakas and Wüthrich 2022, "Discrimination-free insurance pricing"):

    - `best_estimate` is mu(x, d), the model as it is given.
    - `unaware` is mu(x), the model refitted without d. Features can still stand in for d.
    - `discrimination_free` is the sum over d of mu(x, d) P(d), with each group's share P(d).

    Args:
        portfolio: The policies. With `r_call`, a polars or pandas frame will do.
        model: A learner, such as `GAM("Claims ~ Gender + s(Age)")`. The left side of its formula is
            each row's total, not a rate. The learner is left unchanged.
        severity: A learner of the cost per claim, with the amount on its formula's left side.
            With it the premiums are money.
        settings: Any other setting of a spec, such as `mix="rows"`, `balance="tilt"`,
            `eliminate=0.05` or `split={"test": 0.2}`. In place of a model, `r_call` takes a whole
            call of R, such as "glm(Claims ~ Age, poisson, d)". The tariff's premium `imported` is
            then R's own prediction.

    Returns:
        The tariff, which prices policies and can be saved. It needs neither R nor the portfolio.

    Raises:
        InputError: If a setting or a formula is wrong, a column is absent, or rows hold values that
            cannot be fitted. The message names the rows.
        FitError: If a fit fails or does not converge.
        RError: If a learner needs R, and R or one of its packages is missing.

    Examples:
        Women have 0.1 claims a year and men 0.15, whatever they drive. Most sports cars are men's,
        so the unaware premium charges more for them. The discrimination-free premium does not.

        >>> import polars as pl
        >>> import fairprice_r as fp
        >>> cells = pl.DataFrame({
        ...     "Gender": ["F", "F", "M", "M"],
        ...     "Vehicle": ["City", "Sports", "City", "Sports"],
        ...     "Years": [800, 200, 200, 800],
        ...     "Claims": [80, 20, 30, 120],
        ... })
        >>> portfolio = fp.Portfolio(cells, exposure="Years", protected="Gender")
        >>> tariff = fp.fit(portfolio, fp.GLM("Claims ~ Gender + Vehicle", engine="python"))
        >>> cars = pl.DataFrame({"Vehicle": ["City", "Sports"]})
        >>> tariff.price(cars, "unaware").to_series().round(3).to_list()
        [0.11, 0.14]
        >>> tariff.price(cars, "discrimination_free").to_series().round(3).to_list()
        [0.125, 0.125]
    """
    spec = spec_of(portfolio, model, severity, settings)
    if not isinstance(portfolio, Portfolio):
        return fit_spec(portfolio, spec)
    return fit_spec(portfolio.data, spec, claims=portfolio.claims)


def spec_of(
    portfolio: "Portfolio | Frame",
    model: Learner | None,
    severity: Learner | None,
    settings: Mapping[str, Any],
) -> dict[str, Any]:
    """The spec that the arguments of `fit` amount to."""
    is_pasted = "r_call" in settings
    stated: dict[str, Any] = {}
    if isinstance(portfolio, Portfolio):
        stated["exposure"] = portfolio.exposure
        stated["exposure_unit"] = portfolio.exposure_unit
        stated["protected"] = portfolio.protected
        stated["columns"] = portfolio.columns
        stated["policy_id"] = portfolio.policy_id
        if portfolio.probability:
            stated["probability"] = portfolio.probability
    elif not is_pasted:
        raise InputError(
            f"fit needs a Portfolio, not {type(portfolio).__name__}. "
            "Wrap the data: Portfolio(data, exposure=..., protected=...)."
        )
    if is_pasted and model is not None:
        raise InputError("`r_call` states the whole model. Leave out the other one.")
    if not is_pasted:
        model = _checked_learner(model)
        stated |= {"formula": model.formula, "model": model.name, "params": model.params()}
    if severity is not None:
        _checked_learner(severity)
        stated["severity_formula"] = severity.formula
        stated["severity_model"] = severity.name
        stated["severity_params"] = severity.params()
    repeated = sorted(stated.keys() & settings.keys())
    if repeated:
        raise InputError(f"{repeated[0]} belongs to the portfolio or the model. Give it there.")
    return stated | dict(settings)


def _checked_learner(learner: object) -> Learner:
    if not isinstance(learner, Learner):
        kind = type(learner).__name__
        message = f'fit needs a model such as GAM("Claims ~ ..."), not {kind}.'
        if hasattr(learner, "best_estimator_"):
            message += " Pass its best_estimator_."
        raise InputError(message)
    if learner.formula is None:
        raise InputError(
            "A tariff needs a formula, with the claims on its left. Give the model one: "
            '.set_params(formula="Claims ~ Gender + Age")'
        )
    return learner


@guarded
def fit_spec(
    data: Frame, spec: str | Path | Mapping[str, Any], *, claims: "Frame | None" = None
) -> Tariff:
    """Fit a tariff from a spec, as `fairprice fit --spec` does. It has the premiums of `fit`.

    Args:
        data: A polars or pandas frame with one row for each policy or tariff cell.
        spec: The path of a TOML file, or a dict of the same settings. It needs `formula` or
            `r_call`. The manual's page on the spec lists the others.
        claims: A second frame with one row for each claim, if the amounts are there. The spec's
            `policy_id` names the column that joins the two.

    Returns:
        The tariff, which prices policies and can be saved. It needs neither R nor the data.

    Raises:
        InputError: If the spec cannot be read, a setting or a formula is wrong, a column is absent,
            or rows hold values that cannot be fitted. The message names the rows.
        FitError: If a fit fails or does not converge.
        RError: If a learner needs R, and R or one of its packages is missing.

    Examples:
        >>> import polars as pl
        >>> import fairprice_r as fp
        >>> cells = pl.DataFrame({
        ...     "Gender": ["F", "F", "M", "M"],
        ...     "Vehicle": ["City", "Sports", "City", "Sports"],
        ...     "Years": [800, 200, 200, 800],
        ...     "Claims": [80, 20, 30, 120],
        ... })
        >>> spec = {
        ...     "formula": "Claims ~ Gender + Vehicle",
        ...     "exposure": "Years",
        ...     "protected": "Gender",
        ...     "model": "glm",
        ...     "params": {"engine": "python"},
        ... }
        >>> tariff = fp.fit_spec(cells, spec)
        >>> tariff.price(cells, "best_estimate").to_series().round(3).to_list()
        [0.1, 0.1, 0.15, 0.15]
    """
    checked_spec = load_spec(spec, data=data)
    with rows_of(data, claims):
        portfolio = checked_portfolio(data, checked_spec, claims)
        return Tariff(fit_portfolio(portfolio))
