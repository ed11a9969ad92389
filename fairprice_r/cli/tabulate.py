from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options

_PRINTED = ("tables", "changes", "within", "deviance", "fairness", "groups")


@click.command("tabulate")
@click.argument("tariff", type=options.FILE)
@click.argument("data")
@click.option(
    "--premium",
    metavar="NAME",
    help="The premium to tabulate. Default: imported, or else discrimination_free.",
)
@click.option(
    "--cells",
    type=click.IntRange(min=1),
    metavar="N",
    help="The most relativities in all. Default: what an exact table needs, or else about 200.",
)
@click.option(
    "--pairs",
    type=click.IntRange(min=0),
    metavar="N",
    help="The most two-way tables. Default: what an exact table needs, or else 5.",
)
@click.option("--claims", metavar="DATA", help="The table of claims, if the tariff had one.")
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Chooses the held-out rows. Default: 0.",
)
@click.option(
    "--out",
    required=True,
    type=options.FILE,
    help="The file to write: .xlsx for people, .csv for machines, or .tariff.",
)
@options.test_policies
@options.reading
@options.as_json
def command(
    tariff: Path,
    data: str,
    claims: str | None,
    out: Path,
    reader: dict[str, Any],
    as_json: bool,
    **settings: Any,
) -> None:
    """Turn a premium into a multiplicative rating table.

    The table is exact if the premium is one already. Otherwise it is fitted to the prices of DATA,
    and what was lost is measured on held-out rows. fairprice import reads it back. Needs no R.
    """
    from fairprice_r.cli.console import print_json, say
    from fairprice_r.cli.reports import print_report
    from fairprice_r.exporting.made_up_policies import check_policies_path
    from fairprice_r.files.writing import check_output
    from fairprice_r.tabulating.tabulate import check_name, tabulate, target_of
    from fairprice_r.tariff.tariff import Tariff

    test_policies = settings["test_policies"]
    job = options.Job(data=data, claims=claims, spec=None, settings={}, reader=reader)
    check_name(out)
    check_output(out, inputs=[*job.inputs, tariff])
    check_policies_path(test_policies, [out, tariff, *job.inputs])
    source = Tariff.load(tariff)
    target = target_of(source, settings["premium"])  # Refuse it before any data is read.
    policies, claims_table = job.tables([source._contents.spec])
    tables = tabulate(source, policies, claims=claims_table, out=out, **settings)
    if as_json:
        figures = {"premium": target.premium.name, "cells": tables.cells, "exact": tables.is_exact}
        print_json(
            {"out": out, "test_policies": test_policies, **figures, **tables.report.to_dict()}
        )
        return
    print_report(tables.report, ["tables"] if tables.is_exact else _PRINTED)
    say(f"\nSaved {out}")
    if test_policies:
        say(f"Saved {test_policies}, the test policies with their expected prices")
