"""What a call's `data =` makes of the user's table: the rows that it keeps, and its columns."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any, NoReturn, Self

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame, column_names, to_polars
from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.expression import freezing
from fairprice_r.expression.evaluation import settings
from fairprice_r.expression.syntax import (
    EMPTY,
    NULL,
    Call,
    Constant,
    Name,
    Node,
    constants,
    deparse,
    map_arguments,
    parse,
    vector,
    walk,
    with_built_ins,
)
from fairprice_r.fitting.r_call.arguments import (
    Arguments,
    constant_values,
    numbers,
    refuse_value,
    texts,
    word,
)
from fairprice_r.tariff import selection

# Names that R itself defines, and that a formula may mention.
_OF_R = re.compile(r"letters|LETTERS|contr\.\w+")
_CONTRASTS_OF_C = ("sum", "poly", "helmert", "treatment", "SAS")
_MOST_RUNS = 50
_UNCHANGED = ("(", "as.data.frame", "data.frame", "as_tibble", "as.data.table")


@dataclass(frozen=True)
class Table:
    """A data frame of the script, as expressions in the columns of the user's data."""

    data: Frame
    name: str | None
    """What the script calls the user's data, once that is known."""
    columns: dict[str, Node]
    conditions: tuple[Node, ...] = ()
    """Its rows are those that meet them all."""
    prepared: tuple[str, ...] = ()
    """The features that the spec's `columns` make, which a formula may read too."""

    @classmethod
    def of(cls, data: Frame, name: str | None, prepared: Iterable[str] = ()) -> Self:
        columns: dict[str, Node] = {column: Name(column) for column in column_names(data)}
        return cls(data, name, columns, prepared=tuple(prepared))

    # Expressions ---------------------------------------------------------------------------------

    def value(self, node: Node, bracket: str = "(") -> Node:
        """An expression of the script, in the columns of the user's data.

        An operation that `transform()` has given a name is put in `bracket`.
        """
        if isinstance(node, Constant):
            return node
        if isinstance(node, Name):
            is_of_r = node != with_built_ins(node) or _OF_R.fullmatch(node.name)
            if is_of_r and self._find(node.name) is None:
                return with_built_ins(node)
            return bracketed(self.column(node.name), bracket)
        if node.function in ("$", "[[", "["):
            owner, column = self._vector(node)
            self._aligned(node, owner)
            return bracketed(column, bracket)
        if node.function == "complete.cases" and len(node.arguments) == 1:
            return bracketed(self._complete_cases(node.arguments[0]))
        if node.function == "with" and len(node.arguments) == 2:
            return self._aligned(node, self.read(node.arguments[0])).value(
                node.arguments[1], bracket
            )
        if node.function == "nrow":
            return self._counted(node)
        if node.function == "C":
            return map_arguments(node, lambda item: self._argument_of_c(item, bracket))
        return map_arguments(node, lambda item: self.value(item, bracket))

    def _aligned(self, node: Node, other: "Table") -> "Table":
        """The table that an expression reads, which must have the same rows as this one."""
        if other.conditions != self.conditions:
            raise InputError(
                f"{deparse(node)} has other rows than the call's data. Write the column's name "
                "alone."
            )
        return other

    def variable(self, name: str) -> str:
        """The formula's variable that `contrasts` or `knots` lists under this name."""
        node = Name(name) if self._find(name) else parse(name)
        return deparse(self.value(node, "I"))

    def numbers(self, node: Node, place: str) -> list[float]:
        """Numbers that may be computed from the data, such as `log(nrow(d))`."""
        node = self._counted(node)
        if any(isinstance(part, Call) and part.function == "$" for part, _ in walk(node)):
            node = self.value(node)
            names = [part for part, _ in walk(node) if isinstance(part, Name)]
            rows = selection.raw_rows(deparse(joined("+", names)), self.data, "call")
            node = vector(settings(node, rows.take(self.kept())))
        return numbers(node, place)

    def _counted(self, node: Node) -> Node:
        if not isinstance(node, Call):
            return node
        if node.function == "nrow" and len(node.arguments) == 1:
            return Constant(float(self.read(node.arguments[0]).kept().sum()))
        return map_arguments(node, self._counted)

    def _frozen(self, node: Node) -> Node:
        """The expression with what it learns from these rows, such as a mean, written out."""
        rows = selection.raw_rows(deparse(node), self.data, "call", as_in_r=True)
        return freezing.frozen(node, rows.take(self.kept()))

    def _argument_of_c(self, node: Node, bracket: str) -> Node:
        names_contrast = isinstance(node, Name) and node.name in _CONTRASTS_OF_C
        return node if names_contrast else self.value(node, bracket)

    def _find(self, name: str) -> Node | None:
        """A column by its name, or by what R's read.csv would have made of that."""
        if name in self.columns:
            return self.columns[name]
        if name in self.prepared:
            return Name(name)
        alike = [other for other in self.columns if re.sub(r"[^\w.]", ".", other) == name]
        return self.columns[alike[0]] if len(alike) == 1 else None

    def column(self, name: str) -> Node:
        found = self._find(name)
        if found is None and name == self.name:
            raise InputError(
                f"The call uses the whole of {name} in a way that cannot be read here. Write its "
                f"columns, as in {name}$Age, or choose the rows and columns before you fit."
            )
        if found is None:
            raise InputError(
                f"The call reads {name}, which is no column of its data."
                f"{suggestion(name, self.columns)} If it is a variable of your script, write its "
                "value in its place, or add it to the data as a column."
            )
        return found

    def _vector(self, node: Node) -> tuple["Table", Node]:
        """The table and the column of `d$x`, `d[["x"]]`, `d[rows, "x"]` or `d$x[rows]`."""
        if isinstance(node, Call) and node.function in ("$", "[[", "["):
            whole, *indices = node.arguments
            if node.function == "[" and len(indices) == 1:
                owner, column = self._vector(whole)
                return owner.rows(indices[0]), column
            owner = self.read(whole)
            if node.function == "[" and len(indices) == 2:
                owner = owner.rows(indices[0])
            if node.function == "$":
                return owner, owner.column(str(word(indices[-1])))
            names = owner._listed_columns(indices[-1])
            if len(names) == 1:
                return owner, owner.columns[names[0]]
        raise InputError(
            f"{deparse(node)} is not one column of the data. Write its name, as in d$Age."
        )

    # Tables --------------------------------------------------------------------------------------

    def read(self, node: Node) -> "Table":
        """The table that an expression of the script stands for."""
        if isinstance(node, Name):
            if node.name != self.name:
                raise InputError(
                    f"The call's data is {self.name}, so {node.name} is another variable of your "
                    "script. Write its values in its place, or add them to the data as a column."
                )
            return Table.of(self.data, self.name, self.prepared)
        if not isinstance(node, Call):
            _refuse_table(node)
        function = node.function.removeprefix("dplyr::")
        node = replace(node, function=function)
        if node.function in _UNCHANGED and len(node.arguments) == 1 and not node.options:
            return self.read(node.arguments[0])
        if node.function == "[" and node.options in ((), (("drop", Constant(False)),)):
            return self.read(node.arguments[0])._indexed(node)
        if node.function not in _FORMALS:
            _refuse_table(node)
        given = Arguments(node, _FORMALS[node.function])
        table = _VERBS[node.function](self.read(given.required(given.formals[0])), given)
        given.finish()
        return table

    def _indexed(self, call: Call) -> "Table":
        indices = call.arguments[1:]
        if len(indices) == 2:
            return self.rows(indices[0])._keeping(self._listed_columns(indices[1]))
        if len(indices) != 1:
            _refuse_table(call)
        if _reads_rows(indices[0]):  # As data.table has it.
            return self.rows(indices[0])
        return self._keeping(self._listed_columns(indices[0]))

    # Rows ----------------------------------------------------------------------------------------

    def rows(self, index: Node) -> "Table":
        if index == EMPTY:
            return self
        return self.where(self.condition(index))

    def where(self, condition: Node) -> "Table":
        """The rows that meet a condition. What has been computed so far keeps its values."""
        columns = dict(self.columns)
        for name, value in columns.items():
            if freezing.learns(value):
                columns[name] = self._frozen(value)
        if self.conditions and freezing.learns(condition):
            condition = self._frozen(condition)
        return replace(self, columns=columns, conditions=(*self.conditions, condition))

    def condition(self, index: Node) -> Node:
        """An index of rows as a condition on each."""
        is_negative, inner = _sign(self._counted(index))
        if isinstance(inner, Call) and inner.function == "which" and len(inner.arguments) == 1:
            met = self.value(inner.arguments[0])
            if is_negative:
                return Call("|", (Call("is.na", (met,)), Call("!", (bracketed(met),))))
            return met
        runs = _runs(inner)
        if runs is None:
            return self.value(index)
        if self.conditions:
            raise InputError(
                f"Rows can be chosen by number, as in {deparse(index)}, only before any are chosen "
                "by a condition. Choose them by a condition on a column."
            )
        if all(last < 0 for _, last in runs) and not is_negative:
            is_negative = True
            runs = [(-last, -first) for first, last in runs]
        rises = all(earlier[1] < later[0] for earlier, later in pairwise(runs))
        if min(runs)[0] < 1 or not (is_negative or rises) or len(runs) > _MOST_RUNS:
            raise InputError(
                f"Rows by number must be up to {_MOST_RUNS} runs of rising row numbers from 1, "
                f"unlike {deparse(index)}. Mark the rows in a column, and choose by that."
            )
        row = Call("seq_along", (Name(column_names(self.data)[0]),))
        within = [
            Call("&", (Call(">=", (row, Constant(first))), Call("<=", (row, Constant(last)))))
            for first, last in runs
        ]
        chosen = joined("|", within)
        return Call("!", (bracketed(chosen),)) if is_negative else chosen

    def kept(self) -> np.ndarray:
        """Which of the data's rows it has."""
        if not self.conditions:
            return np.ones(len(self.data), dtype=bool)
        return self._holds(joined("&", self.conditions))

    def _holds(self, condition: Node) -> np.ndarray:
        known = Call("&", (Call("!", (Call("is.na", (condition,)),)), bracketed(condition)))
        return selection.meets(deparse(known), self.data, "call", as_in_r=True)

    def presence(self, values: Iterable[Node]) -> list[Node]:
        """The condition of being present, for each of these values that some row lacks."""
        present = [Call("!", (Call("is.na", (value,)),)) for value in values]
        return [test for test in present if not self._holds(test).all()]

    def _complete_cases(self, node: Node) -> Node:
        is_column = isinstance(node, Call) and node.function in ("$", "[[")
        if is_column or (isinstance(node, Name) and node.name != self.name):
            values = [self.value(node)]
        else:
            values = list(self.read(node).columns.values())
        return joined("&", self.presence(values) or [Call("!", (Call("is.na", (values[0],)),))])

    # Columns -------------------------------------------------------------------------------------

    def _keeping(self, names: Iterable[str]) -> "Table":
        return replace(self, columns={name: self.columns[name] for name in names})

    def _listed_columns(self, index: Node, bare: bool = False) -> list[str]:
        """The columns that an index lists. With `bare`, their names need no quotes."""
        names = list(self.columns)
        if index == EMPTY:
            return names
        tested = self._names_that_meet(index)
        if tested is not None:
            return tested
        index = self._as_positions(index, bare)
        is_negative, inner = _sign(index)
        positions = constants(inner) or [None]
        if all(isinstance(position, float) and position < 0 for position in positions):
            is_negative = not is_negative
            positions = [-position for position in positions]
        if not all(type(p) is float and p in range(1, len(names) + 1) for p in positions):
            refuse_value(index, "that chooses columns", f"names, or numbers up to {len(names)}")
        chosen = [names[int(position) - 1] for position in positions]
        return [name for name in names if name not in chosen] if is_negative else chosen

    def _names_that_meet(self, index: Node) -> list[str] | None:
        """The columns that `names(d) %in% c(...)` chooses, with or without a `!` before it."""
        is_negated = False
        while isinstance(index, Call) and index.function in ("!", "("):
            is_negated ^= index.function == "!"
            index = index.arguments[0]
        if not (isinstance(index, Call) and index.function == "%in%"):
            return None
        tested, listed = index.arguments
        if not (isinstance(tested, Call) and tested.function in ("names", "colnames")):
            return None
        owner = self.read(Arguments(tested, "x").required("x"))
        if list(owner.columns) != list(self.columns):
            return None
        wanted = texts(listed, "that chooses columns")
        return [name for name in self.columns if (name in wanted) != is_negated]

    def _as_positions(self, node: Node, bare: bool) -> Node:
        if isinstance(node, Call):
            return map_arguments(node, lambda item: self._as_positions(item, bare))
        name = word(node)
        if name is None or (isinstance(node, Name) and not bare):
            return node
        column = self.column(name)
        position = next(i for i, other in enumerate(self.columns.values(), 1) if other is column)
        return Constant(float(position))

    def _with_column(self, name: str, value: Node) -> "Table":
        if value == NULL:
            return self._keeping(other for other in self.columns if other != name)
        return replace(self, columns=self.columns | {name: value})

    # R's and dplyr's functions of a table --------------------------------------------------------

    def _subset(self, given: Arguments) -> "Table":
        given.only("drop", False)
        condition = given.take("subset")
        table = self if condition is None else self.where(self.value(condition))
        return table._keeping(self._listed_columns(given.take("select") or EMPTY, bare=True))

    def _transform(self, given: Arguments) -> "Table":
        """In transform() every new column is made from the old ones; in mutate(), one by one."""
        changes = given.take_dots()
        if changes.arguments:
            refuse_value(changes.arguments[0], f"of {given.function}()", "NAME = value")
        table = self
        for name, value in changes.options:
            source = table if given.function == "mutate" else self
            table = table._with_column(name, source.value(value))
        return table

    def _filter(self, given: Arguments) -> "Table":
        conditions = given.take_dots()
        if conditions.options or not conditions.arguments:
            _refuse_table(conditions)
        return self.where(joined("&", map(self.value, conditions.arguments)))

    def _select(self, given: Arguments) -> "Table":
        listed = replace(given.take_dots(), function="c")
        return self._keeping(self._listed_columns(listed, bare=True))

    def _head(self, given: Arguments) -> "Table":
        count = given.count("n", 6)
        if count < 1:
            given.refuse("n", Constant(float(count)))
        return self.rows(Call(":", (Constant(1.0), Constant(float(count)))))

    def _na_omit(self, given: Arguments) -> "Table":
        presence = self.presence(self.columns.values())
        return self.where(joined("&", presence)) if presence else self

    def _droplevels(self, given: Arguments) -> "Table":
        """A model drops unused levels by itself, but as.integer() and `ref = 2` count them."""
        frame = to_polars(self.data)
        kept = frame.filter(self.kept())
        table = self
        for name, value in self.columns.items():
            if isinstance(value, Name):
                dtype = frame[value.name].dtype
                if isinstance(dtype, pl.Enum):
                    level_count = len(dtype.categories)
                elif dtype in (pl.String, pl.Categorical):
                    level_count = frame[value.name].drop_nulls().n_unique()
                else:
                    continue
                if kept[value.name].drop_nulls().n_unique() < level_count:
                    table = table._with_column(name, Call("factor", (value,)))
        return table


