from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from fairprice_r.cli import options


@click.command("audit")
@click.argument("first", metavar="[TARIFF]")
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
    help="Exit 1 on a finding (direct, proxy) or past a limit ('ratio > 1.25'). Repeat for more.",
)
@click.option(
    "--out", required=True, type=options.FILE, help="The .html page to write; or .json or .xlsx."
)
@options.as_json
def command(
    first: str,
    job: options.Job,
    columns: tuple[str, ...],
    fail_if: tuple[str, ...],
    out: Path,
    as_json: bool,
) -> None:
    """Report whether a price depends on the protected attribute.

    With a TARIFF, this judges its unaware premium, or those named by --premium. With
    --price-column and the options of fit, it fits a benchmark and judges that column.
    """
    from fairprice_r.auditing.audit import audit
    from fairprice_r.auditing.thresholds import Threshold
    from fairprice_r.cli import console, tariffs
    from fairprice_r.files.writing import check_output
    from fairprice_r.fitting.fit import fit_spec
    from fairprice_r.report.page import check_name
    from fairprice_r.tariff.tariff import Tariff

    path, job = (Path(first), job) if job.data else (None, replace(job, data=first))
    premiums = job.settings.pop("premiums", ()) if path else ()
    if path and job.settings:
        raise click.UsageError("TARIFF holds its own spec. Leave out the options of fit.")
    if not path and not columns:
        raise click.UsageError("Give TARIFF and DATA; or DATA, --price-column and a model to fit.")
    check_name(out)
    check_output(out, inputs=[*job.inputs, Path(first)])
    for rule in fail_if:
        Threshold.parse(rule)
    tariff = Tariff.load(path) if path else None
    if tariff is None:
        job.check()
    policies, claims = job.tables([tariff._contents.spec] if tariff else (), columns)
    if tariff is None:
        from fairprice_r.data.cells import pick

        pick(policies, columns, "--price-column")
        tariff = fit_spec(policies, job.settings, claims=claims)
    report = audit(
        tariff, policies, premiums=premiums, price_columns=columns, claims=claims, fail_if=fail_if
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
