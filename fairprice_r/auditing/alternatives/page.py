"""The page of a search for alternatives."""

from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from fairprice_r.auditing.alternatives.outcome import Outcome
from fairprice_r.data.display import cell
from fairprice_r.data.probabilities import ASSUMPTION
from fairprice_r.report.page import Part, Section, Statement

Row = dict[str, Any]

_MEASURE_NAMES = {
    "mean_gap": "gap between mean prices",
    "masp": "MASP",
    "demographic_unfairness": "demographic unfairness",
    "proxy_discrimination": "proxy discrimination",
}
_FORMATS = {
    "deviance": ".6g",
    "accuracy_loss": "+.2%",
    "loss_within_groups": "+.2%",
    "disparity": ".1%",
    "disparity_change": "+.1%",
    "search_accuracy_loss": "+.2%",
    "search_disparity": ".1%",
}
_WHY_NOT = {
    "less accurate": "On the held-out rows it loses more accuracy than the tolerance allows.",
    "no fairer": "On the held-out rows it is no fairer than the baseline.",
    "inconclusive": "The held-out rows cannot show both that it is fairer and that it is within "
    "the tolerance. More rows would narrow the intervals.",
    "failed": "It could not be judged on the held-out rows.",
}


def title(outcome: Outcome) -> str:
    premium = outcome.candidates["premium"][0].replace("discrimination_free", "discrimination-free")
    return f"Alternatives to the {premium.replace('_', ' ')} price"


def lead(outcome: Outcome) -> str:
    count = len(outcome.candidates) - 1
    sentences = [
        f"The search tried {count:,} candidate{'s' * (count != 1)} on {outcome.training_rows:,} "
        f"training rows, in {outcome.folds} folds.",
        f"The figures are from {outcome.held_out_rows:,} held-out rows.",
        f"Disparity by {' and '.join(outcome.protected)} is {outcome.measure_meaning}.",
    ]
    if outcome.are_groups_probable:
        sentences.append(ASSUMPTION)
    return " ".join(sentences)


def parts(outcome: Outcome) -> list[Part]:
    table = outcome.candidates.with_row_index("number")
    statements = [_finding(outcome), _cost(outcome)]
    statements += _only_within_groups(outcome)
    tried = [_tried(table, outcome), _in_full(table)]
    notes = table.filter(pl.col("note").fill_null("") != "").select("name", "note")
    if len(notes):
        tried.append(Section("notes", "Failures and warnings", notes))
    return [
        Part("Summary", _charts(table, outcome), statements=statements),
        Part("Everything tried", tried, _how_to_read(outcome)),
    ]


def _finding(outcome: Outcome) -> Statement:
    question = "Is there a fairer price that is about as accurate?"
    candidates = outcome.candidates
    passed = candidates.filter(verdict="alternative").sort("search_disparity", maintain_order=True)
    is_open = "inconclusive" in candidates["verdict"]
    answer = "None is shown, and some are not ruled out" if is_open else "Not among these"
    if (candidates["verdict"][1:] == "failed").all():
        detail = "Every candidate failed, for the reasons that are listed."
        if len(candidates) == 1:
            detail = "No change of the kinds asked for applies to the features that may change."
        return Statement(question, "No candidate could be judged", detail)
    if len(passed):
        is_confirmed = outcome.chosen in passed["name"].to_list()
        answer = f"Yes, {outcome.chosen if is_confirmed else passed['name'][0]}"

    if outcome.chosen is None:
        sentences = ["On the training rows, none was clearly fairer and within the tolerance."]
    else:
        sentences = _about_the_choice(outcome)
    others = [name for name in passed["name"] if name != outcome.chosen]
    if others:
        also = "also " * (len(others) < len(passed))
        named = others[0] if len(others) == 1 else f"{len(others)} candidates in the table"
        sentences.append(f"The held-out rows {also}confirm {named}.")
    return Statement(question, answer, " ".join(sentences), alarm=len(passed) > 0)


def _about_the_choice(outcome: Outcome) -> list[str]:
    baseline = outcome.candidates.row(0, named=True)
    chosen = outcome.candidates.filter("chosen").row(0, named=True)
    sentences = [f"The search chose {chosen['name']} ({chosen['description']})."]
    if chosen["verdict"] != "failed":
        sentences.append(
            f"It takes the {_MEASURE_NAMES[outcome.measure]} from "
            f"{_shown(baseline, 'disparity')} to {_shown(chosen, 'disparity')} "
            f"({_interval(chosen, 'disparity')})."
        )
    if chosen["verdict"] in _WHY_NOT:
        sentences.append(_WHY_NOT[chosen["verdict"]])
    if chosen["reads_group"]:
        sentences.append("It reads each policy's group to price, which is direct discrimination.")
    return sentences


def _cost(outcome: Outcome) -> Statement:
    flat_loss = cell(outcome.flat_loss, "+.2%")
    scale = f"For scale, one price for all changes the deviance by {flat_loss}."
    chosen = outcome.candidates.filter(pl.col("chosen") & (pl.col("verdict") != "failed"))
    if chosen.is_empty():
        answer = f"A rise in deviance of {_tolerance(outcome)} at most"
        return Statement("What counts as about as accurate?", answer, scale)
    row = chosen.row(0, named=True)
    answer = f"The deviance changes by {_shown(row, 'accuracy_loss')}"
    sentences = [f"The {outcome.level:.0%} interval is {_interval(row, 'accuracy_loss')}."]
    if _shown(row, "loss_within_groups"):
        sentences.append(
            f"Within the groups it changes by {_shown(row, 'loss_within_groups')} "
            f"({_interval(row, 'loss_within_groups')}), which leaves out what a price gains only "
            "by telling them apart."
        )
    sentences += [f"The tolerance is {_tolerance(outcome)}.", scale]
    return Statement("What does the chosen price cost in accuracy?", answer, " ".join(sentences))


