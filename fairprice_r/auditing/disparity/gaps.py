"""The figures of a test of disparity: one regression for each cell of `by`."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from scipy.special import stdtr

from fairprice_r.auditing.disparity import probable
from fairprice_r.auditing.disparity.controls import ControlMatrix
from fairprice_r.auditing.disparity.findings import (
    GAPS,
    LEVEL,
    LOSS_RATIOS,
    OVERLAP,
    PROBABLE_GAPS,
    SHIFTS,
    Findings,
)
from fairprice_r.auditing.disparity.quotes import Quotes
from fairprice_r.errors import InputError, listing
from fairprice_r.record import Floats
from fairprice_r.stats import equivalence, two_samples
from fairprice_r.stats.intervals import student_critical_value
from fairprice_r.stats.least_squares import Regression

Row: TypeAlias = dict[str, Any]

# Huang and Hooker flag a shift that is significant at this level and this share of its coefficient.
FLAG_LEVEL = 0.1
FLAG_SHARE = 0.1
LEAST_OVERLAP = 0.25
MOST_INFLATION = 10
_FEW_DEGREES = 20
_ROUNDING = 1e-10


@dataclass
class _Gathered:
    gaps: list[Row] = field(default_factory=list)
    overlap: list[Row] = field(default_factory=list)
    shifts: list[Row] = field(default_factory=list)
    loss_ratios: list[Row] = field(default_factory=list)
    cells_of_note: dict[str, list[str | None]] = field(default_factory=lambda: defaultdict(list))

    def notes(self) -> list[str]:
        """Each once, with the cells that it holds in."""
        return [
            note if places == [None] else f"In {listing(places, 5)}: {note}"
            for note, places in self.cells_of_note.items()
        ]


def measure(quotes: Quotes, tolerance: float) -> Findings:
    """Compare each group with the reference, in each cell."""
    found = _Gathered()
    for name, own in quotes.cells():
        _Cell(name, own, tolerance, found).measure()
    columns = quotes.columns
    if all(math.isnan(row.get("log_gap", math.nan)) for row in found.gaps):
        reasons = list(dict.fromkeys(row["reason"] for row in found.gaps))
        remedy = "Use fewer or coarser controls" + (", or another `by`." if columns.by else ".")
        if quotes.is_probable:
            remedy += " Or use probabilities that vary more, such as those from names and places."
        raise InputError("\n".join(["No gap can be estimated.", *reasons[:5], remedy]))
    return Findings(
        price=columns.price,
        protected=columns.attribute,
        reference=quotes.levels[quotes.reference],
        controls=[term.text for term in quotes.formula.terms],
        by=columns.by,
        cluster=columns.cluster,
        weights=columns.weights,
        claims=columns.claims,
        tolerance=tolerance,
        rows=len(quotes.prices),
        gaps=_table(found.gaps, PROBABLE_GAPS if quotes.is_probable else GAPS),
        overlap=_table(found.overlap, OVERLAP),
        shifts=_table(found.shifts, SHIFTS),
        loss_ratios=_table(found.loss_ratios, LOSS_RATIOS),
        notes=[*quotes.notes, *found.notes()],
    )


def _table(rows: list[Row], schema: pl.Schema) -> pl.DataFrame:
    """A figure that the data cannot give is null."""
    figures = pl.col(pl.Float64)
    return pl.DataFrame(rows, schema).with_columns(pl.when(figures.is_finite()).then(figures))


class _Cell:
    """The quotes of one level of `by`. Its figures and notes go into `found`."""

    def __init__(
        self, name: str | None, quotes: Quotes, tolerance: float, found: _Gathered
    ) -> None:
        self.name = name
        self.quotes = quotes
        self.tolerance = tolerance
        self.found = found
        self.log_prices = np.log(quotes.prices)
        self.counts = quotes.membership.sum(axis=0)
        self.reference = quotes.levels[quotes.reference]

    def measure(self) -> None:
        quotes = self.quotes
        others = [group for group in range(len(quotes.levels)) if group != quotes.reference]
        rows = {group: self._raw_figures(group) for group in others}
        compared = [group for group in others if rows[group]["reason"] is None]
        if compared:
            self._after_controls(compared, rows)
        for row in rows.values():
            if quotes.is_probable:
                row |= probable.joint_verdict(row, self.tolerance)
            if row["reason"]:
                self._note(row["reason"])
            self.found.gaps.append(row)

    def _note(self, note: str) -> None:
        places = self.found.cells_of_note[note]
        if self.name not in places[-1:]:
            places.append(self.name)

    def _key(self, group: int) -> Row:
        return {"by": self.name, "group": self.quotes.levels[group]}

    def _weights_in(self, group: int) -> Floats:
        return self.quotes.weights * self.quotes.membership[:, group]

    def _raw_figures(self, group: int) -> Row:
        quotes = self.quotes
        row = self._key(group) | {
            "reference": self.reference,
            "rows": len(quotes.prices),
            "group_rows": self.counts[group],
            "reference_rows": self.counts[quotes.reference],
            "verdict": "inconclusive",
            "reason": None,
        }
        for side in (quotes.reference, group):
            if not self.counts[side]:
                return row | {"reason": f"No row is in the group {quotes.levels[side]}."}
        sides = (self._weights_in(group), self._weights_in(quotes.reference))
        mean, base = (np.average(quotes.prices, weights=side) for side in sides)
        mean_log, base_log = (np.average(self.log_prices, weights=side) for side in sides)
        raw_gap = np.expm1(mean_log - base_log)
        return row | {
            "raw_gap": raw_gap,
            "raw_money_gap": raw_gap * base,
            "mean_price": mean,
            "reference_mean_price": base,
            "ratio_of_means": mean / base,
            "standardised_difference": two_samples.standardised_difference(quotes.prices, *sides),
        }

    def _after_controls(self, compared: list[int], rows: dict[int, Row]) -> None:
        quotes = self.quotes
        try:
            controls = ControlMatrix(quotes.formula, quotes.rows)
        except InputError as error:
            if self.name is None:
                raise
            for group in compared:
                rows[group]["reason"] = str(error)
            return
        groups = quotes.membership[:, compared]
        regression = Regression(controls, groups, self.log_prices, quotes.weights, quotes.clusters)
        aliased = np.array(controls.names)[regression.projection.aliased]
        if aliased.size:
            self._note(
                "These columns of the controls are constant or follow from the others, to within "
                f"rounding, and are left out: {listing(aliased, 5)}."
            )
        fitted = groups - regression.group_residuals
        both = probable.Estimators(quotes, compared, regression) if quotes.is_probable else None
        for place, group in enumerate(compared):
            row = rows[group]
            if both is None:
                row |= self._gap(regression, place, group, row["reference_mean_price"])
                sides = (self._weights_in(group), self._weights_in(quotes.reference))
                raw_variance = sum(quotes.weights.mean() / side.sum() for side in sides)
            else:
                row |= both.raw_figures(place)
                if not both.is_identified(place):
                    row |= probable.not_identified(row)
                    continue
                row |= self._gap(regression, place, group, both.base)
                row |= both.weighted_figures(place, row, self.tolerance)
                raw_variance = both.raw_linear.unscaled_variances[place]
            # The fitted share of the group, less that of the reference, but for a constant.
            scores = fitted[:, place] + fitted.sum(axis=1)
            self._add_overlap(group, scores, regression.unscaled_variances[place] / raw_variance)
            if quotes.claims is not None:
                self._add_loss_ratio(group, quotes.claims)
        if controls.width > 1 and not any(rows[group]["reason"] for group in compared):
            self._add_shifts(regression, controls)

    def _gap(self, regression: Regression, place: int, group: int, base: float) -> Row:
        level = self.quotes.levels[group]
        if not regression.is_identified[place]:
            return {
                "reason": f"The controls tell {level} from {self.reference} exactly, so the two "
                "do not overlap, and no gap between like policies can be seen."
            }
        log_gap = float(regression.coefficients[place])
        row: Row = {
            "log_gap": log_gap,
            "gap": np.expm1(log_gap),
            "money_gap": np.expm1(log_gap) * base,
        }
        error = float(regression.standard_errors[place])
        unit = "row" if self.quotes.clusters is None else "cluster"
        if math.isnan(error) or self._has_one_unit(group):
            lone = unit if self._has_one_unit(group) else "row"
            reason = f"The gap of {level} rests on a single {lone}, so it has no interval."
            return row | {"reason": reason}

        degrees = float(regression.degrees_of_freedom[place])
        if degrees < _FEW_DEGREES:
            self._note(
                f"The gap of {level} rests on few {unit}s, in effect {_FEW_DEGREES} or fewer. Its "
                "interval is widened for that, but is only rough."
            )
        margin = regression.margin(place, LEVEL)
        with np.errstate(over="ignore"):
            low, high = np.expm1([log_gap - margin, log_gap + margin])
            row |= {"low": low, "high": high, "money_low": low * base, "money_high": high * base}
        verdict = equivalence.verdict(log_gap, margin, self.tolerance)
        if verdict == "inconclusive":
            rows = len(self.log_prices)
            row["rows_needed"] = equivalence.rows_needed(
                log_gap, margin, self.tolerance, rows, degrees
            )
        return row | {"standard_error": error, "degrees_of_freedom": degrees, "verdict": verdict}

    def _has_one_unit(self, group: int) -> bool:
        """Whether the group or the reference lies in one row or cluster, so shows no spread."""
        quotes = self.quotes
        for side in (group, quotes.reference):
            units: np.ndarray = np.flatnonzero(quotes.membership[:, side])
            if quotes.clusters is not None:
                units = quotes.clusters[units]
            if units.min() == units.max():
                return True
        return False

    def _add_overlap(self, group: int, scores: Floats, inflation: float) -> None:
        quotes = self.quotes
        sides = (self._weights_in(group), self._weights_in(quotes.reference))
        overlap = two_samples.overlap(scores, *sides)
        is_poor = bool(overlap < LEAST_OVERLAP or not inflation <= MOST_INFLATION)
        figures = {"overlap": overlap, "variance_inflation": inflation, "is_poor": is_poor}
        self.found.overlap.append(self._key(group) | figures)
        if is_poor and not math.isnan(inflation):
            self._note(
                f"The groups {quotes.levels[group]} and {self.reference} barely overlap on the "
                "controls. Their gap rests on few like policies, or on the form of the controls."
            )

    def _add_loss_ratio(self, group: int, claims: Floats) -> None:
        """The claims are each row's total, and its premium is the price times the weight."""
        quotes = self.quotes
        sides = (quotes.membership[:, group], quotes.membership[:, quotes.reference])
        ratio, base, error = two_samples.ratio_difference(
            claims, quotes.prices * quotes.weights, *sides, quotes.clusters
        )
        # With no claim, a group shows none of the spread that its claims have.
        if self._has_one_unit(group) or not (ratio and base):
            error = math.nan
        units = len(claims) if quotes.clusters is None else int(quotes.clusters.max()) + 1
        margin = error * student_critical_value(LEVEL, units - 1)
        gap = ratio - base
        self.found.loss_ratios.append(
            self._key(group)
            | {"loss_ratio": ratio, "reference_loss_ratio": base, "loss_ratio_gap": gap}
            | {"standard_error": error, "low": gap - margin, "high": gap + margin}
        )

    def _add_shifts(self, regression: Regression, controls: ControlMatrix) -> None:
        shifts = regression.shifts()
        degrees = regression.degrees_of_freedom.min()
        is_real = shifts.reach > _ROUNDING
        with np.errstate(all="ignore"):
            relative = np.where(is_real, shifts.shift / shifts.without_groups, 0)
            statistics = np.where(is_real, shifts.shift / shifts.standard_error, 0)
        p_values = 2 * stdtr(degrees, -np.abs(statistics))
        flagged = (p_values < FLAG_LEVEL) & (np.abs(relative) >= FLAG_SHARE)
        self.found.shifts += [
            {
                "by": self.name,
                "term": controls.labels[j],
                "coefficient": controls.names[j],
                "without_group": shifts.without_groups[j],
                "with_group": shifts.without_groups[j] - shifts.shift[j],
                "shift": shifts.shift[j],
                "standard_error": shifts.standard_error[j],
                "relative_shift": relative[j],
                "p_value": p_values[j],
                "flagged": bool(flagged[j]),
            }
            for j in range(1, controls.width)
            if not math.isnan(shifts.shift[j])
        ]
