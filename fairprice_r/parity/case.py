"""A job as both sides receive it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.frames import Frame, to_polars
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
    """Python's side is the prepared portfolio. R gets the raw tables, and prepares them itself."""

    data: Frame
    raw: pl.DataFrame
    """The columns that the portfolio reads, before the filter."""
    claims: "Frame | None"
    portfolio: PreparedPortfolio

    @classmethod
    def of(cls, data: Frame, spec: Spec, claims: "Frame | None") -> Self:
        if spec.probability:
            raise InputError(
                "R has no counterpart of a fit with `probability`. Check the model without the "
                "groups, or with `protected` on policies whose group is known."
            )
        portfolio = checked_portfolio(data, spec, claims)
        if not portfolio.training.is_group_recorded.all():
            raise InputError(
                "R has no counterpart of the imputation of protected attributes. Check the job on "
                "the rows that have them, with a filter."
            )
        raw = pl.DataFrame(cells.pick(data, portfolio.table.columns, "the fit"))
        return cls(data, raw, claims, portfolio)

    def require_categories(self) -> None:
        for name in self.spec.protected:
            if not isinstance(self.portfolio.rows[name], Factor):
                raise InputError(
                    f"Parity compares premiums over groups, but the protected {name} is a "
                    f"number. Band it with columns.{name}.bands in a spec."
                )

    def data_at(self, positions: np.ndarray) -> pl.DataFrame:
        return to_polars(self.data)[positions]

    @property
    def spec(self) -> Spec:
        return self.portfolio.spec

    @cached_property
    def names(self) -> dict[str, str]:
        """Each feature's name in R."""
        return aliases(feature.name for feature in self.portfolio.features)

    def rows(self, contents: Contents) -> Rows:
        """The training rows, as a tariff's own saved preparation reads them."""
        return self.portfolio.training.rows_as_read_by(contents.features)

    def repaired(self, contents: Contents) -> Rows:
        """The training rows, after a tariff's own saved repair."""
        premium = next(premium for premium in contents.premiums if premium.name == "repaired")
        return premium.model_rows(self.rows(contents), contents.pricing_models)
