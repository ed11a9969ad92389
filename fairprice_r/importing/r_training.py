"""What a fitted R model keeps of its training rows. None of them reaches the tariff."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fairprice_r.expression.factor import Factor, Values
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_reader import frame_rows
from fairprice_r.files.r_vectors import Value
from fairprice_r.importing.r_files import RModel
from fairprice_r.record import Integers

LOGICAL_LEVELS = ("FALSE", "TRUE")
# The parts of a model that have a value, and a name, for each row that it was fitted on.
_PER_ROW = ("fitted.values", "linear.predictors", "residuals", "y", "where")
# R's formulas see these as something other than their plain numbers.
_NO_PLAIN_NUMBERS = {"Date", "POSIXt", "difftime", "integer64"}


@dataclass(frozen=True)
class StoredTable:
    """A data frame that the model holds."""

    frame: Value

    @cached_property
    def columns(self) -> dict[str, Value]:
        # Of two columns with one name, R reads the first.
        return dict(reversed(self.frame.items()))

    @cached_property
    def row_names(self) -> pl.Series:
        height, names = frame_rows(self.frame)
        return counting(height or 0) if names is None else names.cast(pl.String)

    def values(self, name: str) -> Values | None:
        """A column as formulas see it, or None if it is absent or no single number or category."""
        return as_values(self.columns[name]) if name in self.columns else None


@dataclass(frozen=True)
class Training:
    """The rows and summaries in a model. People strip any of them to shrink a file."""

    model: RModel

    @cached_property
    def data(self) -> StoredTable | None:
        """A glm's `data`: the raw columns, before `subset` and the removal of missing values."""
        return self._table("data")

    @cached_property
    def frame(self) -> StoredTable | None:
        """The model frame: each variable of the formula, on the rows that were fitted."""
        return self._table("model")

    @cached_property
    def summaries(self) -> StoredTable | None:
        """mgcv's summary of each column: its levels, or its least, middle and greatest value."""
        summaries = self.model.value.get("var.summary")
        return StoredTable(summaries) if summaries and summaries.is_list else None

    def _table(self, part: str) -> StoredTable | None:
        value = self.model.value.get(part)
        if value and value.is_list and "data.frame" in value.classes and value.node.content:
            return StoredTable(value)
        return None

    def column(self, name: str) -> Value | None:
        """A column from whichever part holds it, the fitted rows before the others."""
        tables = [table for table in (self.frame, self.summaries, self.data) if table]
        return next((table.columns[name] for table in tables if name in table.columns), None)

    @cached_property
    def row_names(self) -> pl.Series | None:
        """The names of the rows that were fitted."""
        if self.frame and len(self.frame.row_names):
            return self.frame.row_names
        for part in _PER_ROW:
            vector = self.model.value.get(part)
            names = vector.attribute("names") if vector else None
            if names and names.node.kind == Kind.CHARACTER:
                return names.plain()
        # gbm names no rows, and drops none.
        fitted = self.model.value.get("fit") if self.model.kind == "gbm" else None
        return counting(len(fitted.node.content)) if fitted else None

    @property
    def row_count(self) -> int | None:
        """The number of rows that were fitted. In a stripped model it may fall a little short."""
        if self.row_names is not None:
            return len(self.row_names)
        freedom = self.model.value.get("df.null") or self.model.value.get("df.residual")
        return int(freedom.numbers().item()) if freedom else None

    def positions(self, row_names: pl.Series) -> Integers | None:
        """Where the fitted rows are in a table with these row names, if it has them all."""
        fitted = self.row_names
        if fitted is None or row_names.is_duplicated().any():
            return None
        found = fitted.replace_strict(row_names, np.arange(len(row_names)), default=None)
        return None if found.has_nulls() else found.to_numpy()


def counting(height: int) -> pl.Series:
    """R's default row names."""
    return pl.int_range(1, height + 1, eager=True).cast(pl.String)


def as_values(column: Value) -> Values | None:
    """An R vector as formulas see it, or None if it is no single number or category."""
    kind = column.node.kind
    is_single = np.prod(column.listed("dim")[1:]) == 1
    if not is_single or _NO_PLAIN_NUMBERS & set(column.classes):
        return None
    if "factor" in column.classes:
        levels = column.listed("levels")
        codes = column.plain().fill_null(0).to_numpy().astype(np.intp) - 1
        if None in levels or ((codes < -1) | (codes >= len(levels))).any():
            return None
        return Factor(codes, tuple(levels), ordered="ordered" in column.classes)
    if kind == Kind.CHARACTER:
        texts = column.plain()
        return _factor(texts, tuple(texts.drop_nulls().unique().sort()))
    if kind == Kind.LOGICAL:
        return _factor(column.plain().cast(pl.String).str.to_uppercase(), LOGICAL_LEVELS)
    return column.numbers().ravel() if kind in (Kind.INTEGER, Kind.DOUBLE) else None


def _factor(texts: pl.Series, levels: tuple[str, ...]) -> Factor:
    codes = texts.cast(pl.Enum(levels)).to_physical().cast(pl.Int64).fill_null(-1)
    return Factor(codes.to_numpy(), levels)
