"""The hand-over check: another system's answers to test policies, against the expected prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.auditing.diffing.changes import LEAST_CHANGE
from fairprice_r.auditing.diffing.sides import Side
from fairprice_r.auditing.thresholds import Threshold
from fairprice_r.data import cells
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import find, located, refuse
from fairprice_r.errors import InputError, counted
from fairprice_r.metrics.predictors import Predictor
from fairprice_r.record import Floats, Integers
from fairprice_r.report.page import Part, Section, Statement
from fairprice_r.tariff import hand_over
from fairprice_r.tariff.hand_over import CASE, ID, REASON
from fairprice_r.tariff.tariff import Tariff

_FAULTS = {
    "unanswered": "no answer",
    "not_rejected": "priced, but must be rejected",
    "not_priced": "rejected, but must be priced",
    "mispriced": "another price",
}


def holds_test_policies(data: Frame) -> bool:
    return cells.has(data, ID) and cells.has(data, REASON)


def check_answers(
    sides: tuple[Side, Side],
    test_policies: "Frame | None",
    answers: Frame,
    thresholds: Sequence[Threshold],
    top: int,
) -> dict[str, Any]:
    """Match B's answers to A's test policies by their number, and give the report's fields.

    Without `test_policies`, the answers carry them along, as the result of the exported SQL does.
    """
    tolerance = _tolerance(thresholds)
    _refuse_own_answers(sides, test_policies is None)
    policies = answers if test_policies is None else test_policies
    answered_ids = _ids(answers, "the answers")
    with located(None):  # The answers' file says nothing of where a test policy stands.
        ids = _ids(policies, "the test policies")
        expected = pl.DataFrame({ID: ids, "expected": _prices(sides[0], policies)})
    if not len(ids):
        raise InputError("There are no test policies to check. Check the file.")
    is_foreign = ~np.isin(answered_ids, ids)
    foreign = find(ID, "is not among the test policies", is_foreign, pl.Series(answered_ids))
    refuse(foreign, "Give the file of test policies that these answers were made from.")

    if cells.has(policies, CASE):
        expected.insert_column(1, cells.pick(policies, [CASE], "the check")[CASE].alias(CASE))
    found = pl.DataFrame({ID: answered_ids, "answer": _prices(sides[1], answers), "answered": True})
    table = _judged(expected.join(found, ID, "left").fill_nan(None), tolerance)
    if not table["expected"].count():
        raise InputError(f"A must give the expected prices, but {sides[0].title} has none.")

    lead = f"B's answers are checked on {len(table):,} test policies."
    if test_policies is None:
        lead += " Add `test_policies` to check also that no policy was lost."
    mismatches = table.filter(pl.col("fault").is_not_null()).sort(
        pl.col("difference").abs(), descending=True, maintain_order=True
    )
    formats = {"expected": ".12g", "answer": ".12g", "difference": "+.2e"}
    sections = [Section("mismatches", "Every mismatch", mismatches, formats=formats, folded=True)]
    failures = []
    if len(mismatches):
        failures = [f"{len(mismatches):,} of {len(table):,} test policies do not match"]
        worst = Section("worst", "The worst mismatches", mismatches.head(top), formats=formats)
        sections.insert(0, worst)
    summary = Part("Summary", sections, statements=[_verdict(table, tolerance)])
    return {"lead": lead, "parts": [summary], "failures": failures}


def _refuse_own_answers(sides: tuple[Side, Side], share_a_table: bool) -> None:
    """The expected prices travel with the answers, and would always pass."""
    a, b = sides
    is_one_column = isinstance(a.source, str) and a.source == b.source
    if is_one_column and (share_a_table or a.name.startswith(hand_over.expected(""))):
        raise InputError(f"A and B are both {a.title}. Name the other system's prices as B.")


def _tolerance(thresholds: Sequence[Threshold]) -> float:
    for threshold in thresholds:
        if threshold.figure not in ("changed", "largest_change"):
            raise InputError(
                f"Test policies are checked one by one, so {threshold.text!r} does not apply. To "
                "allow for rounding, give a condition such as 'largest_change > 0.01%'."
            )
    limits = [one.limit if one.side else LEAST_CHANGE for one in thresholds]
    return min(limits, default=LEAST_CHANGE)


def _ids(table: Frame, name: str) -> Integers:
    column = cells.pick(table, [ID], f"the check of {name}")[ID]
    ids, problems = cells.read_numbers(ID, column)
    problems += find(ID, "must be a whole number", ids % 1 > 0, column)
    refuse(problems, f"Keep each policy's number in {name}.")
    is_repeated = pl.Series(ids).is_duplicated().to_numpy()
    refuse(find(ID, "is repeated", is_repeated, column), f"Give each policy one row in {name}.")
    return ids.astype(np.int64)


def _prices(side: Side, table: Frame) -> Floats:
    """NaN where a policy is rejected. Zero or infinity is an answer, and so no rejection."""
    if isinstance(side.source, Tariff):
        return side.source._pricer(side.name).price(table).prices[side.name]
    if isinstance(side.source, Predictor):
        raise InputError(
            f"With test policies, {side.letter} must be a tariff or a column. Add the model's "
            "prices to the table as a column, empty where it rejects a policy."
        )
    column = cells.pick(table, [side.name], f"side {side.letter}")[side.name]
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).to_numpy()
    prices, problems = cells.read_numbers(side.name, column)
    unreadable = [problem for problem in problems if problem.fault != "is missing"]
    refuse(unreadable, "Leave the price of a rejected policy empty.")
    return prices


def _judged(table: pl.DataFrame, tolerance: float) -> pl.DataFrame:
    """With each answer's relative `difference`, and its `fault` if it has one."""
    expected, answer = pl.col("expected"), pl.col("answer")
    difference = pl.when(answer == expected).then(0.0).otherwise(answer / expected - 1)
    fault = (
        pl.when(pl.col("answered").is_null())
        .then(pl.lit(_FAULTS["unanswered"]))
        .when(expected.is_null() & answer.is_not_null())
        .then(pl.lit(_FAULTS["not_rejected"]))
        .when(expected.is_not_null() & answer.is_null())
        .then(pl.lit(_FAULTS["not_priced"]))
        .when(difference.abs() > tolerance)
        .then(pl.lit(_FAULTS["mispriced"]))
    )
    judged = table.with_columns(difference=difference, fault=fault).sort(ID)
    return judged.select(
        pl.exclude("expected", "answer", "answered", "difference", "fault"),
        *("expected", "answer", "difference", "fault"),
    )


def _verdict(table: pl.DataFrame, tolerance: float) -> Statement:
    question = "Does B give the expected answers?"
    faults = table["fault"].drop_nulls()
    if len(faults):
        counts = faults.value_counts().sort("fault").rows()
        detail = " ".join(f"{fault.capitalize()}: {counted(count)}." for fault, count in counts)
        detail += f" A price may differ by {tolerance:g} of itself."
        return Statement(question, "No", detail, alarm=True)
    largest = np.nanmax(np.abs(table["difference"].to_numpy()))
    detail = (
        f"It prices {table['expected'].count():,} policies as expected, and rejects the "
        f"{table['expected'].null_count():,} that it must. The largest relative difference is "
        f"{largest:.1e}, and {tolerance:g} is allowed."
    )
    return Statement(question, "Yes", detail)
