from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fairprice_r.cli import options
from fairprice_r.cli.flags import worded

if TYPE_CHECKING:
    from fairprice_r.parity import Result


@click.command("parity")
@options.fitting
@click.option("--tariff", type=options.FILE, help="Check this saved tariff, instead of a new fit.")
@click.option(
    "--price-column",
    metavar="COL",
    help="Compare this column of DATA with --tariff's price: --premium, or else imported or "
    "discrimination_free.",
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
    from fairprice_r.files.folders import refuse_inputs_within
    from fairprice_r.tariff.spec import IMPORTED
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
    if out:
        refuse_inputs_within(out, [*job.inputs, tariff] if tariff else job.inputs)

    if tariff is None:
        job.check()
        policies, claims = job.tables()
        result = parity.check_spec(policies, job.settings, claims=claims, out=out)
    elif price_column:
        saved = Tariff.load(tariff)
        policies, _ = job.tables([saved._contents.spec], [price_column])
        given: dict[str, Any] = {}
        if premiums:
            given["premium"] = premiums[0]
        if tolerance is not None:
            given["tolerance"] = tolerance
        result = parity.check_prices(saved, policies, price_column, **given)
    else:
        saved = Tariff.load(tariff)
        spec = saved._contents.spec
        # An imported model's call may choose its rows by any column.
        policies, claims = job.tables([] if spec.model == IMPORTED else [spec])
        result = parity.check_tariff(saved, policies, claims=claims, out=out)
    _print(result, out, as_json)
    click.get_current_context().exit(0 if result.passed else 1)


def _print(result: "Result", out: Path | None, as_json: bool) -> None:
    import polars as pl

    from fairprice_r.cli import console

    notes = [worded(note) if note else note for note in result.stages["note"]]
    stages = result.stages.with_columns(note=pl.Series(notes, dtype=pl.String))
    if as_json:
        console.print_json(
            {
                "passed": result.passed,
                "first_difference": result.first_difference,
                "witness": result.witness,
                "stages": stages,
                "worst_rows": result.worst_rows,
            }
        )
        return

    gaps = [None if gap is None else f"{gap:.1e}" for gap in stages["gap"]]
    table = stages.drop("note").with_columns(gap=pl.Series(gaps, dtype=pl.String))
    console.print_table(f"Against {result.witness}", table)
    console.say()
    for stage, note in stages.select("stage", "note").rows():
        console.say(f"{stage}: {note}" if note else stage)

    unchecked = ", ".join(stages.filter(status="not checked")["stage"])
    if not result.passed:
        title = f"The first stage that differs is {result.first_difference}. Its worst rows:"
        console.print_table(title, result.worst_rows)
    elif unchecked:
        console.say(f"\nPython and R agree. Not checked: {unchecked}.")
    else:
        console.say("\nPython and R agree at every stage.")
    if out:
        console.say(f"To rerun the R side: cd {out} && Rscript parity.R")
