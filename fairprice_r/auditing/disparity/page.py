"""The parts of the page of a test of disparity."""

from functools import partial
from typing import Any

import polars as pl

from fairprice_r.auditing.disparity import probable_page
from fairprice_r.auditing.disparity.conditions import name_of
from fairprice_r.auditing.disparity.findings import LEVEL, Findings
from fairprice_r.auditing.disparity.gaps import FLAG_LEVEL
from fairprice_r.data.display import cell
from fairprice_r.errors import counted, listing
from fairprice_r.report.page import Part, Section, Statement

Row = dict[str, Any]
# Up to this many gaps get a statement each. More get one between them.
_MOST_STATEMENTS = 4
_MOST_NAMED = 3
_MOST_UNFOLDED = 20
_INTERVAL = f"{LEVEL:.0%} interval"


def title(findings: Findings) -> str:
    return f"Gaps in {findings.price} by {findings.protected}"


def lead(findings: Findings) -> str:
    divided = f", tested apart for each {' and '.join(findings.by)}" if findings.by else ""
    sentences = [
        f"{counted(findings.rows)}{divided}.",
        f"The reference group is {findings.reference}.",
    ]
    if findings.controls:
        sentences.append(f"The controls are {listing(findings.controls)}.")
    else:
        sentences.append("There are no controls, so the gaps are the raw ones.")
    if findings.weights:
        sentences.append(f"Rows are weighted by {findings.weights}.")
    errors = f"clustered by {findings.cluster}" if findings.cluster else "robust (HC3)"
    sentences.append(f"Standard errors are {errors}.")
    sentences.append(f"The tolerance, {_tolerance(findings)}, is yours to set, and is no law.")
    return " ".join(sentences)


def parts(findings: Findings) -> list[Part]:
    found = [
        Part("Summary", [_gaps(findings)], statements=_statements(findings)),
        Part("Other measures", _other_measures(findings)),
    ]
    if findings.is_probable:
        found.insert(1, Part("Groups as probabilities", probable_page.sections(findings)))
    if findings.controls:
        found.append(Part("The controls", _controls(findings)))
    limits = (
        "A gap compares rows that are alike in the controls, in the form in which they are "
        "written. A control that stands in for the group hides a part of the gap, and a rating "
        "factor that is left out can make one. The test does not show a gap's cause, nor whether "
        "claims justify it."
    )
    if len(findings.gaps) > 1:
        limits += " Each interval stands alone, with no allowance for the number of gaps."
    notes = Section("notes", "Warnings", pl.DataFrame({"note": findings.notes}))
    found.append(Part("Limits", [notes] if findings.notes else [], [limits]))
    return found


def _tolerance(findings: Findings) -> str:
    return f"{100 * findings.tolerance:.4g}%"


def _share_format(findings: Findings) -> str:
    """A narrow tolerance needs another digit."""
    return "+.1%" if findings.tolerance >= 0.02 else "+.2%"


def _money_format(findings: Findings) -> str:
    """Cents, unless prices are as small as claim frequencies, which cents would hide."""
    smallest: Any = findings.gaps["reference_mean_price"].min()
    return "+,.2f" if smallest is None or smallest >= 10 else "+.3g"


def _statements(findings: Findings) -> list[Statement]:
    if len(findings.gaps) <= _MOST_STATEMENTS:
        statements = [_one_gap(findings, row) for row in findings.gaps.to_dicts()]
    else:
        statements = [_many_gaps(findings)]
    if findings.is_probable:
        statements.append(probable_page.assumptions())
    if findings.overlap["overlap"].count() and findings.controls:
        statements.append(_overlap(findings))
    if findings.shifts["p_value"].count():
        statements.append(_shifts(findings))
    return statements


