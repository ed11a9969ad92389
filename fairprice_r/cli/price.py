from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


@click.command("price")
@click.argument("path", metavar="TARIFF", type=options.FILE)
@click.argument("data")
@click.option("--out", required=True, type=options.FILE, help="The file of prices to write.")
@click.option(
    "--premium",
    "premiums",
    multiple=True,
    metavar="NAME",
    help="A premium to write. Default: those that do not read a protected column.",
)
@click.option(
    "--keep", multiple=True, metavar="COL", help="A column to pass through. Default: all."
)
@click.option("--rejects", type=options.FILE, help="Price the good rows and list the others here.")
@options.reading
@options.as_json
def command(
    path: Path,
    data: str,
    out: Path,
    premiums: tuple[str, ...],
    keep: tuple[str, ...],
    rejects: Path | None,
    reader: dict[str, Any],
    as_json: bool,
) -> None:
    """Price policies with a saved tariff. Needs no R.

    Writes DATA's columns, in DATA's row order, then each premium as an annual rate.
    """
    from fairprice_r.cli import console
    from fairprice_r.data.writing import check_output
    from fairprice_r.errors import InputError, warn
    from fairprice_r.fairness import PREMIUMS
    from fairprice_r.sources import read_source
    from fairprice_r.tariff.batch import price_to_file
    from fairprice_r.tariff.tariff import Tariff

    for output in filter(None, (out, rejects)):
        check_output(output, inputs=[path, Path(data)], table=True)
    if rejects and rejects.resolve() == out.resolve():
        raise InputError(f"--out and --rejects must differ, but both are {out}. Change one.")
    tariff = Tariff.load(path)
    table = read_source(data, **reader)
    counts = price_to_file(tariff, table, out, premiums=premiums, keep=keep, rejects=rejects)
    for name in premiums:
        if PREMIUMS[name].reads_protected:
            warn(f"{name} reads the protected attribute: charging it is direct discrimination.")
    if as_json:
        console.print_json({"out": out, **counts})
        return
    console.say(f"Priced {counts['priced']:,} of {counts['rows']:,} rows into {out}")
    for name, mean in counts["means"].items():
        console.say(f"  mean {name}: {console.format_cell(mean)}")
