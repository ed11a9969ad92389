"""A tariff as one SELECT, with a header that says which tariff it is."""

import re
from pathlib import Path
from typing import Any

from sqlglot import exp

from fairprice_r.data import cells
from fairprice_r.data.features import sources
from fairprice_r.data.forks import guarded
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.exporting import features
from fairprice_r.exporting.dialects import Dialect, Sql, binary, case, dialect_named, is_null
from fairprice_r.exporting.made_up_policies import check_policies_path, staged_policies
from fairprice_r.exporting.premiums import premium_sql
from fairprice_r.exporting.query import Query
from fairprice_r.exporting.statement import select
from fairprice_r.files.writing import atomic, check_output
from fairprice_r.tariff.pricing import Pricer
from fairprice_r.tariff.tariff import Names, Tariff
from fairprice_r.version import __version__

# PostgreSQL cuts a name off at 63 bytes.
_LONGEST_PREFIX = 20
_ADVICE = {
    "sqlite": "It needs SQLite 3.35 or later, with its mathematical functions.",
    "postgres": "For millions of rows and many trees, run SET jit = off first.",
    "spark": "It needs Spark 4 or later.",
}


@guarded
def export(
    tariff: Tariff | str | Path,
    dialect: str,
    *,
    table: str = "policies",
    premium: Names = None,
    prefix: str = "",
    out: str | Path | None = None,
    test_policies: str | Path | None = None,
) -> str:
    """Write a tariff as one SELECT, which gives a table's columns, each premium and a reason.

    The column preparation is inside it. A row that `price` would reject gets NULL for every
    premium, and `reason` says why.

    Args:
        tariff: A Tariff, or its file.
        dialect: "duckdb", "sqlite" or "postgres", whose SQL is tested on the database itself; or
            "snowflake", "bigquery", "spark" or "sqlserver", whose SQL has never been run.
        table: The table or view of policies, perhaps after its schema, as in "sales.policies".
        premium: One name or several. By default "imported", or else those that read no
            protected column.
        prefix: Put before the name of each added column. Give one if the table has a column
            named `reason` or like a premium, or the result will have two of that name.
        out: A file to write the SQL to, whole or not at all.
        test_policies: A file to write made-up policies to, with their expected prices, against
            which `diff` checks the database's answers.

    Returns:
        The SQL.

    Raises:
        InputError: The dialect is unknown, the tariff lacks a premium, or SQL cannot express one.

    >>> import polars as pl
    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FFMM"), "Zone": list("ABAB"), "Claims": [1, 2, 3, 5]})
    >>> model = fp.GLM("Claims ~ Sex + Zone", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, protected="Sex"), model)
    >>> sql = export(tariff, "duckdb", premium="discrimination_free")
    >>> tariff.fingerprint in sql
    True
    """
    database = dialect_named(dialect)
    _check_prefix(prefix)
    if out is not None:
        check_output(out, inputs=[Path(tariff)] if isinstance(tariff, str | Path) else [])
    check_policies_path(test_policies, [out, tariff])
    tariff = _opened(tariff)
    pricer = tariff._pricer(premium)
    query = Query(database)
    statement = select(query, _outputs(query, pricer, prefix), table)
    sql = f"{_header(tariff, pricer, database, prefix)}\n{statement};\n"
    with staged_policies(tariff, [one.name for one in pricer.premiums], test_policies):
        if out is not None:
            with atomic(out) as draft:
                draft.write_bytes(sql.encode())
    if not database.is_tested:
        warn(_untested(database))
    return sql


def summary(
    tariff: Tariff | str | Path, dialect: str, premium: Names = None, prefix: str = ""
) -> dict[str, Any]:
    """What the SQL of `export` gives and reads."""
    tariff = _opened(tariff)
    pricer = tariff._pricer(premium)
    database = dialect_named(dialect)
    return {
        "fingerprint": tariff.fingerprint,
        "database": database.title,
        "tested": database.is_tested,
        "premiums": [premium.name for premium in pricer.premiums],
        "columns": sources(pricer.features),
        "protected_columns": protected_columns(pricer),
        "reason_column": reason_column(pricer, prefix),
        "added_columns": _added_columns(pricer, prefix),
    }


