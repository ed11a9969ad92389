"""The audit's account of what drives the model."""

import polars as pl

from fairprice_r import charts, explain
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.data.display import cell
from fairprice_r.fairness import PREMIUMS
from fairprice_r.report.page import Part, Section

_FEATURES, _TERMS, _LEVELS, _ROWS_FOR_H = 4, 6, 20, 150
_SHARE = {"share": ".1%"}


def part(evidence: Evidence, proxies: list[str]) -> tuple[Part, list[str]]:
    """Also the ordinary features, the proxies and then the most important first."""
    tariff, frame, contents = evidence.tariff, evidence.frame, evidence.contents
    role = "The benchmark's" if evidence.foreign else "The"
    text = [
        f"{role} {name} model, by {summary.engine}: {summary.formula}"
        for name, summary in contents.summaries["best_estimate"].items()
    ]
    text.append("Unless a chart names other premiums, it is of the best estimate.")
    sections, ranked = [], evidence.ordinary.columns
    if evidence.actual is not None:
        rows = evidence.tested
        table = explain.permutation_importance(
            tariff,
            frame.filter(rows),
            evidence.actual[rows],
            weights=evidence.years[rows],
            repeats=1,
        )
        ranked = [name for name in table["feature"] if name in ranked]
        note = "How much worse the fit to claims gets when a feature is shuffled."
        chart = charts.permutation_importance
        sections.append(Section("importance", "What matters most", table, note, chart, _SHARE))
    sections += _interactions(evidence, ranked)
    ranked = list(dict.fromkeys(proxies + ranked))
    for name in contents.summaries["best_estimate"]:
        sections += _fitted(evidence, name)
    sections += _effects(evidence, ranked[:_FEATURES])
    meanings = {
        "premium": tariff.premiums,
        "meaning": [PREMIUMS[n].meaning for n in tariff.premiums],
    }
    sections.sort(key=lambda section: section.folded)
    sections.insert(0, Section("premiums", "The premiums", pl.DataFrame(meanings)))
    return Part("Model", sections, text), ranked


def _interactions(evidence: Evidence, ranked: list[str]) -> list[Section]:
    tariff, frame = evidence.tariff, evidence.frame
    overall = explain.interactions(tariff, frame, rows=_ROWS_FOR_H).fill_null(0)
    note = (
        f"Friedman's H on the log price, over {_ROWS_FOR_H} policies. It is 0 for a feature whose "
        "effect is the same whatever the others are."
    )
    formats = {"h": ".3f", "h_squared": ".3f"}
    if not (overall["h"] > 1e-6).any():
        title = "No feature's effect depends on another"
        return [Section("interactions", title, overall, note, None, formats, folded=True)]
    first = evidence.contents.spec.protected[0]
    pairs = explain.pair_interactions(tariff, frame, first, rows=_ROWS_FOR_H)
    sections = [
        Section("interactions", "Interactions", overall, note, charts.interactions, formats),
        Section(
            "pairs", f"Interactions with {first}", pairs, "", charts.pair_interactions, formats
        ),
    ]
    if partner := next((name for name in overall["feature"] if name in ranked), None):
        table = explain.partial_dependence(tariff, frame, [partner, first], rows=300, points=20)
        note = f"The mean price if every policy had this {partner} and this {first}."
        title, chart = f"{partner} and {first} together", charts.partial_dependence
        sections.append(Section("joint_dependence", title, table, note, chart))
    return sections


def _fitted(evidence: Evidence, part: str) -> list[Section]:
    tariff, sections = evidence.tariff, []
    summary = tariff.summary(part=part)
    smooths = explain.smooths(tariff, part=part)
    for (name,), table in smooths.partition_by("feature", as_dict=True).items():
        title, note = f"The {part} curve of {name}", "With pointwise 95% confidence bands."
        sections.append(Section(f"{part}_smooth_{name}", title, table, note, charts.smooths))
    if "importance" in summary.tables:
        table, title = explain.split_importance(tariff, part=part), f"The {part} trees' splits"
        sections.append(
            Section(f"{part}_splits", title, table, "", charts.split_importance, _SHARE)
        )
    if evidence.contents.models["best_estimate"].parts[part].kind == "tables":
        terms = explain.ebm_terms(tariff, part=part).partition_by("term", as_dict=True)
        for (name,), table in list(terms.items())[:_TERMS]:
            title = f"The {part} term {name}"
            sections.append(Section(f"{part}_term_{name}", title, table, "", charts.ebm_terms))
    figures = {
        "statistic": [*summary.statistics],
        "value": [*map(cell, summary.statistics.values())],
    }
    tables = {"statistics": pl.DataFrame(figures)}
    tables |= {name: summary.table(name) for name in ("coefficients",) if name in summary.tables}
    return sections + [
        Section(f"{part}_{name}", f"The {part} model's {name}", table, folded=True)
        for name, table in tables.items()
    ]


def _effects(evidence: Evidence, names: list[str]) -> list[Section]:
    tariff, sections = evidence.tariff, []
    relativities = explain.relativities(tariff, ["unaware", "discrimination_free"])
    for name in names:
        table = relativities.filter(feature=name)
        note = "Other features are at their reference level or median."
        if (count := table["level"].drop_nulls().n_unique()) > _LEVELS:
            largest = table.sort("years", descending=True)["level"].unique(maintain_order=True)
            table = table.filter(pl.col("level").is_in(largest.head(_LEVELS).implode()))
            note += f" These are the largest {_LEVELS} of {count:,} levels."
        title = f"Relativities of {name}"
        sections.append(
            Section(f"relativities_{name}", title, table.drop("years"), note, charts.relativities)
        )
        by_group = not evidence.is_pooled
        table = explain.partial_dependence(
            tariff, evidence.frame, name, by_group=by_group, weights=evidence.years, points=_LEVELS
        )
        note = f"The mean price{' in each group' * by_group} if every policy had this {name}."
        chart = charts.partial_dependence
        sections.append(Section(f"dependence_{name}", f"Dependence on {name}", table, note, chart))
    return sections
