"""The policies of Huang's case study, as every one of its models sees them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.r import bridge

# The first rows, which have claims but no amount.
_DROPPED = 21
# The features that are ranks, with the highest of each.
_RANKS = {"Bonus": 21, "Group1": 20}
LEGITIMATE = ("Age", "Bonus", "Value", "Density", "Group1")


@dataclass(frozen=True)
class Prepared:
    policies: pl.DataFrame
    """`Bonus` is a rank from 1 to 21. `row` counts from 1 in pg15training."""
    repaired: pl.DataFrame
    """The legitimate features, `Score` and `Proxy`, each fully repaired."""
    remover: str

    def versions(self, suspect: Sequence[str]) -> dict[str, pl.DataFrame]:
        """The policies for M0, MU and MC; for MDP; and for MCDP, which repairs only `suspect`."""
        return {
            "plain": self.policies,
            "MDP": self.policies.with_columns(self.repaired.select(*LEGITIMATE, *suspect)),
            "MCDP": self.policies.with_columns(self.repaired.select(suspect)),
        }


def prepare(engine: Literal["auto", "fairmodels", "python"] = "auto") -> Prepared:
    everything = fp.load_dataset("pg15training").with_columns(
        row=pl.int_range(1, pl.len() + 1),
        Bonus=pl.col("Bonus").rank("dense").cast(pl.Int64),
        # Five years each from 18, and the last is 68 and over.
        AgeBand=((pl.col("Age") - 18) // 5).clip(0, 10).cast(pl.String),
    )
    with progress.step("Fitting the insurance score and drawing R's random numbers"):
        from_r = bridge.run("huang.R", "scores_and_noise", policies=everything, dropped=_DROPPED)
    outcomes = ("Exppdays", "Numtppd", "Indtppd")
    policies = everything.slice(_DROPPED).select("row", "Gender", *LEGITIMATE, *outcomes)
    untied = from_r["untied"]
    result = fp.repair(
        untied.with_columns(policies["Gender"]),
        protected="Gender",
        features=untied.columns,
        engine=engine,
    )
    repaired = result.data.drop("Gender").with_columns(
        (pl.col(name) - 0.5).ceil().cast(pl.Int64).clip(1, top) for name, top in _RANKS.items()
    )
    return Prepared(policies.hstack(from_r["scores"]), repaired, result.remover)


def rescaled(premiums: pl.DataFrame, total: float) -> pl.DataFrame:
    """Each premium scaled to a total over policies. The paper gives exposure no weight here."""
    return premiums.select(pl.all() * (total / pl.all().sum()))
