from pathlib import Path

import click

from fairprice_r.cli import options
from fairprice_r.studies import STUDIES


@click.command("reproduce")
@click.argument("study", type=click.Choice(STUDIES))
@click.option("--out", required=True, type=options.FILE, metavar="DIR", help="Where to write it.")
@click.option("--quick", is_flag=True, help="Cut the slow parts, and say which.")
@click.option("--proxy", is_flag=True, help="For huang: also fit with an artificial gender proxy.")
@options.as_json
def command(study: str, out: Path, as_json: bool, **flags: bool) -> None:
    """Redo a published study, with its figures beside ours."""
    from fairprice_r.cli import console
    from fairprice_r.studies import reproduce

    result = reproduce(study, out, **{name: True for name, given in flags.items() if given})
    if as_json:
        console.print_json(result.report.to_dict())
        return
    console.say(f"{result.title}\n{result.introduction}")
    for section in result.sections:
        if section.chart or section.folded:
            continue
        console.print_table(section.title, section.table)
        if section.note:
            console.say(section.note)
    console.say(f"\nThe full report, with its charts: {out / 'report.html'}")
