from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options
from fairprice_r.errors import InputError

_PRINTED = ("figures", "features", "groups", "rises", "falls", "double_lift", "worst")


@click.command("diff")
@click.argument("a")
@click.argument("b")
@click.argument("data")
@click.option(
    "--premium",
    metavar="NAME",
    help="The tariffs' premium. Default: imported, or else unaware; against a rating table, the "
    "one that was tabulated.",
)
@click.option("--premium-a", metavar="NAME", help="The premium of A.")
@click.option("--premium-b", metavar="NAME", help="The premium of B.")
@click.option("--exposure", metavar="COL", help="The time on risk. Default: the tariffs'.")
@click.option("--exposure-unit", type=click.Choice(["years", "months", "days"]))
@click.option(
    "--for-exposure", is_flag=True, help="Price columns are for each policy's own exposure."
)
@click.option(
    "--protected", multiple=True, metavar="COL", help="The groups. Default: the tariffs'."
)
@click.option(
    "--by",
    multiple=True,
    metavar="COL",
    help="Break the change down by this column, and print it. Default: the tariffs' features.",
)
@click.option(
    "--claims",
    metavar="COL|DATA",
    help="The column of claims, or a table of them. Default: what a tariff was fitted to.",
)
@click.option("--keep", multiple=True, metavar="COL", help="Show this beside the largest movers.")
@click.option(
    "--top",
    type=click.IntRange(min=0),
    default=10,
    metavar="N",
    help="How many rises and how many falls to list. Default: 10.",
)
@click.option(
    "--same-total", is_flag=True, help="Scale B to A's total for movers, shares and conditions."
)
@options.table_out("Compare the good rows and list the others here.", "--rejects")
@click.option(
    "--fail-if",
    multiple=True,
    metavar="RULE",
    help="Exit 1 on: changed; mean_change, mean_absolute_change, largest_change, largest_rise, "
    "largest_fall or group_change past a limit ('largest_rise > 25%'); or share_over, share_up or "
    "share_down ('share_over(10%) > 5%'). Repeat for more.",
)
@click.option(
    "--test-policies",
    type=options.FILE,
    help="Those that export or tabulate wrote. Check the answers B in DATA against their expected "
    "prices A, and exit 1 on any mismatch.",
)
@click.option("--out", type=options.FILE, help="The .html page to write; or .json or .xlsx.")
@options.reading
@options.as_json
def command(
    a: str,
    b: str,
    data: str,
    claims: str | None,
    rejects: Path | None,
    test_policies: Path | None,
    out: Path | None,
    reader: dict[str, Any],
    as_json: bool,
    **settings: Any,
) -> None:
    """Show who pays more and less if price B replaces price A.

    A and B are each a tariff's file or a column of DATA with annual prices. Write ./NAME or
    column:NAME if a name is both. To compare two premiums of one tariff, give it twice, with
    --premium-a and --premium-b. Needs no R.
    """
    from fairprice_r.auditing.diffing.changes import CONDITIONS
    from fairprice_r.auditing.diffing.diff import diff
    from fairprice_r.auditing.diffing.sides import COLUMN, is_file
    from fairprice_r.cli import reports
    from fairprice_r.data.problems import reasons
    from fairprice_r.files.sources import read_source
    from fairprice_r.files.writing import check_output, write_table
    from fairprice_r.report.page import check_name
    from fairprice_r.tariff import hand_over
    from fairprice_r.tariff.roles import Roles, frames
    from fairprice_r.tariff.tariff import Tariff

    job = options.Job(data=data, claims=claims, spec=None, settings={}, reader=reader)
    job, claims_column = job.with_claims_column()
    files = [Path(side) for side in (a, b) if is_file(side)]
    inputs = [*job.inputs, *files, *filter(None, [test_policies])]
    if out:
        check_name(out)
        check_output(out, inputs=inputs)
    if rejects:
        check_output(rejects, inputs=inputs, table=True)
        if out and out.resolve() == rejects.resolve():
            raise InputError(f"--out and --rejects are both {out}. Give two names.")
    CONDITIONS.read(settings["fail_if"])  # Refuse a bad rule before any data is read.

    specs = []
    for file in files:
        try:
            specs.append(Tariff.load(file)._contents.spec)
        except InputError as error:
            raise InputError(f"{error}\nFor a column of DATA, write {COLUMN}{file}.") from None
    named = [a.removeprefix(COLUMN), b.removeprefix(COLUMN), settings["exposure"], claims_column]
    named += [*settings["protected"], *settings["by"]]
    named += [hand_over.ID, hand_over.CASE, hand_over.REASON]
    policies, claims_table = job.tables(specs, filter(None, named), codes=settings["keep"])
    if test_policies:
        settings["test_policies"], _ = frames(Roles.of(specs), read_source(test_policies), None)
    report = diff(
        a,
        b,
        policies,
        claims=claims_column or claims_table,
        rejects=rejects is not None,
        **settings,
    )
    if rejects:
        write_table(report.tables.get("rejects", reasons([])), rejects)
    shown = [*_PRINTED, *(f"by_{name}" for name in settings["by"])]
    reports.finish(report, out, as_json, shown)
