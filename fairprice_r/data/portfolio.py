"""Policies, with the columns that hold their exposure and their protected attributes."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl
from pydantic import TypeAdapter, ValidationError

from fairprice_r.data import cells, probabilities
from fairprice_r.data.columns import Column
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import Problem, find, refuse, rows_of
from fairprice_r.data.storage import plain
from fairprice_r.errors import InputError
from fairprice_r.record import Floats, explain

ExposureUnit: TypeAlias = Literal["years", "months", "days"]
PER_YEAR = {"years": 1, "months": 12, "days": 365}


class Portfolio:
    """The policies to fit on.

    Args:
        data: A polars or pandas frame with one row per policy.
        exposure: The column with each policy's time on risk. Without it, each row counts once.
        exposure_unit: "years", "months" or "days". A year has 365 days. A column of durations
            has its own unit.
        protected: The column or columns that a price may not depend on. Without any, a tariff has
            a single premium.
        probability: In place of `protected`, each group and the column with its probability, as
            in `{"A": "pA", "B": "pB"}`. `protected` may then name the attribute for the formula.
        columns: How to prepare columns, as in a spec: `{"Bonus": {"bands": [-50, 0, 150]}}`.
        claims: A second frame with one row per claim, if the amounts are there.
        policy_id: The column, in both frames, that joins each claim to its policy.

    Raises:
        InputError: If the exposure or a protected column is absent, an exposure is missing or not
            above 0, or `exposure_unit` or `columns` breaks a rule.

    Examples:
        >>> import polars as pl
        >>> import fairprice_r as fp
        >>> data = pl.DataFrame({"Gender": ["F", "M"], "Days": [365, 73], "Claims": [0, 1]})
        >>> fp.Portfolio(data, exposure="Days", exposure_unit="days", protected="Gender")
        <Portfolio of 2 policies; exposure Days in days; protected Gender>
    """

    @guarded
    def __init__(
        self,
        data: Frame,
        *,
        exposure: str | None = None,
        protected: str | Sequence[str] | None = None,
        exposure_unit: ExposureUnit = "years",
        columns: Mapping[str, Mapping[str, Any]] | None = None,
        claims: "Frame | None" = None,
        policy_id: str | None = None,
        probability: Mapping[Any, str] | None = None,
    ) -> None:
        if exposure_unit not in PER_YEAR:
            raise InputError(f"exposure_unit must be years, months or days, not {exposure_unit!r}.")
        try:
            self.columns = TypeAdapter(dict[str, Column]).validate_python(columns or {})
        except ValidationError as error:
            raise explain(error, "columns", Column) from None
        self.data = data
        self.claims = claims
        self.policy_id = policy_id
        self.exposure = exposure
        self.exposure_unit = exposure_unit
        self.protected = (protected,) if isinstance(protected, str) else tuple(protected or ())
        sources = [self.columns.get(name, Column()).source or name for name in self.protected]
        self.probability = {} if probability is None else probabilities.checked(probability)
        if self.probability:
            sources = list(self.probability.values())
        if exposure is None:
            cells.pick(data, sources, "the portfolio")
            return
        raw = cells.pick(data, [exposure, *sources], "the portfolio")
        _, problems = read_years(raw[exposure], exposure_unit)
        with rows_of(data):
            refuse(problems, "Correct or leave out these rows.")

    def __repr__(self) -> str:
        parts = [f"Portfolio of {len(self.data):,} policies"]
        if self.exposure is not None:
            parts.append(f"exposure {self.exposure} in {self.exposure_unit}")
        if self.protected:
            parts.append(f"protected {', '.join(self.protected)}")
        if self.probability:
            parts.append(f"probabilities of {', '.join(self.probability)}")
        return f"<{'; '.join(parts)}>"


def per_year(exposure: pl.Series, unit: str) -> int:
    """How much of this column, read as numbers, makes a year. A duration is read in days."""
    return PER_YEAR["days" if exposure.dtype == pl.Duration else unit]


def read_years(
    series: pl.Series, unit: str, *, may_be_zero: bool = False
) -> tuple[Floats, list[Problem]]:
    """The exposure in years. A duration has its own unit, whatever `unit` says."""
    numbers = plain(series)
    values, problems = cells.read_numbers(series.name, numbers)
    if may_be_zero:
        problems += find(series.name, "must not be negative", values < 0, numbers)
    else:
        problems += find(series.name, "is the exposure and must be above 0", values <= 0, numbers)
    return values / per_year(series, unit), problems


def read_claims(series: pl.Series) -> tuple[Floats, list[Problem]]:
    """Claim counts or amounts, which must be numbers and not negative."""
    series = plain(series)
    values, problems = cells.read_numbers(series.name, series)
    problems += find(series.name, "holds claims and must not be negative", values < 0, series)
    return values, problems


def likelier_unit(years: Floats, unit: str) -> str | None:
    """The unit that the exposure seems to be in, if that is not the one stated."""
    given = years * PER_YEAR[unit]
    longest = given.max()
    are_whole = bool((np.abs(given - given.round()) < 1e-6).all())
    # In most portfolios the longest exposure is about one year.
    looks_like_days = 360 <= longest <= (400 if are_whole else 367)
    looks_like_months = 12 <= longest <= (13 if are_whole else 12)
    looks_like_years = longest == 1 or (longest <= 3 and not are_whole)
    if looks_like_days and unit != "days":
        return "days"
    if looks_like_months and unit != "months":
        return "months"
    if looks_like_years and unit != "years":
        return "years"
    return None
