"""The prices to test, with each one's group, controls, weight and cluster."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.auditing.disparity.controls import parse_controls
from fairprice_r.data import cells, features, probabilities
from fairprice_r.data.columns import Column
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import read_claims
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.problems import Problem, find, refuse, row_name
from fairprice_r.data.protected import kind_of, without_unknowns
from fairprice_r.data.rows import Rows
from fairprice_r.data.storage import readable
from fairprice_r.errors import InputError, counted, listing
from fairprice_r.expression.evaluation import absent_levels, evaluate
from fairprice_r.expression.factor import Factor, crossed
from fairprice_r.expression.labels import label
from fairprice_r.formula.formula import Formula, kinds
from fairprice_r.record import Floats, Integers

_NEEDED_BY = "the test of disparity"
_MOST_GROUPS = 100


@dataclass(frozen=True)
class Columns:
    """What the user has named."""

    price: str
    protected: list[str]
    controls: list[str]
    by: list[str]
    cluster: str | None
    weights: str | None
    claims: str | None
    probability: dict[str, str] = field(default_factory=dict)

    @property
    def attribute(self) -> str:
        """What the groups are called."""
        return ", ".join(self.protected) or "group"

    def __post_init__(self) -> None:
        if self.protected and self.probability:
            raise InputError(
                "The groups come either from `protected` or from `probability`, but both are "
                "given. Leave one out."
            )
        if not (self.protected or self.probability):
            raise InputError("Name the column of groups with `protected`, or give `probability`.")
        optional = {"cluster": self.cluster, "weights": self.weights, "claims": self.claims}
        named = [
            ("price_column", self.price),
            *(("protected", name) for name in self.protected),
            *(("by", name) for name in self.by),
            *((setting, name) for setting, name in optional.items() if name is not None),
        ]
        for setting, name in named:
            if not (isinstance(name, str) and name):
                given = repr(name) if isinstance(name, str) else type(name).__name__
                raise InputError(f"`{setting}` must be the name of a column, not {given}.")


@dataclass(frozen=True)
class Quotes:
    columns: Columns
    formula: Formula
    rows: Rows
    """The columns that the controls read."""
    prices: Floats
    levels: tuple[str, ...]
    reference: int
    membership: Floats
    """A row for each quote, and a column for each of the levels."""
    is_probable: bool
    """Whether any quote's group, in any cell, is known only as a probability."""
    weights: Floats
    clusters: Integers | None
    claims: Floats | None
    by: Factor | None
    notes: list[str]

    def take(self, index: Integers) -> Self:
        clusters = self.clusters
        if clusters is not None:
            clusters = np.unique(clusters[index], return_inverse=True)[1]
        return replace(
            self,
            rows=self.rows.take(index),
            prices=self.prices[index],
            membership=self.membership[index],
            weights=self.weights[index],
            clusters=clusters,
            claims=None if self.claims is None else self.claims[index],
            by=None if self.by is None else self.by[index],
        )

    def cells(self) -> Iterator[tuple[str | None, Self]]:
        """Each level of `by` with its quotes, or else None with them all."""
        if self.by is None:
            yield None, self
            return
        order = np.argsort(self.by.codes, kind="stable")
        members = np.split(order, np.cumsum(self.by.counts())[:-1])
        for level, index in zip(self.by.levels, members, strict=True):
            yield level, self.take(index)


def read_quotes(data: Frame, columns: Columns, reference: object) -> Quotes:
    """A row with no group or no weight is left out, with a note. Any other fault is refused."""
    notes: list[str] = []
    formula = parse_controls(columns.controls, notes)
    optional = [name for name in (columns.cluster, columns.weights, columns.claims) if name]
    named = [columns.price, *columns.protected, *formula.columns, *columns.by, *optional]
    raw = cells.pick(data, [*named, *columns.probability.values()], _NEEDED_BY)
    _refuse_double_roles(columns, formula)
    if not len(data):
        raise InputError("There are no rows to test. Check the data.")
    table = pl.DataFrame(raw)

    group: Factor | Probabilities
    if columns.probability:
        group, is_known = probabilities.read(table, columns.probability), np.full(len(table), True)
    else:
        group, is_known = _groups(table, columns.protected)
    weights = _weights(table, columns.weights)
    left_out = {
        f"{listing(columns.protected)} is not known": ~is_known,
        f"{columns.weights} is 0": is_known & (weights == 0),
    }
    notes += [
        f"The test leaves out {counted(int(rows.sum()))} of {len(table):,} whose {why}. The first "
        f"is {row_name(int(rows.argmax()))}."
        for why, rows in left_out.items()
        if rows.any()
    ]
    is_kept = is_known & (weights > 0)
    positions = np.flatnonzero(is_kept)
    if not is_kept.all():
        table, group, weights = table.filter(is_kept), group[is_kept], weights[is_kept]
    group = group.observed()
    _check_group_count(group.levels, columns)

    prices, problems = cells.read_numbers(columns.price, table[columns.price])
    fault = "is a price and must be above 0, since gaps are measured on its log"
    problems += find(columns.price, fault, prices <= 0, pl.Series(prices))
    rows, of_controls = _control_rows(table, formula)
    with_dates_as_text = table.select(pl.selectors.by_name(columns.by)).cast({pl.Date: pl.String})
    by, of_by = _categories(with_dates_as_text, dict.fromkeys(columns.by, Column()))
    clusters, of_clusters = _clusters(table, columns.cluster)
    claims, of_claims = read_claims(table[columns.claims]) if columns.claims else (None, [])
    problems += [*of_controls, *of_by, *of_clusters, *of_claims]
    refuse(
        [problem.within(positions) for problem in problems],
        "Correct these rows, or take them out of the data.",
    )
    notes += [note for variable in formula.variables for note in absent_levels(variable, rows)]
    return Quotes(
        columns=columns,
        formula=formula,
        rows=rows,
        prices=prices,
        levels=group.levels,
        reference=reference_of(group.levels, reference),
        membership=group.matrix
        if isinstance(group, Probabilities)
        else np.eye(len(group.levels))[group.codes],
        is_probable=isinstance(group, Probabilities) and not group.is_certain,
        weights=weights,
        clusters=clusters,
        claims=claims,
        by=crossed(by).observed() if by else None,
        notes=notes,
    )


