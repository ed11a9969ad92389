"""The rows that a spec keeps, with their exposure and their claims."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import likelier_unit, read_years
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.problems import Problem, find
from fairprice_r.errors import warn
from fairprice_r.expression.variables import columns_of
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff import selection
from fairprice_r.tariff.outcomes import (
    Outcomes,
    counts_for,
    join_claims,
    outcome_columns,
    read_outcomes,
)
from fairprice_r.tariff.spec import Spec


@dataclass(frozen=True)
class Policies:
    spec: Spec
    table: pl.DataFrame
    """The raw columns that were asked for."""
    positions: Integers
    """Each row's place in the user's table, for messages."""
    rows_read: int
    """The length of the user's table, before the filter."""
    years: Floats
    """The exposure. With no such column, the prior weights, or else 1 for each row."""
    outcomes: Outcomes | None
    """None if the data has no claims, which only an audit or an import allows."""
    weights: Floats | None
    """The prior weights, if the spec has any."""
    probabilities: Probabilities | None = field(default=None, kw_only=True)
    """Those of the groups, if the spec has `probability`: see probable.py."""

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def observed(self) -> Floats:
        """What the premiums predict, in total for each policy: its claims, or their cost."""
        if self.outcomes is None:
            raise ValueError("these policies were read without their claims")
        return self.outcomes.observed

    def warn_of_exposure_unit(self) -> None:
        """Warn where the exposure's values suggest another unit than the one stated."""
        spec = self.spec
        if spec.exposure is None:
            return
        unit = likelier_unit(self.years, spec.exposure_unit)
        has_own_unit = self.table[spec.exposure].dtype == pl.Duration
        if unit is not None and not has_own_unit:
            largest = self.table[spec.exposure].max()
            warn(
                f"{spec.exposure} is read in {spec.exposure_unit}, but its largest value is "
                f'{largest!s}. If it is in {unit}, give `exposure_unit="{unit}"`.'
            )

    def take(self, kept: np.ndarray) -> Self:
        """The policies that a mask keeps."""
        return replace(
            self,
            table=self.table.filter(kept),
            positions=self.positions[kept],
            years=self.years[kept],
            outcomes=None if self.outcomes is None else self.outcomes.take(kept),
            weights=None if self.weights is None else self.weights[kept],
            probabilities=None if self.probabilities is None else self.probabilities[kept],
        )


def read_policies(
    data: Frame,
    spec: Spec,
    claims: "Frame | None",
    columns: Iterable[str],
    *,
    needed_by: str,
    with_exposure: bool = True,
    with_outcomes: bool = True,
) -> tuple[Policies, list[Problem]]:
    """Apply the filter, and read the exposure and the claims. `columns` are kept beside them.

    Bad cells are returned and not refused, so that one message can list them with the features'.
    Without exposure, each policy counts as a year.
    """
    wanted = [*columns, *spec.probability.values()]
    if with_outcomes:
        wanted += outcome_columns(spec, has_claims_table=claims is not None)
    exposure = spec.exposure if with_exposure else None
    if exposure is not None:
        wanted.append(exposure)
    weighting = spec.weights if with_outcomes else None
    for expression in (spec.filter, spec.subset, weighting):
        if expression is not None:
            wanted += columns_of(expression)
    rows_read = len(data)
    # A frame with no column would have no rows.
    picked = cells.pick(data, wanted, needed_by) or {"": pl.Series(np.zeros(rows_read))}
    table = pl.DataFrame(picked)

    # Claims are joined before the filter, or those of the rows left out would have no policy.
    joined = join_claims(table, spec, claims) if with_outcomes and rows_read else None
    positions = np.arange(rows_read)
    if spec.filter is not None and rows_read:
        positions = np.flatnonzero(
            selection.meets(spec.filter, table, "filter", as_in_r=spec.as_in_r)
        )
        table = table[positions]

    years = np.ones(len(table))
    problems: list[Problem] = []
    if exposure is not None:
        years, problems = read_years(table[exposure], spec.exposure_unit)
    weights = None
    if weighting is not None:
        weights, weight_problems = selection.numbers_of(weighting, table)
        problems += weight_problems
        problems += find(weighting, "holds weights and must not be negative", weights < 0)
    outcomes = None
    if with_outcomes:
        outcomes, outcome_problems = read_outcomes(table, spec, joined, positions, weights)
        problems += outcome_problems
    sizes = counts_for(spec, outcomes, weights)
    if spec.exposure is None and sizes is not None:
        years = sizes
    return Policies(spec, table, positions, rows_read, years, outcomes, weights), problems
