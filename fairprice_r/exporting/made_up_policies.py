"""Test policies: made-up rows with their expected prices, for checking another system."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import Category, Feature, Number, sources
from fairprice_r.data.made_up import spanning
from fairprice_r.data.problems import reasons
from fairprice_r.errors import InputError
from fairprice_r.exporting.edges import Edges
from fairprice_r.files.writing import check_output, staged
from fairprice_r.tariff import hand_over
from fairprice_r.tariff.pricing import Pricer
from fairprice_r.tariff.tariff import Tariff

Cell: TypeAlias = str | float | None
# What a policy tests, in words, and the cells that it sets.
Case: TypeAlias = tuple[str, dict[str, Cell]]

_CANDIDATES = 1000
_ORDINARY_POLICIES = 100
_MOST_CELLS_OF_A_PAIR = 2500
# Spreadsheets keep 15 digits, so a made-up number has fewer.
_DIGITS = 12
# Beside an edge is this share of its size away: enough for a 32-bit float to tell the two apart.
_STEP = 1e-6


def check_policies_path(path: str | Path | None, others: Iterable[object]) -> None:
    """Refuse a file for the test policies that cannot be written, or is one of the `others`."""
    if path is None:
        return
    if str(path) == "-":
        raise InputError("`test_policies` cannot go to standard output. Name a file.")
    files = [Path(other).expanduser() for other in others if isinstance(other, str | Path)]
    check_output(path, inputs=files, table=True)
    if Path(path).expanduser().resolve() in [file.resolve() for file in files]:
        raise InputError(f"`out` and `test_policies` are both {path}. Give two names.")


@contextmanager
def staged_policies(
    tariff: Tariff, premiums: Sequence[str], path: str | Path | None
) -> Iterator[None]:
    """Write the test policies to any `path`, if the block ends without error."""
    if path is None:
        yield
        return
    with staged([made_up_policies(tariff, premiums)], path):
        yield


def made_up_policies(tariff: Tariff, premiums: Sequence[str]) -> pl.DataFrame:
    """Raw policies that touch every level, edge and extreme, with the prices that they must get.

    Each case sets one or two cells of an ordinary policy, so that nothing else is wrong with it.
    A policy that must be rejected has a reason and no prices. No real policy is among them.
    """
    pricer = tariff._pricer(premiums)
    edges = Edges(pricer)
    columns = [_Column(name, pricer.features, edges) for name in sources(pricer.features)]
    cases: list[Case] = [("an ordinary policy", {})] * _ORDINARY_POLICIES
    for column in columns:
        cases += [(f"{column.name}: {why}", {column.name: cell}) for cell, why in column.cases()]
    cases += _cells_of_pairs(columns, edges)

    ordinary = _ordinary_policies(columns, pricer)
    rows = [ordinary[i % len(ordinary)] | changes for i, (_, changes) in enumerate(cases)]
    policies = _numbered(columns, rows)
    batch = pricer.price(policies)
    reason_by_row = dict(reasons(batch.problems).rows())
    added = [
        pl.Series(hand_over.CASE, [why for why, _ in cases]),
        *(
            pl.Series(hand_over.expected(name), prices, nan_to_null=True)
            for name, prices in batch.prices.items()
        ),
        pl.Series(hand_over.REASON, map(reason_by_row.get, policies[hand_over.ID]), pl.String),
    ]
    _refuse_clashes(columns, [series.name for series in added])
    return policies.with_columns(added)


class _Column:
    """A raw column, with all the features that are made from it."""

    def __init__(self, name: str, features: Sequence[Feature], edges: Edges) -> None:
        self.name = name
        self.features = [one for one in features if one.source == name and not one.is_fixed]
        self.numbers = [one for one in self.features if isinstance(one, Number)]
        self.categories = [one for one in self.features if isinstance(one, Category)]
        self.holds_numbers = bool(self.numbers) or any(
            one.steps.reads_numbers for one in self.categories
        )
        self.edges = [edge for number in self.numbers for edge in edges.of(number)]
        for feature in self.features:
            written = [feature.steps.floor, feature.steps.cap, *(feature.steps.bands or ())]
            self.edges += [(edge, True) for edge in written if edge is not None]
        self.edges = [(edge, is_exact) for edge, is_exact in self.edges if math.isfinite(edge)]

    def levels(self) -> list[Cell]:
        """Each level as the raw column has it; for bands, a number beside each edge."""
        found: list[Cell] = []
        for category in self.categories:
            steps = category.steps
            if steps.bands:
                found += [cell for cell, _ in self._beside_edges()]
            else:
                found += self._typed([*category.levels, *steps.merge])
        return list(dict.fromkeys(found))

    def ordinary(self, generator: np.random.Generator) -> list[Cell]:
        if levels := self.levels():
            return [levels[i % len(levels)] for i in generator.permutation(_CANDIDATES)]
        return [_rounded(x, 6) for x in spanning(self.numbers[0], _CANDIDATES, generator)]

    def one_in_each_band(self) -> list[Cell]:
        """The levels, or else numbers that reach every stretch between two edges."""
        if levels := self.levels():
            return levels
        edges = sorted({edge for edge, _ in self.edges})
        if not edges:
            return [_rounded(self.numbers[0].low), _rounded(self.numbers[0].high)]
        return [_beside(edges[0], -1), *(_beside(edge, 1) for edge in edges)]

    def cases(self) -> Iterable[tuple[Cell, str]]:
        """Each value to try, once, with what it tests."""
        found = [*self._beside_edges(), *self._extremes()]
        found += [(level, "a level") for level in self.levels()]
        for category in self.categories:
            found += [(cell, "stands for missing") for cell in self._typed(category.steps.missing)]
        found += [*self._unknown_level(), (None, "missing")]
        distinct: dict[Cell, str] = {}
        for cell, why in found:
            distinct.setdefault(cell, why)
        return distinct.items()

    def _beside_edges(self) -> Iterator[tuple[Cell, str]]:
        for edge, is_exact in sorted(self.edges):
            shown = f"{_rounded(edge):.{_DIGITS}g}"
            yield _beside(edge, -1), f"just below {shown}"
            if is_exact:
                yield _rounded(edge), f"on {shown}"
            yield _beside(edge, 1), f"just above {shown}"

    def _extremes(self) -> Iterator[tuple[Cell, str]]:
        for number in self.numbers:
            width = number.high - number.low or 1
            yield _rounded(number.low), "the least of its range"
            yield _rounded(number.high), "the greatest of its range"
            yield _rounded(number.low - width), "far below its range"
            yield _rounded(number.high + width), "far above its range"
        if self.holds_numbers:
            yield 0.0, "zero"

    def _unknown_level(self) -> Iterator[tuple[Cell, str]]:
        """One of the levels' own type, so that the column loads as the real one does."""
        levels = self.levels()
        if not levels or any(one.steps.bands for one in self.categories):
            return
        if set(levels) <= {"TRUE", "FALSE"}:
            return
        numbers, is_text = cells.parse_numbers(pl.Series(levels))
        if is_text.any() or not np.isfinite(numbers).all():
            yield "no such level", "an unknown level"
        else:
            for cell in self._typed([str(math.floor(numbers.max()) + 1)]):
                yield cell, "an unknown level"

    def _typed(self, spellings: Sequence[str]) -> list[Cell]:
        if not self.holds_numbers:
            return list(spellings)
        numbers, _ = cells.parse_numbers(pl.Series(spellings, dtype=pl.String))
        return numbers[np.isfinite(numbers)].tolist()


