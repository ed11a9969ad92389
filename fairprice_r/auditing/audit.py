"""The audit from end to end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fairprice_r import progress
from fairprice_r.auditing import accuracy, fairness, model, redistribution, sources, summary
from fairprice_r.auditing.effects import Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from fairprice_r.auditing.thresholds import Threshold
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.metrics.inputs import FEW_ROWS
from fairprice_r.report.page import Part, Report
from fairprice_r.tariff.tariff import Tariff

Names = str | Sequence[str]


@dataclass(frozen=True, repr=False)
class Audit(Report):
    """The page that `audit` returns."""

    failures: list[str] = field(default_factory=list)
    """The conditions of `fail_if` that a judged price meets."""

    def to_dict(self) -> dict[str, Any]:
        """The audit's statements and figures, as JSON can hold them.

        Returns:
            `title` and `lead`; `statements`, each with its `question`, `answer`, `detail` and
            `alarm`; `tables`, each as a list of rows; and `failures`.

        >>> from fairprice_r.auditing.audit import Audit
        >>> report = Audit("An audit", "Of no policies.", parts=[], failures=["unaware: proxy"])
        >>> report.to_dict()["failures"]
        ['unaware: proxy']
        """
        return super().to_dict() | {"failures": self.failures}


@guarded
def audit(
    tariff: Tariff,
    data: Frame,
    *,
    premiums: Names = (),
    price_columns: Names = (),
    claims: "Frame | None" = None,
    fail_if: Names = (),
    tolerance: float | Mapping[str, float] | None = None,
) -> Audit:
    """Report whether a price depends on the protected attribute, and what each remedy would do.

    Args:
        tariff: The tariff to audit; or with `price_columns`, the benchmark.
        data: Policies with their protected columns. Proxies and accuracy need exposure and claims.
        premiums: The premiums to judge. By default "unaware", unless there are `price_columns`.
        price_columns: Columns of `data` with annual prices from another system, to be judged.
        claims: The table of claims, if the tariff was fitted with one.
        fail_if: Conditions such as "proxy", "undecided" or "ratio > 1.25". The result lists those
            that are met.
        tolerance: The largest effect that raises no alarm, such as 0.02, or {"proxy": 0.02} for one
            kind alone. By default 0.5% for proxies and 1% for direct use, but any direct use at all
            in a tariff's own premium.

    Returns:
        The page. `save` writes it, `table` gives one of its tables, such as "figures" or
        "effects", and `failures` lists the conditions that are met.

    Raises:
        InputError: If the data lacks a column, has a row that cannot be priced, or has under two
            groups of ten policies; if a price column is a feature too, or is not above 0; if the
            tariff lacks a premium; if a tolerance is no share; or if a condition cannot be read,
            or tested on this data.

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
    """
    if not isinstance(tariff, Tariff):
        raise InputError(f"audit needs a Tariff, not {type(tariff).__name__}. Fit or load one.")
    thresholds = [Threshold.parse(text) for text in _distinct(fail_if)]
    limits = Tolerance.of(tolerance)
    tariff._pricer(_distinct(premiums))  # It refuses a premium that the tariff lacks.

    with progress.step("Pricing the policies"), rows_of(data, claims):
        evidence = Evidence.read(tariff, data, claims, _distinct(price_columns))
    judged = evidence.foreign + _distinct(premiums)
    if not judged:
        judged = ["unaware"]
    with progress.step("Measuring fairness"):
        findings = Findings.of(evidence, judged, limits)
    failures = _failures(findings, thresholds)

    prices = " and ".join(findings.title(name) for name in judged)
    return Audit(
        title=f"Audit of {prices}, for {evidence.attribute}",
        lead=_lead(evidence),
        parts=_parts(findings),
        failures=failures,
    )


def _distinct(names: Names) -> list[str]:
    if isinstance(names, str):
        return [names]
    return list(dict.fromkeys(names))


def _failures(findings: Findings, thresholds: list[Threshold]) -> list[str]:
    if any(threshold.figure in ("proxy", "proxy_effect") for threshold in thresholds):
        _warn_of_unchecked_proxies(findings)
    failures = []
    for figures in findings.figures.to_dicts():
        if figures["premium"] not in findings.judged:
            continue
        for threshold in thresholds:
            if threshold.is_met(figures):
                failures.append(threshold.failure(figures))
    return failures


def _warn_of_unchecked_proxies(findings: Findings) -> None:
    """A condition on proxies must not pass in silence where the claims could not test it."""
    uses = [findings.proxy[name] for name in findings.judged if name in findings.proxy]
    if findings.evidence.actual is None:
        warn(
            "The data has no claims, so proxies are not checked: the condition on them is tested "
            "against the tariff's own discrimination-free price alone. Add exposure and claims."
        )
    elif any(use.effect.is_unknown for use in uses):
        warn(
            "The claims cannot compare some groups, so proxies are undecided, and proxy_effect is "
            "measured against the tariff's own discrimination-free price. To fail on this, add "
            "undecided to `fail_if`."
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


def _lead(evidence: Evidence) -> str:
    sentences = [f"{len(evidence.portfolio):,} policies.", evidence.standing]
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