def _one_gap(findings: Findings, row: Row) -> Statement:
    where = "" if row["by"] is None else f", where {', '.join(findings.by)} is {row['by']}"
    question = (
        f"Is the price for {findings.protected} {row['group']} within {_tolerance(findings)} of "
        f"that for {row['reference']}{where}?"
    )
    share = partial(cell, form=_share_format(findings))
    money = partial(cell, form=_money_format(findings))
    sentences = []
    if row["gap"] is not None:
        opening = "After the controls the gap" if findings.controls else "The gap"
        sentences.append(
            f"{opening} is {share(row['gap'])}, or {money(row['money_gap'])} in money."
        )
    if row["low"] is not None:
        sentences.append(
            f"Its {_INTERVAL} is {share(row['low'])} to {share(row['high'])}, or "
            f"{money(row['money_low'])} to {money(row['money_high'])}."
        )
    if row["raw_gap"] is not None and findings.controls:
        sentences.append(
            f"The raw gap is {share(row['raw_gap'])}, or {money(row['raw_money_gap'])}."
        )
    if row.get("weighted_gap") is not None:
        sentences.append(
            f"These are the linear estimator's figures. The weighted one gives "
            f"{share(row['weighted_gap'])}" + (" after the controls." if findings.controls else ".")
        )
    if row["reason"]:
        sentences.append(_sentence(row["reason"]))
    elif row["verdict"] == "inconclusive":
        sentences.append(_what_would_settle(row))
    answer = {"pass": "Yes: pass", "fail": "No: fail", "inconclusive": "Inconclusive"}
    return Statement(
        question, answer[row["verdict"]], " ".join(sentences), row["verdict"] == "fail"
    )


def _sentence(phrase: str) -> str:
    return f"{phrase[0].upper()}{phrase[1:].removesuffix('.')}."


def _what_would_settle(row: Row) -> str:
    if row["rows_needed"] is None and "weighted_gap" in row:
        return "Unless both lie on one side of the tolerance, no number of rows would settle it."
    if row["rows_needed"] is None:
        return "The gap lies so near the tolerance that no number of rows can be said to settle it."
    return (
        f"If the gap stayed as it is, about {row['rows_needed']:,} rows in all would settle it. "
        f"There are {row['rows']:,}."
    )


def _many_gaps(findings: Findings) -> Statement:
    gaps = findings.gaps
    failed, unsettled, passed = (
        int((gaps["verdict"] == verdict).sum()) for verdict in ("fail", "inconclusive", "pass")
    )
    sentences = []
    known = gaps.drop_nulls("gap").sort("gap", maintain_order=True).to_dicts()
    if known:
        lowest, highest = known[0], known[-1]
        share = partial(cell, form=_share_format(findings))
        opening = "After the controls they" if findings.controls else "They"
        sentences.append(
            f"{opening} run from {share(lowest['gap'])}, for {name_of(lowest)}, to "
            f"{share(highest['gap'])}, for {name_of(highest)}."
        )
    if unjudged := gaps["reason"].count():
        sentences.append(f"The data cannot judge {unjudged:,} of them, and the table says why.")
    if gaps["rows_needed"].count():
        sentences.append("The table gives the rows that would settle an inconclusive one.")
    return Statement(
        f"Are the {len(gaps):,} gaps within {_tolerance(findings)}?",
        f"{failed:,} fail, {unsettled:,} inconclusive, {passed:,} pass",
        " ".join(sentences),
        alarm=failed > 0,
    )


def _overlap(findings: Findings) -> Statement:
    question = "Do the groups overlap on the controls?"
    overlap = findings.overlap.drop_nulls("overlap").sort("overlap", maintain_order=True)
    least = overlap.row(0, named=True)
    opening = "The overlap" if len(overlap) == 1 else "The least overlap"
    detail = (
        f"{opening} is {least['overlap']:.2f}, where 1 means that the controls cannot tell the "
        "groups apart, and 0 that they fully do."
    )
    poor = [name_of(row) for row in overlap.filter("is_poor").to_dicts()]
    if not poor:
        return Statement(question, "Yes", detail)
    detail += (
        f" For {listing(poor, _MOST_NAMED)}, few rows are like those of the reference group, so "
        "the gap rests on the form of the controls."
    )
    answer = "Barely" if len(poor) == len(overlap) else f"Barely, for {counted(len(poor), 'gap')}"
    return Statement(question, answer, detail, alarm=True)


def _shifts(findings: Findings) -> Statement:
    question = "Which controls move when the group enters?"
    # Of a control's many coefficients some are flagged by chance, hence Bonferroni's correction.
    has_moved = (pl.col("flagged") & (pl.col("p_value") * pl.len() < FLAG_LEVEL)).any()
    in_cells = findings.shifts.group_by("by", "term").agg(moved=has_moved)
    terms = in_cells.group_by("term").agg(pl.col("moved").sum(), cells=pl.len())
    moved = terms.filter(pl.col("moved") > 0).sort("moved", "term", descending=[True, False])
    if moved.is_empty():
        detail = (
            "No coefficient moves both by a tenth of itself and by more than chance. A control "
            "may still stand in for the group."
        )
        return Statement(question, "None", detail)
    names = [
        f"{term} ({count:,} of {cells:,})" if findings.by else term
        for term, count, cells in moved.rows()
    ]
    detail = (
        "A coefficient moves by at least a tenth of itself, and by more than chance. Without the "
        "group, such a control carries a part of its gap."
    )
    if findings.by:
        detail += f" The brackets count the values of {' and '.join(findings.by)}."
    return Statement(question, listing(names, _MOST_NAMED), detail)


