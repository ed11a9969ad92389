from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


@click.command("bootstrap")
@click.argument("path", metavar="TARIFF", type=options.FILE)
@click.argument("data")
@click.option("--out", required=True, type=options.FILE, help="The tariff file to write.")
@click.option("--claims", metavar="DATA", help="The table of claims, if the fit had one.")
@click.option("--resamples", type=int, default=100, metavar="N", help="Default: 100.")
@click.option("--seed", type=int, default=0, metavar="N", help="Default: 0.")
@click.option("--clusters", metavar="COL", help="Resample together the rows that share this.")
@options.reading
@options.as_json
def command(
    path: Path,
    data: str,
    out: Path,
    claims: str | None,
    reader: dict[str, Any],
    as_json: bool,
    **settings: Any,
) -> None:
    """Refit a tariff on resamples, for every premium's intervals.

    DATA is what TARIFF was fitted on. The new tariff has the same prices, and price --interval
    takes its intervals from the resamples. Needs no R.
    """
    from fairprice_r.cli import console
    from fairprice_r.files.writing import check_output
    from fairprice_r.fitting.bootstrap import bootstrap, check_can_refit
    from fairprice_r.tariff.tariff import Tariff

    tariff = Tariff.load(path)
    check_can_refit(tariff._contents)
    job = options.Job(data=data, claims=claims, spec=None, settings={}, reader=reader)
    check_output(out, inputs=[path, *job.inputs])
    clusters = [settings["clusters"]] if settings["clusters"] else []
    policies, claims_table = job.tables([tariff._contents.spec], codes=clusters)
    resampled = bootstrap(tariff, policies, claims=claims_table, **settings)
    resampled.save(out)

    resamples = resampled._contents.resamples
    assert resamples is not None
    count = len(resamples.draws)
    if as_json:
        console.print_json({"tariff": out, "resamples": count, "premiums": tariff.premiums})
    else:
        console.say(f"Saved {out}, with {count:,} resamples of {', '.join(tariff.premiums)}")
