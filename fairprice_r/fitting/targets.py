"""What each part of a model is fitted on, and the parts that are not fitted at all."""

from dataclasses import dataclass, replace

import numpy as np

from fairprice_r.data.amounts import Amounts
from fairprice_r.data.problems import numbered, refuse
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.fitting import relativities
from fairprice_r.formula.left_side import LeftSide
from fairprice_r.models.training import Training, Written
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.tariff import annual, selection
from fairprice_r.tariff.prepared import PreparedPortfolio


@dataclass(frozen=True)
class Target:
    """What one part of a model is fitted on: some of the portfolio's training rows."""

    training: Training
    index: np.ndarray | slice
    """Which of the portfolio's rows these are."""

    def with_rows(self, rows: Rows) -> Training:
        """The same, with the portfolio's features replaced, as by a repair or by imputing."""
        return replace(self.training, rows=rows.take(self.index))


def fixed_parts(portfolio: PreparedPortfolio) -> dict[str, Additive]:
    """The factors of every model's rate that the spec imposes."""
    parts = {}
    imposed = relativities.imposed(portfolio.spec, portfolio.rows)
    if imposed is not None:
        with numbered(portfolio.positions):
            refuse(imposed.problems(portfolio.rows), "Correct these rows, or leave them out.")
        parts["relativities"] = imposed
    amounts = portfolio.outcomes.amounts if portfolio.outcomes else None
    if amounts is not None and portfolio.spec.claim_cap:
        parts["large_claims"] = _excess_loading(amounts)
    return parts


def targets(portfolio: PreparedPortfolio, imposed: Additive | None = None) -> dict[str, Target]:
    """The target of each fitted part, by the part's name. `imposed` are the relativities."""
    assert portfolio.outcomes is not None
    has_subset = portfolio.rows_before_subset is not None
    main = Training(
        rows=portfolio.rows,
        total=portfolio.outcomes.response,
        weight=portfolio.years,
        positions=portfolio.positions,
        relativity=None if imposed is None else imposed.rate(portfolio.rows),
        term_rows=portfolio.term_rows if has_subset else None,
        ranks=portfolio.ranks,
        as_in_r=portfolio.spec.as_in_r,
    )
    if portfolio.is_fitted_as_written:
        main = main.as_written(_written(portfolio))
    found = {portfolio.spec.main_part: Target(main, slice(None))}
    if portfolio.spec.severity_formula is not None:
        found["severity"] = _severity(portfolio, main)
    return found


def _written(portfolio: PreparedPortfolio) -> Written:
    """The main left side as R has it. Unless `as_in_r`, a rate is weighted by its exposure."""
    spec = portfolio.spec
    outcomes = portfolio.outcomes
    assert outcomes is not None
    weights = portfolio.weights
    if weights is None and not spec.as_in_r:
        if spec.rate_divisor is not None:
            weights, _ = selection.numbers_of(spec.rate_divisor, portfolio.table)
        else:
            _warn_of_unweighted_ratio(spec.left_sides[0])
    return Written(
        values=outcomes.left[0],
        second=outcomes.left[1] if len(outcomes.left) == 2 else None,
        is_category=outcomes.is_factor,
        weights=weights,
        holds_time=spec.left_holds_time,
    )


def _warn_of_unweighted_ratio(left: LeftSide) -> None:
    if left.ratio is not None and not left.is_total:
        divisor = left.ratio[1]
        warn(
            f"Every row of {left.text} counts the same, as in R, however small its {divisor} is. "
            f'To weight the rows, give `weights="{divisor}"`.'
        )


def _severity(portfolio: PreparedPortfolio, frequency: Training) -> Target:
    """The cost per claim, on the rows that have both a claim and an amount."""
    assert portfolio.outcomes is not None
    spec = portfolio.spec
    formula = spec.formulas[1]
    assert portfolio.outcomes.amounts is not None
    paid, amounts, counts = portfolio.outcomes.claim_costs(spec)
    if not paid.size:
        raise InputError(
            f"No row has both a claim and a {formula.response} above 0. Check the data."
        )
    # The severity is fitted on few rows, but it must price them all, each at one claim.
    count = spec.count_column
    reads_count = count in formula.columns + formula.offset_columns
    at_one_claim = {str(count): np.ones(len(portfolio))} if reads_count else {}
    frequency = replace(frequency, rows=portfolio.rows.replace(at_one_claim), as_in_r=False)
    frequency.check(formula.without(spec.protected))
    for variable in formula.variables:
        _require_paid_claims(variable, portfolio.rows, paid)
    training = Training(
        rows=portfolio.rows.take(paid),
        total=amounts,
        weight=counts,
        positions=portfolio.positions[paid],
        ranks=portfolio.ranks,
        role="severity",
    )
    if not reads_count and annual.carries(formula.offsets, training.rows, str(count), counts):
        raise InputError(
            f"The severity's offset, {listing(formula.offsets)}, grows with the number of claims, "
            "so it cannot be priced for one. Leave it out: the fit divides by the claims itself."
        )
    if reads_count and spec.left_sides[1].is_total:
        training = training.as_written(Written(portfolio.outcomes.amounts.capped[paid]))
    return Target(training, paid)


def _require_paid_claims(variable: str, rows: Rows, paid: np.ndarray) -> None:
    """Refuse a category with a level that none of the `paid` rows has."""
    values = evaluate(variable, rows)
    if not isinstance(values, Factor):
        return
    unpaid = sorted(set(values.observed().levels) - set(values[paid].observed().levels))
    if unpaid:
        raise InputError(
            f"Every level needs a claim with an amount to have a severity, but these levels of "
            f"{variable} have none: {listing(unpaid)}. Merge them with others, or take "
            f"{variable} out of the severity formula."
        )


def _excess_loading(amounts: Amounts) -> Additive:
    """The one factor that spreads what lies above the cap over all policies."""
    factor = amounts.full.sum() / amounts.capped.sum() if amounts.capped.any() else 1.0
    terms = (Term(label="excess over the cap"),)
    return Additive(terms=terms, coefficients=np.log([factor]), covariance=np.zeros((1, 1)))
