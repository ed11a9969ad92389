"""The two prices of each policy, with its exposure, group, features and claims."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fairprice_r.auditing.annual import Exposure
from fairprice_r.auditing.diffing.sides import Side
from fairprice_r.data import cells
from fairprice_r.data.bands import Bands
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import read_claims
from fairprice_r.data.problems import Problem, reasons, refuse
from fairprice_r.data.storage import plain
from fairprice_r.errors import InputError, counted, warn
from fairprice_r.expression.factor import Factor, crossed
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.deviance import power_for
from fairprice_r.tariff.policies import read_policies
from fairprice_r.tariff.prepared import has_outcomes
from fairprice_r.tariff.tariff import Tariff

_BANDS = 10
_MOST_LEVELS = 300


@dataclass(frozen=True)
class Claims:
    """What happened to the compared policies whose claims are known."""

    name: str
    rows: Integers
    """Their places among the compared policies."""
    rate: Floats
    years: Floats
    power: float
    """The Tweedie power of the deviance to judge by."""


@dataclass(frozen=True)
class Pair:
    sides: tuple[Side, Side]
    a: Floats
    b: Floats
    years: Floats
    exposure: str | None
    positions: Integers
    """Each policy's place in the user's table."""
    table: pl.DataFrame
    """The columns to show beside a policy."""
    protected: list[str]
    features: list[str]
    claims: Claims | None
    rejects: pl.DataFrame
    """The rows that are left out, with their reasons."""

    @cached_property
    def b_at_same_total(self) -> Floats:
        return self.b * ((self.a @ self.years) / (self.b @ self.years))

    @cached_property
    def group(self) -> Factor | None:
        if not self.protected:
            return None
        return crossed([self.cells(name) for name in self.protected]).observed()

    def cells(self, name: str) -> Factor:
        """A column's levels or bands. Rows with no value make a level of their own."""
        stored = self.table[name]
        column = plain(stored)
        if column.dtype.is_numeric():
            values = cells.parse_numbers(column)[0]
            known = np.isfinite(values)
        else:
            spellings = column.cast(pl.String).str.strip_chars()
            known = (spellings != "").fill_null(False).to_numpy()

        if not known.any():
            return Factor(np.zeros(len(known), dtype=np.intp), (pooling.MISSING,))
        if not column.dtype.is_numeric():
            levels = column.filter(known).unique().sort().cast(pl.String).str.strip_chars()
            names = levels.unique(maintain_order=True)
            codes = spellings.filter(known).cast(pl.Enum(names)).to_physical()
            factor = Factor(codes.to_numpy().astype(np.intp), tuple(names))
        elif column.n_unique() <= pooling.MOST_LEVELS or self._is_category(name):
            factor = Bands.learn(values[known], self.years[known], len(values)).factor(
                values[known]
            )
        else:
            factor = pooling.banded(values[known], self.years[known], _BANDS)
        whole = pooling.with_missing(factor, known)
        if len(whole.levels) > _MOST_LEVELS:
            return pooling.pooled(whole, self.years, _MOST_LEVELS)
        return whole

    def _is_category(self, column: str) -> bool:
        """Whether a tariff reads a column's numbers as codes."""
        return any(
            feature.source == column and feature.kind == "category" and not feature.steps.bands
            for tariff in tariffs_of(self.sides)
            for feature in tariff._contents.features
        )


def tariffs_of(sides: Sequence[Side]) -> list[Tariff]:
    return [side.source for side in sides if isinstance(side.source, Tariff)]


