"""What a fit reported about itself, kept with its scorer."""

from typing import Any, Self

import polars as pl

from fairprice_r.data import display
from fairprice_r.errors import InputError, listing
from fairprice_r.record import Cell, Record, Table

MADE_FROM = "made from"
"""The statistic of a rating table that names the premium that was tabulated."""


class Summary(Record):
    """A fit's formula, engine, statistics and tables, such as `summary.table("coefficients")`."""

    engine: str
    formula: str
    predvars: dict[str, str] = {}
    """Each variable that learnt from the training rows, with its knots or its mean written out."""
    tuned: dict[str, Any] = {}
    """The parameters that a search chose."""
    statistics: dict[str, Cell] = {}
    tables: dict[str, Table] = {}

    def table(self, name: str) -> pl.DataFrame:
        """One of the fit's tables.

        Args:
            name: A key of `tables`, such as "coefficients" or "importance".

        Returns:
            The table.

        Raises:
            InputError: If the fit has no such table.

        >>> import fairprice_r as fp
        >>> ages = [[25]] * 200 + [[50]] * 200
        >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
        >>> summary = fp.Tree().fit(ages, claims).summary_
        >>> summary.table("importance").rows()
        [('x0', 1.0)]
        """
        if name not in self.tables:
            raise InputError(f"This fit has no table {name!r}. It has: {listing(self.tables)}.")
        return pl.DataFrame(self.tables[name], strict=False)

    def with_tables(self, tables: dict[str, Table]) -> Self:
        return self.replace(tables=self.tables | tables)

    def _repr_html_(self) -> str:
        figures = [f"{name} {display.cell(value)}" for name, value in self.statistics.items()]
        tables = {name: self.table(name) for name in self.tables}
        return display.html(f"Fitted by {self.engine}", [self.formula, ", ".join(figures)], tables)

    def __repr__(self) -> str:
        return f"<Summary of {self.formula} by {self.engine}; tables: {listing(self.tables)}>"

    __str__ = __repr__