_FORMALS = {
    "subset": "x subset select drop",
    "transform": "_data ...",
    "na.omit": "object",
    "droplevels": "x",
    "head": "x n",
    "filter": ".data ...",
    "mutate": ".data ...",
    "select": ".data ...",
}
_VERBS: dict[str, Any] = {
    "subset": Table._subset,
    "transform": Table._transform,
    "na.omit": Table._na_omit,
    "droplevels": Table._droplevels,
    "head": Table._head,
    "filter": Table._filter,
    "mutate": Table._transform,
    "select": Table._select,
}


def data_name(node: Node) -> str | None:
    """The name in the middle of `subset(transform(d, ...), ...)`, which is the user's data."""
    while isinstance(node, Call):
        named = [value for name, value in node.options if name in ("x", "object", ".data")]
        inner = [*named, *node.arguments]
        if not inner:
            return None
        node = inner[0]
    return node.name if isinstance(node, Name) else None


def bracketed(node: Node, bracket: str = "(") -> Node:
    """An operation in brackets, so that it stays whole wherever it is put."""
    is_operation = isinstance(node, Call) and not (
        node.function[0].isalpha() or node.function == "("
    )
    return Call(bracket, (node,)) if is_operation else node


def joined(operator: str, operands: Iterable[Node]) -> Node:
    """`a & b & c`."""
    return reduce(lambda left, right: Call(operator, (left, right)), operands)


