from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options
from fairprice_r.cli.flags import worded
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

    # A study refuses an option that it does not have, so only those that are set are passed.
    chosen = {name: True for name, is_set in flags.items() if is_set}
    result = reproduce(study, out, **chosen)
    if as_json:
        console.print_json(_all_worded(result.report.to_dict()))
        return
    console.say(f"{result.title}\n{worded(result.introduction)}")
    for section in result.sections:
        if section.chart or section.folded:
            continue
        console.print_table(section.title, section.table)
        if section.note:
            console.say(worded(section.note))
    console.say(f"\nThe full report, with its charts: {out / 'report.html'}")


def _all_worded(value: Any) -> Any:
    """Word every text in a study's report. None of it is the user's own."""
    if isinstance(value, dict):
        return {key: _all_worded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_all_worded(item) for item in value]
    return worded(value) if isinstance(value, str) else value
