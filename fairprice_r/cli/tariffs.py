"""How a tariff and its audit are printed."""

from typing import TYPE_CHECKING, Any

import polars as pl

from fairprice_r.cli.console import format_cell, print_table, say
from fairprice_r.fairness import PREMIUMS
from fairprice_r.tariff.contents import IMPUTATION_ASSUMPTION
from fairprice_r.tariff.tariff import Tariff

if TYPE_CHECKING:
    from fairprice_r.report.page import Report

# Beyond this many groups the table is too wide with a column for each.
_MOST_ACROSS = 5


def results(tariff: Tariff) -> dict[str, Any]:
    tables = {"premiums": tariff.overview(), "groups": tariff.groups()}
    return tables | {"mismatches": tariff.mismatches()} | tariff.provenance


def print_results(tariff: Tariff) -> None:
    facts = tariff.provenance
    held_out = f"; {facts['test_rows']:,} held out" if facts["test_rows"] else ""
    say(
        f"Fitted on {facts['training_rows']:,} of {facts['rows_read']:,} rows{held_out}: "
        f"{facts['years']:,.0f} years of exposure, {format_cell(facts['claims'])} in claims."
    )
    if facts["imputed_rows"]:
        say(f"The group of {facts['imputed_rows']:,} rows was imputed. {IMPUTATION_ASSUMPTION}")
    for part, summary in tariff._contents.summaries["best_estimate"].items():
        if summary.tuned:
            chosen = ", ".join(f"{name}={value}" for name, value in summary.tuned.items())
            say(f"Cross-validation chose, for the best_estimate {part}: {chosen}")
        if "elimination" in summary.tables:
            print_table(f"Terms dropped from the {part} model", summary.table("elimination"))
            say(f"Left: {summary.formula}")
    if not (mismatches := tariff.mismatches()).is_empty():
        print_table("Claims and amounts that do not pair up", mismatches)
    groups = tariff.groups()
    if len(groups) <= _MOST_ACROSS:
        rates = groups.select(pl.exclude("group", "rows", "years"))
        labels = [f"{label} " if label == "premium" else label for label in groups["group"]]
        groups = rates.transpose(include_header=True, header_name="premium", column_names=labels)
    print_table("Mean annual rate by group, weighted by exposure", groups)
    print_table(
        "Bias (premium over observed claims) and mean deviance", tariff.overview(), ["bias"]
    )
    say()
    for name in tariff.premiums:
        direct = " It reads the protected attribute: direct discrimination."
        say(f"{name}: {PREMIUMS[name].meaning}.{direct * PREMIUMS[name].reads_protected}")


def print_audit(report: "Report") -> None:
    say(f"{report.title}\n{report.lead}")
    for one in report.parts[0].statements:
        say(f"\n{one.question} {one.answer}.\n  {one.detail}")
    (remedies,) = report.parts[0].sections
    shown = pl.DataFrame(remedies.cells(), schema=remedies.table.columns, orient="row")
    print_table(remedies.title, shown)
    say(remedies.note)
