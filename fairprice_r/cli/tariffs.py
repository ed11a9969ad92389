"""How a tariff and its audit are printed."""

from typing import TYPE_CHECKING, Any

import polars as pl

from fairprice_r.cli.console import format_cell, print_table, say
from fairprice_r.cli.flags import worded
from fairprice_r.fairness import PREMIUMS
from fairprice_r.tariff.contents import IMPUTATION_ASSUMPTION
from fairprice_r.tariff.tariff import Tariff

if TYPE_CHECKING:
    from fairprice_r.report.page import Report

# Beyond this many groups the table is too wide with a column for each.
_MOST_ACROSS = 5


def results(tariff: Tariff) -> dict[str, Any]:
    """Give what `print_results` prints, for JSON."""
    return {
        "premiums": tariff.overview(),
        "groups": tariff.groups(),
        "group_effects": _group_effects(tariff),
        "mismatches": tariff.mismatches(),
        **tariff.provenance,
    }


def print_results(tariff: Tariff) -> None:
    """Print what a tariff was fitted on, and how its premiums do."""
    _print_portfolio(tariff.provenance)
    _print_model_choices(tariff)
    for part, effects in _group_effects(tariff).items():
        print_table(f"The groups' own effect on the {part}, with its 95% interval", effects)
    mismatches = tariff.mismatches()
    if not mismatches.is_empty():
        print_table("Claims and amounts that do not pair up", mismatches)
    print_table("Mean annual rate by group, weighted by exposure", _rates_by_group(tariff))
    title = "Bias (premium over observed claims) and mean deviance"
    print_table(title, tariff.overview(), percent=["bias"])
    say()
    for name in tariff.premiums:
        line = f"{name}: {PREMIUMS[name].meaning}."
        if PREMIUMS[name].reads_protected:
            line += " It reads the protected attribute: direct discrimination."
        say(line)


def _group_effects(tariff: Tariff) -> dict[str, pl.DataFrame]:
    """By part, where the effect was estimated apart from the learner."""
    summaries = tariff._contents.summaries["best_estimate"]
    return {
        part: summary.table("group_effect")
        for part, summary in summaries.items()
        if "group_effect" in summary.tables
    }


def _print_portfolio(provenance: dict[str, Any]) -> None:
    rows = f"{provenance['training_rows']:,} of {provenance['rows_read']:,} rows"
    if provenance["test_rows"]:
        rows += f"; {provenance['test_rows']:,} held out"
    claims = format_cell(provenance["claims"])
    say(f"Fitted on {rows}: {provenance['years']:,.0f} years of exposure, {claims} in claims.")
    imputed_rows = provenance["imputed_rows"]
    if imputed_rows:
        say(f"The group of {imputed_rows:,} rows was imputed. {IMPUTATION_ASSUMPTION}")


def _print_model_choices(tariff: Tariff) -> None:
    """Print what tuning and backward elimination chose."""
    for part, summary in tariff._contents.summaries["best_estimate"].items():
        if summary.tuned:
            chosen = ", ".join(f"{name}={value}" for name, value in summary.tuned.items())
            say(f"Cross-validation chose, for the best_estimate {part}: {chosen}")
        if "elimination" in summary.tables:
            print_table(f"Terms dropped from the {part} model", summary.table("elimination"))
            say(f"Left: {summary.formula}")


def _rates_by_group(tariff: Tariff) -> pl.DataFrame:
    """Give a column for each group, or a row for each if there are many."""
    groups = tariff.groups()
    if len(groups) > _MOST_ACROSS:
        return groups
    rates = groups.select(pl.exclude("group", "rows", "years"))
    # A group that is called "premium" must not clash with the first column.
    labels = [f"{label} " if label == "premium" else label for label in groups["group"]]
    return rates.transpose(include_header=True, header_name="premium", column_names=labels)


def print_audit(report: "Report") -> None:
    """Print an audit's summary: its findings, and what moving to each other price would cost."""
    say(f"{report.title}\n{report.lead}")
    summary = report.parts[0]
    for statement in summary.statements:
        say(f"\n{statement.question} {statement.answer}.\n  {statement.detail}")
    (remedies,) = summary.sections
    cells = pl.DataFrame(remedies.cells(), schema=remedies.table.columns, orient="row")
    print_table(remedies.title, cells)
    say(worded(remedies.note))
