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
        title, result = "CASdatasets, by Christophe Dutang and Arthur Charpentier", list_datasets()
    else:
        if out:
            check_output(out, table=True)
        table = load_dataset(name)
        if out:
            write_table(table, out)
        title = f"{name}: {len(table):,} rows" + (f", saved to {out}" if out else "")
        lines = [(c.name, str(c.dtype.base_type()), c.n_unique(), c.null_count()) for c in table]
        result = pl.DataFrame(lines, schema=["column", "type", "distinct", "missing"], orient="row")
    if as_json:
        console.print_json(result)
    else:
        console.print_table(title, result)
