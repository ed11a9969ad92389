"""What a test of disparity adds where the groups are known only as probabilities.

The regression on the probabilities is the linear estimator. This adds the weighted estimator and
the bounds, and takes away every figure that the probabilities vary too little to give.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from fairprice_r.auditing.disparity.controls import ControlMatrix, parse_controls
from fairprice_r.auditing.disparity.findings import LEVEL
from fairprice_r.auditing.disparity.quotes import Quotes
from fairprice_r.stats import equivalence
from fairprice_r.stats.intervals import student_critical_value
from fairprice_r.stats.least_squares import Regression
from fairprice_r.stats.probable_groups import (
    LEAST_INFORMATION,
    gap_bounds,
    linear_shares,
    ratio_bounds,
)
from fairprice_r.stats.probable_regression import WeightedRegression

Row: TypeAlias = dict[str, Any]

_RAW_FIGURES = (
    *("raw_gap", "raw_money_gap", "weighted_raw_gap", "mean_price", "reference_mean_price"),
    *("ratio_of_means", "standardised_difference"),
)


class Estimators:
    """Both estimators in one cell, with the controls and without. `linear` has the controls."""

    def __init__(self, quotes: Quotes, compared: list[int], linear: Regression) -> None:
        self._quotes = quotes
        self._compared = compared
        self._log_prices = np.log(quotes.prices)
        p = quotes.membership[:, compared]
        intercept = ControlMatrix(parse_controls([], []), quotes.rows)
        self.raw_linear = Regression(intercept, p, self._log_prices, quotes.weights)
        self._raw_weighted = WeightedRegression(self.raw_linear, p, quotes.weights)
        self._weighted = WeightedRegression(linear, p, quotes.weights, quotes.clusters)
        base = quotes.prices @ linear_shares(quotes.membership, quotes.weights)[:, quotes.reference]
        self.base = float(base) if base > 0 else math.nan
        """The reference's mean price by the linear estimator, which turns its gaps into money."""

    def is_identified(self, place: int) -> bool:
        return bool(self._weighted.information_shares[place] >= LEAST_INFORMATION)

    def raw_figures(self, place: int) -> Row:
        """Both estimators' raw gaps, and the bounds."""
        quotes = self._quotes
        pair = (quotes.membership, quotes.weights, self._compared[place], quotes.reference)
        least, most = np.expm1(gap_bounds(self._log_prices, *pair))
        least_ratio, most_ratio = ratio_bounds(quotes.prices, *pair)
        bounds = {
            "lower_bound": least,
            "upper_bound": most,
            "ratio_lower_bound": least_ratio,
            "ratio_upper_bound": most_ratio,
        }
        if not self._raw_weighted.information_shares[place] >= LEAST_INFORMATION:
            return bounds | dict.fromkeys(_RAW_FIGURES, math.nan)
        raw_gap = np.expm1(self.raw_linear.coefficients[place])
        return bounds | {
            "raw_gap": raw_gap,
            "raw_money_gap": raw_gap * self.base,
            "weighted_raw_gap": np.expm1(self._raw_weighted.coefficients[place]),
        }

    def weighted_figures(self, place: int, linear: Row, tolerance: float) -> Row:
        """The weighted gap after the controls. It has an interval if the linear one has."""
        log_gap = float(self._weighted.coefficients[place])
        row: Row = {"weighted_log_gap": log_gap, "weighted_gap": np.expm1(log_gap)}
        if linear["reason"]:
            return row
        error = float(self._weighted.standard_errors[place])
        margin = error * student_critical_value(LEVEL, linear["degrees_of_freedom"])
        low, high = np.expm1([log_gap - margin, log_gap + margin])
        verdict = equivalence.verdict(log_gap, margin, tolerance)
        if verdict == "inconclusive":
            needed = equivalence.rows_needed(
                log_gap, margin, tolerance, linear["rows"], linear["degrees_of_freedom"]
            )
            row["weighted_rows_needed"] = needed
        return row | {
            "weighted_standard_error": error,
            "weighted_low": low,
            "weighted_high": high,
            "weighted_verdict": verdict,
        }


def not_identified(row: Row) -> Row:
    reason = (
        f"The probabilities of {row['group']} and {row['reference']} barely vary among rows that "
        "are alike in the controls, so the data cannot identify their gap."
    )
    return {"reason": reason}


def joint_verdict(row: Row, tolerance: float) -> Row:
    """The data cannot say which estimator's assumption holds, so a verdict needs both."""
    if row["reason"]:
        return {}
    verdicts = {"linear_verdict": row["verdict"]}
    if row["verdict"] == row["weighted_verdict"] != "inconclusive":
        return verdicts
    verdicts |= {"verdict": "inconclusive", "rows_needed": None}
    if {row["verdict"], row["weighted_verdict"]} == {"pass", "fail"}:
        reason = (
            f"The linear and the weighted estimator give opposite verdicts on {row['group']}. "
            "More rows would not settle it; sharper probabilities, or knowing which assumption "
            "holds, would."
        )
        return verdicts | {"reason": reason}
    needed = [row[name] for name in ("rows_needed", "weighted_rows_needed") if name in row]
    is_on_one_side = (abs(row["gap"]) < tolerance) == (abs(row["weighted_gap"]) < tolerance)
    if is_on_one_side and None not in needed:
        verdicts["rows_needed"] = max(needed)
    return verdicts
