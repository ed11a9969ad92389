"""The audit's part on who would pay more and who less."""

from functools import partial

import polars as pl

from fairprice_r import charts, metrics
from fairprice_r.auditing import probable
from fairprice_r.auditing.evidence import Evidence, Experience
from fairprice_r.auditing.findings import Findings
from fairprice_r.data.probabilities import as_matrix
from fairprice_r.metrics import pooling
from fairprice_r.metrics.redistribution import EVERYONE
from fairprice_r.record import Floats
from fairprice_r.report.page import Part, Section

_MOST_FEATURES = 3
_BANDS = 10
_SHIFT_FORMATS = {"relative": "+.1%", "pay_more": ".0%", "pay_less": ".0%", "weight": ",.0f"}


def part(findings: Findings, ranked_features: list[str]) -> Part:
    evidence = findings.evidence
    audited = findings.audited
    alternative = findings.alternative
    others = evidence.prices_at_total_of(evidence.prices[audited])
    price = others.pop(audited)

    sections = _shifts_by_group(findings)
    for name in ranked_features[:_MOST_FEATURES]:
        shifts = Section(
            key=f"shifts_by_{name}",
            title=f"To {alternative}, by {name} and {evidence.attribute}",
            table=_shifts_within_groups(evidence, price, others[alternative], name),
            chart=_chart_by_group,
            formats=_SHIFT_FORMATS,
        )
        sections.append(shifts)
    sections += _fidelity(audited, price, others, evidence.portfolio.years)
    if evidence.experience is not None:
        sections += _adverse_selection(findings, evidence.experience)
    text = [f"Changes from {audited}. Every price is scaled here to collect the same total."]
    return Part("Redistribution", sections, text + probable.understated(findings))


def _shifts_by_group(findings: Findings) -> list[Section]:
    shifts = findings.shifts(findings.audited)
    attribute = findings.evidence.attribute
    return [
        Section(
            key="shifts",
            title=f"By {attribute}, in per cent",
            table=shifts,
            chart=charts.premium_shifts,
            formats=_SHIFT_FORMATS,
        ),
        Section(
            key="shifts_in_money",
            title=f"By {attribute}, in the price's own unit",
            table=shifts,
            chart=partial(charts.premium_shifts, money=True),
            formats=_SHIFT_FORMATS,
        ),
    ]


def _shifts_within_groups(
    evidence: Evidence, before: Floats, after: Floats, feature: str
) -> pl.DataFrame:
    """The change in price for each group within each level or band of a feature."""
    years = evidence.portfolio.years
    cells = pooling.of(feature, evidence.ordinary[feature], years, _BANDS)
    tables = []
    for label, shares in zip(evidence.group.levels, as_matrix(evidence.group).T, strict=True):
        members = shares > 0
        weights = (years * shares)[members]
        table = metrics.premium_shifts(
            before[members], {label: after[members]}, cells[members], weights=weights
        )
        tables.append(table.rename({"premium": "group"}))
    # Levels that are too small within a group are joined, and go last.
    positions = {level: position for position, level in enumerate(cells.levels)}
    position = pl.col("level").replace_strict(positions, default=len(positions))
    return pl.concat(tables).sort(position, maintain_order=True)


def _chart_by_group(table: pl.DataFrame) -> object:
    return charts.premium_shifts(table.rename({"group": "premium"}))


def _fidelity(
    audited: str, price: Floats, others: dict[str, Floats], years: Floats
) -> list[Section]:
    return [
        Section(
            key="fidelity",
            title=f"How closely each price follows {audited}",
            table=metrics.fidelity(price, others, weights=years),
            note="An R² of 1 means equal prices.",
            chart=charts.fidelity,
        ),
        Section(
            key="grouped_fidelity",
            title="The same, from cheap policies to dear",
            table=metrics.grouped_fidelity(price, others, weights=years),
            chart=charts.grouped_fidelity,
        ),
    ]


def _adverse_selection(findings: Findings, experience: Experience) -> list[Section]:
    competitors = dict(experience.balanced_prices)
    price = competitors.pop(findings.audited)
    table = metrics.adverse_selection(
        experience.actual,
        price,
        competitors,
        by=None if findings.evidence.is_probable else findings.evidence.group[experience.rows],
        weights=experience.years,
    )
    formats = dict.fromkeys(("lost", "before", "taken", "left"), ".1%")
    return [
        Section(
            key="adverse_selection",
            title="Whom a competitor would take",
            table=table,
            note="If everyone leaves who would save over 5%.",
            chart=charts.adverse_selection,
            formats=formats,
        ),
        Section(
            key="loss_ratios",
            title="The loss ratio left behind",
            table=table.filter(level=EVERYONE).drop("level"),
            note=f"Claims over {findings.audited}, scaled to 100% before anyone leaves: among "
            "those taken, and among those left.",
            formats=formats,
        ),
    ]
