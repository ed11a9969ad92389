"""A table's column read as text or as a number, whatever type the database gives it.

The SQL is written before any table is seen, so each reading must be valid for every type.
"""

from collections.abc import Collection, Sequence
from itertools import groupby

from sqlglot import exp

from fairprice_r.exporting.dialects import Sql, binary, call, case, integer, is_in, is_null, negated
from fairprice_r.exporting.query import Query

_TYPE = exp.DataType.Type
# Tab, line feed, carriage return and the no-break space.
_OTHER_SPACES = (9, 10, 13, 160)
# Each pass halves a run of spaces.
_HALVINGS = 4
# SQLite's parser has room for about 30 calls, one inside another.
_CALLS_AT_ONCE = 12
# With these bounds no numeral overflows, which would stop a query in PostgreSQL.
_NUMERAL = (
    "^[+-]?([0-9]{1,99}([.][0-9]{0,99})?|[.][0-9]{1,99})(e[+-]?([01][0-9][0-9]|[0-9][0-9]?))?$"
)
# By dialect: the function that names a value's type, and the types that cast safely to a double.
_TYPE_OF = {"duckdb": "TYPEOF", "sqlite": "TYPEOF", "postgres": "PG_TYPEOF"}
_NUMBER_TYPES = {
    "duckdb": ("DOUBLE", "BIGINT", "INTEGER", "SMALLINT", "TINYINT"),
    "sqlite": ("real", "integer"),
    "postgres": ("double precision", "bigint", "integer", "smallint"),
}
_NARROW_FLOAT = {"duckdb": "FLOAT", "postgres": "real"}
_BOOLEAN = {"duckdb": "BOOLEAN", "postgres": "boolean"}
_BINARY_COLLATION = {"duckdb": "C", "sqlite": "BINARY", "tsql": "Latin1_General_BIN2"}


