"""Rating tables as a tariff like any other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.forks import guarded
from fairprice_r.expression.factor import Factor
from fairprice_r.fairness.discrimination_free import DiscriminationFree
from fairprice_r.fairness.fitted import BestEstimate, Imported, Unaware
from fairprice_r.fairness.premium import Models, Premium
from fairprice_r.ratebook.lines import lines_of
from fairprice_r.ratebook.writing import write_tables
from fairprice_r.record import Table
from fairprice_r.report.page import Report
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import MADE_FROM, Summary
from fairprice_r.scoring.tables import Tables
from fairprice_r.tabulating.dimensions import cell_count
from fairprice_r.tariff import overview
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.spec import IMPORTED, Spec
from fairprice_r.tariff.tariff import Tariff

TARIFF_ENDING = ".tariff"
# These were about the fit alone. The rest of a spec tells later commands how to read a portfolio.
_FIT_SETTINGS = (
    "tuning",
    "severity_tuning",
    "eliminate",
    "premiums",
    "blend",
    "repair",
    "balance",
    "total",
    "relativities",
    "r_call",
)


class Tabulation(Tariff):
    """What `tabulate` returns: a tariff whose premium `imported` is the rating table.

    `is_exact` says whether it gives the same prices, and `report` what was lost.
    `relativities` has a row for each cell.
    """

    def __init__(
        self, contents: Contents, report: Report, is_exact: bool, about: Mapping[str, str]
    ) -> None:
        super().__init__(contents)
        self.report = report
        self.is_exact = is_exact
        self._about = about

    @property
    def _scorer(self) -> Tables:
        (scorer,) = self._contents.models[self._contents.main_model].parts.values()
        assert isinstance(scorer, Tables)
        return scorer

    @property
    def cells(self) -> int:
        """The number of relativities."""
        return cell_count(self._scorer)

    @property
    def relativities(self) -> pl.DataFrame:
        """The base rate and every relativity, as in the CSV file."""
        return lines_of(self._scorer, self._contents.features, self._contents.made_from)

    @guarded
    def save(self, path: str | Path) -> None:
        """Write the tables, whole or not at all.

        Args:
            path: A name that ends in .xlsx for people, in .csv for machines, or in .tariff.

        Raises:
            InputError: The name has another ending, or the file cannot be written.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fp.tabulate(tariff, cells, premium="unaware").save(f"{folder}/rates.csv")
            ...     fp.import_model(f"{folder}/rates.csv").price(quotes)["imported"].round(3)[0]
            0.11
        """
        if Path(path).suffix.lower() == TARIFF_ENDING:
            super().save(path)
            return
        appendices = {
            f"lost - {name}": table
            for name, table in self.report.tables.items()
            if name != "tables"
        }
        write_tables(
            self._scorer,
            self._contents.features,
            Path(path),
            made_from=self._contents.made_from,
            about=self._about,
            appendices=appendices,
        )

    def __reduce__(self) -> Any:
        return type(self), (self._contents, self.report, self.is_exact, self._about)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()

    def __repr__(self) -> str:
        return repr(self.report)


def contents_of(
    scorer: Tables, source: Contents, premium: str, portfolio: PreparedPortfolio, has_groups: bool
) -> Contents:
    """The tables as an imported model, which reads claims and groups as the `source` does."""
    premiums = _premiums(scorer, source)
    role = premiums[0].model
    defaults = {name: Spec.model_fields[name].get_default() for name in _FIT_SETTINGS}
    spec = source.spec.replace(model=IMPORTED, refit=False, **defaults)
    models = {role: Model(parts={spec.main_part: scorer})}
    summary = Summary(
        engine="a rating table",
        formula=" x ".join(["base rate", *(term.label for term in scorer.terms)]),
        statistics={"cells": cell_count(scorer), MADE_FROM: premium},
    )
    figures = _figures(premiums, Models(models, source.groups), portfolio, has_groups)
    return Contents(
        spec=spec,
        provenance=source.provenance,
        features=source.features,
        groups=source.groups,
        premiums=premiums,
        models=models,
        summaries={role: {spec.main_part: summary}},
        tables=figures | {"exposure": source.tables["exposure"]},
        is_annual=source.is_annual,
    )


def _premiums(scorer: Tables, source: Contents) -> list[Any]:
    """The tables' own price, and those that every imported model with groups has beside it."""
    if not source.groups.columns:
        return [Imported()]
    if scorer.columns.isdisjoint(source.groups.columns):
        return [Imported(role="unaware"), Unaware()]
    (free,) = (one for one in source.premiums if isinstance(one, DiscriminationFree))
    return [Imported(), BestEstimate(), DiscriminationFree(shares=free.shares)]


def _figures(
    premiums: Sequence[Premium], models: Models, portfolio: PreparedPortfolio, has_groups: bool
) -> dict[str, Table]:
    """The tariff's overview. Without each policy's group, no group has a figure."""
    if not has_groups:
        unknown = {
            name: np.full(len(portfolio), np.nan)
            if name in models.groups.bands
            else Factor(np.full(len(portfolio), -1), levels)
            for name, levels in models.groups.levels.items()
            if name not in portfolio.rows.columns
        }
        portfolio = replace(portfolio, rows=portfolio.rows.replace(unknown))
    with np.errstate(invalid="ignore"):  # A group with no policy has no mean.
        return overview.tables(premiums, models, portfolio.training, portfolio.test)
