"""The five GLM pure premiums of Huang's case study."""

from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.studies.huang.data import Prepared, rescaled
from fairprice_r.studies.tariffs import fit_tariff

_SHARED = "Age + log(Age) + I(Age^2) + I(Age^3) + I(Age^4) + factor(Bonus) + Density + Gender"


def premiums(data: Prepared, *, proxy: bool = False, **params: Any) -> pl.DataFrame:
    """Each policy's annual M0, MU, MDP, MCDP and MC. `params`, such as `engine`, go to each GLM."""
    suspect = ["Score", "Proxy"] if proxy else ["Score"]
    terms = " + ".join([_SHARED, *suspect])

    def fit(policies: pl.DataFrame) -> fp.Tariff:
        spec = {
            "formula": f"Numtppd ~ {terms} + factor(Group1)",
            "model": "glm",
            "params": {"family": "poisson"} | params,
            "severity_formula": f"Indtppd ~ {terms}",
            "severity_model": "glm",
            "severity_params": params,
            "severity_weights": "equal",
            "exposure": "Exppdays",
            "exposure_unit": "days",
            "protected": "Gender",
        }
        return fit_tariff(policies, spec)

    versions = data.versions(suspect)
    plain = versions.pop("plain")
    tariff = fit(plain)
    prices = tariff.price(plain, ["best_estimate", "unaware"])
    fair = {name: fit(rows).price(rows, "unaware").to_series() for name, rows in versions.items()}
    # The paper mixes each factor and then multiplies, where `discrimination_free` mixes products.
    female = tariff.parts(plain.with_columns(Gender=pl.lit("Female")))
    male = tariff.parts(plain.with_columns(Gender=pl.lit("Male")))
    mixed = (female + male) / 2
    fair["MC"] = mixed["frequency"] * mixed["severity"]
    fitted = prices.select(M0="best_estimate", MU="unaware")
    return fitted.hstack(rescaled(pl.DataFrame(fair), fitted["MU"].sum()))
