"""A job as both sides receive it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import polars as pl

from fairprice_r.data import cells, features
from fairprice_r.data.frames import Frame
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.models.r_job import aliases
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.spec import Spec


@dataclass(frozen=True)
class Case:
    spec: Spec
    raw: pl.DataFrame
    claims: "Frame | None"
    portfolio: PreparedPortfolio

    @classmethod
    def of(cls, data: Frame, spec: Spec, claims: "Frame | None") -> Self:
        portfolio = checked_portfolio(data, spec, claims)
        rows = portfolio.training.rows
        if not portfolio.training.is_group_recorded.all():
            raise InputError(
                "R has no counterpart of the imputation of protected attributes. Check the job on "
                "the rows that have them, with a filter."
            )
        if numbers := [name for name in spec.protected if not isinstance(rows[name], Factor)]:
            raise InputError(
                f"Parity compares premiums over groups, but the protected {numbers[0]} is a "
                f"number. Band it with columns.{numbers[0]}.bands in a spec."
            )
        wanted = portfolio.table.columns
        return cls(
            portfolio.spec, pl.DataFrame(cells.pick(data, wanted, "the fit")), claims, portfolio
        )

    @cached_property
    def names(self) -> dict[str, str]:
        """Each feature's name in R."""
        return aliases(feature.name for feature in self.portfolio.features)

    @cached_property
    def training_frame(self) -> pl.DataFrame:
        return self.raw[self.portfolio.training.positions]

    def rows(self, contents: Contents) -> Rows:
        """The training rows, as a tariff's own saved preparation reads them."""
        return features.prepare(contents.features, self.training_frame, "this tariff")[0]

    def repaired(self, contents: Contents) -> Rows:
        premium = next(premium for premium in contents.premiums if premium.name == "repaired")
        return premium.model_rows(self.rows(contents), contents.pricing_models)
