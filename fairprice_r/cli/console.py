"""Results to standard output; progress and warnings to standard error."""

import json
import math
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from fairprice_r import progress
from fairprice_r.cli.flags import worded
from fairprice_r.cli.options import TABLE_ON_STDOUT
from fairprice_r.errors import FairpriceWarning

if TYPE_CHECKING:
    import polars as pl

_LOG_WIDTH = 400  # Wide enough that a table in a log or a pipe is not folded.


def _console(stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _LOG_WIDTH
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def _is_stdout_taken() -> bool:
    """Whether the command writes a table to standard output, which results must then keep off."""
    context = click.get_current_context(silent=True)
    return context is not None and context.meta.get(TABLE_ON_STDOUT, False)


def say(text: str = "") -> None:
    """Print a line of the result."""
    click.echo(text, err=_is_stdout_taken())


def note(text: str) -> None:
    """Print a line on standard error."""
    _console(stderr=True).print(text, soft_wrap=True)


def print_json(value: Any) -> None:
    say(json.dumps(_jsonable(value), indent=2, default=str))


def _jsonable(value: Any) -> Any:
    """Turn tables into lists of rows, NaN into null and infinities into text."""
    if hasattr(value, "to_dicts"):
        value = value.to_dicts()
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def format_cell(value: Any, percent: bool = False) -> str:
    """Write a value for the terminal, a number to six significant digits.

    A page's cells, from data.display.cell, have five digits, and show neither NaN nor a sign on 0.

    >>> format_cell(1234567.8), format_cell(12345.678), format_cell(-0.00001, percent=True)
    ('1,234,568', '12,345.7', '+0.00%')
    """
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if percent:
        rounded = round(value, 4) + 0.0  # Adding zero turns -0.0 into 0.0.
        return f"{rounded:+.2%}"
    if isinstance(value, int):
        return f"{value:,.0f}"
    if isinstance(value, float):
        is_large = 1e5 <= abs(value) < 1e15
        return f"{value:,.0f}" if is_large else f"{value:,.6g}"
    return str(value)


def print_table(
    title: str, frame: "pl.DataFrame", percent: Collection[str] = (), right: Collection[str] = ()
) -> None:
    """Print a table under its title.

    The columns named in `percent` are shown as percentages. Those in `right` hold numbers as text.
    """
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, dtype in frame.schema.items():
        side: Any = "right" if dtype.is_numeric() or name in right else "left"
        table.add_column(Text(name), justify=side, overflow="fold")
    for row in frame.iter_rows(named=True):
        cells = [format_cell(value, percent=name in percent) for name, value in row.items()]
        table.add_row(*map(Text, cells))
    console = _console(stderr=_is_stdout_taken())
    console.print(f"\n{title}", style="bold", soft_wrap=True)
    with console.capture() as captured:
        console.print(table)
    for line in captured.get().splitlines():
        say(line.rstrip())


@contextmanager
def reporting(context: click.Context) -> Iterator[None]:
    """Show progress as bars on a terminal and as lines in a log, and each warning once."""
    console = _console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    warned: set[str] = set()

    @contextmanager
    def display(label: str, total: int | None) -> Iterator[progress.Advance]:
        if not console.is_terminal:
            console.print(f"{label} ...", soft_wrap=True)
            yield lambda done: None
            return
        task = bars.add_task(label, total=total)
        bars.start()
        try:
            yield lambda done: bars.advance(task, done)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in warned:
            warned.add(str(message))
            console.print(f"Warning: {worded(message, context)}", style="yellow", soft_wrap=True)

    with warnings.catch_warnings(), progress.shown_by(display):
        warnings.simplefilter("always", FairpriceWarning)
        warnings.showwarning = show_warning
        yield
