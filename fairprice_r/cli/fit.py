from pathlib import Path

import click

from fairprice_r.cli import options


@click.command("fit")
@options.fitting
@click.option("--out", required=True, type=options.FILE, help="The tariff file to write.")
@options.as_json
def command(job: options.Job, out: Path, as_json: bool) -> None:
    """Fit a portfolio and save a tariff."""
    from fairprice_r.cli import console, tariffs
    from fairprice_r.files.writing import check_output
    from fairprice_r.fitting.fit import fit_spec

    job.check()
    check_output(out, inputs=job.inputs)
    policies, claims = job.tables()
    tariff = fit_spec(policies, job.settings, claims=claims)
    tariff.save(out)
    if as_json:
        console.print_json({"tariff": out, **tariffs.results(tariff)})
    else:
        tariffs.print_results(tariff)
        console.say(f"\nSaved {out}")
