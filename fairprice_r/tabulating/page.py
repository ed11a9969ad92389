"""The report of a tabulation, in words and tables."""

from collections.abc import Sequence

import polars as pl

from fairprice_r.errors import listing
from fairprice_r.report.page import Part, Report, Section, Statement
from fairprice_r.scoring.tables import Tables
from fairprice_r.tabulating.dimensions import cell_count
from fairprice_r.tabulating.exact import Exact
from fairprice_r.tabulating.loss import Loss, Shift


def report(
    premium: str,
    scorer: Tables,
    loss: Loss,
    exact: Exact | None,
    left_out: Sequence[str],
    notes: str,
) -> Report:
    lead = (
        f"A base rate and {cell_count(scorer):,} cells in {len(scorer.terms)} "
        f"table{'' if len(scorer.terms) == 1 else 's'}. {notes}"
    )
    if scorer.offsets:
        lead += f" The offset {listing(scorer.offsets)} stays a formula beside them."
    if left_out:
        lead += f" No table reads {listing(left_out)}."
    statements = [_exactness(loss, exact)]
    shift = loss.shift()
    if shift is not None and exact is None:
        statements.append(_proxy(shift))
    return Report(
        title=f"{premium} as a rating table",
        lead=lead,
        parts=[Part("What was lost", _sections(scorer, loss), statements=statements)],
    )


def moved(shift: Shift) -> str:
    return (
        f"The tables raise the prices of {shift.raised} by {shift.size:.2%} against those of "
        f"{shift.lowered}, on average."
    )


def _proxy(shift: Shift) -> Statement:
    question = "Did a proxy come back?"
    if shift.is_proxy:
        return Statement(question, "Yes", moved(shift), True)
    if shift.is_notable:
        detail = f"{moved(shift)} That narrows the gap between them, but changes who pays."
        return Statement(question, "No, but price moves between the groups", detail)
    return Statement(question, "No sign of one", moved(shift))


def _exactness(loss: Loss, exact: Exact | None) -> Statement:
    question = "Are the tables exact?"
    if exact is not None and exact.only_for:
        detail = (
            f"That holds for {listing(exact.only_for)}. The premium also moves between and beyond "
            "these numbers, where the tables are flat."
        )
        return Statement(question, "Yes, at whole numbers", detail)
    if exact is not None:
        return Statement(question, "Yes", "The premium is a product of these tables already.")
    return Statement(
        question,
        "No",
        f"Of {len(loss.changes):,} held-out policies, 95% move by {loss.change_for(0.95):.2%} or "
        f"less, and none by more than {loss.change_for(1):.2%}.",
    )


def _sections(scorer: Tables, loss: Loss) -> list[Section]:
    tables = pl.DataFrame(
        [(term.label, term.scores.size) for term in scorer.terms],
        schema={"table": pl.String, "cells": pl.Int64},
        orient="row",
    )
    shares = {"within": ".0%", "policies": ".1%", "exposure": ".1%"}
    sections = [
        Section("tables", "The tables", tables),
        Section("changes", "The change in price", loss.spread(), formats={"change": "+.2%"}),
        Section("within", "Shares whose price moves little", loss.within(), formats=shares),
    ]
    if (deviance := loss.deviance()) is not None:
        sections.append(Section("deviance", "Mean deviance", deviance))
    if (fairness := loss.fairness()) is not None:
        note = "Each is 0 at best. proxy_discrimination also counts the steps of the bands."
        sections.append(Section("fairness", "Fairness", fairness, note))
    if (groups := loss.groups()) is not None:
        formats = {"mean_change": "+.2%", "std_error": ".2%"}
        sections.append(Section("groups", "Mean price by group", groups, formats=formats))
    return sections
