import signal
import sys
import threading
from functools import partial
from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


def _parse_level(ctx: click.Context, option: click.Parameter, text: str | None) -> float | None:
    """Read 95% or 0.95."""
    if text is None:
        return None
    try:
        level = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        level = 0
    if not 0.01 < level < 1:  # 0.95% is a slip for 95%.
        raise click.BadParameter(f"write a confidence level as 95% or 0.95, not {text!r}.")
    return level


@click.command("price")
@click.argument("tariff", type=options.FILE)
@click.argument("data")
@options.table_out("The file of prices to write.", required=True)
@click.option(
    "--premium",
    "premiums",
    multiple=True,
    metavar="NAME",
    help="A premium to write. Default: imported, or else those that read no protected column.",
)
@click.option(
    "--keep", multiple=True, metavar="COL", help="A column to pass through. Default: all."
)
@click.option("--text", "texts", multiple=True, metavar="COL", help="Pass this through as text.")
@click.option("--for-exposure", is_flag=True, help="Add each premium times the policy's exposure.")
@click.option(
    "--interval",
    metavar="P%",
    callback=_parse_level,
    help="Add each price's standard error, and its confidence interval at this level.",
)
@options.table_out("Price the good rows and list the others here.", "--rejects")
@click.option("--max-rejects", metavar="N|P%", help="Past this, write nothing and exit 1.")
@click.option("--summary", type=options.FILE, help="Save the counts and fingerprints as JSON.")
@click.option("--scheduler", metavar="ADDRESS", help="Price Parquet files on this Dask cluster.")
@options.reading
@options.as_json
def command(as_json: bool, **settings: Any) -> None:
    """Price policies with a saved tariff. Needs no R.

    Writes DATA's columns, in DATA's row order, then each premium as an annual rate. DATA may be
    of any size: a file, a folder, a pattern in quotes, or - for standard input.
    """
    from fairprice_r.batch.run import Run
    from fairprice_r.cli import console

    _exit_cleanly_when_killed()
    summary = Run(**settings).execute(fingerprints=as_json)
    if as_json:
        console.print_json(summary)
        return
    console.say(
        f"Priced {summary['priced']:,} of {summary['rows']:,} rows into {Path(summary['out'])}: "
        f"{summary['rejected']:,} rejected, {summary['extrapolated']:,} extrapolated"
    )
    for name, total in summary["totals"].items():
        mean = summary["means"][name]
        console.say(
            f"  {name}: total {console.format_cell(total)}, mean {console.format_cell(mean)}"
        )
    if interval := summary.get("interval"):
        console.say(f"  {100 * interval['level']:g}% intervals are by the {interval['method']}")


def _exit_cleanly_when_killed() -> None:
    """Until the command ends, let a scheduler's polite kill unwind it and leave no draft behind."""
    if threading.current_thread() is not threading.main_thread():
        return
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)  # Windows has no SIGHUP.
        # A signal that is ignored, as under nohup, stays ignored.
        if number is not None and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _exit_on_signal)
            restore = partial(signal.signal, number, signal.SIG_DFL)
            click.get_current_context().call_on_close(restore)


def _exit_on_signal(number: int, frame: object) -> None:
    sys.exit(128 + number)  # The shell's status for a process that a signal ended.
