"""What happened to each policy: its claims, and what they cost."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data.amounts import Amounts, Mismatch, join
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import read_claims
from fairprice_r.data.problems import Problem, find
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.operations import are_logical
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.expression.variables import columns_of
from fairprice_r.formula.left_side import LeftSide
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff import selection
from fairprice_r.tariff.spec import IMPORTED, Spec

JoinedClaims = tuple[Amounts, list[Mismatch]]
# A rate times its exposure may miss the claim count by this much, if a file rounded the rate.
_COUNT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Outcomes:
    response: Floats
    """Each row's total: its claims, or its amount in a model of the pure premium."""
    amounts: Amounts | None = None
    """The amounts, where they are not simply the response."""
    mismatches: tuple[Mismatch, ...] = ()
    left: tuple[Floats, ...] = ()
    """The main formula's left side as R evaluates it: one column, or the two of cbind()."""
    is_factor: bool = False
    """Whether that was a category, which is 0 at its first level and 1 at any other."""
    divisor: str | None = None
    """If it is a rate already, the exposure in that rate's unit."""
    severity_left: Floats | None = None

    @property
    def observed(self) -> Floats:
        """What the premiums predict: the uncapped amounts if there are any, else the response."""
        return self.response if self.amounts is None else self.amounts.full

    def take(self, kept: np.ndarray) -> Self:
        return replace(
            self,
            response=self.response[kept],
            amounts=None if self.amounts is None else self.amounts.take(kept),
            left=tuple(column[kept] for column in self.left),
            severity_left=None if self.severity_left is None else self.severity_left[kept],
        )

    def claim_costs(self, spec: Spec) -> tuple[Integers, Floats, Floats]:
        """The rows with both a claim and an amount, and a severity's totals and weights there."""
        if self.amounts is None:
            raise ValueError("these policies have no amounts")
        paid = np.flatnonzero((self.response > 0) & (self.amounts.full > 0))
        amounts = self.amounts.capped[paid]
        counts = self.amounts.count[paid]
        if spec.severity_weights == "equal":
            return paid, amounts / counts, np.ones(len(paid))
        return paid, amounts, counts


def outcome_columns(spec: Spec, has_claims_table: bool) -> list[str]:
    """The columns of the policies from which their outcomes are read."""
    sides = spec.left_sides
    if has_claims_table:
        sides = sides[:-1]  # The amounts are in the table of claims.
    columns = [column for side in sides for column in side.columns]
    if spec.policy_id is not None:
        columns.append(spec.policy_id)
    return list(dict.fromkeys(columns))


def join_claims(table: pl.DataFrame, spec: Spec, claims: "Frame | None") -> JoinedClaims | None:
    """Each policy's amounts from a table of claims, if there is one."""
    if claims is None and spec.policy_id is None:
        return None
    if claims is None or spec.policy_id is None:
        raise InputError(
            "A table of claims (`claims`) and the column that joins it to the policies "
            "(`policy_id`) go together. Give both."
        )
    left = spec.left_sides[-1]
    if left.column is None:
        raise InputError(
            f"With a table of claims, the left side names its column of amounts, unlike "
            f"{left.text}. Write the column alone. To limit each claim, give `claim_cap`."
        )
    return join(table[spec.policy_id], claims, spec.policy_id, left.column, spec.claim_cap)


def read_outcomes(
    table: pl.DataFrame,
    spec: Spec,
    joined: JoinedClaims | None,
    positions: Integers,
    weights: Floats | None,
) -> tuple[Outcomes, list[Problem]]:
    """`joined` is of the user's whole table, in which the rows of `table` stand at `positions`."""
    if joined is not None:
        every_amount, mismatches = joined
        amounts = every_amount.take(positions)
        if spec.severity_formula is None:
            outcomes = Outcomes(amounts.capped, left=(amounts.capped,))
            problems: list[Problem] = []
        else:
            outcomes, problems = _main_outcomes(table, spec, weights)
        return replace(outcomes, amounts=amounts, mismatches=tuple(mismatches)), problems

    outcomes, problems = _main_outcomes(table, spec, weights)
    if spec.severity_formula is None:
        return outcomes, problems

    # An empty amount is no amount. Where there are claims, that is reported as a mismatch.
    per_claim = _claims_divided_by(table, spec, outcomes.response)
    counts = outcomes.response if per_claim is None else per_claim
    paid, left, amount_problems = _amounts(table, spec, is_per_claim=per_claim is not None)
    paid = np.nan_to_num(paid)
    problems += [problem for problem in amount_problems if problem.fault != "is missing"]
    amounts = Amounts(full=paid, capped=paid, count=np.where(paid > 0, counts, 0))
    return replace(outcomes, amounts=amounts, severity_left=left), problems


def counts_for(spec: Spec, outcomes: Outcomes | None, weights: Floats | None) -> Floats | None:
    """How much each row counts where there is no exposure: its prior weight, times its trials."""
    if outcomes is None or len(outcomes.left) < 2 or spec.left_holds_time:
        return weights
    trials = outcomes.left[0] + outcomes.left[1]
    return trials if weights is None else trials * weights


