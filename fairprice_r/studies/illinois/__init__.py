"""Huang and Hooker's test of 34 insurers' quotes in Illinois (2026, arXiv 2605.11614).

For each insurer they regress the log premium on whether a zip code is mostly minority, on its log
loss cost, and on whether it is in Chicago.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from statsmodels.regression.linear_model import OLS

import fairprice_r as fp
from fairprice_r.report.page import Report
from fairprice_r.studies.illinois import charts, published
from fairprice_r.studies.illinois.data import (
    CONTROLS,
    INSURER,
    MINORITY,
    PRICE,
    RISK,
    ZIP_CODE,
    checked,
)
from fairprice_r.studies.study import Section, Study

FILE = "il-per-zip.csv"
_TOLERANCE = 0.05
_SHARES = dict.fromkeys(("raw_gap", "gap", "low", "high", "relative_shift"), "+.1%")
_CHAPTERS = {
    "published": "The gaps",
    "errors": "Classical and robust errors",
    "published_shifts": "The loss cost as a proxy",
    "clustering": "Beyond the paper",
}


def run(
    data: str | Path,
    quick: bool = False,  # Every study takes it. This one has nothing to cut.
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Study:
    quotes = checked(
        fp.read_table(data, encoding=encoding, separator=separator, decimal=decimal, sheet=sheet)
    )
    tested = _disparity(quotes)
    gaps = tested.table("gaps")
    shifts = tested.table("shifts").filter(term=RISK)
    errors = _errors(quotes, gaps)
    sections = [
        published.headline(quotes, gaps, errors.table),
        *_gaps(gaps),
        errors,
        published.proxy(shifts),
        _shifts(shifts),
        *_clustered(quotes, gaps),
    ]
    title = "Huang and Hooker's test of motor insurers in Illinois"
    return Study(title, _introduction(quotes, gaps), sections, chapters=_CHAPTERS)


def _disparity(quotes: pl.DataFrame, cluster: str | None = None) -> Report:
    return fp.disparity(
        quotes,
        price_column=PRICE,
        protected=MINORITY,
        reference="FALSE",
        control=CONTROLS,
        by=INSURER,
        cluster=cluster,
        tolerance=_TOLERANCE,
    )


def _introduction(quotes: pl.DataFrame, gaps: pl.DataFrame) -> str:
    text = (
        f"Of {len(gaps)} insurers, {(gaps['verdict'] == 'fail').sum()} fail at a tolerance of "
        f"{_TOLERANCE:.0%}. The test compares an insurer's quotes in mostly minority zip codes "
        "with its quotes in other zip codes of the same loss cost, inside or outside Chicago. It "
        "knows no other rating factor and no driver's race. The tolerance is the paper's, and a "
        "verdict is no finding of law."
    )
    if len(quotes) != published.QUOTES:
        text += (
            f" This file has {len(quotes):,} quotes and ProPublica's has {published.QUOTES:,}, so "
            "the published figures are of other data."
        )
    return text


def _by_insurer(table: pl.DataFrame, *columns: str) -> pl.DataFrame:
    return table.select(pl.col("by").alias("insurer"), *columns)


def _gaps(gaps: pl.DataFrame) -> list[Section]:
    ranked = gaps.sort("gap", descending=True, nulls_last=True, maintain_order=True)
    insurers = _by_insurer(ranked, "raw_gap", "gap", "low", "high", "money_gap", "verdict")
    reading = (
        "A mark is how much more the insurer quotes in minority zip codes after the controls, and "
        "its line is the 90% interval. It fails if the whole line lies beyond the shaded "
        "tolerance. A cross is the gap before the controls."
    )
    note = "low and high bound the gap's 90% interval, and money_gap is in dollars a year."
    chart = partial(charts.gaps, tolerance=_TOLERANCE)
    formats = _SHARES | {"money_gap": ",.0f"}
    return [
        Section("forest", "Each insurer's gap", insurers, reading, chart, formats),
        Section("insurers", "The insurers", insurers, note, formats=formats),
        Section("gaps", "Every figure of each gap", gaps, formats=_SHARES, folded=True),
    ]


def _errors(quotes: pl.DataFrame, gaps: pl.DataFrame) -> Section:
    """The classical error is the paper's foil, so fairprice does not give it: statsmodels does."""
    robust = gaps.drop_nulls("standard_error")
    classical = [_classical_error(quotes.filter(pl.col(INSURER) == name)) for name in robust["by"]]
    table = robust.select(
        insurer="by", classical=pl.Series(classical, dtype=pl.Float64), hc3="standard_error"
    ).with_columns(ratio=pl.col("hc3") / pl.col("classical"))
    note = (
        "A classical error assumes that prices scatter equally about the regression everywhere, "
        "and a tariff's do not. Right of the line at 1 the classical interval is too narrow, and "
        "left of it too wide."
    )
    return Section(
        "errors", "The gap's HC3 error over its classical error", table, note, charts.errors
    )


def _classical_error(quotes: pl.DataFrame) -> float:
    design = quotes.select(
        pl.col(MINORITY).cast(pl.Float64),
        pl.col("state_risk").log(),
        intercept=1.0,
    )
    if quotes["chicago"].n_unique() > 1:
        design = design.hstack(quotes["chicago"].to_dummies(drop_first=True))
    return float(OLS(np.log(quotes[PRICE].to_numpy()), design.to_numpy()).fit().bse[0])


def _shifts(shifts: pl.DataFrame) -> Section:
    columns = ("without_group", "with_group", "shift", "standard_error", "relative_shift")
    note = (
        f"A mark is the share of the coefficient of {RISK} that goes when {MINORITY} enters the "
        "regression: so much of it stood in for the group. It is flagged if it is significant at "
        "10% and at least a tenth, the dashed line."
    )
    table = _by_insurer(shifts, *columns, "flagged")
    title = "How far the loss cost's coefficient moves"
    return Section("shifts", title, table, note, charts.shifts, _SHARES)


def _clustered(quotes: pl.DataFrame, gaps: pl.DataFrame) -> list[Section]:
    """Insurers rate by territory, so neighbouring zip codes are not independent evidence.

    This needs every quote's zip code, and more than one area.
    """
    if ZIP_CODE not in quotes.columns or quotes[ZIP_CODE].has_nulls():
        return []
    areas = quotes.with_columns(area=pl.col(ZIP_CODE).cast(pl.String).str.head(3))
    if areas["area"].n_unique() < 2:
        return []
    with warnings.catch_warnings():
        # The note says that the areas are few, and the first test has given every other warning.
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        clustered = _disparity(areas, cluster="area").table("gaps")
    tests = {"HC3, as published": gaps, "Clustered by area": clustered}
    lines = [
        {
            "errors": name,
            "median_error": table["standard_error"].median(),
            **{word: (table["verdict"] == word).sum() for word in ("fail", "inconclusive", "pass")},
        }
        for name, table in tests.items()
    ]
    note = (
        "HC3 takes each zip code as independent evidence, but neighbours tend to share a rating "
        "territory. Here the errors are also clustered by the zip code's first three digits, which "
        f"make {areas['area'].n_unique()} areas. The gaps stay the same. With few areas, and the "
        "minority zip codes in only some, these intervals are only rough."
    )
    each = _by_insurer(clustered, "gap", "low", "high", "standard_error", "verdict")
    return [
        Section("clustering", "The verdicts with clustered errors", pl.DataFrame(lines), note),
        Section("clustered", "Each insurer, clustered", each, formats=_SHARES, folded=True),
    ]
