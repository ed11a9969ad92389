"""The five GLM pure premiums of Huang's case study."""

from typing import Any

import polars as pl

import fairprice_r as fp
from fairprice_r.studies.huang.data import Prepared, rescaled

_SHARED = "Age + log(Age) + I(Age^2) + I(Age^3) + I(Age^4) + factor(Bonus) + Density + Gender"


def premiums(data: Prepared, *, proxy: bool = False, **params: Any) -> pl.DataFrame:
    """Each policy's annual M0, MU, MDP, MCDP and MC. `params`, such as `engine`, go to each GLM."""
    suspect = ["Score", "Proxy"] if proxy else ["Score"]
    terms = " + ".join([_SHARED, *suspect])

    def fit(policies: pl.DataFrame) -> fp.Tariff:
        return fp.fit(
            fp.Portfolio(policies, exposure="Exppdays", exposure_unit="days", protected="Gender"),
            fp.GLM(f"Numtppd ~ {terms} + factor(Group1)", family="poisson", **params),
            severity=fp.GLM(f"Indtppd ~ {terms}", **params),
            severity_weights="equal",
        )

    versions = data.versions(suspect)
    tariff = fit(plain := versions.pop("plain"))
    prices = tariff.price(plain, ["best_estimate", "unaware"])
    fair = {name: fit(rows).price(rows, "unaware").to_series() for name, rows in versions.items()}
    # The paper mixes each factor and then multiplies, where `discrimination_free` mixes products.
    female, male = (tariff.parts(plain.with_columns(Gender=pl.lit(g))) for g in ("Female", "Male"))
    mixed = (female + male) / 2
    fair["MC"] = mixed["frequency"] * mixed["severity"]
    fitted = prices.select(M0="best_estimate", MU="unaware")
    return fitted.hstack(rescaled(pl.DataFrame(fair), fitted["MU"].sum()))
