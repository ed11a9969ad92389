"""A query's values laid out as one SELECT, in stages that a planner computes once each.

The result has the table's own columns, whose names are not known, and no intermediate ones.
Databases allow that in four ways:

- star: each stage adds columns to `*`, and the last leaves them out again.
- lateral: PostgreSQL runs the stages for each policy, in a subquery.
- apply: SQL Server joins each stage to the policy, as a row of its own.
- join: SQLite has none of these, so it prices the distinct policies and joins the prices back.

sqlglot prints every name and every expression. Only keywords are put around them here, so that
each value has one line of the file.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from sqlglot import exp
from sqlglot.errors import ErrorLevel

from fairprice_r.errors import InputError
from fairprice_r.exporting.dialects import Sql
from fairprice_r.exporting.query import PREFIX, Query, names_in

_POLICY = f"{PREFIX}_policy"
_PRICES = f"{PREFIX}_prices"
_PART_OF_NAME = r'"(?:[^"]|"")+"|[^."][^.]*'
_MOST_PARTS = 3


def select(query: Query, outputs: Mapping[str, Sql], table: str = "policies") -> str:
    """The statement that gives the table's columns, then each output under its name."""
    statement = _Statement(query, outputs, table)
    layouts = {
        "star": statement.star,
        "lateral": statement.lateral,
        "apply": statement.apply,
        "join": statement.join,
    }
    return layouts[query.dialect.staging]()


class _Statement:
    def __init__(self, query: Query, outputs: Mapping[str, Sql], table: str) -> None:
        self.query = query
        self.table = f"{self._printed(_table(table, query.dialect.name))} AS {_POLICY}"
        self.outputs = [
            f"{self._printed(sql)} AS {self._quoted(name)}" for name, sql in outputs.items()
        ]
        self.output_names = [self._quoted(name) for name in outputs]
        self.sources = {
            name: f"{_POLICY}.{self._quoted(column)}" for name, column in query.sources.items()
        }
        self.last_read = _last_read(query, outputs.values())
        stages = defaultdict(list)
        for name, step in query.steps.items():
            if name in self.last_read:
                stages[step.stage].append(name)
        self.stages = dict(sorted(stages.items()))

    def _printed(self, sql: Sql) -> str:
        return sql.sql(self.query.dialect.name, unsupported_level=ErrorLevel.RAISE)

    def _quoted(self, name: str) -> str:
        return self._printed(exp.to_identifier(name, quoted=True))

    def _defined(self, names: Iterable[str]) -> list[str]:
        return [f"{self._printed(self.query.steps[name].sql)} AS {name}" for name in names]

    def _read(self, collation: str = "") -> list[str]:
        return [f"{column}{collation} AS {name}" for name, column in self.sources.items()]

    def star(self) -> str:
        selects = [_select([f"{_POLICY}.*", *self._read()], self.table)]
        for stage, names in self.stages.items():
            selects.append(_select(["*", *self._defined(names)], _stage(stage - 1)))
        hidden = [*self.sources, *(name for names in self.stages.values() for name in names)]
        keyword = "EXCEPT" if self.query.dialect.name in ("bigquery", "spark") else "EXCLUDE"
        own = f"* {keyword} ({', '.join(hidden)})" if hidden else "*"
        return _with(selects) + _select([own, *self.outputs], _stage(len(self.stages)))

    def lateral(self) -> str:
        # OFFSET 0 keeps the planner from copying a value into each place that reads it.
        selects = [_select(self._read() or ["1"]), *self._narrow_stages(always=[])]
        stages = _with([f"{text}\nOFFSET 0" for text in selects])
        # PostgreSQL compiles a query that it expects to be dear, which for many trees takes
        # minutes. It expects the first of a million copies to be cheap, and makes only that one.
        copies = f"GENERATE_SERIES(1, 1000000) AS {PREFIX}_copy"
        row = _select([*self.outputs, copies], _stage(len(self.stages)))
        results = [f"{_PRICES}.{name}" for name in self.output_names]
        joined = f"{self.table}\nCROSS JOIN LATERAL (\n{stages}{row}\nLIMIT 1\n) AS {_PRICES}"
        return _select([f"{_POLICY}.*", *results], joined)

    def apply(self) -> str:
        rows = [self._read(), *map(self._defined, self.stages.values())]
        lines = [_select([f"{_POLICY}.*", *self.outputs], self.table)]
        for stage, columns in enumerate(rows):
            if columns:
                lines.append(f"CROSS APPLY ({_select(columns)}\n) AS {_stage(stage)}")
        return "\n".join(lines)

    def join(self) -> str:
        # Under a column's own collation, two different levels could count as one.
        binary = " COLLATE BINARY"
        distinct = _select(self._read(binary) or ["1"], self.table, "SELECT DISTINCT")
        selects = [distinct, *self._narrow_stages(always=list(self.sources))]
        # SQLite expects fewer rows of each stage, until it sees no need to index the last, and
        # compares every policy with every other. Of a recursion it expects many, even an idle one.
        last = _stage(len(selects))
        selects.append(
            f"SELECT * FROM {_stage(len(self.stages))} UNION ALL SELECT * FROM {last} WHERE 0"
        )
        matches = [f"{name} IS {column}{binary}" for name, column in self.sources.items()]
        condition = "\n  AND ".join(matches) or "1"
        joined = f"{self.table}\nLEFT JOIN {last}\n  ON {condition}"
        return _with(selects, "AS MATERIALIZED") + _select([f"{_POLICY}.*", *self.outputs], joined)

    def _narrow_stages(self, always: list[str]) -> list[str]:
        """Stages that pass on only what is still to be read, since columns are limited."""
        selects = []
        alive = list(self.sources)
        for stage, names in self.stages.items():
            alive = [n for n in alive if n in always or self.last_read.get(n, 0) > stage]
            carried = [", ".join(alive)] if alive else []
            selects.append(_select([*carried, *self._defined(names)], _stage(stage - 1)))
            alive += names
        return selects