def _main_outcomes(
    table: pl.DataFrame, spec: Spec, weights: Floats | None
) -> tuple[Outcomes, list[Problem]]:
    side = spec.left_sides[0]
    left, is_factor, problems = _read_left(table, side, spec)
    total = left[1] if spec.left_holds_time else left[0]
    divisor = None
    with np.errstate(all="ignore"):
        if spec.exposure is None:
            total = total if weights is None else total * weights
        elif spec.exposure in table and len(left) == 1:
            total, divisor = _as_total(total, table, spec)
    return Outcomes(total, left=left, is_factor=is_factor, divisor=divisor), problems


def _as_total(left: Floats, table: pl.DataFrame, spec: Spec) -> tuple[Floats, str | None]:
    """Each row's total, and what the left side had to be multiplied by for it."""
    assert spec.exposure is not None
    ratio = spec.left_sides[0].ratio
    if ratio is not None and ratio[1] == spec.written_divisor:
        return selection.numbers_of(ratio[0], table)[0], ratio[1]

    # Whole numbers of claims show a rate and its unit. Years go first, as 365 times one is whole.
    candidates = [] if spec.rate_divisor is None else [spec.rate_divisor]
    may_be_rate = bool(candidates) or spec.as_in_r or spec.model == IMPORTED
    if may_be_rate and spec.written_divisor is None and not _are_counts(left):
        candidates += [spec.exposure_in_years, deparse(Name(spec.exposure))]
    totals = {divisor: left * selection.numbers_of(divisor, table)[0] for divisor in candidates}
    for divisor, total in totals.items():
        if _are_counts(total):
            return total.round(), divisor
    if spec.rate_divisor is not None:
        return totals[spec.rate_divisor], spec.rate_divisor
    return left, None


def _are_counts(values: Floats) -> bool:
    return not (np.abs(values - values.round()) > _COUNT_TOLERANCE).any()


def _read_left(
    table: pl.DataFrame, side: LeftSide, spec: Spec
) -> tuple[tuple[Floats, ...], bool, list[Problem]]:
    """The left side's columns, whether it is a category, and its bad rows."""
    if side.column is not None and not (spec.as_in_r or spec.takes_any_response):
        values, problems = read_claims(table[side.column])
        return (values,), False, problems
    columns = []
    problems = []
    is_factor = False
    for variable in side.variables:
        found, its_problems = selection.values_of(variable, table)
        problems += its_problems
        if isinstance(found, Factor):
            is_factor = not are_logical(found.levels)  # To R, a condition is a number.
            found = _as_events(variable, found, spec)
        elif not (spec.as_in_r or spec.takes_any_response):
            problems += find(variable, "holds claims and must not be negative", found < 0)
        columns.append(found)
    return tuple(columns), is_factor, problems


def _as_events(variable: str, factor: Factor, spec: Spec) -> Floats:
    """0 at the first level and 1 at any other, as R's binomial family reads a factor."""
    if set(factor.levels) <= {"FALSE", "TRUE"}:
        return factor.per_row([level == "TRUE" for level in factor.levels], np.nan)
    factor = factor.observed()
    is_binomial = spec.params.get("family") in ("binomial", "quasibinomial")
    if not is_binomial and (len(factor.levels) > 2 or spec.model in ("glm", "gam")):
        raise InputError(
            f"The left side must be a number, but {variable} is a category: "
            f"{listing(factor.levels)}. For the chance of one level, write a condition such as "
            f'{variable} == "{factor.levels[-1]}" with a binomial model.'
        )
    return factor.per_row(np.arange(len(factor.levels)) > 0, np.nan)


def _claims_divided_by(table: pl.DataFrame, spec: Spec, claims: Floats) -> Floats | None:
    """What a severity's left side is divided by, if that is the number of claims.

    It is if the frequency's left side names it, perhaps under a cap, or has the same `claims`.
    """
    ratio = spec.left_sides[1].ratio
    if ratio is None:
        return None
    divisor, _ = selection.numbers_of(ratio[1], table)
    is_named = spec.count_column is not None and ratio[1] == deparse(Name(spec.count_column))
    # A missing count is reported as the frequency's fault.
    is_same = not (np.abs(divisor - claims)[claims > 0] > _COUNT_TOLERANCE).any()
    reads_a_column = bool(columns_of(ratio[1]))
    return divisor if is_named or (reads_a_column and is_same) else None


def _amounts(
    table: pl.DataFrame, spec: Spec, is_per_claim: bool
) -> tuple[Floats, Floats, list[Problem]]:
    """Each row's whole amount, the severity's left side as R evaluates it, and the bad rows."""
    side = spec.left_sides[1]
    if side.column is not None:
        paid, problems = read_claims(table[side.column])
        return paid, paid, problems
    if not (is_per_claim or side.is_total or spec.model == IMPORTED):
        raise InputError(
            "A severity's left side must be each row's whole amount, or that over its claims, "
            f"unlike {side.text}. Write the column of amounts alone."
        )
    whole = side.ratio[0] if side.ratio and is_per_claim else side.text
    paid, problems = selection.numbers_of(whole, table)
    problems += find(whole, "holds claims and must not be negative", paid < 0)
    return paid, selection.numbers_of(side.text, table)[0], problems