class Cell:
    """One column of the table, in the row that is being priced."""

    def __init__(self, query: Query, column: str) -> None:
        self.query = query
        self.dialect = query.dialect
        self.column = column
        self.raw = query.source(column)

    @property
    def text(self) -> Sql:
        """As it is spelt, and compared letter by letter whatever the column's collation."""
        if self.dialect.name == "tsql":
            return self._collated(exp.cast(self.raw, "NVARCHAR(4000)", dialect="tsql"))
        return self._collated(_cast(self.raw, _TYPE.TEXT))

    def _collated(self, text: Sql) -> Sql:
        collation = _BINARY_COLLATION.get(self.dialect.name)
        return exp.Collate(this=text, expression=exp.var(collation)) if collation else text

    def folded(self, where: Sql, capitals: Sequence[str] = ()) -> Sql:
        """In lower case and without stray spaces. That is slow, so it is NULL but `where` needed.

        LOWER may know only ASCII, so any other `capitals` that matter are replaced one by one.
        """
        space = self.dialect.text(" ")
        text = self.text
        for start in range(0, len(capitals), _CALLS_AT_ONCE):
            for letter in capitals[start : start + _CALLS_AT_ONCE]:
                text = call("REPLACE", text, *map(self.dialect.text, (letter, letter.lower())))
            text = self.query.define(case([(where, text)]), f"{self.column} lower")
        for code in _OTHER_SPACES:
            text = call("REPLACE", text, exp.Chr(expressions=[integer(code)]), space)
        text = call("TRIM", text)
        for _ in range(_HALVINGS):
            text = call("REPLACE", text, self.dialect.text("  "), space)
        return self.query.define(case([(where, call("LOWER", text))]), f"{self.column} folded")

    def has_any(self, characters: Collection[str]) -> Sql:
        """Whether its text has one of these, apart from the spaces that `folded` knows."""
        dialect = self.dialect
        codes = sorted(set(map(ord, characters)) - set(_OTHER_SPACES))
        if dialect.name == "sqlite":
            return exp.Glob(this=self.text, expression=dialect.text(f"*{_as_class(codes)}*"))
        if dialect.is_tested:
            return exp.RegexpLike(this=self.text, expression=dialect.text(_as_class(codes)))
        listed = "".join(map(chr, codes))
        # SQL Server counts in units of UTF-16, and wants as many replacements.
        size = len(listed.encode("utf-16-le")) // 2 if dialect.name == "tsql" else len(listed)
        replaced = call("TRANSLATE", self.text, dialect.text(listed), dialect.text("?" * size))
        return binary(exp.NEQ, replaced, self.text)

    def has_type(self, *types: str) -> Sql:
        name = _cast(call(_TYPE_OF[self.dialect.name], self.raw), _TYPE.TEXT)
        return is_in(name, map(self.dialect.text, types))

    @property
    def is_stored_as_number(self) -> Sql | None:
        """None where the database cannot tell."""
        dialect = self.dialect
        if dialect.name not in _TYPE_OF:
            return None
        name = call("UPPER", _cast(call(_TYPE_OF[dialect.name], self.raw), _TYPE.TEXT))
        starts = ("DOUB", "FLOA", "REAL", "DECI", "NUME", "INTE", "BIGI", "SMAL", "TINY", "HUGE")
        return is_in(call("SUBSTR", name, integer(1), integer(4)), map(dialect.text, starts))

    def number(self, *, widen: bool = False, logicals: bool = True) -> Sql:
        """A finite double, or NULL.

        A 32-bit float is read as the decimal that it prints as, as `decimals.as_seen` reads it.

        Args:
            widen: Widen a 32-bit float bit by bit instead.
            logicals: Read true as 1 and false as 0.
        """
        dialect = self.dialect
        if dialect.name in _TYPE_OF:
            branches = self._stored_numbers(widen, logicals)
            is_text = negated(branches[0][0])
            value = case(branches, self._parsed(self.folded(is_text)))
        elif dialect.name == "tsql":
            # As text a float would keep six digits, and as a float an empty text would be 0.
            is_filled = binary(exp.NEQ, call("TRIM", self.text), dialect.text(""))
            value = case([(is_filled, _try_double(self.raw))])
        else:
            value = _try_double(call("TRIM", self.text))
        value = self.query.define(value, f"{self.column} read")
        return self.query.define(dialect.finite(value), self.column)

    def _stored_numbers(self, widen: bool, logicals: bool) -> list[tuple[Sql, Sql]]:
        dialect = self.dialect
        # PostgreSQL checks a cast against the column's type even in a branch that is not taken.
        stored = self.text if dialect.name == "postgres" else self.raw
        branches = [(self.has_type(*_NUMBER_TYPES[dialect.name]), dialect.double(stored))]
        if widen and dialect.name in _NARROW_FLOAT:
            widened = dialect.double(_cast(stored, _TYPE.FLOAT))
            branches.append((self.has_type(_NARROW_FLOAT[dialect.name]), widened))
        if logicals and dialect.name in _BOOLEAN:
            values = [
                (binary(exp.EQ, self.text, dialect.text(word)), dialect.number(value))
                for value, word in enumerate(("false", "true"))
            ]
            branches.append((self.has_type(_BOOLEAN[dialect.name]), case(values)))
        return branches

    def _parsed(self, text: Sql) -> Sql:
        """The number that a text spells. A bare cast would fail on "12a", or read it as 12."""
        if self.dialect.name == "sqlite":
            # Beside a number, SQLite converts a text only if the whole of it is a numeral.
            as_number = exp.Cast(
                this=text, to=exp.DataType(this=_TYPE.USERDEFINED, kind=exp.var("NUMERIC"))
            )
            is_numeral = binary(exp.EQ, as_number, text)
        else:
            is_numeral = exp.RegexpLike(this=text, expression=self.dialect.text(_NUMERAL))
        return case([(is_numeral, self.dialect.double(text))])

    def is_blank(self, number: Sql, words: list[str]) -> Sql:
        """Whether a cell that gave no `number` is empty, or has one of the words for a gap."""
        is_word = is_in(self.folded(is_null(number)), map(self.dialect.text, words))
        return binary(exp.Or, is_null(self.raw), is_word)


def _as_class(codes: Sequence[int]) -> str:
    """Sorted code points as a pattern's class of characters, such as [a-cx]."""
    ranges = []
    for _, run in groupby(enumerate(codes), key=lambda pair: pair[1] - pair[0]):
        first, *rest = (chr(code) for _, code in run)
        ranges.append(f"{first}-{rest[-1]}" if rest else first)
    return f"[{''.join(ranges)}]"


def _cast(value: Sql, to: exp.DType) -> Sql:
    return exp.Cast(this=value, to=exp.DataType(this=to))


def _try_double(value: Sql) -> Sql:
    return exp.TryCast(this=value, to=exp.DataType(this=_TYPE.DOUBLE))
