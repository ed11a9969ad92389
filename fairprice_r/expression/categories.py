"""R's functions that make factors and texts, and that turn them into other values."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from fairprice_r.errors import InputError, listing
from fairprice_r.expression import vectors
from fairprice_r.expression.arguments import FALSE, TRUE, Argument, Logical, Made, Text, given
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import is_numeral
from fairprice_r.expression.operations import matching_levels
from fairprice_r.expression.syntax import Call, Node, deparse, vector, walk
from fairprice_r.record import Floats, Integers

FACTOR_FUNCTIONS = ("factor", "as.factor")
MOST_COMBINATIONS = 1_000_000
_NUMBER = re.compile(r"[-+.\deE]*\d")
_TRUTHS = dict.fromkeys(("TRUE", "true", "True", "T"), 1.0)
_TRUTHS |= dict.fromkeys(("FALSE", "false", "False", "F"), 0.0)
_THREE, _DOT, _SPACE, _NOTHING = given(3.0), given("."), given(" "), given("")
_MOST_LABEL_DIGITS = 12


def _labelled(codes: Any, labels: Sequence[str], is_ordered: bool = False) -> Made:
    """A factor whose levels have these labels. Levels with one label become one."""
    distinct = tuple(dict.fromkeys(labels))
    return Made(Factor(codes, tuple(labels)).codes_in(distinct), distinct, is_ordered)


def factor(
    x: Argument,
    levels: Argument | None = None,
    labels: Argument | None = None,
    ordered: Argument | None = None,
) -> Factor:
    """A value that `levels` does not list is missing.

    Without `levels`, a category keeps those that no row has. Freezing drops them where R does.
    """
    source = x.factor()
    is_ordered = source.ordered if ordered is None else ordered.flag()
    if levels is None and labels is None:
        return replace(source, ordered=is_ordered)
    if levels is None:
        source = source.observed()
        codes, names = source.codes, list(source.levels)
    else:
        codes, names = _places_among(source, levels), levels.labels()
    if labels is None:
        return Made(codes, tuple(names), is_ordered)
    if len(labels.labels()) == len(names):
        return _labelled(codes, labels.labels(), is_ordered)
    if labels.size != 1:
        labels.refuse(f"a label for each of {listing(names)}")
    numbered = [f"{labels.labels()[0]}{i}" for i in range(1, len(names) + 1)]
    return _labelled(codes, numbered, is_ordered)


def _places_among(source: Factor, levels: Argument) -> Any:
    names = levels.labels()
    if len(set(names)) < len(names):
        levels.refuse("a list of different levels")
    place = {name: i for i, name in enumerate(names)}
    if not place.keys() >= set(source.levels):
        for name in (name for name in names if name not in source.levels):
            for spelling in matching_levels(source.levels, [name]):
                place.setdefault(spelling, place[name])
    return np.array([*(place.get(level, -1) for level in source.levels), -1])[source.codes]


def ordered(x: Argument, levels: Argument | None = None, labels: Argument | None = None) -> Factor:
    return factor(x, levels, labels, TRUE)


def droplevels(x: Argument) -> Factor:
    return x.factor().observed()


def reference_of(x: Argument, ref: Argument) -> str | None:
    """The level that `relevel` puts first, given by name or by place; None if there is none."""
    source = x.factor()
    if source.ordered:
        raise InputError(
            f"relevel() takes no ordered factor, here as in R, but {deparse(x.node)} is one. "
            f"Write factor({deparse(x.node)}, ordered = FALSE) inside it."
        )
    if ref.is_category:
        wanted = matching_levels(source.levels, [ref.word()])
        return next((level for level in source.levels if level in wanted), None)
    return source.levels[int(ref.number()) - 1] if 1 <= ref.number() <= len(source.levels) else None


def relevel(x: Argument, ref: Argument) -> Made:
    """A batch may lack the reference level. Freezing checks that the training rows have it."""
    source, first = x.factor(), reference_of(x, ref)
    levels = tuple(sorted(source.levels, key=lambda level: level != first))
    return Made(source.codes_in(levels), levels)


def as_factor_in_r(x: Argument) -> Factor:
    """A factor with all its levels, and anything else with the values that these rows have."""
    is_factor = x.is_category and not isinstance(x.value, Text)
    return x.factor() if is_factor else x.factor().observed()


def interaction(
    *columns: Argument, drop: Argument = FALSE, sep: Argument = _DOT, lex_order: Argument = FALSE
) -> Factor:
    """The first factor changes fastest, or with `lex_order` the last."""
    factors = [as_factor_in_r(column) for column in columns]
    if math.prod(len(factor.levels) for factor in factors) > MOST_COMBINATIONS:
        raise InputError(
            f"{listing([deparse(column.node) for column in columns])} have over "
            f"{MOST_COMBINATIONS:,} combinations of levels. Band them first."
        )
    direction = 1 if lex_order.flag() else -1
    slowest_first = factors[::direction]
    codes: Any = 0
    for factor in slowest_first:
        is_missing = (codes < 0) | (factor.codes < 0)
        codes = np.where(is_missing, -1, codes * len(factor.levels) + factor.codes)
    separator = sep.word()
    combinations = product(*(factor.levels for factor in slowest_first))
    result = _labelled(codes, [separator.join(parts[::direction]) for parts in combinations])
    return result.observed() if drop.flag() else result


def edges_of(x: Argument, breaks: Argument) -> Floats:
    """The edges of `cut`. A count divides the range evenly, and widens it by 0.1% at each end."""
    if breaks.size != 1:
        edges = np.sort(breaks.numbers())
        if not len(edges) or np.isnan(edges).any() or (edges[1:] == edges[:-1]).any():
            raise InputError(
                f"The breaks of cut() must differ, here as in R, unlike {deparse(breaks.node)}. "
                "Remove the repeats, or put unique() around them."
            )
        return edges
    if not 2 <= breaks.number() <= vectors.LONGEST:
        breaks.refuse("a count of 2 or more bands, or their edges,")
    low, high = vectors.extremes(x, na_rm=TRUE)
    count = int(breaks.number() + 1)
    margin = ((high - low) or abs(low) or 1) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, count)
    return np.array([low - margin, *np.linspace(low, high, count)[1:-1], high + margin])


def cut(
    x: Argument,
    breaks: Argument,
    labels: Argument | None = None,
    include_lowest: Argument = FALSE,
    right: Argument = TRUE,
    dig_lab: Argument = _THREE,
    ordered_result: Argument = FALSE,
) -> Factor | Floats:
    """The band of each number. `right` closes the bands on the right, and else on the left.

    `include_lowest` closes the one outer edge that would otherwise be open.
    """
    numbers, edges = np.atleast_1d(x.numbers()), edges_of(x, breaks)
    codes = bands_of(numbers, edges, right.flag(), include_lowest.flag())
    if labels is None:
        names = _band_labels(edges, right.flag(), include_lowest.flag(), int(dig_lab.number()))
    elif labels.is_logical and labels.listed() == [False]:
        return np.where(codes >= 0, codes + 1.0, np.nan)
    else:
        names = labels.labels()
        if len(names) != len(edges) - 1:
            labels.refuse(f"a label for each of the {len(edges) - 1} bands")
    return _labelled(codes, names, ordered_result.flag())


def bands_of(numbers: Floats, edges: Floats, right: bool, include_lowest: bool) -> Integers:
    """The position of each number's band, as `cut` finds it; -1 outside them all."""
    is_past = np.greater if right else np.greater_equal
    codes = np.zeros(len(numbers), dtype=np.intp)
    for edge in edges[1:-1]:
        codes += is_past(numbers, edge)
    inside = (numbers >= edges[0]) & (numbers <= edges[-1])
    if not include_lowest:
        inside &= numbers != (edges[0] if right else edges[-1])
    return codes if inside.all() else np.where(inside, codes, -1)