def _only_within_groups(outcome: Outcome) -> list[Statement]:
    """A proxy with no risk of its own still predicts claims, through the group."""
    is_drop = pl.col("kind") == "drop"
    is_held_back = (pl.col("verdict") == "less accurate") | (
        is_drop & (pl.col("verdict") == "inconclusive")
    )
    found = outcome.candidates.filter(is_held_back, verdict_within_groups="alternative")
    if found.is_empty():
        return []
    found = found.sort([~is_drop, "search_disparity"], maintain_order=True)
    row = found.row(0, named=True)
    baseline = outcome.candidates.row(0, named=True)
    sentences = [
        f"It takes the {_MEASURE_NAMES[outcome.measure]} from {_shown(baseline, 'disparity')} to "
        f"{_shown(row, 'disparity')}.",
        f"Within the groups its deviance changes by {_shown(row, 'loss_within_groups')} "
        f"({_interval(row, 'loss_within_groups')}), against a tolerance of {_tolerance(outcome)}.",
        f"Over all policies it changes by {_shown(row, 'accuracy_loss')} "
        f"({_interval(row, 'accuracy_loss')}), so its verdict is {row['verdict']}.",
        "That figure also counts what the baseline gains by telling the groups apart.",
    ]
    if row["kind"] == "drop":
        sentences.append(
            "A proxy shows this pattern: it predicts claims through the group, and adds little or "
            "nothing once the group is known."
        )
    question = "Is another fairer price about as accurate within the groups?"
    if "alternative" not in outcome.candidates["verdict"]:
        question = question.replace("another", "a")
    return [Statement(question, f"Yes, {row['name']}", " ".join(sentences))]


def _tolerance(outcome: Outcome) -> str:
    return f"{100 * outcome.tolerance:g}%"


def _shown(row: Row, figure: str) -> str:
    return cell(row[figure], _FORMATS[figure])


def _interval(row: Row, figure: str) -> str:
    ends = [cell(row[f"{figure}_{end}"], _FORMATS[figure]) for end in ("low", "high")]
    return " to ".join(ends) if all(ends) else ""


def _charts(table: pl.DataFrame, outcome: Outcome) -> list[Section]:
    """The frontier, and a close-up of it where costly candidates would flatten the rest."""
    whole = _frontier(table, outcome)
    limit = 2 * outcome.tolerance
    near = whole.table.filter(pl.col("accuracy_loss") <= limit)
    if not 1 < len(near) < len(whole.table):
        return [whole]
    note = f"The same chart, with only the candidates that lose {100 * limit:g}% at most."
    return [
        whole,
        replace(whole, key="close_up", title="Near the tolerance", table=near, note=note),
    ]


def _frontier(table: pl.DataFrame, outcome: Outcome) -> Section:
    figures = [
        f"{name}{end}" for name in ("disparity", "accuracy_loss") for end in ("", "_low", "_high")
    ]
    judged = table.filter(pl.col("verdict") != "failed")
    measure = _MEASURE_NAMES[outcome.measure]
    return Section(
        key="frontier",
        title=f"Accuracy against the {measure}",
        table=judged.select("number", "name", *figures, "on_frontier", "chosen"),
        note="An alternative lies left of the baseline and below the dashed line. The frontier "
        "joins the candidates that no other beat on the training rows, at their held-out figures, "
        "with their intervals. Numbers are those of the table of candidates; of points that nearly "
        "coincide, only one has its number.",
        chart=partial(_chart, tolerance=outcome.tolerance, measure=measure),
        formats=_formats_with_ends(),
    )


def _chart(table: pl.DataFrame, tolerance: float, measure: str) -> object:
    from fairprice_r.charts.frontier import frontier

    return frontier(table, tolerance, measure[0].upper() + measure[1:])


def _formats_with_ends() -> dict[str, str]:
    ends = ("", "_low", "_high")
    return {f"{name}{end}": form for name, form in _FORMATS.items() for end in ends}


def _tried(table: pl.DataFrame, outcome: Outcome) -> Section:
    intervals = [_interval(row, "accuracy_loss") for row in table[1:].to_dicts()]
    shown = table.select(
        "number",
        "name",
        "premium",
        "disparity",
        "accuracy_loss",
        pl.Series("interval", ["", *intervals]),
        "verdict",
        "verdict_within_groups",
        *["reads_group"] * table["reads_group"].any(),
    )
    note = (
        "accuracy_loss is the rise in deviance over the baseline's, and the interval is its own. "
        f"An alternative is shown to be fairer and to lose {_tolerance(outcome)} at most. "
        "verdict_within_groups leaves out what a price gains only by telling the groups apart. "
        "In a saved folder, NAME.toml is a candidate's spec, and premium names its price in that "
        "fit."
    )
    return Section("tried", "The candidates", shown, note, formats=_FORMATS)


def _in_full(table: pl.DataFrame) -> Section:
    note = "The figures named search are cross-validated on the training rows."
    formats = _formats_with_ends()
    return Section("candidates", "Every figure", table, note, formats=formats, folded=True)


def _how_to_read(outcome: Outcome) -> list[str]:
    return [
        f"Intervals are at {outcome.level:.0%}, and set each candidate against the baseline on the "
        "same policies. The chosen one was named before the held-out rows were seen. The others' "
        "intervals are widened to hold for all at once.",
        "A search covers only the candidates that it lists. The measure and the tolerance are the "
        "user's choices, and nothing here is a statement about the law.",
    ]
