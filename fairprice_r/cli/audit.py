from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


def _read_tolerances(
    ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, Any]:
    limits: dict[str, Any] = {}
    for text in texts:
        kind, _equals, number = text.rpartition("=")
        share = options.share(ctx, option, number)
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

    With a TARIFF, this judges its imported premium, or else its unaware one, or those named by
    --premium. If it has no discrimination-free price, a benchmark is fitted: give --protected,
    --exposure, and the column of claims as --claims, where the tariff does not name them.

    With --price-column and the options of fit, it fits a benchmark and judges that column.

    Where the groups are not recorded, give --probability in place of --protected.
    """
    from fairprice_r.auditing.audit import audit
    from fairprice_r.auditing.conditions import CONDITIONS
    from fairprice_r.auditing.effects import Tolerance
    from fairprice_r.cli import reports
    from fairprice_r.data.arguments import distinct_names
    from fairprice_r.data.cells import pick
    from fairprice_r.files.writing import check_output
    from fairprice_r.fitting.fit import fit_spec
    from fairprice_r.report.page import check_name
    from fairprice_r.tariff.tariff import Tariff

    if job.data:
        tariff_path = Path(first_argument)
        premiums = job.settings.pop("premiums", ())
    else:
        # A lone argument is DATA.
        job = replace(job, data=first_argument)
        tariff_path = None
        premiums = ()
        if not columns:
            raise click.UsageError(
                "Give TARIFF and DATA; or DATA, --price-column and a model to fit."
            )
    job, claims_column = job.with_claims_column()
    check_name(out)
    check_output(out, inputs=[*job.inputs, Path(first_argument)])
    CONDITIONS.read(fail_if)  # Refuse a bad rule before any data is read.
    Tolerance.of(tolerance)

    if tariff_path:
        tariff = Tariff.load(tariff_path)
        settings = job.settings
        named = [*columns, *distinct_names(settings.get("protected", ()))]
        named += settings.get("probability", {}).values()
        named += filter(None, [settings.get("exposure"), claims_column])
        policies, claims = job.tables([tariff._contents.spec], named)
    else:
        settings = {}
        job.check()
        policies, claims = job.tables(columns=columns)
        pick(policies, columns, "--price-column")  # Refuse an absent column before the fit.
        tariff = fit_spec(policies, job.settings, claims=claims)
    report = audit(
        tariff,
        policies,
        premiums=premiums,
        price_columns=columns,
        claims=claims_column or claims,
        fail_if=fail_if,
        tolerance=tolerance,
        **settings,
    )
    reports.finish(report, out, as_json, shown=["remedies", "probable_gaps"])
