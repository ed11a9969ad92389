from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from fairprice_r.cli import options


def _read_tolerances(
    _: click.Context, __: click.Parameter, texts: tuple[str, ...]
) -> dict[str, float]:
    limits: dict[str, float] = {}
    for text in texts:
        kind, _equals, number = text.rpartition("=")
        number = number.strip()
        try:
            share = float(number[:-1]) / 100 if number.endswith("%") else float(number)
        except ValueError:
            raise click.BadParameter(f"{text!r} is no share. Write 2%, or proxy=0.02.") from None
        limits |= dict.fromkeys([kind.strip()] if kind else ["direct", "proxy"], share)
    return limits


@click.command("audit")
@click.argument("first_argument", metavar="[TARIFF]")
@partial(options.fitting, data_required=False)
@click.option(
    "--price-column",
    "columns",
    multiple=True,
    metavar="COL",
    help="Judge this column of annual prices from another system. Repeat for more.",
)
@click.option(
    "--fail-if",
    multiple=True,
    metavar="RULE",
    help="Exit 1 on a verdict (direct, proxy, undecided) or past a limit ('ratio > 1.25'). "
    "Repeat for more.",
)
@click.option(
    "--tolerance",
    multiple=True,
    callback=_read_tolerances,
    metavar="SHARE",
    help="The largest effect that raises no alarm: 2% for both kinds, or direct=2% or proxy=2%. "
    "By default direct=1% and proxy=0.5%.",
)
@click.option(
    "--out", required=True, type=options.FILE, help="The .html page to write; or .json or .xlsx."
)
@options.as_json
def command(
    first_argument: str,
    job: options.Job,
    columns: tuple[str, ...],
    fail_if: tuple[str, ...],
    tolerance: dict[str, float],
    out: Path,
    as_json: bool,
) -> None:
    """Report whether a price depends on the protected attribute.

    With a TARIFF, this judges its unaware premium, or those named by --premium. With
    --price-column and the options of fit, it fits a benchmark and judges that column.
    """
    from fairprice_r.auditing.audit import audit
    from fairprice_r.auditing.effects import Tolerance
    from fairprice_r.auditing.thresholds import Threshold
    from fairprice_r.cli import console, tariffs
    from fairprice_r.data.cells import pick
    from fairprice_r.files.writing import check_output
    from fairprice_r.fitting.fit import fit_spec
    from fairprice_r.report.page import check_name
    from fairprice_r.tariff.tariff import Tariff

    if job.data:
        tariff_path = Path(first_argument)
        premiums = job.settings.pop("premiums", ())
        if job.settings:
            raise click.UsageError("TARIFF holds its own spec. Leave out the options of fit.")
    else:
        # A lone argument is DATA.
        job = replace(job, data=first_argument)
        tariff_path = None
        premiums = ()
        if not columns:
            raise click.UsageError(
                "Give TARIFF and DATA; or DATA, --price-column and a model to fit."
            )
    check_name(out)
    check_output(out, inputs=[*job.inputs, Path(first_argument)])
    for rule in fail_if:
        Threshold.parse(rule)  # Refuse a bad rule before any data is read.
    Tolerance.of(tolerance)

    if tariff_path:
        tariff = Tariff.load(tariff_path)
        policies, claims = job.tables([tariff._contents.spec], columns)
    else:
        job.check()
        policies, claims = job.tables(columns=columns)
        pick(policies, columns, "--price-column")  # Refuse an absent column before the fit.
        tariff = fit_spec(policies, job.settings, claims=claims)
    report = audit(
        tariff,
        policies,
        premiums=premiums,
        price_columns=columns,
        claims=claims,
        fail_if=fail_if,
        tolerance=tolerance,
    )
    report.save(out)

    if as_json:
        console.print_json({"out": out, **report.to_dict()})
    else:
        tariffs.print_audit(report)
        console.say(f"\nSaved {out}")
    for failure in report.failures:
        console.note(f"Failed: {failure}")
    click.get_current_context().exit(1 if report.failures else 0)
