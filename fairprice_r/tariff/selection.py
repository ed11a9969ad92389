"""Which rows a spec keeps, and which of those it holds out for testing."""

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import holds_numbers
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import Problem, find, refuse
from fairprice_r.data.rows import Rows
from fairprice_r.data.storage import readable
from fairprice_r.errors import InputError, warn
from fairprice_r.expression import variables
from fairprice_r.expression.arguments import Argument
from fairprice_r.expression.doubts import refuse_doubts
from fairprice_r.expression.evaluation import absent_levels, evaluate, holds
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import label, twin_codes
from fairprice_r.expression.variables import Kind
from fairprice_r.record import Floats
from fairprice_r.tariff.spec import Split


def _unchecked_values(series: pl.Series, kind: Kind | None, gap: str = "") -> Values:
    """Read a column with all its faults, since a filter is how a user gets rid of them.

    Plain text is missing where it is blank, or is the word `gap`.
    """
    series = readable(series)
    if kind == "number" or (kind is None and _is_numeric(series)):
        _warn_of_twin_codes(series)
        return cells.parse_numbers(series)[0]
    if series.dtype.is_nested():
        raise InputError(f"{series.name} holds {series.dtype} values, which no condition can test.")

    if isinstance(series.dtype, pl.Enum):
        levels = list(series.dtype.categories)
    else:
        levels = sorted({label(value) for value in series.drop_nulls().unique()} - {gap})
    codes = cells.Levels.of(levels).read(series)
    blank_codes = [code for code, level in enumerate(levels) if not level.strip()]
    is_blank = np.isin(codes, blank_codes) | (codes < 0)
    return Factor(np.where(is_blank, -1, codes), tuple(levels))  # -1 is a missing value.


def _is_numeric(series: pl.Series) -> bool:
    if series.dtype == pl.String:
        return holds_numbers(series)
    return series.dtype.is_numeric()


def _warn_of_twin_codes(series: pl.Series) -> None:
    if series.dtype != pl.String:
        return
    twins = twin_codes(series.drop_nulls().unique())
    if twins:
        codes = twins[0]
        warn(
            f"A condition reads {series.name} as numbers, and cannot tell {' from '.join(codes)}. "
            f'If they are codes, compare in quotes, as in {series.name} == "{codes[0]}".'
        )


def raw_rows(
    expression: str, frame: Frame, setting: str, kind: Kind | None = None, *, as_in_r: bool = False
) -> Rows:
    """The raw columns that an expression reads, with their gaps. To R, the text NA is one."""
    kinds = dict(variables.uses(expression, kind))
    raw = cells.pick(frame, kinds, f"the {setting}")
    gap = "NA" if as_in_r else ""
    columns = {name: _unchecked_values(raw[name], kinds[name], gap) for name in kinds}
    return Rows(columns, len(frame))


def meets(condition: str, frame: Frame, setting: str, *, as_in_r: bool = False) -> np.ndarray:
    """Which rows meet a condition on the raw columns. In R's meaning, NA does not meet it."""
    rows = raw_rows(condition, frame, setting, as_in_r=as_in_r)
    refuse_doubts(condition, rows, as_in_r)
    for absent in absent_levels(condition, rows):
        warn(f"In the {setting}, {absent}")
    truth = holds(condition, rows)  # 1, 0, or NaN where R would give NA.
    undecided = find(
        f"The {setting} {condition}", "meets a missing or unreadable value", np.isnan(truth)
    )
    if undecided and as_in_r:
        warn(f"{undecided[0].describe()} As in R, such rows are left out.")
    else:
        remedy = "or decide them with a condition such as !is.na(Age) & Age >= 18."
        refuse(undecided, f"Correct these rows, {remedy}")
    return truth == 1


def values_of(
    expression: str, table: pl.DataFrame, kind: Kind | None = None
) -> tuple[Values, list[Problem]]:
    """An expression of the raw columns, and the rows on which it has no usable value."""
    rows = raw_rows(expression, table, "fit", kind)
    values = evaluate(expression, rows)
    is_open = values.codes < 0 if isinstance(values, Factor) else np.isnan(values)
    problems = []
    for name, column in rows.columns.items():
        if not isinstance(column, Factor):
            unreadable = cells.parse_numbers(table[name])[1]
            problems += find(name, "must be a finite number", unreadable, table[name])
            is_open &= ~unreadable
    problems += find(expression, "is missing", is_open)
    if not isinstance(values, Factor):
        problems += find(expression, "is not a finite number", np.isinf(values))
    return values, problems


def numbers_of(expression: str, table: pl.DataFrame) -> tuple[Floats, list[Problem]]:
    """As `values_of`, where the expression must be a number or a condition."""
    values, problems = values_of(expression, table, "number")
    return Argument(variables.tree(expression), values).numbers(), problems


def held_out(split: Split, frame: Frame, claims: Floats) -> np.ndarray:
    """Which rows are for testing."""
    if split.where is not None:
        is_test = meets(split.where, frame, "split")
    else:
        is_test = _drawn_at_random(split, frame, claims)
    if is_test.all() or not is_test.any():
        raise InputError(
            f"The split must leave rows on both sides, but holds out {is_test.sum():,} of "
            f"{len(is_test):,}. Change it."
        )
    return is_test


def _drawn_at_random(split: Split, frame: Frame, claims: Floats) -> np.ndarray:
    """Draw the split's share of the rows, or of their clusters, by systematic sampling.

    The units are shuffled, and sorted by their claims if the split is stratified. Taking them at
    even steps along that order gives each stratum its share.
    """
    unit_of_row = np.arange(len(claims))
    if split.group is not None:
        unit_of_row = clusters_of(frame, split.group)
    order = np.random.default_rng(split.seed).permutation(unit_of_row.max() + 1)
    if split.stratify:
        order = order[np.argsort(claims[order], kind="stable")]

    # Of the first k units, k * share are drawn, rounded to a whole number.
    share = split.test or 0.0
    drawn_so_far = np.floor(np.arange(len(order) + 1) * share + 0.5)
    is_drawn = np.diff(drawn_so_far) > 0
    return np.isin(unit_of_row, order[is_drawn])


def clusters_of(frame: Frame, column: str) -> np.ndarray:
    """Number the distinct values of a column, such as a policy number, from 0."""
    series = readable(cells.pick(frame, [column], "the grouping")[column])
    refuse(find(column, "is missing", series.is_null().to_numpy()), "Fill it in: it groups rows.")
    return series.cast(pl.String).rank("dense").to_numpy().astype(np.intp) - 1
