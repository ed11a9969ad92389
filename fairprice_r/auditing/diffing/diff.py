"""The diff from end to end."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from fairprice_r import progress
from fairprice_r.auditing.annual import Exposure
from fairprice_r.auditing.diffing import page
from fairprice_r.auditing.diffing.answers import check_answers, holds_test_policies
from fairprice_r.auditing.diffing.changes import CONDITIONS, Changes
from fairprice_r.auditing.diffing.pair import Pair, read_pair, tariffs_of
from fairprice_r.auditing.diffing.sides import Side
from fairprice_r.auditing.thresholds import CheckedReport
from fairprice_r.data import cells
from fairprice_r.data.arguments import distinct_names
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import InputError, warn

Names = str | Sequence[str]
# Mean prices further apart than this factor are likelier to differ in their unit.
_LARGEST_USUAL_RATIO = 5


class Diff(CheckedReport):
    """The page that `diff` returns."""


@guarded
def diff(
    a: Any,
    b: Any,
    data: Frame,
    *,
    premium: str | None = None,
    premium_a: str | None = None,
    premium_b: str | None = None,
    exposure: str | None = None,
    exposure_unit: str | None = None,
    for_exposure: bool = False,
    protected: Names = (),
    by: Names = (),
    claims: "Frame | str | None" = None,
    keep: Names = (),
    top: int = 10,
    same_total: bool = False,
    rejects: bool = False,
    fail_if: Names = (),
    test_policies: "Frame | None" = None,
) -> Diff:
    """Report who pays more and who less when the price B replaces the price A.

    Args:
        a, b: Each is a Tariff or its file, the name of a column of annual prices, or a function or
            fitted estimator that prices a frame.
        data: The policies. All are compared, whatever filter a tariff was fitted with.
        premium: The tariffs' premium. By default "imported" if a tariff has it, else "unaware".
            Against a rating table from `tabulate`, it is the premium that was tabulated.
        premium_a, premium_b: One side's premium.
        exposure, exposure_unit: The time on risk, which weights means and shares. By default the
            tariffs'. With none, all policies weigh the same.
        for_exposure: The price columns are for each policy's own exposure, and not annual.
        protected: The columns that make the groups. By default the tariffs'.
        by: The columns to break the change down by. By default the tariffs' features.
        claims: The column of claims, or the table of them if a tariff was fitted with one. By
            default what a tariff was fitted to, if the data has it.
        keep: More columns to show beside the largest movers, such as the policy's number.
        top: How many of the largest rises, and of the largest falls, to list.
        same_total: Scale B to A's total for the movers, the shares and the conditions.
        rejects: Leave out the rows that cannot be compared, and list them in the table "rejects".
        fail_if: Conditions such as "largest_rise > 25%" or "share_over(10%) > 5%".
        test_policies: Those that `export` or `tabulate` wrote. A then gives their expected prices,
            and `data` holds another system's answers B, matched by the column `test_policy`. Any
            mismatch is a failure, and is listed in the table "mismatches". This check is also made
            if `data` holds the test policies themselves, and B is a column.

    Returns:
        The page. `save` writes it, `table` gives one of its tables, such as "figures", "groups" or
        "rises", and `failures` lists the conditions that are met.

    Raises:
        InputError: If the data lacks a column or has no rows; if a row has no price above 0 or no
            exposure, unless `rejects` is given; if a tariff lacks the premium; or if a condition
            cannot be read or tested.

    >>> import polars as pl
    >>> data = pl.DataFrame({"Gender": ["F", "M"], "Old": [100, 300], "New": [125, 285]})
    >>> report = diff("Old", "New", data, protected="Gender", fail_if="largest_rise > 20%")
    >>> report.table("groups").select("level", "change", "relative").rows()
    [('F', 25.0, 0.25), ('M', -15.0, -0.05)]
    >>> report.failures
    ['largest_rise > 20% (it is 25%)']
    """
    thresholds = CONDITIONS.read(fail_if)
    if not (isinstance(top, Integral) and top >= 0):
        raise InputError(f"`top` must be a whole number, 0 or more, not {top!r}.")
    column_names(data)  # It refuses what is no frame.
    data_of_a = data if test_policies is None else test_policies
    side_a = Side.of("A", a, data_of_a, premium_a, premium)
    side_b = Side.of("B", b, data, premium_b, premium)
    sides = (
        side_a if premium or premium_a else side_a.matched_to(side_b),
        side_b if premium or premium_b else side_b.matched_to(side_a),
    )
    if premium and not tariffs_of(sides):
        raise InputError(
            "`premium` chooses among a tariff's, but there is no tariff. Leave it out."
        )
    if not len(data):
        raise InputError("There are no rows to compare. Check the data.")

    title = f"From A, {sides[0].title}, to B, {sides[1].title}"
    of_portfolios = {
        "exposure": exposure,
        "exposure_unit": exposure_unit,
        "for_exposure": for_exposure,
        "protected": distinct_names(protected),
        "by": distinct_names(by),
        "claims": claims is not None,
        "keep": distinct_names(keep),
        "same_total": same_total,
        "rejects": rejects,
    }
    given = [name for name, value in of_portfolios.items() if value]
    if test_policies is not None and given:
        raise InputError(f"`{given[0]}` does not apply to `test_policies`. Leave it out.")
    carries_answers = holds_test_policies(data) and isinstance(sides[1].source, str)
    if test_policies is not None or (carries_answers and not given):
        return Diff(title=title, **check_answers(sides, test_policies, data, thresholds, top))

    claims_table = None if isinstance(claims, str) else claims
    with progress.step("Pricing the policies"), rows_of(data, claims_table):
        time_on_risk = _exposure(sides, data, exposure, exposure_unit)
        if for_exposure:
            _check_for_exposure(sides, time_on_risk)
        pair = read_pair(
            sides,
            data,
            exposure=time_on_risk,
            protected=distinct_names(protected),
            by=distinct_names(by),
            keep=distinct_names(keep),
            claims=claims,
            for_exposure=for_exposure,
            rejects=rejects,
        )
    _warn_of_unlike_sides(pair, same_total)
    changes = Changes(pair, same_total)
    return Diff(
        title=title,
        lead=page.lead(changes),
        parts=page.parts(changes, top),
        failures=changes.failures(thresholds),
    )


def _exposure(sides: Sequence[Side], data: Frame, column: str | None, unit: str | None) -> Exposure:
    """The exposure that is named, or else the first tariff's that the data has."""
    for tariff in tariffs_of(sides):
        spec = tariff._contents.spec
        if spec.exposure is None or not cells.has(data, spec.exposure):
            continue
        if column is None or cells.is_among(column, [spec.exposure]):
            return Exposure.read(data, spec.exposure, unit or spec.exposure_unit)
    return Exposure.read(data, column, unit or "years")


def _check_for_exposure(sides: Sequence[Side], exposure: Exposure) -> None:
    if exposure.column is None:
        raise InputError("`for_exposure` needs the exposure. Name its column with `exposure`.")
    if not any(isinstance(side.source, str) for side in sides):
        raise InputError("`for_exposure` is about price columns, but there is none. Leave it out.")


def _warn_of_unlike_sides(pair: Pair, same_total: bool) -> None:
    a, b = pair.sides
    if a.name == b.name and (a.source is b.source or (a.file and a.file == b.file)):
        remedy = " Choose two premiums with `premium_a` and `premium_b`." if tariffs_of([a]) else ""
        warn(f"A and B are both {a.title}, so nothing changes.{remedy}")
    ratio = (pair.b @ pair.years) / (pair.a @ pair.years)
    if max(ratio, 1 / ratio) > _LARGEST_USUAL_RATIO and not same_total:
        warn(
            f"B collects {ratio:,.4g} times as much as A. If they are in different units, such as "
            "claims and money, add `same_total=True`."
        )