def _band_labels(edges: Floats, right: bool, include_lowest: bool, fewest: int) -> list[str]:
    """R's labels, with as many digits as it takes to tell the edges apart."""
    # R pads Inf to the width of -Inf.
    infinities = {-math.inf: "-Inf", math.inf: " Inf" if edges[0] == -math.inf else "Inf"}
    for digits in range(max(fewest, 1), max(fewest, _MOST_LABEL_DIGITS) + 1):
        texts = [infinities.get(edge) or f"{edge + 0.0:.{digits}g}" for edge in edges]
        if all(low != high for low, high in pairwise(texts)):
            break
    else:
        return [f"Range_{i}" for i in range(1, len(edges))]
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(texts)]
    if include_lowest and right:
        labels[0] = "[" + labels[0][1:]
    elif include_lowest:
        labels[-1] = labels[-1][:-1] + "]"
    return labels


def as_numeric(x: Argument) -> Any:
    """Of a factor, R gives the ranks of its levels, from 1. Of a text, it reads the number."""
    if not x.is_category:
        return x.numbers()
    levels = x.value.levels
    if isinstance(x.value, Text) and not _is_choice_of_words(x):
        numbers = [float(level) if is_numeral(level) else np.nan for level in levels]
        return x.value.per_row(numbers, if_missing=np.nan)
    ranks = range(1, len(levels) + 1)
    are_numbers = all(map(_NUMBER.fullmatch, levels))
    if are_numbers and not isinstance(x.value, Made) and levels != tuple(map(str, ranks)):
        column = x.node
        if isinstance(column, Call) and column.function in FACTOR_FUNCTIONS and column.arguments:
            column = column.arguments[0]
        raise InputError(
            f"as.numeric({deparse(x.node)}) could mean the levels' own numbers or, as in R, their "
            f"ranks. For their own numbers, write I({deparse(column)} + 0). For their ranks, write "
            f"match({deparse(x.node)}, {deparse(vector(levels))})."
        )
    return x.value.per_row(ranks, if_missing=np.nan)


