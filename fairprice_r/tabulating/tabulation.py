"""Rating tables as a tariff like any other."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.data.forks import guarded
from fairprice_r.fairness.fitted import Imported
from fairprice_r.fairness.premium import Models
from fairprice_r.ratebook.lines import lines_of
from fairprice_r.ratebook.writing import write_tables
from fairprice_r.report.page import Report
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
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
    """What `tabulate` returns: a tariff whose one premium, `imported`, is the rating table.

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
        return lines_of(self._scorer, self._contents.features)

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
            about=self._about,
            appendices=appendices,
        )

    def __reduce__(self) -> Any:
        return type(self), (self._contents, self.report, self.is_exact, self._about)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()

    def __repr__(self) -> str:
        return repr(self.report)


def contents_of(scorer: Tables, source: Contents, portfolio: PreparedPortfolio | None) -> Contents:
    """The tables as an imported model, which reads claims and groups as the `source` does.

    Its figures are of the `portfolio`, which must give each policy's group.
    """
    reads_protected = not scorer.columns.isdisjoint(source.groups.columns)
    premium = Imported(role="best_estimate" if reads_protected else "unaware")
    if not source.groups.columns:
        premium = Imported()
    defaults = {name: Spec.model_fields[name].get_default() for name in _FIT_SETTINGS}
    spec = source.spec.replace(model=IMPORTED, refit=False, **defaults)
    models = {premium.role: Model(parts={spec.main_part: scorer})}
    summary = Summary(
        engine="a rating table",
        formula=" x ".join(["base rate", *(term.label for term in scorer.terms)]),
        statistics={"cells": cell_count(scorer)},
    )
    figures = overview.without_data(IMPORTED)
    if portfolio is not None:
        pricing = Models(models, source.groups)
        figures = overview.tables([premium], pricing, portfolio.training, portfolio.test)
    return Contents(
        spec=spec,
        provenance=source.provenance,
        features=source.features,
        groups=source.groups,
        premiums=(premium,),
        models=models,
        summaries={premium.role: {spec.main_part: summary}},
        tables=figures | {"exposure": source.tables["exposure"]},
        is_annual=source.is_annual,
    )
