"""A portfolio prepared for a fit, once it is clear that the spec means what its user thinks."""

from dataclasses import replace

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.amounts import mismatches
from fairprice_r.data.features import Category
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import PER_YEAR
from fairprice_r.errors import InputError, warn
from fairprice_r.fitting import meanings, totals
from fairprice_r.formula import ranks
from fairprice_r.formula.left_side import LeftSide
from fairprice_r.models import learner_class
from fairprice_r.record import Floats
from fairprice_r.tariff.outcomes import Outcomes
from fairprice_r.tariff.prepared import PreparedPortfolio, prepare_portfolio
from fairprice_r.tariff.spec import Spec


def checked_portfolio(data: Frame, spec: Spec, claims: "Frame | None" = None) -> PreparedPortfolio:
    """Prepare the portfolio, and refuse or warn of whatever would make a fit on it wrong.

    The result has R's ranks of factors written out.
    """
    portfolio = prepare_portfolio(data, spec, claims)
    assert portfolio.outcomes is not None
    portfolio.warn_of_exposure_unit()
    _check_totals(portfolio, portfolio.outcomes, data)
    outcomes = _with_reported_mismatches(portfolio, portfolio.outcomes)
    if not spec.as_in_r:
        meanings.warn_of_differences(portfolio.spec, portfolio.table, portfolio.rows)
    for problem in portfolio.unreadable:
        described = problem.within(portfolio.positions).describe()
        warn(f"{described} Test figures leave these rows out.")
    return _with_ranks(replace(portfolio, outcomes=outcomes), data)


def _check_totals(portfolio: PreparedPortfolio, outcomes: Outcomes, data: Frame) -> None:
    """Refuse, or warn of, a left side that is already a rate or an average.

    Amounts that were added up from a table of claims are totals for certain.
    """
    spec = portfolio.spec
    has_claims_table = spec.policy_id is not None
    claims = _column_of_total(spec.left_sides[0])
    if claims and _must_be_total(portfolio) and (spec.models_counts or not has_claims_table):
        assert spec.exposure is not None
        per_year = PER_YEAR[spec.exposure_unit]
        other_units = () if per_year == 1 else (per_year,)
        frequency = totals.Division(
            name=claims,
            values=outcomes.response if has_claims_table else _values(claims, portfolio),
            divisor_name=spec.exposure,
            divisor=portfolio.years,
            other_units=other_units,
        )
        totals.check_frequency(frequency, data, portfolio.positions, spec.models_counts)
    if outcomes.amounts is None or has_claims_table:
        return
    if amount := _column_of_total(spec.left_sides[1]):
        severity = totals.Division(
            name=amount,
            values=_values(amount, portfolio),
            divisor_name=spec.count_column or spec.responses[0],
            divisor=outcomes.response,
        )
        totals.check_severity(severity, data, portfolio.positions)


def _column_of_total(left: LeftSide) -> str | None:
    """The one column of a left side that is taken for a total, as Amount in pmin(Amount, 1e4)."""
    return left.columns[0] if left.is_total and len(left.columns) == 1 else None


def _values(column: str, portfolio: PreparedPortfolio) -> Floats:
    return np.nan_to_num(cells.parse_numbers(portfolio.table[column])[0])


def _must_be_total(portfolio: PreparedPortfolio) -> bool:
    """Whether the main left side is one whose mean the fit takes to grow with the exposure."""
    spec = portfolio.spec
    if spec.as_in_r:
        return False
    if not portfolio.is_fitted_as_written:
        return True
    return portfolio.has_exposure_offset and not spec.takes_any_response


def _with_reported_mismatches(portfolio: PreparedPortfolio, outcomes: Outcomes) -> Outcomes:
    """Refuse, or warn of and record, the rows whose claims and amounts disagree."""
    spec = portfolio.spec
    found = list(outcomes.mismatches)
    if outcomes.amounts is not None and spec.severity_formula is not None:
        found += mismatches(outcomes.response, outcomes.amounts, portfolio.positions)
    if found and spec.amount_mismatch == "refuse":
        lines = [mismatch.describe() for mismatch in found]
        raise InputError("\n".join([*lines, 'Correct the data, or set amount_mismatch = "skip".']))
    for mismatch in found:
        warn(f"{mismatch.describe()} {mismatch.treatment}")
    return replace(outcomes, mismatches=tuple(found))


def _with_ranks(portfolio: PreparedPortfolio, data: Frame) -> PreparedPortfolio:
    """With each as.numeric(category) written out as R's ranks in the whole table.

    Only some learners mind the gaps between ranks that a filter or a split leaves.
    """
    spec = portfolio.spec
    categories = [feature for feature in portfolio.features if isinstance(feature, Category)]
    if spec.probability:
        categories = [category for category in categories if category.name not in spec.protected]
    sources = [category.source for category in categories]
    whole = portfolio.table if len(portfolio) == portfolio.rows_read else data
    every_row = pl.DataFrame(cells.pick(whole, sources, "the fit"))

    models = zip(spec.formulas, (spec.model, spec.severity_model or spec.model), strict=False)
    formulas = [formula for formula, model in models if learner_class(model).freezes_ranks]
    relativities = {
        name: ranks.with_levels(rule, categories, every_row) if isinstance(rule, str) else rule
        for name, rule in spec.relativities.items()
    }
    return replace(
        portfolio,
        spec=spec.replace(relativities=relativities),
        ranks=ranks.predvars(formulas, categories, every_row, filtered=spec.as_in_r),
    )
