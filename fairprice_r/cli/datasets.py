from pathlib import Path

import click

from fairprice_r.cli import options


@click.command("datasets")
@click.argument("name", required=False)
@options.table_out("Save the table NAME to this file.")
@options.as_json
def command(name: str | None, out: Path | None, as_json: bool) -> None:
    """List the tables of CASdatasets, or describe or save one."""
    import polars as pl

    from fairprice_r.cli import console
    from fairprice_r.files.sources import list_datasets, load_dataset
    from fairprice_r.files.writing import check_output, write_table

    if name is None:
        if out:
            raise click.UsageError(
                "--out needs a NAME, as in: datasets pg15training --out pg15.csv"
            )
        title = "CASdatasets, by Christophe Dutang and Arthur Charpentier"
        result = list_datasets()
    else:
        if out:
            check_output(out, table=True)
        table = load_dataset(name)
        title = f"{name}: {len(table):,} rows"
        if out:
            write_table(table, out)
            title += f", saved to {out}"
        rows = [
            (column.name, str(column.dtype.base_type()), column.n_unique(), column.null_count())
            for column in table
        ]
        result = pl.DataFrame(rows, schema=["column", "type", "distinct", "missing"], orient="row")
    if as_json:
        console.print_json(result)
    else:
        console.print_table(title, result)
