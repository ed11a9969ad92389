from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options
from fairprice_r.cli.flags import worded
from fairprice_r.studies import STUDIES


@click.command("reproduce")
@click.argument("study", type=click.Choice(STUDIES))
@click.argument("data", required=False)
@click.option(
    "--out", type=options.FILE, metavar="DIR", help="Where to write it. Optional for illinois."
)
@click.option("--quick", is_flag=True, help="Cut the slow parts, and say which.")
@click.option("--proxy", is_flag=True, help="For huang: also fit with an artificial gender proxy.")
@options.reading
@options.as_json
def command(
    study: str, out: Path | None, reader: dict[str, Any], as_json: bool, **given: Any
) -> None:
    """Redo a published study, with its figures beside ours.

    Only illinois takes DATA: il-per-zip.csv, from ProPublica's car insurance data.
    """
    from fairprice_r.cli import console
    from fairprice_r.studies import reproduce

    # A study refuses an option that it does not have, so only those that are set are passed.
    chosen = {name: value for name, value in (given | reader).items() if value}
    result = reproduce(study, out, **chosen)
    if as_json:
        found = result.report.to_dict()
        console.print_json(found if "data" in chosen else _all_worded(found))
        return
    console.say(f"{result.title}\n{worded(result.introduction)}")
    for section in result.sections:
        if section.chart or section.folded:
            continue
        shares = [name for name, form in section.formats.items() if form.endswith("%")]
        console.print_table(section.title, section.table, percent=shares)
        if section.note:
            console.say(worded(section.note))
    if out:
        console.say(f"\nThe full report, with its charts: {out / 'report.html'}")
    else:
        console.say("\nFor the full report, with its charts, give --out DIR.")


def _all_worded(value: Any) -> Any:
    """Word every text in a study's report, which must hold none of the user's own."""
    if isinstance(value, dict):
        return {key: _all_worded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_all_worded(item) for item in value]
    return worded(value) if isinstance(value, str) else value
