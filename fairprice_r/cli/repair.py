from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


@click.command("repair")
@click.argument("data")
@click.option(
    "--protected",
    required=True,
    multiple=True,
    metavar="COL",
    help="A protected column. Repeat for more.",
)
@click.option(
    "--feature",
    "features",
    required=True,
    multiple=True,
    metavar="COL",
    help="A column to repair. Repeat for more.",
)
@click.option(
    "--lambda",
    "lambda_",
    type=float,
    default=1.0,
    metavar="L",
    help="The strength of the repair, from 0 to 1. Default: 1.",
)
@click.option(
    "--method",
    type=click.Choice(options.REPAIR_METHODS),
    default="disparate_impact",
    help="Default: disparate_impact.",
)
@click.option(
    "--engine",
    type=click.Choice(["auto", "fairmodels", "python"]),
    default="auto",
    help="Default: auto, which is R's fairmodels where it is installed. The values are the same.",
)
@options.table_out("The repaired table to write.", required=True)
@options.reading
@options.as_json
def command(
    data: str,
    protected: tuple[str, ...],
    features: tuple[str, ...],
    lambda_: float,
    method: Any,
    engine: Any,
    out: Path,
    reader: dict[str, Any],
    as_json: bool,
) -> None:
    """Give features the same distribution in every protected group.

    Writes DATA with those columns replaced. Nothing is kept for later policies: for that, use
    fit --repair.
    """
    from fairprice_r.cli import console
    from fairprice_r.data.cells import is_among
    from fairprice_r.data.problems import located
    from fairprice_r.errors import counted, listing
    from fairprice_r.fairness.repairing import repair
    from fairprice_r.files.formats import is_text
    from fairprice_r.files.inputs import files
    from fairprice_r.files.sources import read_source
    from fairprice_r.files.writing import check_output, staged

    check_output(out, inputs=[file.path for file in files(data)], table=True)
    source = read_source(data, [*protected, *features], **reader)
    table = source.frame()
    with located(source.locator):
        result = repair(
            table,
            protected=protected,
            features=features,
            lambda_=lambda_,
            method=method,
            engine=engine,
        )
    repaired = [column for column in result.data if is_among(column.name, features)]
    output = source.as_given(is_text(out)).with_columns(repaired)
    with staged([output], out):
        pass  # The file takes its place as the block ends.
    if as_json:
        console.print_json(
            {
                "out": out,
                "rows": len(table),
                "protected": protected,
                "features": features,
                "lambda": lambda_,
                "method": method,
                "engine": result.engine,
                "version": result.version,
            }
        )
        return
    console.say(f"Repaired {listing(features)} in {counted(len(table))} into {out}")
    console.say(f"  method: {method}\n  lambda: {lambda_:g}\n  remover: {result.remover}")
