from pathlib import Path

import click

from fairprice_r.cli import options


@click.command("export")
@click.argument("tariff", type=options.FILE)
@click.option(
    "--dialect",
    required=True,
    metavar="NAME",
    help="duckdb, sqlite or postgres. Generated and not run by the tests: snowflake, bigquery, "
    "spark, sqlserver.",
)
@click.option(
    "--table", default="policies", show_default=True, metavar="NAME", help="The table to price."
)
@click.option(
    "--premium",
    multiple=True,
    metavar="NAME",
    help="A premium to give. Default: imported, or else those that read no protected column.",
)
@click.option(
    "--prefix",
    default="",
    metavar="TEXT",
    help="Put before each added column's name, to keep it apart from the table's own.",
)
@click.option("--out", required=True, type=options.FILE, help="The SQL file to write.")
@options.test_policies
@options.as_json
def command(
    tariff: Path,
    dialect: str,
    table: str,
    premium: tuple[str, ...],
    prefix: str,
    out: Path,
    test_policies: Path | None,
    as_json: bool,
) -> None:
    """Write a tariff as SQL, to price inside a database.

    One SELECT gives the table's columns, then each premium, then the reason why a row has no
    price. The column preparation is inside it.
    """
    from fairprice_r.cli import console
    from fairprice_r.exporting.export import export, summary

    export(
        tariff,
        dialect,
        table=table,
        premium=premium,
        prefix=prefix,
        out=out,
        test_policies=test_policies,
    )
    facts = summary(tariff, dialect, premium, prefix) | {"table": table, "out": str(out)}
    facts["test_policies"] = test_policies
    if as_json:
        console.print_json(facts)
        return
    console.say(f"Wrote {out}, which prices the table {table} in {facts['database']}")
    console.say(f"  premiums: {', '.join(facts['premiums'])}")
    console.say(f"  columns read: {', '.join(facts['columns']) or 'none'}")
    console.say(f"  protected columns read: {', '.join(facts['protected_columns']) or 'none'}")
    if test_policies:
        console.say(f"Wrote {test_policies}, the test policies with their expected prices")
