"""How a report is printed, saved and turned into an exit status."""

from collections.abc import Collection
from pathlib import Path

import click
import polars as pl

from fairprice_r.auditing.thresholds import CheckedReport
from fairprice_r.cli.console import note, print_json, print_table, say
from fairprice_r.cli.flags import worded
from fairprice_r.report.page import Report, Section


def finish(report: CheckedReport, out: Path | None, as_json: bool, shown: Collection[str]) -> None:
    """Save the report, print it, and exit with 1 if it meets a condition."""
    if out:
        report.save(out)
    print_and_exit(report, out, as_json, shown)


def print_and_exit(
    report: CheckedReport, out: Path | None, as_json: bool, shown: Collection[str]
) -> None:
    """Print a report that has been saved to any `out`, and exit with 1 if it meets a condition."""
    if as_json:
        print_json({"out": out, **report.to_dict()})
    else:
        print_report(report, shown)
        if out:
            say(f"\nSaved {out}")
    for failure in report.failures:
        note(f"Failed: {failure}")
    click.get_current_context().exit(1 if report.failures else 0)


def print_report(report: Report, shown: Collection[str]) -> None:
    """Print the summary's answers, and then the tables that are named."""
    say(f"{report.title}\n{worded(report.lead)}")
    for statement in report.parts[0].statements:
        say(f"\n{statement.question} {statement.answer}.\n  {statement.detail}")
    for part in report.parts:
        for section in part.sections:
            if section.key in shown:
                _print_section(section)


def _print_section(section: Section) -> None:
    table = section.visible
    rows = section.cells()
    cells = pl.DataFrame(rows, schema=table.columns, orient="row")
    numeric = [column.name for column in table if column.dtype.is_numeric()]
    if section.key == "figures":  # It has few rows, and too many columns for a terminal.
        cells = cells.transpose(
            include_header=True, header_name="figure", column_names=table.columns[0]
        )
        numeric = cells.columns[1:]
    print_table(section.title, cells, right=numeric)
    if len(rows) < len(table):
        say(f"These are the first {len(rows):,} of {len(table):,} rows. --json has them all.")
    if section.note:
        say(worded(section.note))
