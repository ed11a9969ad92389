"""R's data frames, matrices and time series as tables, with no R."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fairprice_r.data import ordered, r_classes
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.files.choice import choose
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.layout import ROW_NAME, unused, usable_names
from fairprice_r.files.r_parser import DAMAGED, Kind, parse
from fairprice_r.files.r_vectors import NoColumn, Value

_DEEPEST = 20  # Of lists within lists that are searched for tables.
_PLAIN_LISTS = {"list", "AsIs", "by", "vctrs_list_of", "vctrs_vctr"}
_ONLY_NUMBERS_A_ROW = r"^[0-9][0-9.]*(e\+[0-9]+)?$"  # Subsetting and binding leave 17 and 17.1.


@dataclass(frozen=True)
class _Candidate:
    """A table somewhere in a file."""

    path: list[str]
    table: Value
    in_model: bool
    """Whether it is a part of a list with a class, such as the model frame of a glm."""


@dataclass(frozen=True)
class _Column:
    name: str
    values: pl.Series
    given: pl.Series
    is_ordered: bool = False


def read_r(
    data: bytes, *, sheet: str | int | None, encoding: str | None, remedy: str = "`sheet=NAME`"
) -> Chunk:
    """Read an .rda or .rds. Tables inside lists are named by their path, as in damage.paid."""
    node, native = parse(data)
    try:
        return _chunk(_chosen(Value(node, encoding, native), sheet, remedy))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        # Damage can leave objects that parse, but are not shaped as R shapes them.
        raise InputError(DAMAGED) from error


def _chosen(root: Value, sheet: str | int | None, remedy: str) -> Value:
    objects = dict(root.items()) if root.node.kind == Kind.PAIRLIST else {"": root}
    tables: dict[str, _Candidate] = {}
    for name, value in objects.items():
        # The name of a file's only object would just lengthen each of its parts' names.
        path = [name] if len(objects) > 1 else []
        for candidate in _tables(value, path, in_model=False):
            label = ".".join(candidate.path) or name or "1"
            tables[unused(label, list(tables))] = candidate
    if not tables:
        held = listing(
            f"{name or 'an object'} ({value.description})" for name, value in objects.items()
        )
        raise InputError(
            f"It holds no data frame, matrix or time series, only {held}. "
            "Make a data frame of it in R, and save that."
        )

    # Beside a data frame, a model's parts are read only when they are asked for.
    names = list(tables)
    outer = [name for name in names if not tables[name].in_model]
    if any(tables[name].table.is_list for name in outer):
        inner = [name for name in names if tables[name].in_model]
        names = outer if sheet is None else outer + inner
    return tables[choose(names, sheet, remedy)].table


def _tables(value: Value, path: list[str], *, in_model: bool) -> Iterator[_Candidate]:
    classes = set(value.classes)
    if value.is_list and "data.frame" in classes:
        yield _Candidate(path, value, in_model)
    elif value.is_list and len(path) < _DEEPEST:
        is_model = not classes <= _PLAIN_LISTS
        for position, (name, item) in enumerate(value.items(), 1):
            yield from _tables(item, [*path, name or str(position)], in_model=in_model or is_model)
    elif value.is_atomic and (len(value.listed("dim")) == 2 or classes & {"ts", "zoo"}):
        yield _Candidate(path, value, in_model)


def _chunk(table: Value) -> Chunk:
    if table.is_list:
        height, row_names = frame_rows(table)
        columns = list(_frame_columns(table, "", height))
        index = None
        if row_names is not None and row_names.dtype == pl.String:
            only_numbers = row_names.str.contains(_ONLY_NUMBERS_A_ROW).all()
            index = None if only_numbers else row_names.alias(ROW_NAME)
    else:
        columns = _columns(table, "")
        row_names = _dimension_names(table, 0)
        index = _times(table)
        if index is None and row_names is not None:
            index = row_names.alias(ROW_NAME)

    names = usable_names([column.name for column in columns], "The R file")
    columns = [replace(column, name=name) for column, name in zip(columns, names, strict=True)]
    if index is not None:
        columns.insert(0, _Column(unused(index.name, names), values=index, given=index))
    values = pl.DataFrame({column.name: column.values for column in columns})
    given = pl.DataFrame({column.name: column.given for column in columns})
    for column in columns:
        if column.values.dtype == pl.Enum:
            ordered.note(column.values.alias(column.name), ordered=column.is_ordered)
    return Chunk(given, values, row_names)


def frame_rows(frame: Value) -> tuple[int | None, pl.Series | None]:
    """Give a data frame's number of rows, and their names unless those are 1, 2, 3 and so on."""
    stored = frame.attribute("row.names")
    if stored is None:
        return None, None
    names = stored.plain()
    if names.dtype != pl.String and len(names) == 2 and names[0] is None:
        return abs(int(names[1])), None  # R's short form of 1:n.
    counting = pl.int_range(1, len(names) + 1, eager=True).cast(names.dtype)
    return len(names), None if names.equals(counting) else names


def _frame_columns(frame: Value, prefix: str, height: int | None) -> Iterator[_Column]:
    """Give a data frame's columns, and warn of any that have to be left out."""
    for position, (part, item) in enumerate(frame.items(), 1):
        name = prefix + (part or f"V{position}")
        if item.is_list and "data.frame" in item.classes:
            yield from _frame_columns(item, f"{name}.", height)
            continue
        try:
            columns = _columns(item, name)
            if height is not None and any(len(column.values) != height for column in columns):
                raise NoColumn("its length is not the number of rows")
        except NoColumn as reason:
            warn(f"Left out the column {name}: {reason}. If it is needed, convert it in R.")
        else:
            yield from columns


def _columns(vector: Value, name: str) -> list[_Column]:
    """Give a vector as one column, and a matrix or an array as several."""
    values, given = vector.column(name or "value")
    is_ordered = "ordered" in vector.classes
    shape = vector.listed("dim")
    width = math.prod(shape[1:])
    if len(shape) < 2 or (name and width == 1):
        return [_Column(name or "value", values, given, is_ordered)]

    labels = _dimension_names(vector, 1) if len(shape) == 2 else None
    height = shape[0]
    columns = []
    for position in range(width):
        label = None if labels is None else labels[position]
        part = label or f"V{position + 1}"
        # R stores a matrix column by column.
        rows = slice(position * height, (position + 1) * height)
        full_name = f"{name}.{part}" if name else part
        columns.append(_Column(full_name, values[rows], given[rows], is_ordered))
    return columns


def _dimension_names(array: Value, axis: int) -> pl.Series | None:
    names = array.attribute("dimnames")
    if names is None:
        return None
    _, along_axis = names.items()[axis]
    return along_axis.plain() if along_axis.is_atomic else None


def _times(series: Value) -> pl.Series | None:
    """Give the times of a ts, zoo or xts series."""
    period = series.listed("tsp")
    if period:
        start, end, frequency = period
        steps = np.arange(round((end - start) * frequency) + 1)
        return pl.Series("time", start + steps / frequency)
    index = series.attribute("index")
    if "zoo" not in series.classes or index is None:
        return None
    if "xts" not in series.classes:
        return index.column("time")[0].alias("time")
    # xts keeps seconds, whatever class it shows them in.
    shows_times = "POSIXct" in index.listed("tclass") + series.listed(".indexCLASS")
    default_zone = None if shows_times else "UTC"
    zone = index.zone or default_zone
    moments = r_classes.zoned(index.plain(), zone, "time").alias("time")
    return moments if shows_times else moments.dt.date()