def _last_read(query: Query, outputs: Iterable[Sql]) -> dict[str, int]:
    """The last stage that reads each value. One that no output needs is absent."""
    after_all = len(query.steps) + 1
    last = {name: after_all for sql in outputs for name in names_in(sql)}
    for name, step in reversed(query.steps.items()):
        if name in last:
            for read in step.reads:
                last[read] = max(last.get(read, 0), step.stage)
    return last


def _stage(number: int) -> str:
    return f"{PREFIX}_stage{number}"


def _select(columns: list[str], source: str = "", keyword: str = "SELECT") -> str:
    text = keyword + "\n  " + ",\n  ".join(columns)
    return f"{text}\nFROM {source}" if source else text


def _with(selects: list[str], keyword: str = "AS") -> str:
    stages = [f"{_stage(number)} {keyword} (\n{text}\n)" for number, text in enumerate(selects)]
    return "WITH " + ", ".join(stages) + "\n"


def _table(name: str, dialect: str) -> Sql:
    """A table's name, perhaps after its schema's. Double quotes keep a dot inside a name."""
    pattern = rf"({_PART_OF_NAME})(\.({_PART_OF_NAME})){{0,{_MOST_PARTS - 1}}}"
    if not isinstance(name, str) or "\0" in name or not re.fullmatch(pattern, name):
        raise InputError(
            f"`table` must be a name such as policies or sales.policies, not {name!r}. "
            "Put double quotes around a part that has a dot in it."
        )
    parts = []
    for part in re.findall(_PART_OF_NAME, name):
        if part.startswith('"'):
            parts.append(exp.to_identifier(part[1:-1].replace('""', '"'), quoted=True))
        else:
            # Snowflake keeps in capitals a name that was made without quotes.
            is_bare = dialect == "snowflake" and re.fullmatch(r"[A-Za-z_]\w*", part, re.ASCII)
            parts.append(exp.to_identifier(part, quoted=not is_bare))
    return exp.Table(**dict(zip(("this", "db", "catalog"), reversed(parts), strict=False)))