def reference_of(levels: Sequence[str], reference: object) -> int:
    """The place of the level that the user names, or else of the first."""
    if reference is None:
        return 0
    (place,) = cells.Levels.of(levels).read(pl.Series([label(reference)]))
    if place < 0:
        raise InputError(
            f'The `reference` must be one of the groups, unlike "{label(reference)}". '
            f"Choose from: {listing(levels, 25)}."
        )
    return int(place)


def _refuse_double_roles(columns: Columns, formula: Formula) -> None:
    for name in columns.protected:
        if cells.is_among(name, formula.columns):
            raise InputError(
                f"{name} is the protected attribute, so no `control` may read it: that would "
                "take the gap away. Leave it out, or compare within levels with `by`."
            )
        if cells.is_among(name, [*columns.by, columns.price, columns.cluster or ""]):
            raise InputError(
                f"{name} is the protected attribute, so it cannot also be the price, `by` or "
                "`cluster`. Name another column."
            )
    for name in columns.probability.values():
        if cells.is_among(name, [*formula.columns, columns.price]):
            raise InputError(
                f"{name} is a group's probability, so it cannot also be the price, and no "
                "`control` may read it: that would take the gap away. Leave it out."
            )
    if cells.is_among(columns.price, formula.columns):
        raise InputError(
            f"{columns.price} is the price, so no `control` may read it: that would explain any "
            "gap away. Leave it out."
        )


def _categories(
    table: pl.DataFrame, steps: dict[str, Column]
) -> tuple[list[Factor], list[Problem]]:
    learnt = features.learn(table, dict.fromkeys(steps, "category"), steps)
    rows, problems = features.prepare(learnt, table, _NEEDED_BY)
    return [rows.factor(name) for name in steps], problems


def _groups(table: pl.DataFrame, protected: list[str]) -> tuple[Factor, np.ndarray]:
    """Each row's group, and whether it has one."""
    for name in protected:
        if kind_of(table[name], None) == "number":
            raise InputError(
                f"A gap is between groups, but {name} is a number with "
                f"{table[name].n_unique():,} values. Band it, or give shares as `probability`."
            )
    steps = {name: without_unknowns(Column(), table[name]) for name in protected}
    factors, problems = _categories(table, steps)
    refuse([p for p in problems if p.fault != "is missing"], "Correct these rows.")
    is_known = np.all([factor.codes >= 0 for factor in factors], axis=0)
    known = crossed([factor[is_known] for factor in factors])
    codes = np.full(len(table), -1)
    codes[is_known] = known.codes
    return Factor(codes, known.levels), is_known


def _check_group_count(levels: Sequence[str], columns: Columns) -> None:
    count = len(levels)
    if not 2 <= count <= _MOST_GROUPS:
        found = f"{count:,}: {listing(levels, 5)}" if count else "none"
        setting = "`probability`" if columns.probability else "`protected`"
        raise InputError(
            f"A gap needs from 2 to {_MOST_GROUPS} groups, but on the rows that can be tested, "
            f"{listing(columns.protected) or setting} has {found}. Check {setting} and the data."
        )


def _weights(table: pl.DataFrame, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(table))
    weights, problems = cells.read_numbers(name, table[name])
    problems += find(name, "is a weight and must not be negative", weights < 0, pl.Series(weights))
    refuse(problems, "Correct these rows, or take them out of the data.")
    return weights


def _control_rows(table: pl.DataFrame, formula: Formula) -> tuple[Rows, list[Problem]]:
    learnt = features.learn(table, kinds([formula]), {})
    rows, problems = features.prepare(learnt, table, _NEEDED_BY)
    if problems:
        return rows, problems
    for variable in formula.variables:
        values = evaluate(variable, rows)
        if isinstance(values, Factor):
            problems += find(variable, "has no level", values.codes < 0)
        else:
            problems += find(variable, "is not a finite number", ~np.isfinite(values))
    return rows, problems


def _clusters(table: pl.DataFrame, name: str | None) -> tuple[Integers | None, list[Problem]]:
    """Numbered from 0. There may be as many as rows, so they get no names."""
    if name is None:
        return None, []
    keys = readable(table[name])
    if cells.showable(keys) is None:
        raise InputError(f"{name} holds {keys.dtype} values, which cannot name a `cluster`.")
    if cells.is_text(keys):
        keys = keys.cast(pl.String).str.strip_chars().replace("", None)
    elif keys.dtype.is_float():
        keys = keys.fill_nan(None)
    if keys.has_nulls():
        return None, find(name, "is missing", keys.is_null().to_numpy())
    if keys.n_unique() < 2:
        raise InputError(
            f"Clustered errors need many clusters, but {name} has one value. Name another "
            "`cluster`, or leave it out."
        )
    return keys.rank("dense").to_numpy().astype(np.intp) - 1, []
