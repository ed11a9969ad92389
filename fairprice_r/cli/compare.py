from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options

_DEFAULT_TEST_SHARE = 0.2


@click.command("compare")
@click.argument("data")
@click.argument("more_specs", nargs=-1, type=options.FILE, metavar="")
@click.option(
    "--spec", "specs", multiple=True, required=True, type=options.FILE, help="One or more."
)
@click.option("--claims", metavar="DATA", help="A second table with one row per claim.")
@click.option(
    "--test", type=float, help="The share to hold out. Default: the specs' split, or 0.2."
)
@click.option("--seed", type=int, help="The seed of that split. Default: 0.")
@options.table_out("Save the table to this file too.")
@options.reading
@options.as_json
def command(
    data: str,
    more_specs: tuple[Path, ...],
    specs: tuple[Path, ...],
    claims: str | None,
    test: float | None,
    seed: int | None,
    out: Path | None,
    reader: dict[str, Any],
    as_json: bool,
) -> None:
    """Fit several specs on one split, and compare them on the held-out rows."""
    from fairprice_r.cli import console
    from fairprice_r.data.probabilities import ASSUMPTION
    from fairprice_r.files.writing import check_output, write_table
    from fairprice_r.fitting.learners import load_spec
    from fairprice_r.metrics.comparison import compare
    from fairprice_r.tariff.spec_file import read_settings

    job = options.Job(data=data, claims=claims, spec=None, settings={}, reader=reader)
    if out:
        check_output(out, inputs=job.inputs, table=True)
    spec_paths = specs + more_specs
    jobs = [replace(job, spec=path, settings=read_settings(path)) for path in spec_paths]
    pasted = [one for one in jobs if "r_call" in one.settings]
    written = [load_spec(one.settings, str(one.spec)) for one in jobs if one not in pasted]
    policies, amounts = job.tables(written, pasted=pasted)
    table = compare(policies, spec_paths, split=_split(test, seed), claims=amounts)
    if out:
        write_table(table, out)
    if as_json:
        console.print_json(table)
        return
    shown = table.drop("groups").with_columns(table["seconds"].round(1))
    key = "balance: premium over claims."
    if groups := table["groups"][0]:
        key = f"ratio: mean price, {groups}. {key}"
    else:
        shown = shown.drop("ratio")
    console.print_table("On the held-out rows, weighted by exposure", shown)
    console.say(f"\n{key}")
    if any(one.settings.get("probability") for one in jobs):
        console.say(ASSUMPTION)


def _split(test: float | None, seed: int | None) -> dict[str, Any] | None:
    """Give the split that the flags ask for, or None to leave it to the specs."""
    if test is None and seed is None:
        return None
    share = _DEFAULT_TEST_SHARE if test is None else test
    return {"test": share, "seed": seed or 0, "stratify": True}