def _sign(node: Node) -> tuple[bool, Node]:
    """Whether an index has a minus sign before it, and the index without that or brackets."""
    is_negative = False
    while isinstance(node, Call) and node.function in ("-", "(") and len(node.arguments) == 1:
        is_negative ^= node.function == "-"
        node = node.arguments[0]
    return is_negative, node


def _runs(node: Node) -> list[tuple[float, float]] | None:
    """Row numbers as runs from a first to a last, so that 1:80000 need not be listed."""
    if isinstance(node, Call) and node.function in ("c", "(") and node.arguments:
        parts = [_runs(argument) for argument in node.arguments]
        return None if None in parts else [run for part in parts for run in part or []]
    is_range = isinstance(node, Call) and node.function == ":"
    ends = constant_values(
        Call("c", node.arguments) if isinstance(node, Call) and is_range else node
    )
    if not ends or not all(type(end) is float and end.is_integer() for end in ends):
        return None
    if not is_range:
        return [(number, number) for number in ends]
    first, last = ends
    if first > last > 0:
        refuse_value(node, "that chooses rows", "rising row numbers from 1")
    return [(min(first, last), max(first, last))]


def _reads_rows(index: Node) -> bool:
    return any(isinstance(part, Name) for part, _ in walk(index))


def _refuse_table(node: Node) -> NoReturn:
    functions = listing(f"{name}()" for name in _FORMALS)
    raise InputError(
        f"The call's data cannot be {deparse(node)}. Write any name for the data that you give "
        f"here, alone, with [rows, columns], or inside these: {functions}."
    )