def _check_prefix(prefix: str) -> None:
    pattern = rf"([A-Za-z]\w{{0,{_LONGEST_PREFIX - 1}}})?"
    if not isinstance(prefix, str) or not re.fullmatch(pattern, prefix, re.ASCII):
        raise InputError(
            f"`prefix` must be up to {_LONGEST_PREFIX} ASCII letters, digits and underscores, "
            f"with a letter first, such as new_, not {prefix!r}."
        )


def _opened(tariff: Tariff | str | Path) -> Tariff:
    if isinstance(tariff, str | Path):
        return Tariff.load(tariff)
    if not isinstance(tariff, Tariff):
        raise InputError(
            f"The tariff must be a Tariff or its file, not a {type(tariff).__name__}. "
            "Make one with fit or import_model."
        )
    return tariff


def _outputs(query: Query, pricer: Pricer, prefix: str) -> dict[str, Sql]:
    """Each premium, then the reason. A row that one premium cannot price gets no price from any."""
    dialect = query.dialect
    names = [prefix + premium.name for premium in pricer.premiums]
    clashes = [name for name in names if cells.is_among(name, sources(pricer.features))]
    if clashes:
        raise InputError(
            f"The tariff reads a column that is named like a premium: {listing(clashes)}. "
            "Set `prefix` to give the premium's column another name."
        )
    rows = features.prepare(query, pricer.features)
    prices = {}
    for premium in pricer.premiums:
        rate = query.define(premium_sql(query, premium, pricer.models, rows), premium.name)
        is_valid = dialect.is_finite(rate)
        if not pricer.may_be_negative(premium):
            is_valid = binary(exp.And, is_valid, binary(exp.GT, rate, dialect.number(0)))
        price = query.define(case([(is_valid, rate)]), premium.name)
        query.reject(is_null(price), f"{premium.name} would be zero, negative or infinite")
        prices[prefix + premium.name] = price
    reason = query.reason()
    outputs = {name: case([(is_null(reason), price)]) for name, price in prices.items()}
    return outputs | {reason_column(pricer, prefix): reason}


def reason_column(pricer: Pricer, prefix: str) -> str:
    """The name of the last column, which must differ from those that the tariff reads."""
    name = "reason"
    while cells.is_among(prefix + name, sources(pricer.features)):
        name = f"rejection_{name}"
    return prefix + name


def _added_columns(pricer: Pricer, prefix: str) -> list[str]:
    return [*(prefix + premium.name for premium in pricer.premiums), reason_column(pricer, prefix)]


def protected_columns(pricer: Pricer) -> list[str]:
    """The protected columns of the table that these premiums read."""
    protected = pricer.models.groups.columns
    return sources(feature for feature in pricer.features if feature.name in protected)


def _header(tariff: Tariff, pricer: Pricer, dialect: Dialect, prefix: str) -> str:
    added = _added_columns(pricer, prefix)
    lines = [
        f"Written by fairprice-r {__version__} for {dialect.title}.",
        f"Tariff fingerprint (SHA-256): {tariff.fingerprint}",
        f"Premiums: {', '.join(premium.name for premium in pricer.premiums)}",
        "Each is an annual rate." if pricer.is_annual else "Each is for the row as it stands.",
        f"Columns read: {', '.join(sources(pricer.features)) or 'none'}.",
        f"Protected columns read: {', '.join(protected_columns(pricer)) or 'none'}.",
        f"A row that cannot be priced gets NULL, and the column {added[-1]} says why.",
        f"Columns added: {', '.join(added)}.",
        "If the table has a column of such a name, the result has both, and that name may give",
        "the table's old value. In that case, export again with a prefix for the added columns.",
    ]
    if dialect.name in _ADVICE:
        lines.append(_ADVICE[dialect.name])
    if not dialect.is_tested:
        lines.append(_untested(dialect))
    return "\n".join(f"-- {_harmless(line)}" for line in lines)


def _untested(dialect: Dialect) -> str:
    return (
        f"The SQL for {dialect.title} is generated and not run by fairprice-r's tests. "
        "Check it on test policies before you rely on it."
    )


def _harmless(comment: str) -> str:
    """Without what could end a comment, or end a statement for a client that splits a script."""
    return "".join(
        letter if letter.isprintable() and letter not in ";\\" else "?" for letter in comment
    )
