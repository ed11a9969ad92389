"""The conditions under which a test of disparity fails a pipeline."""

from typing import Any

import polars as pl

from fairprice_r.auditing.disparity.findings import Findings
from fairprice_r.auditing.thresholds import Conditions, Limits, Threshold
from fairprice_r.data.display import cell
from fairprice_r.errors import InputError, counted, warn

_SIZE = Limits(">", 0)
CONDITIONS = Conditions(
    findings={
        "fail": "gap or `tolerance`",
        "inconclusive": "`tolerance`",
        "poor_overlap": "it without one",
    },
    figures={
        "gap": _SIZE,
        "raw_gap": _SIZE,
        "loss_ratio_gap": _SIZE,
        "standardised_difference": _SIZE,
        "ratio_of_means": Limits("<>", 0),
    },
    example="fail or 'gap > 10%'",
)
_PLAIN_NUMBERS = ("standardised_difference", "ratio_of_means")
# Figures are rounded to this many decimals, so that 110 over 100 is no gap of over 10%.
_DECIMALS = 12


def failures(findings: Findings, thresholds: list[Threshold]) -> list[str]:
    """The conditions that each group meets, in each cell."""
    asked = {threshold.figure for threshold in thresholds}
    unjudged = findings.gaps["low"].null_count()
    if unjudged and "fail" in asked and "inconclusive" not in asked:
        warn(
            f"The data gives no interval for {counted(unjudged, 'gap')}, so the condition fail "
            "cannot be met there. To fail on this, add inconclusive to `fail_if`."
        )
    met = []
    for threshold in thresholds:
        for row in _tested(findings, threshold).iter_rows(named=True):
            if threshold.is_met(abs(round(row["value"], _DECIMALS))):
                form = ".4g" if threshold.figure in _PLAIN_NUMBERS else "+.2%"
                met.append(f"{name_of(row)}: {threshold.failure(cell(row['value'], form))}")
    return met


def name_of(row: dict[str, Any]) -> str:
    """A table's row, by its group and its cell of `by`."""
    return str(row["group"]) if row["by"] is None else f"{row['group']} in {row['by']}"


def _tested(findings: Findings, threshold: Threshold) -> pl.DataFrame:
    """The `value` that a condition tests, for each gap that has one."""
    figure = threshold.figure
    if figure == "poor_overlap":
        return findings.overlap.select("by", "group", value="is_poor").drop_nulls("value")
    if figure in CONDITIONS.findings:
        return findings.gaps.select("by", "group", value=pl.col("verdict") == figure)

    is_of_claims = figure == "loss_ratio_gap"
    table = findings.loss_ratios if is_of_claims else findings.gaps
    value = pl.col(figure)
    if f"weighted_{figure}" in table.columns:  # A limit must hold under both estimators.
        weighted = pl.col(f"weighted_{figure}")
        value = pl.when(weighted.abs() > value.abs()).then(weighted).otherwise(value)
    known = table.select("by", "group", value=value.fill_nan(None)).drop_nulls("value")
    if known.is_empty():
        remedy = "Give `claims`" if is_of_claims and findings.claims is None else "Leave it out"
        raise InputError(
            f"{figure} is not measured on this data, so {threshold.text!r} cannot be tested. "
            f"{remedy}."
        )
    if untested := len(findings.gaps) - len(known):
        warn(
            f"{figure} is not measured for {counted(untested, 'gap')} of {len(findings.gaps):,}, "
            f"so {threshold.text!r} is tested on the others alone."
        )
    return known
