"""Where a tariff's price jumps or bends, and which of its features share a table."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from fairprice_r.data.features import Number
from fairprice_r.data.rows import Rows
from fairprice_r.expression.computing import computed
from fairprice_r.expression.dependence import reads_columns
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse, walk
from fairprice_r.expression.variables import columns_of, tree
from fairprice_r.fairness.premium import Premium
from fairprice_r.record import Floats, Record
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Spline
from fairprice_r.scoring.tables import Axis, TableTerm
from fairprice_r.scoring.trees import Trees
from fairprice_r.tariff.pricing import Pricer

# The constants of these are no edges.
_SMOOTH_FUNCTIONS = ("+", "-", "*", "/", "^", "log")
# A booster has thousands of thresholds, and a thin plate as many knots.
_MOST_THRESHOLDS = 100
_GRID_POINTS = 257
_HALVINGS = 60


class Edges:
    """The band edges, knots and thresholds of the models behind some premiums."""

    def __init__(self, pricer: Pricer) -> None:
        premiums = list(_records(pricer.premiums))
        models = dict.fromkeys(one.model for one in premiums if isinstance(one, Premium))
        self._records = [*premiums, *_records([pricer.models[name] for name in models])]
        self._by_variable: dict[str, set[float]] = defaultdict(set)
        for record in self._records:
            for variable, values in _edges_of(record):
                self._by_variable[variable].update(values[np.isfinite(values)].tolist())

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The features that meet in a two-way table or an interaction."""
        terms = [one for one in self._records if isinstance(one, Term | TableTerm)]
        return sorted({pair for term in terms for pair in combinations(sorted(term.columns), 2)})

    def of(self, feature: Number) -> Iterator[tuple[float, bool]]:
        """Each edge in the raw column's units, and whether the raw number itself is compared.

        If it is not, the side that a number on the edge falls on hangs on the last digit of a
        function such as the logarithm, in which systems may rightly differ.
        """
        for variable, edges in self._by_variable.items():
            if columns_of(variable) != [feature.name]:
                continue
            if isinstance(tree(variable), Name) and not feature.steps.log:
                yield from ((edge, True) for edge in sorted(edges))
            else:
                crossings = _crossings(feature, variable, np.array(sorted(edges)))
                yield from ((edge, False) for edge in crossings.tolist())


def _records(value: Any) -> Iterator[Record]:
    """Every record in this one, at any depth."""
    if isinstance(value, Record):
        yield value
        yield from _records([getattr(value, name) for name in type(value).model_fields])
    elif isinstance(value, Mapping):
        yield from _records(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _records(item)


def _edges_of(record: Record) -> Iterator[tuple[str, Floats]]:
    """Variables, each with the values at which this part of a model treats it differently."""
    if isinstance(record, Axis) and record.cuts is not None:
        yield record.variable, record.cuts
    if isinstance(record, Spline):
        yield record.variable, _thinned(record.knots)
    if isinstance(record, Trees):
        for position, one in enumerate(record.inputs):
            if one.levels is None:
                yield one.variable, _thinned(record.value[record.input == position])
                yield one.variable, np.array(record.missing_between or [])
    variables = [*getattr(record, "offsets", ()), *getattr(record, "variables", ())]
    if hasattr(record, "variable"):
        variables.append(record.variable)
    for variable in variables:
        yield from _written_edges(tree(variable))


def _written_edges(variable: Node) -> Iterator[tuple[str, Floats]]:
    """The numbers in calls such as `pmin(Age, 60)`, `Age > 25` and `cut(Age, c(18, 25, 99))`."""
    for call, _ in walk(variable):
        if not isinstance(call, Call) or call.function in _SMOOTH_FUNCTIONS:
            continue
        arguments = [*call.arguments, *(value for _, value in call.options)]
        per_row = [one for one in arguments if reads_columns(one)]
        numbers = [number for one in arguments if one not in per_row for number in _numbers(one)]
        if numbers:
            yield from ((deparse(one), np.array(numbers)) for one in per_row)


def _numbers(setting: Node) -> list[float]:
    """Those of an argument that reads no column, such as `seq(20, 80, 5)`."""
    values = [setting.value] if isinstance(setting, Constant) else computed(setting, {}).listed()
    return [value for value in values if isinstance(value, float)]


def _thinned(values: Floats) -> Floats:
    """The distinct values, or so many of them spread evenly by rank."""
    distinct = np.unique(values)
    count = min(len(distinct), _MOST_THRESHOLDS)
    return distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]


def _crossings(feature: Number, variable: str, edges: Floats) -> Floats:
    """The raw numbers within the feature's range at which a variable passes each edge."""

    def value(raw: Floats) -> Floats:
        with np.errstate(all="ignore"):
            found = evaluate(variable, Rows({feature.name: feature.steps.apply(raw)}, len(raw)))
        return np.full(len(raw), np.nan) if isinstance(found, Factor) else found

    grid = np.linspace(feature.low, feature.high, _GRID_POINTS)
    sides = np.sign(value(grid)[:, None] - edges)
    steps, which = np.nonzero((sides[:-1] * sides[1:] <= 0) & (sides[:-1] != sides[1:]))
    low, high = grid[steps], grid[steps + 1]
    if not steps.size:
        return low
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = np.sign(value(middle) - edges[which]) == sides[steps, which]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return high
