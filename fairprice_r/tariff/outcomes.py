"""What happened to each policy: its claims, and what they cost."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data.amounts import Amounts, Mismatch, join
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import read_claims
from fairprice_r.data.problems import Problem
from fairprice_r.errors import InputError
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff.spec import Spec

JoinedClaims = tuple[Amounts, list[Mismatch]]


@dataclass(frozen=True)
class Outcomes:
    response: Floats
    """The main formula's left side: claim counts, or amounts in a model of the pure premium."""
    amounts: Amounts | None = None
    """The amounts, where they are not simply the response."""
    mismatches: tuple[Mismatch, ...] = ()

    @property
    def observed(self) -> Floats:
        """What the premiums predict: the uncapped amounts if there are any, else the response."""
        return self.response if self.amounts is None else self.amounts.full

    def take(self, kept: np.ndarray) -> Self:
        amounts = None if self.amounts is None else self.amounts.take(kept)
        return replace(self, response=self.response[kept], amounts=amounts)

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
    columns = spec.responses
    if has_claims_table:
        columns = columns[:-1]  # The amounts are in the table of claims.
    if spec.policy_id is not None:
        columns.append(spec.policy_id)
    return columns


def join_claims(table: pl.DataFrame, spec: Spec, claims: "Frame | None") -> JoinedClaims | None:
    """Each policy's amounts from a table of claims, if there is one."""
    if claims is None and spec.policy_id is None:
        return None
    if claims is None or spec.policy_id is None:
        raise InputError(
            "A table of claims (`claims`) and the column that joins it to the policies "
            "(`policy_id`) go together. Give both."
        )
    return join(table[spec.policy_id], claims, spec.policy_id, spec.responses[-1], spec.claim_cap)


def read_outcomes(
    table: pl.DataFrame, spec: Spec, joined: JoinedClaims | None, positions: Integers
) -> tuple[Outcomes, list[Problem]]:
    """`joined` is of the user's whole table, in which the rows of `table` stand at `positions`."""
    if joined is not None:
        every_amount, mismatches = joined
        amounts = every_amount.take(positions)
        if spec.severity_formula is None:
            return Outcomes(amounts.capped, amounts, tuple(mismatches)), []
        counts, problems = read_claims(table[spec.responses[0]])
        return Outcomes(counts, amounts, tuple(mismatches)), problems

    response, problems = read_claims(table[spec.responses[0]])
    if spec.severity_formula is None:
        return Outcomes(response), problems

    # An empty amount is no amount. Where there are claims, that is reported as a mismatch.
    paid, amount_problems = read_claims(table[spec.responses[1]])
    paid = np.nan_to_num(paid)
    problems += [problem for problem in amount_problems if problem.fault != "is missing"]
    amounts = Amounts(full=paid, capped=paid, count=np.where(paid > 0, response, 0))
    return Outcomes(response, amounts), problems
