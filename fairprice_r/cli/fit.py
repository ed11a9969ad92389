from pathlib import Path

import click

from fairprice_r.cli import options


@click.command("fit")
@options.fitting
@click.option("--out", required=True, type=options.FILE, help="The tariff file to write.")
@options.as_json
def command(job: options.Job, out: Path, as_json: bool) -> None:
    """Fit a portfolio and save a tariff."""
    from fairprice_r.cli import tariffs
    from fairprice_r.files.writing import check_output
    from fairprice_r.fitting.fit import fit_spec

    job.check()
    check_output(out, inputs=job.inputs)
    policies, claims = job.tables()
    tariff = fit_spec(policies, job.settings, claims=claims)
    tariffs.save_and_print(tariff, out, as_json)
