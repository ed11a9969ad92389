"""The test of disparity from end to end."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from fairprice_r import progress
from fairprice_r.auditing.disparity import conditions, page
from fairprice_r.auditing.disparity.gaps import measure
from fairprice_r.auditing.disparity.quotes import Columns, read_quotes
from fairprice_r.auditing.thresholds import CheckedReport, read_share
from fairprice_r.data import probabilities
from fairprice_r.data.arguments import distinct_names
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import InputError, warn

Names = str | Sequence[str]


class Disparity(CheckedReport):
    """The page that `disparity` returns."""

    def to_dict(self) -> dict[str, Any]:
        """The page's statements and figures, as JSON can hold them.

        Returns:
            What an audit's `to_dict` gives, and `gaps`: the rows of the table of that name.

        >>> import polars as pl
        >>> quotes = pl.DataFrame({"Sex": ["F", "M"] * 50, "Price": [100, 120] * 50})
        >>> disparity(quotes, price_column="Price", protected="Sex").to_dict()["gaps"][0]["verdict"]
        'fail'
        """
        contents = super().to_dict()
        return contents | {"gaps": contents["tables"]["gaps"]}


@guarded
def disparity(
    data: Frame,
    *,
    price_column: str,
    protected: Names = (),
    probability: Mapping[str, str] | None = None,
    control: Names = (),
    by: Names = (),
    cluster: str | None = None,
    weights: str | None = None,
    reference: object = None,
    tolerance: float | str = 0.05,
    claims: str | None = None,
    fail_if: Names = (),
) -> Disparity:
    """Test whether each group pays more or less than the reference, with the controls held equal.

    The log price is regressed on the groups and the controls, and a group's gap is exp(beta) - 1
    (Huang and Hooker 2026). It passes if its 90% interval lies within the tolerance, fails if the
    interval lies wholly beyond it, and is otherwise inconclusive.

    Args:
        data: The quotes. A row whose group is not known is left out, with a warning.
        price_column: The prices, which must be above 0.
        protected: The column of groups, or several to cross.
        probability: In place of `protected`: each group with the column of its probabilities.
            The tables "estimators" and "bounds" are then added, and a verdict needs both the
            linear and the weighted estimator.
        control: Terms of a formula, such as "Region" or "log(Mileage)".
        by: The columns whose levels are each tested apart, such as the insurer.
        cluster: The column that marks rows which share an area or a customer. The standard errors
            are then clustered. Without it they are HC3.
        weights: The rows' weights, such as the exposure. They are not counts of repeated rows.
        reference: The group that the others are set against. By default the first.
        tolerance: The largest gap, up or down, that passes, as 0.05 or "5%". It is no law.
        claims: Each row's total of claims. A loss ratio divides it by the price times the weight.
        fail_if: Conditions such as "fail", "inconclusive" or "gap > 10%".

    Returns:
        The page. `save` writes it, `table` gives one of its tables, such as "gaps" or "shifts",
        and `failures` lists the conditions that are met.

    Raises:
        InputError: If the data lacks a column; if a row lacks a price above 0 or a control; if a
            control reads the price or the group; if no gap can be estimated; or if the tolerance
            or a condition cannot be read.

    >>> import polars as pl
    >>> quotes = pl.DataFrame(
    ...     {
    ...         "Sex": ["F", "F", "M", "F", "M", "M"] * 20,
    ...         "Car": ["small", "small", "small", "large", "large", "large"] * 20,
    ...         "Price": [100, 100, 102, 200, 204, 204] * 20,
    ...     }
    ... )
    >>> gaps = disparity(quotes, price_column="Price", protected="Sex", control="Car").table("gaps")
    >>> gaps.select("group", pl.col("raw_gap", "gap").round(3), "verdict").rows()
    [('M', 0.285, 0.02, 'pass')]
    """
    thresholds = conditions.CONDITIONS.read(fail_if)
    share = _tolerance(tolerance)
    columns = Columns(
        price=price_column,
        protected=distinct_names(protected or ()),
        probability=probabilities.checked(probability) if probability not in (None, {}) else {},
        controls=distinct_names(control or ()),
        by=distinct_names(by or ()),
        cluster=cluster,
        weights=weights,
        claims=claims,
    )
    with progress.step("Estimating the gaps"), rows_of(data):
        findings = measure(read_quotes(data, columns, reference), share)
    for note in findings.notes:
        warn(note)
    return Disparity(
        title=page.title(findings),
        lead=page.lead(findings),
        parts=page.parts(findings),
        failures=conditions.failures(findings, thresholds),
    )


def _tolerance(given: float | str) -> float:
    share = math.nan
    with suppress(ValueError):
        share = read_share(str(given).strip())
    if not 0 < share < 1:
        raise InputError(
            f"The `tolerance` is a share above 0 and below 1, such as 5% or 0.05, unlike {given!r}."
        )
    return share
