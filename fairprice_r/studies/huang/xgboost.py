"""The five XGBoost pure premiums of Huang's case study."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.record import Floats
from fairprice_r.studies.huang.data import Prepared, rescaled

_FEATURES = "~ Age + factor(Bonus) + Value + Density + factor(Group1) + Score"
# The paper's numbers of trees, for frequency and for severity.
_TREES = {"M0": (3958, 2239), "MU": (3988, 2113), "MDP": (3151, 2333), "MCDP": (3987, 1908)}
_SHARED: dict[str, Any] = {
    "early_stopping": False,
    "subsample": 0.8,
    # One level against the rest, as the paper's dummy columns allow.
    "options": {"colsample_bytree": 0.8, "max_cat_to_onehot": 32},
}
CUT = "XGBoost grows a twentieth of its trees, at five times the learning rate"


def installed() -> bool:
    return find_spec("xgboost") is not None


@dataclass(frozen=True)
class _PurePremium:
    frequency: fp.XGBoost
    severity: fp.XGBoost

    def price(self, policies: pl.DataFrame) -> Floats:
        return self.frequency.predict(policies) * self.severity.predict(policies)


def _fit(model: str, policies: pl.DataFrame, quick: bool) -> _PurePremium:
    formula = f"{_FEATURES} + Gender" if model == "M0" else _FEATURES
    frequency_trees, severity_trees = _TREES[model]
    tree_divisor = 20 if quick else 1
    rate_factor = 5 if quick else 1
    frequency = fp.XGBoost(
        formula,
        n_estimators=frequency_trees // tree_divisor,
        learning_rate=0.05 * rate_factor,
        max_depth=2,
        min_child_weight=3,
        seed=358,
        **_SHARED,
    )
    severity = fp.XGBoost(
        formula,
        family="gamma",
        n_estimators=severity_trees // tree_divisor,
        learning_rate=0.015 * rate_factor,
        max_depth=1,
        min_child_weight=2,
        seed=946,
        **_SHARED,
    )
    years = policies["Exppdays"] / 365
    paid = policies.filter(pl.col("Indtppd") > 0)
    return _PurePremium(
        frequency.fit(policies, policies["Numtppd"] / years, sample_weight=years),
        severity.fit(paid, paid["Indtppd"] / paid["Numtppd"]),
    )


def premiums(data: Prepared, total: float, *, quick: bool = False) -> pl.DataFrame:
    """Each policy's annual M0, MU, MDP, MCDP and MC, each summing to `total`."""
    versions = data.versions(["Score"])
    plain = data.policies
    fits = {}
    prices = {}
    for model in progress.track(_TREES, "Fitting the XGBoost models"):
        policies = versions.get(model, plain)
        fits[model] = _fit(model, policies, quick)
        prices[model] = fits[model].price(policies)
    female = fits["M0"].price(plain.with_columns(Gender=pl.lit("Female")))
    male = fits["M0"].price(plain.with_columns(Gender=pl.lit("Male")))
    return rescaled(pl.DataFrame(prices | {"MC": (female + male) / 2}), total)
