"""The table of everything that was tried, with the verdicts of the held-out rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.auditing.alternatives.candidate import Candidate
from fairprice_r.auditing.alternatives.comparison import ROUNDING, Figures
from fairprice_r.auditing.alternatives.search import Tried


def table(tried: Sequence[Tried], winner: Candidate | None, tolerance: float) -> pl.DataFrame:
    """The table that `Outcome.candidates` describes. The baseline must come first.

    Whoever picks the best-looking of many held-out figures picks its luck too. So the intervals
    hold for all candidates at once, except the winner's, which was named without seeing them.
    """
    searched = [one.in_training for one in tried if one.in_training]
    rows = []
    for one in tried:
        candidate = one.candidate
        row: dict[str, Any] = {
            "name": candidate.name,
            "kind": candidate.kind,
            "description": candidate.description,
            "premium": candidate.premium,
            "reads_group": candidate.reads_group,
        }
        is_named_first = candidate is winner or candidate.kind == "baseline"
        comparisons = 1 if is_named_first else len(searched) - 1
        verdict = within_groups = "failed"
        is_on_frontier = False
        if one.held_out and one.in_training:
            row |= _held_out_columns(one.held_out, comparisons)
            row["search_accuracy_loss"] = one.in_training.accuracy_loss.value
            row["search_disparity"] = one.in_training.disparity.value
            verdict = one.held_out.verdict(tolerance, comparisons)
            within = one.held_out._replace(accuracy_loss=one.held_out.loss_within_groups)
            within_groups = within.verdict(tolerance, comparisons)
            is_on_frontier = not any(_beats(other, one.in_training) for other in searched)
        row["on_frontier"] = is_on_frontier
        row["chosen"] = candidate is winner
        if candidate.kind == "baseline":
            verdict = within_groups = "baseline"
        row |= {"verdict": verdict, "verdict_within_groups": within_groups}
        row["note"] = one.note
        rows.append(row)
    frame = pl.DataFrame(rows, schema_overrides={"note": pl.String}, infer_schema_length=None)
    return frame.fill_nan(None)


def _held_out_columns(figures: Figures, comparisons: int) -> dict[str, float]:
    columns = {"deviance": figures.deviance}
    for name, figure in figures.with_intervals.items():
        low, high = figure.interval(comparisons)
        columns |= {name: figure.value, f"{name}_low": low, f"{name}_high": high}
    columns["disparity_low"] = float(np.maximum(columns["disparity_low"], 0))
    return columns


def _beats(first: Figures, second: Figures) -> bool:
    """Whether the first is better in accuracy or in the measure, and worse in neither."""
    excesses = (
        first.accuracy_loss.value - second.accuracy_loss.value,
        first.disparity.value - second.disparity.value,
    )
    return max(excesses) <= ROUNDING and min(excesses) < -ROUNDING
