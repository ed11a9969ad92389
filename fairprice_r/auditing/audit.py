"""The audit from end to end."""

from collections.abc import Mapping, Sequence
from typing import Any

from fairprice_r import progress
from fairprice_r.auditing import (
    accuracy,
    conditions,
    fairness,
    model,
    redistribution,
    sources,
    summary,
)
from fairprice_r.auditing.effects import Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from fairprice_r.auditing.subject import Request, Subject, warn_of_scale
from fairprice_r.auditing.thresholds import CheckedReport
from fairprice_r.data.arguments import distinct_names
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.probabilities import ASSUMPTION
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import InputError, listing
from fairprice_r.metrics.inputs import FEW_ROWS
from fairprice_r.report.page import Part
from fairprice_r.tariff.tariff import Tariff

Names = str | Sequence[str]


class Audit(CheckedReport):
    """The page that `audit` returns."""


@guarded
def audit(
    tariff: Any,
    data: Frame,
    *,
    premiums: Names = (),
    price_columns: Names = (),
    claims: "Frame | str | None" = None,
    fail_if: Names = (),
    tolerance: float | Mapping[str, float] | None = None,
    probability: Mapping[Any, str] | None = None,
    benchmark: Tariff | None = None,
    **settings: Any,
) -> Audit:
    """Report whether a price depends on the protected attribute, and what each remedy would do.

    Args:
        tariff: The tariff to audit; or with `price_columns`, the benchmark. Or a function that
            prices a frame, a fitted estimator, or a dict of these by name.
        data: Policies with their protected columns. Proxies and accuracy need exposure and claims.
        premiums: The premiums to judge. By default "imported" if the tariff has it, and else
            "unaware", unless there are `price_columns`.
        price_columns: Columns of `data` with annual prices from another system, to be judged.
        claims: The table of claims, if the tariff was fitted with one. Or the column of claims, for
            a model that does not name it.
        fail_if: Conditions such as "proxy", "undecided" or "ratio > 1.25". The result lists those
            that are met.
        tolerance: The largest effect that raises no alarm, such as 0.02, or {"proxy": 0.02} for one
            kind alone. By default 0.5% for proxies and 1% for direct use, but any direct use at all
            in a price that can be worked out again.
        probability: Where the groups are not recorded, each one's column of probabilities, as in
            {"A": "pA", "B": "pB"}. By default those that the tariff was fitted with, if any.
        benchmark: For a function, an estimator or a tariff with no discrimination-free price, the
            tariff to set it against. By default one is fitted, on the columns that it reads.
        settings: Those of a spec, for that fit: `protected`, usually `exposure`, and any other,
            such as a `formula` and a `model`.

    Returns:
        The page. `save` writes it, `table` gives one of its tables, such as "figures" or
        "effects", and `failures` lists the conditions that are met.

    Raises:
        InputError: If the data lacks a column, has a row that cannot be priced, or has under two
            groups of ten policies; if a price column is a feature too, or is not above 0; if the
            tariff lacks a premium; if a tolerance is no share; or if a condition cannot be read,
            or tested on this data. If a model fails, or a benchmark needs `protected` or `claims`.

    Men claim 0.15 a year and women 0.10, in either vehicle. But sports cars are mostly men's, so
    the unaware price is 0.14 for them and 0.11 for city cars. Men then pay 0.134 and women 0.116.

    >>> import polars as pl
    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({
    ...     "Gender": ["F"] * 5 + ["M"] * 5,
    ...     "Vehicle": ["City"] * 4 + ["Sports", "City"] + ["Sports"] * 4,
    ...     "Years": 1.0,
    ... })
    >>> data = pl.concat(
    ...     data.with_columns(Claims=pl.Series([int(year < 2)] * 5 + [int(year < 3)] * 5))
    ...     for year in range(20)
    ... )
    >>> spec = {"formula": "Claims ~ Gender + Vehicle", "exposure": "Years", "protected": "Gender"}
    >>> tariff = fp.fit_spec(data, spec | {"model": "glm", "params": {"engine": "python"}})
    >>> fp.audit(tariff, data, fail_if=["direct", "ratio > 1.1"]).failures
    ['unaware: ratio > 1.1 (it is 1.155)']

    Any function can be audited too. This one charges men a fifth more.

    >>> def quote(policies):
    ...     return [120 if gender == "M" else 100 for gender in policies["Gender"]]
    >>> report = fp.audit(quote, data, benchmark=tariff, fail_if="direct_effect > 10%")
    >>> report.failures
    ['quote: direct_effect > 10% (it is 0.2)']
    """
    thresholds = conditions.CONDITIONS.read(fail_if)
    limits = Tolerance.of(tolerance)
    columns = distinct_names(price_columns)
    if probability is not None:
        settings["probability"] = probability
    with rows_of(data, None if isinstance(claims, str) else claims):
        request = Request(data, distinct_names(premiums), columns, claims, benchmark, settings)
        subject = Subject.of(tariff, request)
        with progress.step("Pricing the policies"):
            evidence = Evidence.read(
                subject.tariff,
                subject.data,
                subject.claims,
                columns,
                subject.models,
                subject.original,
            )
    judged = evidence.foreign + subject.premiums
    if isinstance(tariff, Tariff) and columns and not request.premiums:
        judged = evidence.price_columns
    unpriced = [name for name in judged if name not in evidence.prices]
    if unpriced:
        raise InputError(
            f"The price {listing(unpriced)} reads the group directly, so it cannot be worked out "
            "for policies whose group is only probable. Audit a premium that does not read the "
            "group, or give the prices that were charged with `price_columns`."
        )
    with progress.step("Measuring fairness"):
        findings = Findings.of(evidence, judged, limits)
    failures = conditions.failures(findings, thresholds)

    prices = " and ".join(findings.title(name) for name in judged)
    return Audit(
        title=f"Audit of {prices}, for {evidence.attribute}",
        lead=_lead(evidence, warn_of_scale(tariff)),
        parts=_parts(findings),
        failures=failures,
    )


def _parts(findings: Findings) -> list[Part]:
    evidence = findings.evidence
    with progress.step("Explaining the model"):
        use = findings.proxy.get(findings.audited)
        proxies = [carrier.feature for carrier in use.carriers] if use else []
        model_part, ranked_features = model.part(evidence, proxies)
    with progress.step("Comparing the prices"):
        comparisons = [
            accuracy.part(findings, ranked_features),
            fairness.part(findings),
            redistribution.part(findings, ranked_features),
        ]
    return [
        summary.part(findings),
        sources.data_part(evidence),
        model_part,
        *comparisons,
        sources.provenance_part(evidence),
    ]


def _lead(evidence: Evidence, caution: str | None) -> str:
    sentences = [f"{len(evidence.portfolio):,} policies.", evidence.standing]
    if evidence.is_probable:
        sentences.append(ASSUMPTION)
    if caution:
        sentences.append(caution)
    if evidence.is_pooled:
        sentences.append(
            "The smallest groups are judged as one, which can hide an effect on any of them."
        )
    sizes = zip(evidence.group.levels, evidence.group.counts(), strict=True)
    small_groups = [evidence.who(label) for label, size in sizes if size < FEW_ROWS]
    if small_groups:
        sentences.append(
            f"With under {FEW_ROWS} policies, too few to judge: {listing(small_groups)}."
        )
    sentences.append("This page states statistical findings, and makes no legal claim.")
    return " ".join(sentences)