def read_pair(
    sides: tuple[Side, Side],
    data: Frame,
    *,
    exposure: Exposure,
    protected: list[str],
    by: list[str],
    keep: list[str],
    claims: "Frame | str | None",
    for_exposure: bool,
    rejects: bool,
) -> Pair:
    """Price every row on both sides. A tariff's filter chose its training rows, and is not used."""
    protected = protected or _protected_columns(sides, data)
    features = by or _feature_columns(sides, [*protected, exposure.column or ""])
    features = [name for name in features if by or cells.has(data, name)]
    (a, problems_of_a), (b, problems_of_b) = (
        side.price(data, exposure, for_exposure) for side in sides
    )
    named = [*keep, *protected, *features]
    table = pl.DataFrame({name: cells.pick(data, [name], "the diff")[name] for name in named})
    for column in table:
        if cells.showable(column) is None:
            raise InputError(f"{column.name} holds {column.dtype} values, which cannot be shown.")

    problems = _distinct([*problems_of_a, *problems_of_b, *exposure.problems])
    left_out = reasons(problems)
    kept = np.setdiff1d(np.arange(len(data)), left_out["row"].to_numpy() - 1)
    if not len(kept):
        refuse(problems, "No row can be compared. Correct them.")
    if not rejects:
        refuse(
            problems, "Correct these rows, or list them with `rejects=True` and compare the rest."
        )
    if problems:
        warn(f"The diff leaves out {counted(len(left_out))} of {len(data):,}, and lists them.")
    return Pair(
        sides=sides,
        a=a[kept],
        b=b[kept],
        years=exposure.years[kept],
        exposure=exposure.column,
        positions=kept,
        table=table[kept] if table.width else table,
        protected=protected,
        features=features,
        claims=_claims(sides, data, claims, exposure, kept),
        rejects=left_out,
    )


def _distinct(problems: list[Problem]) -> list[Problem]:
    """Both sides may stumble on the same cells."""
    by_key = {(p.column, p.fault, p.positions.tobytes()): p for p in problems}
    return list(by_key.values())


def _protected_columns(sides: Sequence[Side], data: Frame) -> list[str]:
    specs = [tariff._contents.spec for tariff in tariffs_of(sides)]
    sources = [spec.source(name) for spec in specs for name in spec.protected]
    return [name for name in dict.fromkeys(sources) if cells.has(data, name)]


def _feature_columns(sides: Sequence[Side], but: list[str]) -> list[str]:
    sources = [
        feature.source
        for tariff in tariffs_of(sides)
        for feature in tariff._contents.features
        if not feature.is_fixed
    ]
    by_folded_name = {cells.fold(name): name for name in sources if not cells.is_among(name, but)}
    return list(by_folded_name.values())


def _claims(
    sides: Sequence[Side],
    data: Frame,
    claims: "Frame | str | None",
    exposure: Exposure,
    kept: Integers,
) -> Claims | None:
    """From the column that is named, or else as the first tariff reads them that finds its own."""
    if isinstance(claims, str):
        totals, problems = read_claims(cells.pick(data, [claims], "`claims`")[claims])
        return _known_claims(claims, totals, exposure.years, problems, kept, power_for(totals))

    for tariff in tariffs_of(sides):
        spec = tariff._contents.spec
        lacks_exposure = spec.exposure is not None and exposure.column is None
        if lacks_exposure or not has_outcomes(data, spec, claims):
            continue
        every_row = {"filter": None, "subset": None}
        spec = spec.replace(exposure=exposure.column, exposure_unit=exposure.unit, **every_row)
        policies, problems = read_policies(
            data, spec, claims, [], needed_by="the diff", with_exposure=exposure.column is not None
        )
        totals = np.full(len(data), np.nan)
        years = np.full(len(data), np.nan)
        totals[policies.positions] = policies.observed
        years[policies.positions] = policies.years
        problems = [problem.within(policies.positions) for problem in problems]
        return _known_claims(spec.responses[-1], totals, years, problems, kept, spec.deviance_power)
    if claims is not None:
        raise InputError(
            "A table of `claims` needs a tariff that was fitted with one, and the exposure. Add "
            "each policy's amount to the data, and name that column instead."
        )
    return None


def _known_claims(
    name: str, totals: Floats, years: Floats, problems: list[Problem], kept: Integers, power: float
) -> Claims | None:
    """Bad claims do not stand in the way of comparing the prices."""
    known = np.isfinite(totals)
    for problem in problems:
        known[problem.positions] = False
    unknown = int((~known[kept]).sum())
    if unknown:
        warn(
            f"The comparison with the claims leaves out {counted(unknown)} whose {name} is missing "
            "or not valid. Their prices are still compared."
        )
    # A severity, whose family has no place for 0, says nothing of a policy without claims.
    counts = (years > 0) & ((totals > 0) | (power < 2))
    rows = np.flatnonzero((known & counts)[kept])
    totals, years = totals[kept][rows], years[kept][rows]
    if not totals.any():
        return None
    return Claims(name, rows, totals / years, years, power)