def _rounded(number: float, digits: int = _DIGITS) -> float:
    return float(f"{number:.{digits}g}")


def _beside(edge: float, side: int) -> float:
    size = 10 ** math.ceil(math.log10(abs(edge))) if abs(edge) > _STEP**2 else 1
    return _rounded(edge + side * _STEP * size)


def _cells_of_pairs(columns: Sequence[_Column], edges: Edges) -> Iterator[Case]:
    """A policy in each cell of each two-way table, or in cells spread over a very large one."""
    column_of = {feature.name: column for column in columns for feature in column.features}
    for pair in edges.pairs:
        first, second = map(column_of.get, pair)
        if first is None or second is None or first is second:
            continue
        grid = list(product(first.one_in_each_band(), second.one_in_each_band()))
        count = min(len(grid), _MOST_CELLS_OF_A_PAIR)
        for position in np.linspace(0, len(grid) - 1, count).round().astype(int):
            changes = dict(zip((first.name, second.name), grid[position], strict=True))
            yield f"{first.name} with {second.name}", changes


def _ordinary_policies(columns: Sequence[_Column], pricer: Pricer) -> list[dict[str, Cell]]:
    """Rows that span the ranges and that the tariff prices."""
    generator = np.random.default_rng(0)
    drawn = {column.name: column.ordinary(generator) for column in columns}
    rows = [{name: values[i] for name, values in drawn.items()} for i in range(_CANDIDATES)]
    is_priced = pricer.price(_numbered(columns, rows)).good
    if not is_priced.any():
        raise InputError(
            "Test policies are made up from the tariff's levels and ranges, but it prices none of "
            "them. Leave out `test_policies`, and compare the prices of real policies with `diff`."
        )
    return [rows[i] for i in np.flatnonzero(is_priced)]


def _numbered(columns: Sequence[_Column], rows: Sequence[dict[str, Cell]]) -> pl.DataFrame:
    _refuse_clashes(columns, [hand_over.ID])
    series = [pl.Series(hand_over.ID, range(1, len(rows) + 1))]
    for column in columns:
        dtype = pl.Float64 if column.holds_numbers else pl.String
        series.append(pl.Series(column.name, [row[column.name] for row in rows], dtype))
    return pl.DataFrame(series)


def _refuse_clashes(columns: Sequence[_Column], added: Sequence[str]) -> None:
    for column in columns:
        if cells.is_among(column.name, added):
            raise InputError(
                f"Test policies have a column {column.name} of their own, but the tariff reads "
                "one of that name. Fit it with another name, or leave out `test_policies`."
            )
