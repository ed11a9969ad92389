"""What a test of disparity finds: its settings and its tables."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from fairprice_r.stats.equivalence import LEVEL as LEVEL


def _numbers(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), pl.Float64)


GAPS = pl.Schema(
    {
        "by": pl.String,
        "group": pl.String,
        "reference": pl.String,
        "rows": pl.Int64,  # Of the whole regression, in all groups.
        **_numbers("group_rows reference_rows"),
        **_numbers("raw_gap gap low high"),  # Shares: 0.05 is 5%.
        **_numbers("log_gap standard_error degrees_of_freedom"),
        "verdict": pl.String,
        "rows_needed": pl.Int64,  # In all, to settle an inconclusive verdict.
        # A gap in money is the share times the reference group's mean price.
        **_numbers("raw_money_gap money_gap money_low money_high"),
        **_numbers("mean_price reference_mean_price ratio_of_means standardised_difference"),
        "reason": pl.String,  # Why there is no gap or no interval. The verdict is inconclusive.
    }
)
_PROBABLE_COLUMNS: dict[str, Any] = {
    **GAPS,  # Its gaps are the linear estimator's, and its verdict is that of both.
    "linear_verdict": pl.String,
    **_numbers("weighted_raw_gap weighted_gap weighted_low weighted_high"),
    **_numbers("weighted_log_gap weighted_standard_error"),
    "weighted_verdict": pl.String,
    **_numbers("lower_bound upper_bound"),  # On the raw gap.
    **_numbers("ratio_lower_bound ratio_upper_bound"),  # On the ratio of means.
}
PROBABLE_GAPS = pl.Schema(_PROBABLE_COLUMNS)
"""In place of GAPS, where the groups are known only as probabilities."""
OVERLAP = pl.Schema(
    {
        "by": pl.String,
        "group": pl.String,
        "overlap": pl.Float64,  # 1 if the controls cannot tell the groups apart, 0 if they can.
        "variance_inflation": pl.Float64,
        "is_poor": pl.Boolean,
    }
)
SHIFTS = pl.Schema(
    {
        "by": pl.String,
        "term": pl.String,
        "coefficient": pl.String,
        **_numbers("without_group with_group shift standard_error relative_shift p_value"),
        "flagged": pl.Boolean,
    }
)
LOSS_RATIOS = pl.Schema(
    {
        "by": pl.String,
        "group": pl.String,
        **_numbers("loss_ratio reference_loss_ratio loss_ratio_gap standard_error low high"),
    }
)


@dataclass(frozen=True)
class Findings:
    """Each table has the columns of its schema above. `by` is null if the rows are not divided."""

    price: str
    protected: str
    reference: str
    controls: list[str]
    by: list[str]
    cluster: str | None
    weights: str | None
    claims: str | None
    tolerance: float
    rows: int
    """How many were tested."""
    gaps: pl.DataFrame
    overlap: pl.DataFrame
    shifts: pl.DataFrame
    loss_ratios: pl.DataFrame
    """Empty without claims."""
    notes: list[str]
    """What the user has been warned of, as sentences."""

    @property
    def is_probable(self) -> bool:
        return self.gaps.schema == PROBABLE_GAPS

    @property
    def shifts_by_term(self) -> pl.DataFrame:
        """For each control: its coefficients, how many are flagged, and the largest shift."""
        return self.shifts.group_by("by", "term", maintain_order=True).agg(
            coefficients=pl.len(),
            flagged=pl.col("flagged").sum(),
            largest_shift=pl.col("shift").get(pl.col("shift").abs().arg_max()),
        )