def _is_choice_of_words(x: Argument) -> bool:
    """Saved tariffs rank these. R has no number for any row of them, and so fits no such model."""
    is_choice = isinstance(x.node, Call) and x.node.function == "ifelse"
    return is_choice and not any(map(is_numeral, x.value.levels))


def as_integer(x: Argument) -> Any:
    numbers = as_numeric(x)
    return np.where(np.abs(numbers) < 2**31, np.trunc(numbers) + 0.0, np.nan)


def as_logical(x: Argument) -> Logical:
    if not x.is_category:
        return Logical(x.truth())
    truths = [_TRUTHS.get(level, np.nan) for level in x.value.levels]
    return Logical(x.value.per_row(truths, if_missing=np.nan))


def ifelse(test: Argument, yes: Argument, no: Argument) -> Any:
    """Text if either side is text, logical if both are, and else numbers. A factor gives ranks."""
    truth = test.truth()
    yes, no = _branch(yes, no), _branch(no, yes)
    if yes.is_category or no.is_category:
        first, second = yes.text(), no.text()
        later = np.where(second.codes < 0, -1, second.codes + len(first.levels))
        codes = np.where(np.isnan(truth), -1, np.where(truth == 1, first.codes, later))
        return Text.of([*first.levels, *second.levels], codes)
    chosen = np.where(np.isnan(truth), np.nan, np.where(truth == 1, yes.numbers(), no.numbers()))
    return Logical(chosen) if yes.is_logical and no.is_logical else chosen


def _branch(branch: Argument, other: Argument) -> Argument:
    """R takes the ranks of a factor but the texts of a text column, and a table has only levels.

    Beside words, both make the same groups. `doubts` checks that only the groups count.
    """
    if isinstance(branch.value, Made):
        return replace(branch, value=as_numeric(branch))
    if not branch.is_category or isinstance(branch.value, Text):
        return branch
    if isinstance(other.value, Text) and not any(map(is_numeral, other.value.levels)):
        return branch
    raise unknown_type(branch.node)


def unknown_type(branch: Node) -> InputError:
    name = deparse(branch)
    return InputError(
        f"In ifelse(), R takes {name} as ranks if it is a factor, and as text if it is not. Write "
        f"as.integer({name}) or as.character({name})."
    )


def lookup(x: Argument, index: Argument) -> Any:
    """R's `x[index]` of a list. An index that has a value on each row picks one for each."""
    if not index.per_row:
        return vectors.part(x, index)
    # A text column would pick by name in R, and a factor by rank.
    has_names = any(isinstance(part, Call) and part.options for part, _ in walk(x.node))
    if index.is_logical or isinstance(index.value, Text) or (has_names and index.is_category):
        index.refuse("a place in the list, such as match(Area, c(...)),")
    places = as_integer(index)
    is_listed = (places >= 1) & (places <= x.size)
    if (places < 1).any():
        index.refuse("a place in the list, from 1,")
    return vectors.take(x, np.where(is_listed, places - 1, -1).astype(np.intp))


def paste(*parts: Argument, sep: Argument = _SPACE) -> Text:
    """A missing value is written as NA, as in R."""
    spelt = []
    for part in parts:
        text = part.text()
        spelt.append(replace(part, value=Text.of([*text.levels, "NA"], _gaps_last(text))))
    joined = interaction(*spelt, drop=TRUE, sep=sep)
    return Text.of(joined.levels, joined.codes)


def _gaps_last(text: Text) -> Any:
    return np.where(text.codes < 0, len(text.levels), text.codes)


def paste0(*parts: Argument) -> Text:
    return paste(*parts, sep=_NOTHING)


def respelt(change: Callable[[str], str], x: Argument) -> Text:
    text = x.text()
    return Text.of([change(level) for level in text.levels], text.codes)


def substr(x: Argument, start: Argument, stop: Argument) -> Text:
    span = slice(max(vectors.whole(start) - 1, 0), vectors.whole(stop))
    return respelt(lambda level: level[span], x)
