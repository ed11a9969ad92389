"""The audit's account of what drives the model."""

from contextlib import suppress

import polars as pl

from fairprice_r import charts, explain
from fairprice_r.auditing.evidence import Evidence, Experience
from fairprice_r.auditing.subject import main_premium
from fairprice_r.data.display import cell
from fairprice_r.errors import InputError
from fairprice_r.fairness import PREMIUMS
from fairprice_r.report.page import Part, Section
from fairprice_r.tariff.tariff import Tariff

_MOST_FEATURES = 4
_MOST_TERMS = 6
_MOST_LEVELS = 20
_ROWS_FOR_H = 150
_ROWS_FOR_JOINT_DEPENDENCE = 300
_LEAST_H = 1e-6
_SHARE_FORMATS = {"share": ".1%"}
_H_FORMATS = {"h": ".3f", "h_squared": ".3f"}


def part(evidence: Evidence, proxies: list[str]) -> tuple[Part, list[str]]:
    """The part, and the ordinary features ranked: `proxies` first, and then by importance."""
    sections = []
    features = evidence.ordinary.columns
    if evidence.experience is not None:
        importance = _importance(evidence, evidence.experience)
        sections.append(importance)
        features = [name for name in importance.table["feature"] if name in features]
    sections += _interactions(evidence, features)
    for model_part in evidence.contents.summaries["best_estimate"]:
        sections += _fitted_terms(evidence, model_part)
        sections += _summary_tables(evidence.tariff, model_part)

    ranked_features = list(dict.fromkeys(proxies + features))
    compared = [main_premium(evidence.tariff), "discrimination_free"]
    relativities = explain.relativities(evidence.tariff, compared)
    for name in ranked_features[:_MOST_FEATURES]:
        sections.append(_relativities(relativities, name))
        sections.append(_dependence(evidence, name))

    folded_last = sorted(sections, key=lambda section: section.folded)
    sections = [_premiums(evidence.tariff), *folded_last]
    return Part("Model", sections, _introduction(evidence)), ranked_features


def _introduction(evidence: Evidence) -> list[str]:
    whose = "The benchmark's" if evidence.foreign else "The"
    text = [
        f"{whose} {model_part} model, by {summary.engine}: {summary.formula}"
        for model_part, summary in evidence.contents.summaries["best_estimate"].items()
    ]
    price = "discrimination-free price" if evidence.is_probable else "best estimate"
    return [*text, f"Unless a chart names other premiums, it is of the {price}."]


def _premiums(tariff: Tariff) -> Section:
    meanings = [PREMIUMS[name].meaning for name in tariff.premiums]
    table = pl.DataFrame({"premium": tariff.premiums, "meaning": meanings})
    return Section("premiums", "The premiums", table)


def _importance(evidence: Evidence, experience: Experience) -> Section:
    table = explain.permutation_importance(
        evidence.tariff,
        evidence.portfolio.table.filter(experience.rows),
        experience.actual,
        weights=experience.years,
        repeats=1,
        premium=evidence.explained,
    )
    return Section(
        key="importance",
        title="What matters most",
        table=table,
        note="How much worse the fit to claims gets when a feature is shuffled.",
        chart=charts.permutation_importance,
        formats=_SHARE_FORMATS,
    )


def _interactions(evidence: Evidence, features: list[str]) -> list[Section]:
    tariff = evidence.tariff
    policies = evidence.portfolio.table
    overall = explain.interactions(tariff, policies, premium=evidence.explained, rows=_ROWS_FOR_H)
    overall = overall.fill_null(0)
    note = (
        f"Friedman's H on the log price, over {_ROWS_FOR_H} policies. It is 0 for a feature whose "
        "effect is the same whatever the others are."
    )
    if not (overall["h"] > _LEAST_H).any():
        title = "No feature's effect depends on another"
        return [Section("interactions", title, overall, note, formats=_H_FORMATS, folded=True)]

    protected = evidence.contents.spec.protected[0]
    sections = [
        Section(
            key="interactions",
            title="Interactions",
            table=overall,
            note=note,
            chart=charts.interactions,
            formats=_H_FORMATS,
        )
    ]
    if evidence.is_probable:
        return sections
    pairs = Section(
        key="pairs",
        title=f"Interactions with {protected}",
        table=explain.pair_interactions(tariff, policies, protected, rows=_ROWS_FOR_H),
        chart=charts.pair_interactions,
        formats=_H_FORMATS,
    )
    sections.append(pairs)
    strongest_first = [name for name in overall["feature"] if name in features]
    if strongest_first:
        sections.append(_joint_dependence(evidence, strongest_first[0], protected))
    return sections


