from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


@click.command("alternatives")
@options.fitting
@click.option("--baseline", metavar="NAME", help="The premium to improve on. Default: unaware.")
@click.option(
    "--measure",
    type=click.Choice(["mean_gap", "masp", "demographic_unfairness", "proxy_discrimination"]),
    help="What to make smaller. Default: mean_gap, between the groups' mean prices.",
)
@click.option(
    "--tolerance",
    callback=options.share,
    metavar="SHARE",
    help="The largest rise in deviance that counts as about as accurate. Default: 0.5%.",
)
@click.option(
    "--change",
    "changes",
    multiple=True,
    type=click.Choice(["drop", "coarsen", "repair", "blend"]),
    help="Try only this kind of change. Repeat for more.",
)
@click.option("--keep", multiple=True, metavar="COL", help="Leave this feature as it is.")
@click.option(
    "--read-group",
    is_flag=True,
    help="Also try prices that read the policy's group, such as repairs.",
)
@click.option(
    "--folds", type=int, metavar="N", help="Of the search on the training rows. Default: 3."
)
@click.option(
    "--fail-if",
    multiple=True,
    metavar="RULE",
    help="Exit 1 on: alternative (one is found) or inconclusive. Repeat for both.",
)
@click.option(
    "--out",
    type=options.FILE,
    metavar="DIR",
    help="A folder for the page, the table of candidates and the spec of each.",
)
@options.as_json
def command(job: options.Job, out: Path | None, as_json: bool, **given: Any) -> None:
    """Search for a price that is less discriminatory and about as accurate.

    Candidates drop, coarsen or repair features, or blend premiums. The search sees only training
    rows, and the figures are from held-out ones: 30% of DATA, unless the spec has a split.
    """
    from fairprice_r.auditing.alternatives.alternatives import alternatives
    from fairprice_r.auditing.alternatives.conditions import CONDITIONS
    from fairprice_r.auditing.alternatives.folder import PAGE, write_folder
    from fairprice_r.cli import reports
    from fairprice_r.files.folders import check_folder, refuse_inputs_within

    job.check()
    if out:
        refuse_inputs_within(out, job.inputs)
        check_folder(out.expanduser(), PAGE)
    CONDITIONS.read(given["fail_if"])  # Refuse a bad rule before any data is read.

    policies, claims = job.tables()
    settings = {name: value for name, value in given.items() if value not in (None, ())}
    report = alternatives(policies, spec=job.settings, claims=claims, **settings)
    if out:
        write_folder(report, report.outcome, out)
    reports.print_and_exit(report, out, as_json, shown=["tried", "notes"])
