import click

from fairprice_r.cli import options
from fairprice_r.cli.flags import worded


@click.command("doctor")
@options.as_json
def command(as_json: bool) -> None:
    """Check R, rpy2, BLAS and the R packages, and try a fit. Exits 1 if R cannot fit GAMs."""
    from dataclasses import asdict, replace

    import polars as pl

    from fairprice_r.cli import console
    from fairprice_r.r.doctor import diagnose

    findings = [replace(finding, remedy=worded(finding.remedy)) for finding in diagnose()]
    healthy = all(finding.status != "problem" for finding in findings)
    table = pl.DataFrame([asdict(finding) for finding in findings])
    if as_json:
        console.print_json({"ok": healthy, "findings": table})
    else:
        console.print_table("The R side, against renv.lock", table.drop("remedy"))
        remedies = table.filter(pl.col("remedy") != "").group_by("remedy", maintain_order=True)
        for remedy, components in remedies.agg("component").rows():
            console.say(f"\n{', '.join(components)}: {remedy}")
        if healthy:
            console.say("\nReady to fit.")
        else:
            console.say(
                "\nR cannot fit yet. Without it, GLMs and GAMs are fitted by the native engine, "
                "--param engine=python. Pricing needs no R."
            )
    click.get_current_context().exit(0 if healthy else 1)
