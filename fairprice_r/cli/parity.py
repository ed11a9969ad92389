from pathlib import Path
from typing import TYPE_CHECKING

import click

from fairprice_r.cli import options

if TYPE_CHECKING:
    from fairprice_r.parity import Result


@click.command("parity")
@options.fitting
@click.option("--tariff", type=options.FILE, help="Check this saved tariff, instead of a new fit.")
@click.option(
    "--price-column",
    metavar="COL",
    help="Compare this column of DATA with --tariff's price: discrimination_free, or --premium.",
)
@click.option("--tolerance", type=float, help="For --price-column, relative. Default: 1e-8.")
@click.option("--out", type=options.FILE, metavar="DIR", help="Leave the R script and data here.")
@options.as_json
def command(
    job: options.Job,
    tariff: Path | None,
    price_column: str | None,
    tolerance: float | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Show that Python and R agree. Exits 1 if they do not.

    Runs the job that fit would, and the same job in a separate Rscript, and compares every stage.
    """
    from fairprice_r import parity
    from fairprice_r.tariff.tariff import Tariff

    premiums = job.settings.pop("premiums", ()) if price_column else ()
    if tariff and job.settings:
        raise click.UsageError("--tariff holds its own spec. Leave out the options of fit.")
    if price_column and (not tariff or out or len(premiums) > 1):
        raise click.UsageError(
            "--price-column needs --tariff, at most one --premium, and no --out."
        )
    if tolerance is not None and not price_column:
        raise click.UsageError("--tolerance goes with --price-column. Each stage has its own.")
    for path in filter(None, [*job.inputs, tariff]):
        if out and out.resolve() in path.resolve().parents and path.exists():
            raise click.UsageError(
                f"--out would overwrite files beside {path}. Name another folder."
            )
    saved = Tariff.load(tariff) if tariff else None
    if saved is None:
        job.check()
    specs = [saved._contents.spec] if saved else []
    policies, claims = job.tables(specs, [price_column] if price_column else [])
    if saved is None:
        result = parity.check_spec(policies, job.settings, claims=claims, out=out)
    elif price_column:
        premium = premiums[0] if premiums else "discrimination_free"
        tolerance = 1e-8 if tolerance is None else tolerance
        result = parity.check_prices(
            saved, policies, price_column, premium=premium, tolerance=tolerance
        )
    else:
        result = parity.check_tariff(saved, policies, claims=claims, out=out)
    _print(result, out, as_json)
    click.get_current_context().exit(0 if result.passed else 1)


def _print(result: "Result", out: Path | None, as_json: bool) -> None:
    import polars as pl

    from fairprice_r.cli import console

    if as_json:
        fields = ("passed", "first_difference", "witness", "stages", "worst_rows")
        console.print_json({name: getattr(result, name) for name in fields})
        return
    gaps = [None if gap is None else f"{gap:.1e}" for gap in result.stages["gap"]]
    table = result.stages.drop("note").with_columns(gap=pl.Series(gaps, dtype=pl.String))
    console.print_table(f"Against {result.witness}", table)
    console.say()
    for stage, note in result.stages.select("stage", "note").rows():
        console.say(f"{stage}: {note}" if note else stage)
    unchecked = ", ".join(result.stages.filter(status="not checked")["stage"])
    if result.passed:
        console.say(
            "\nPython and R agree"
            + (f". Not checked: {unchecked}." if unchecked else " at every stage.")
        )
    else:
        title = f"The first stage that differs is {result.first_difference}. Its worst rows:"
        console.print_table(title, result.worst_rows)
    if out:
        console.say(f"To rerun the R side: cd {out} && Rscript parity.R")
