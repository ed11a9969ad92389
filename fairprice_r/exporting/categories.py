"""Functions with few cases, as SQL: those of categories, and steps such as `cut`.

The code that prices computes each case, and SQL only picks among the answers. So R's rules for
labels and missing values are written once, and the database compares no text.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from sqlglot import exp

from fairprice_r.exporting.dialects import Dialect, Sql, binary, call, case, integer, is_null
from fairprice_r.exporting.operands import Operand, literal, looked_up, stored
from fairprice_r.exporting.query import refuse
from fairprice_r.expression.arguments import Argument
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import is_numeral, label
from fairprice_r.expression.syntax import Call, deparse

Compute: TypeAlias = Callable[..., Any]
"""Takes an `Argument` for each operand."""

MOST_CASES = 200_000
_DIGITS = re.compile(r"[-+.\de]+|inf")
_LONGEST_NUMBER = 24
_UNNAMED = -9.87654321012345e-301
"""Stands for every number that no level names."""


def by_level(node: Call, operands: Sequence[Operand], compute: Compute) -> Operand:
    """A function of categories and conditions, computed for each combination of their levels."""
    varying = [operand for operand in operands if operand.per_row]
    query = varying[0].query
    sizes = [len(operand.levels) for operand in varying]
    if math.prod(sizes) > MOST_CASES:
        refuse(f"{deparse(node)}, which has over {MOST_CASES:,} combinations of levels")

    def on_grid(sides: list[int]) -> tuple[Any, np.ndarray]:
        grid = np.array(np.unravel_index(np.arange(math.prod(sides)), sides, order="F"))
        codes = iter(grid)
        return compute(*(x.at(next(codes)) if x.per_row else x.sample for x in operands)), grid

    sides = [size + 1 for size in sizes]
    values, grid = on_grid(sides)
    has_gap = np.equal(grid.T, sizes).any(axis=1)
    is_known = np.array([value is not None for value in stored(values)])
    if (has_gap & is_known).any():
        positions = [call("COALESCE", x.sql, integer(len(x.levels))) for x in varying]
    else:
        sides = sizes
        values, _ = on_grid(sides)
        positions = [x.sql for x in varying]
    cell = positions[-1]
    for position, side in zip(positions[-2::-1], sides[-2::-1], strict=True):
        cell = binary(exp.Add, binary(exp.Mul, cell, integer(side)), position)
    is_open = isinstance(values, Factor) and any(x.is_open for x in varying)
    return Operand(query, Argument(node, values), looked_up(query, cell, values), is_open)


def by_step(
    node: Call, operands: Sequence[Operand], compute: Compute, edges: Iterable[float]
) -> Operand:
    """A function of one number that changes only at these edges, and at infinity."""
    (x,) = (operand for operand in operands if operand.per_row)
    query = x.query
    points = {-math.inf, *edges, math.inf}
    # Each edge, and the number before it, which stands for all those since the last edge.
    probes = sorted(points | {math.nextafter(point, -math.inf) for point in points})
    probed = replace(x.sample, value=np.array([*probes, math.nan]))
    values = compute(*(probed if operand.per_row else operand.sample for operand in operands))
    *answers, if_missing = stored(values)

    branches = [(is_null(x.sql), literal(query, values, if_missing))]
    for (probe, answer), (next_probe, next_answer) in pairwise(zip(probes, answers, strict=True)):
        if answer == next_answer:
            continue
        operator, edge = (exp.LTE, probe) if probe in points else (exp.LT, next_probe)
        branches.append((x.double().compared(operator, edge), literal(query, values, answer)))
    sql = case(branches, literal(query, values, answers[-1]))
    return Operand(query, Argument(node, values), query.define(sql, "step"))


def spelt(x: Operand, texts: Iterable[str]) -> Operand:
    """A number as a category, with a level for each number that the texts name and one for others.

    Numbers that agree in 15 digits share a level, as in R.
    """
    if not (x.per_row and x.is_number):
        return x
    numbers = sorted(_numbers_in(texts))
    levels = tuple(map(label, [*numbers, _UNNAMED]))
    matches = [is_spelt_as(x.query.dialect, x.sql, number) for number in numbers]
    branches = [(match, integer(code)) for code, match in enumerate(matches)]
    other = case([(is_null(x.sql), exp.Null())], integer(len(numbers)))
    sample = replace(x.sample, value=Factor(np.arange(len(levels)), levels))
    code = x.query.define(case(branches, other), "level")
    return Operand(x.query, sample, code, is_open=True, spells=x.sql)


def _numbers_in(texts: Iterable[str]) -> set[float]:
    """Every number that may be part of a text. `interaction` spells 1 and 5 as 1.5."""
    parts = set()
    for text in texts:
        for run in _DIGITS.findall(text.lower()):
            for start in range(len(run)):
                parts |= {run[start : start + size] for size in range(1, _LONGEST_NUMBER + 1)}
        if "inf" in text.lower():
            parts |= {"inf", "-inf"}
    return {float(label(float(part))) for part in parts if is_numeral(part) or "inf" in part}


def is_spelt_as(dialect: Dialect, value: Sql, number: float) -> Sql:
    """Whether the value has this number's label, as 3.0000000000000004 has that of 3."""
    number = float(label(number))
    low, high = (_last_alike(number, towards) for towards in (-math.inf, math.inf))
    return exp.Between(this=value, low=dialect.exact(low), high=dialect.exact(high))


def _last_alike(number: float, towards: float) -> float:
    """The furthest double with the same label, which is under a hundred steps away."""
    while number != towards and label(math.nextafter(number, towards)) == label(number):
        number = math.nextafter(number, towards)
    return number
