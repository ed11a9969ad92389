"""What each policy cost, and the rows that each part of a model is fitted on."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fairprice_r.data.amounts import Amounts, Mismatch, join
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import read_claims
from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Factor, Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.formula.formula import parse_formula
from fairprice_r.formula.values import evaluate
from fairprice_r.models.training import Training
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.tariff.spec import Spec


@dataclass(frozen=True)
class Target:
    """What one part of a model is fitted on: some of the training rows."""

    training: Training
    index: np.ndarray | slice

    def on(self, rows: Rows) -> Training:
        """The same, with the training rows' features replaced, as by a repair."""
        return replace(self.training, rows=rows.take(self.index))


def join_claims(
    frame: pl.DataFrame, spec: Spec, claims: "Frame | None"
) -> tuple[Amounts | None, list[Mismatch]]:
    if claims is None and spec.policy_id is None:
        return None, []
    if claims is None or spec.policy_id is None:
        raise InputError(
            "A table of claims (--claims) and the column that joins it to the policies "
            "(--policy-id) go together. Give both."
        )
    column = str(spec.formulas[-1].response)
    return join(frame[spec.policy_id], claims, spec.policy_id, column, spec.claim_cap)


def read(
    frame: pl.DataFrame, spec: Spec, joined: Amounts | None
) -> tuple[Floats, Amounts | None, list[Problem]]:
    """The main formula's response, and the amounts if they are something else or are capped."""
    main, *severity = (str(formula.response) for formula in spec.formulas)
    if joined and not severity:
        return joined.capped, joined, []
    counts, problems = read_claims(frame[main])
    if joined or not severity:
        return counts, joined, problems
    # An empty amount is no amount. Where there are claims, that is reported as a mismatch.
    paid, more = read_claims(frame[severity[0]])
    paid = np.nan_to_num(paid)
    problems += [problem for problem in more if problem.fault != "is missing"]
    return counts, Amounts(paid, paid, np.where(paid > 0, counts, 0)), problems


def report(found: list[Mismatch], spec: Spec) -> None:
    if found and spec.amount_mismatch == "refuse":
        lines = [mismatch.describe() for mismatch in found]
        raise InputError("\n".join([*lines, 'Correct the data, or set amount_mismatch = "skip".']))
    for mismatch in found:
        warn(f"{mismatch.describe()} {mismatch.treatment}")


def severity(spec: Spec, frequency: Training, amounts: Amounts) -> Target:
    """The cost per claim, on the rows that have both a claim and an amount."""
    index = np.flatnonzero((frequency.total > 0) & (amounts.full > 0))
    formula = parse_formula(spec.severity_formula)
    if not index.size:
        raise InputError(
            f"No row has both a claim and a {formula.response} above 0. Check the data."
        )
    frequency.check(formula.without(spec.protected))
    for variable in formula.variables:
        if isinstance(values := evaluate(variable, frequency.rows), Factor) and (
            absent := sorted(set(values.observed().levels) - set(values[index].observed().levels))
        ):
            raise InputError(
                f"Every level needs a claim with an amount to have a severity, but these levels of "
                f"{variable} have none: {listing(absent)}. Merge them with others, or take "
                f"{variable} out of the severity formula."
            )
    total, weight = amounts.capped[index], amounts.count[index]
    if spec.severity_weights == "equal":
        total, weight = total / weight, np.ones(len(index))
    paid = replace(
        frequency.take(index), total=total, weight=weight, relativity=None, role="severity"
    )
    return Target(paid, index)


def excess_loading(amounts: Amounts) -> Additive:
    """The one factor that spreads what lies above the cap over all policies."""
    factor = amounts.full.sum() / amounts.capped.sum() if amounts.capped.any() else 1.0
    terms = (Term(label="excess over the cap"),)
    return Additive(terms=terms, coefficients=np.log([factor]), covariance=np.zeros((1, 1)))
