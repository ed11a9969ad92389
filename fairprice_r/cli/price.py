import signal
import sys
import threading
from functools import partial
from pathlib import Path
from typing import Any

import click

from fairprice_r.cli import options


@click.command("price")
@click.argument("tariff", type=options.FILE)
@click.argument("data")
@options.table_out("The file of prices to write.", required=True)
@click.option(
    "--premium",
    "premiums",
    multiple=True,
    metavar="NAME",
    help="A premium to write. Default: those that do not read a protected column.",
)
@click.option(
    "--keep", multiple=True, metavar="COL", help="A column to pass through. Default: all."
)
@click.option("--text", "texts", multiple=True, metavar="COL", help="Pass this through as text.")
@click.option("--for-exposure", is_flag=True, help="Add each premium times the policy's exposure.")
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

    if threading.current_thread() is threading.main_thread():
        # A scheduler's polite kill then leaves no draft behind.
        for number in (getattr(signal, n) for n in ("SIGTERM", "SIGHUP") if hasattr(signal, n)):
            if signal.getsignal(number) == signal.SIG_DFL:  # Not under nohup.
                signal.signal(number, lambda number, _: sys.exit(128 + number))
                restore = partial(signal.signal, number, signal.SIG_DFL)
                click.get_current_context().call_on_close(restore)
    summary = Run(**settings).execute(fingerprints=as_json)
    if as_json:
        console.print_json(summary)
        return
    console.say(
        f"Priced {summary['priced']:,} of {summary['rows']:,} rows into {Path(summary['out'])}: "
        f"{summary['rejected']:,} rejected, {summary['extrapolated']:,} extrapolated"
    )
    for name, total in summary["totals"].items():
        shown = (console.format_cell(value) for value in (total, summary["means"][name]))
        console.say("  {}: total {}, mean {}".format(name, *shown))
