"""How a tariff is printed."""

from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.cli.console import format_cell, print_json, print_table, say
from fairprice_r.cli.flags import worded
from fairprice_r.data.probabilities import ASSUMPTION
from fairprice_r.fairness.premium import Premium
from fairprice_r.tariff import absence
from fairprice_r.tariff.contents import IMPUTATION_ASSUMPTION, Contents
from fairprice_r.tariff.spec import IMPORTED
from fairprice_r.tariff.tariff import Tariff

# Beyond this many groups the table is too wide with a column for each.
_MOST_ACROSS = 5


def results(tariff: Tariff) -> dict[str, Any]:
    """Give what `print_results` prints, for JSON."""
    assumed = {"assumption": ASSUMPTION} if tariff._contents.provenance.probable_groups else {}
    return {
        **assumed,
        "premiums": tariff.overview(),
        "groups": tariff.groups(),
        "group_effects": _group_effects(tariff),
        "mismatches": tariff.mismatches(),
        **tariff.provenance,
    }


def save_and_print(tariff: Tariff, out: Path, as_json: bool) -> None:
    """Finish a command that makes a tariff."""
    tariff.save(out)
    if as_json:
        print_json({"tariff": out, **results(tariff)})
    else:
        print_results(tariff)
        say(f"\nSaved {out}")


def print_results(tariff: Tariff) -> None:
    """Print what a tariff was fitted on, and how its premiums do."""
    contents = tariff._contents
    _print_portfolio(contents)
    _print_model_choices(tariff)
    for part, effects in _group_effects(tariff).items():
        print_table(f"The groups' own effect on the {part}, with its 95% interval", effects)
    mismatches = tariff.mismatches()
    if not mismatches.is_empty():
        print_table("Claims and amounts that do not pair up", mismatches)
    if contents.has_data:
        _print_figures(tariff)
    say()
    for premium in contents.premiums:
        line = f"{premium.name}: {_meaning(premium, contents)}."
        if premium.name in contents.direct_premiums:
            line += " It reads the protected attribute: direct discrimination."
        say(line)
    if contents.resamples is not None:
        say(f"Its standard errors come from {len(contents.resamples.draws):,} resamples.")
    if contents.made_from not in (None, "imported"):
        say(f"The tables were made from the premium {contents.made_from}.")
    if contents.main_model == "unaware" and contents.made_from != "discrimination_free":
        why = absence.remedy("discrimination_free", contents.spec, tariff.premiums)
        say(worded(f"There is no discrimination_free.{why}"))


def _meaning(premium: Premium, contents: Contents) -> str:
    if premium.name == IMPORTED:
        unit = "as an annual rate" if contents.is_annual else "for each row as it stands"
        return f"{premium.meaning}, {unit}"
    if not contents.groups.columns:
        return "the model's prediction"
    if premium.name == "unaware" and not contents.spec.refit:
        return "the same model, in which proxies can stand in for the protected attribute"
    return premium.meaning


def _print_figures(tariff: Tariff) -> None:
    contents = tariff._contents
    if contents.groups.columns:
        title = "Mean annual rate by group" if contents.is_annual else "Mean price by group"
        if contents.is_annual:
            title += ", weighted by exposure"
        print_table(title, _rates_by_group(tariff))
    overview = tariff.overview()
    if overview["bias"].is_not_null().any():
        title = "Bias (premium over observed claims) and mean deviance"
        print_table(title, overview, percent=["bias"])
    elif not contents.groups.columns:
        print_table("Mean price", overview.select("premium", "mean"))


def _group_effects(tariff: Tariff) -> dict[str, pl.DataFrame]:
    """By part, where the effect was estimated apart from the learner."""
    summaries = tariff._contents.summaries[tariff._contents.main_model]
    return {
        part: summary.table("group_effect")
        for part, summary in summaries.items()
        if "group_effect" in summary.tables
    }


def _print_portfolio(contents: Contents) -> None:
    if not contents.has_data:
        say("Imported with no data.")
        return
    provenance = contents.provenance.model_dump()
    rows = f"{provenance['training_rows']:,} of {provenance['rows_read']:,} rows"
    if provenance["test_rows"]:
        rows += f"; {provenance['test_rows']:,} held out"
    is_imported = contents.spec.model == IMPORTED
    totals = []
    if contents.spec.exposure is not None:
        totals.append(f"{provenance['years']:,.0f} years of exposure")
    if provenance["claims"] or not is_imported:
        totals.append(f"{format_cell(provenance['claims'])} in claims")
    line = f"Imported, with {rows}" if is_imported else f"Fitted on {rows}"
    say(f"{line}: {', '.join(totals)}." if totals else f"{line}.")
    if contents.provenance.probable_groups:
        say(ASSUMPTION)
    imputed_rows = provenance["imputed_rows"]
    if imputed_rows:
        say(f"The group of {imputed_rows:,} rows was imputed. {IMPUTATION_ASSUMPTION}")


def _print_model_choices(tariff: Tariff) -> None:
    """Print what tuning and backward elimination chose."""
    for part, summary in tariff._contents.summaries[tariff._contents.main_model].items():
        if summary.tuned:
            chosen = ", ".join(f"{name}={value}" for name, value in summary.tuned.items())
            say(f"Cross-validation chose, for the best_estimate {part}: {chosen}")
        if "elimination" in summary.tables:
            print_table(f"Terms dropped from the {part} model", summary.table("elimination"))
            say(f"Left: {summary.formula}")


def _rates_by_group(tariff: Tariff) -> pl.DataFrame:
    """Give a column for each group, or a row for each if there are many."""
    groups = tariff.groups()
    if groups["observed"].is_null().all():
        groups = groups.drop("observed")
    if len(groups) > _MOST_ACROSS:
        return groups
    rates = groups.select(pl.exclude("group", "rows", "years"))
    # A group that is called "premium" must not clash with the first column.
    labels = [f"{label} " if label == "premium" else label for label in groups["group"]]
    return rates.transpose(include_header=True, header_name="premium", column_names=labels)
