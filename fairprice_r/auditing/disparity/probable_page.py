"""What the page of a test of disparity adds where the groups are known only as probabilities."""

import polars as pl

from fairprice_r.auditing.disparity.findings import LEVEL, Findings
from fairprice_r.data.probabilities import ASSUMPTION
from fairprice_r.report.page import Section, Statement
from fairprice_r.stats.probable_groups import (
    BOUNDS_ASSUMPTION,
    LINEAR_ASSUMPTION,
    WEIGHTED_ASSUMPTION,
)

_SHARES = ("raw_gap", "gap", "low", "high")
_FIGURES = (*_SHARES, "log_gap", "standard_error")
_BOUNDS = ("lower_bound", "upper_bound")
_RATIO_BOUNDS = ("ratio_lower_bound", "ratio_upper_bound")


def assumptions() -> Statement:
    detail = (
        f"{ASSUMPTION} The gaps, their chart, the money and the controls' shifts are the linear "
        "estimator's, unless they are called weighted. The tables of mean prices and loss ratios "
        "are the weighted estimator's, which understates a difference in claims that the group "
        "itself makes. A verdict is pass or fail only if both estimators give it."
    )
    return Statement("What do these results rest on?", "Calibrated probabilities", detail)


def estimators(findings: Findings) -> pl.DataFrame:
    """Two rows for each gap: the linear estimator's figures, and then the weighted one's."""
    gaps = findings.gaps.with_row_index()
    linear = gaps.select(
        *("index", "by", "group", pl.lit("linear").alias("estimator"), *_FIGURES),
        verdict="linear_verdict",
        assumption=pl.lit(LINEAR_ASSUMPTION),
    )
    weighted = gaps.select(
        *("index", "by", "group", pl.lit("weighted").alias("estimator")),
        **{name: f"weighted_{name}" for name in (*_FIGURES, "verdict")},
        assumption=pl.lit(WEIGHTED_ASSUMPTION),
    )
    return pl.concat([linear, weighted]).sort("index", maintain_order=True).drop("index")


def sections(findings: Findings) -> list[Section]:
    return [
        Section(
            key="estimators",
            title=f"Both estimators of each gap, with {LEVEL:.0%} intervals",
            table=estimators(findings),
            note=f"{LINEAR_ASSUMPTION} {WEIGHTED_ASSUMPTION}",
            formats=dict.fromkeys(_SHARES, "+.1%"),
            shown=("by", "group", "estimator", *_SHARES, "verdict"),
        ),
        Section(
            key="bounds",
            title="Bounds on the raw gap, and on the ratio of means",
            table=findings.gaps.select("by", "group", *_BOUNDS, *_RATIO_BOUNDS),
            note=BOUNDS_ASSUMPTION,
            formats=dict.fromkeys(_BOUNDS, "+.1%") | dict.fromkeys(_RATIO_BOUNDS, ".3f"),
            shown=("by", "group", *_BOUNDS, *_RATIO_BOUNDS),
        ),
    ]