def _gaps(findings: Findings) -> Section:
    shares = ["raw_gap", "gap", "low", "high"] if findings.controls else ["gap", "low", "high"]
    counts = ["rows", "rows_needed"] if findings.gaps["rows_needed"].count() else []
    formats = dict.fromkeys(shares, _share_format(findings)) | dict.fromkeys(counts, ",.0f")
    note = (
        "A gap passes if its whole interval lies within the tolerance, and fails if all of it lies "
        "beyond. A gap above 0 means that the group pays more than the reference."
    )
    if findings.is_probable:
        note += " These are the linear estimator's gaps, and a verdict needs the weighted one too."
    return Section(
        key="gaps",
        title=f"The gaps, with {_INTERVAL}s",
        table=findings.gaps,
        note=note,
        chart=partial(_forest, findings=findings),
        formats=formats,
        shown=("by", "group", *shares, "verdict", *counts, "reason"),
        wide=True,
    )


def _forest(table: pl.DataFrame, findings: Findings) -> object:
    from fairprice_r.charts.forest import forest

    names = pl.col("group")
    if findings.by:
        is_one_group = table["group"].n_unique() == 1
        names = pl.col("by") if is_one_group else pl.format("{}: {}", "group", "by")
    gaps = table.with_columns(name=names)
    if not findings.controls:
        gaps = gaps.drop("raw_gap")
    label = f"Gap from {findings.reference}" + (", after the controls" if findings.controls else "")
    return forest(gaps, (-findings.tolerance, findings.tolerance), label)


def _other_measures(findings: Findings) -> list[Section]:
    means = ("mean_price", "reference_mean_price", "ratio_of_means", "standardised_difference")
    money = ("raw_money_gap", "money_gap", "money_low", "money_high")
    sections = [
        Section(
            key="money",
            title="The gaps in money",
            table=findings.gaps.select("by", "group", *money),
            note="Each is the gap times the reference group's mean price.",
            formats=dict.fromkeys(money, _money_format(findings)),
            shown=("by", "group", *money),
        ),
        Section(
            key="means",
            title="Mean prices, with no controls",
            table=findings.gaps.select("by", "group", *means),
            note="The standardised difference is that of the mean prices, in standard deviations.",
            formats={"ratio_of_means": ".3f", "standardised_difference": "+.2f"},
            shown=("by", "group", *means),
        ),
    ]
    if findings.claims is not None:
        formats = dict.fromkeys(("loss_ratio", "reference_loss_ratio"), ".1%")
        formats |= dict.fromkeys(("loss_ratio_gap", "low", "high"), "+.1%")
        premium = " times ".join(filter(None, [findings.price, findings.weights]))
        sections.append(
            Section(
                key="loss_ratios",
                title=f"Loss ratios: {findings.claims} over {premium}",
                table=findings.loss_ratios,
                note=f"The gap is the group's loss ratio less the reference's, in points, with "
                f"its {_INTERVAL}. Below 0, the group pays more for each unit of claims.",
                formats=formats,
                shown=("by", "group", *formats),
            )
        )
    return sections


def _controls(findings: Findings) -> list[Section]:
    by_term = findings.shifts_by_term
    shifts = dict.fromkeys(("without_group", "with_group", "shift", "standard_error"), ".3g")
    return [
        Section(
            key="shifts_by_term",
            title="How far each control moves when the group enters",
            table=by_term,
            note="A shift is a coefficient of the log price without the group, less that with it. "
            "It is flagged if it is significant at 10% and at least a tenth of the former. Up to "
            "one in ten is flagged by chance, which the summary allows for within a control.",
            formats={"largest_shift": "+.3g"},
            shown=by_term.columns,
            folded=len(by_term) > _MOST_UNFOLDED,
        ),
        Section(
            key="shifts",
            title="The shift of each coefficient",
            table=findings.shifts,
            formats=shifts | {"relative_shift": "+.0%", "p_value": ".3f"},
            shown=findings.shifts.columns,
            folded=True,
        ),
        Section(
            key="overlap",
            title="The groups' overlap on the controls",
            table=findings.overlap,
            formats={"overlap": ".2f", "variance_inflation": ",.1f"},
            shown=findings.overlap.columns,
            folded=True,
        ),
    ]