def _joint_dependence(evidence: Evidence, feature: str, protected: str) -> Section:
    table = explain.partial_dependence(
        evidence.tariff,
        evidence.portfolio.table,
        [feature, protected],
        rows=_ROWS_FOR_JOINT_DEPENDENCE,
        points=_MOST_LEVELS,
    )
    return Section(
        key="joint_dependence",
        title=f"{feature} and {protected} together",
        table=table,
        note=f"The mean price if every policy had this {feature} and this {protected}.",
        chart=charts.partial_dependence,
    )


def _fitted_terms(evidence: Evidence, model_part: str) -> list[Section]:
    """The charts that only some learners have: curves, splits, or an EBM's terms."""
    tariff = evidence.tariff
    sections = []
    curves = {}
    with suppress(InputError):  # Under another link than the log, a smooth is no relativity.
        curves = explain.smooths(tariff, part=model_part).partition_by("feature", as_dict=True)
    for (feature,), table in curves.items():
        curve = Section(
            key=f"{model_part}_smooth_{feature}",
            title=f"The {model_part} curve of {feature}",
            table=table,
            note="With pointwise 95% confidence bands.",
            chart=charts.smooths,
        )
        sections.append(curve)
    if "importance" in tariff.summary(part=model_part).tables:
        splits = Section(
            key=f"{model_part}_splits",
            title=f"The {model_part} trees' splits",
            table=explain.split_importance(tariff, part=model_part),
            chart=charts.split_importance,
            formats=_SHARE_FORMATS,
        )
        sections.append(splits)
    if evidence.contents.models["best_estimate"].parts[model_part].kind == "tables":
        terms = explain.ebm_terms(tariff, part=model_part).partition_by("term")
        for table in terms[:_MOST_TERMS]:
            name = table["term"][0]
            term = Section(
                key=f"{model_part}_term_{name}",
                title=f"The {model_part} term {name}",
                table=table,
                chart=charts.ebm_terms,
            )
            sections.append(term)
    return sections


def _summary_tables(tariff: Tariff, model_part: str) -> list[Section]:
    summary = tariff.summary(part=model_part)
    values = [cell(value) for value in summary.statistics.values()]
    tables = {"statistics": pl.DataFrame({"statistic": list(summary.statistics), "value": values})}
    if "coefficients" in summary.tables:
        tables["coefficients"] = summary.table("coefficients")
    return [
        Section(f"{model_part}_{name}", f"The {model_part} model's {name}", table, folded=True)
        for name, table in tables.items()
    ]


def _relativities(relativities: pl.DataFrame, feature: str) -> Section:
    table = relativities.filter(feature=feature)
    note = "Other features are at their reference level or median."
    level_count = table["level"].drop_nulls().n_unique()
    if level_count > _MOST_LEVELS:
        largest_first = table.sort("years", descending=True)["level"].unique(maintain_order=True)
        table = table.filter(pl.col("level").is_in(largest_first.head(_MOST_LEVELS).implode()))
        note += f" These are the largest {_MOST_LEVELS} of {level_count:,} levels."
    return Section(
        key=f"relativities_{feature}",
        title=f"Relativities of {feature}",
        table=table.drop("years"),
        note=note,
        chart=charts.relativities,
    )


def _dependence(evidence: Evidence, feature: str) -> Section:
    by_group = not evidence.is_pooled and not evidence.is_probable
    table = explain.partial_dependence(
        evidence.tariff,
        evidence.portfolio.table,
        feature,
        premium=evidence.explained,
        by_group=by_group,
        weights=evidence.portfolio.years,
        points=_MOST_LEVELS,
    )
    shown = "The mean price in each group" if by_group else "The mean price"
    return Section(
        key=f"dependence_{feature}",
        title=f"Dependence on {feature}",
        table=table,
        note=f"{shown} if every policy had this {feature}.",
        chart=charts.partial_dependence,
    )
