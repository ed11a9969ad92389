"""Results to standard output; progress and warnings to standard error."""

import json
import math
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from fairprice_r import progress
from fairprice_r.errors import FairpriceWarning

if TYPE_CHECKING:
    import polars as pl


def _console(stderr: bool = False) -> Console:
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if terminal else 400
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def _aside() -> bool:
    context = click.get_current_context(silent=True)
    return bool(context and context.meta.get("table on stdout"))


def say(text: str = "") -> None:
    click.echo(text, err=_aside())


def note(text: str) -> None:
    _console(stderr=True).print(text, soft_wrap=True)


def print_json(value: Any) -> None:
    def plain(item: Any) -> Any:
        item = item.to_dicts() if hasattr(item, "to_dicts") else item
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        if isinstance(item, float) and not math.isfinite(item):
            return None if math.isnan(item) else str(item)
        return item

    say(json.dumps(plain(value), indent=2, default=str))


def format_cell(value: Any, percent: bool = False) -> str:
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "no"}[value]
    if percent:
        return f"{round(value, 4) + 0.0:+.2%}"
    if isinstance(value, int) or (isinstance(value, float) and 1e5 <= abs(value) < 1e15):
        return f"{value:,.0f}"
    return f"{value:,.6g}" if isinstance(value, float) else str(value)


def print_table(title: str, frame: "pl.DataFrame", percent: Collection[str] = ()) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, dtype in frame.schema.items():
        side: Any = "right" if dtype.is_numeric() else "left"
        table.add_column(Text(name), justify=side, overflow="fold")
    for row in frame.iter_rows(named=True):
        table.add_row(*(Text(format_cell(v, name in percent)) for name, v in row.items()))
    console = _console(_aside())
    console.print(f"\n{title}", style="bold", soft_wrap=True)
    with console.capture() as captured:
        console.print(table)
    for line in captured.get().splitlines():
        say(line.rstrip())


@contextmanager
def reporting(worded: Callable[[object], str]) -> Iterator[None]:
    """Show progress as bars on a terminal and as lines in a log, and each warning once."""
    console = _console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    told: set[str] = set()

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
        if str(message) not in told:
            told.add(str(message))
            console.print(f"Warning: {worded(message)}", style="yellow", soft_wrap=True)

    with warnings.catch_warnings(), progress.shown_by(display):
        warnings.simplefilter("always", FairpriceWarning)
        warnings.showwarning = show_warning
        yield
