"""The audit from end to end."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import polars as pl

from fairprice_r import progress
from fairprice_r.auditing import accuracy, fairness, model, redistribution, summary
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from fairprice_r.auditing.thresholds import Threshold
from fairprice_r.data.fingerprint import of_arrays
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import InputError, listing
from fairprice_r.metrics import pooling
from fairprice_r.metrics.inputs import FEW_ROWS
from fairprice_r.report.page import Part, Report, Section
from fairprice_r.tariff.contents import IMPUTATION_ASSUMPTION
from fairprice_r.tariff.tariff import Tariff
from fairprice_r.version import __version__

Names = str | Sequence[str]


@dataclass(frozen=True, repr=False)
class Audit(Report):
    failures: list[str] = field(default_factory=list)
    """The conditions of `fail_if` that a judged price meets."""

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"failures": self.failures}


def _listed(names: Names) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


@guarded
def audit(
    tariff: Tariff,
    data: Frame,
    *,
    premiums: Names = (),
    price_columns: Names = (),
    claims: "Frame | None" = None,
    fail_if: Names = (),
) -> Audit:
    """Report whether a price depends on the protected attribute, and what each remedy would do.

    Args:
        tariff: The tariff to audit; or with `price_columns`, the benchmark.
        data: Policies with their protected columns. With exposure and claims, accuracy is judged.
        premiums: The premiums to judge. By default "unaware", unless there are `price_columns`.
        price_columns: Columns of `data` with annual prices from another system, to be judged.
        claims: The table of claims, if the tariff was fitted with one.
        fail_if: Conditions such as "proxy" or "ratio > 1.25". The result lists those that are met.
    """
    if not isinstance(tariff, Tariff):
        raise InputError(f"audit needs a Tariff, not {type(tariff).__name__}. Fit or load one.")
    thresholds = [Threshold.parse(text) for text in _listed(fail_if)]
    tariff._pricer(_listed(premiums))
    with progress.step("Pricing the policies"), rows_of(data, claims):
        evidence = Evidence.read(tariff, data, claims, _listed(price_columns))
    judged = evidence.foreign + _listed(premiums) or ["unaware"]
    with progress.step("Measuring fairness"):
        findings = Findings.of(evidence, judged)
    failures = [
        f"{line['premium']}: {one.text}" + f" (it is {line[one.figure]:.4g})" * bool(one.side)
        for line in findings.figures.to_dicts()
        for one in thresholds
        if line["premium"] in judged and one.is_met(line)
    ]
    with progress.step("Explaining the model"):
        explained, ranked = model.part(evidence, [n for n, _ in findings.carriers(judged[0])])
    with progress.step("Comparing the prices"):
        compared = [
            accuracy.part(findings, ranked),
            fairness.part(findings),
            redistribution.part(findings, ranked),
        ]
    lead = (
        f"{len(evidence.years):,} policies. {evidence.standing}{_caveats(evidence)} This page "
        "states statistical findings, and makes no legal claim."
    )
    parts = [summary.part(findings), _data(evidence), explained, *compared, _provenance(evidence)]
    title = f"Audit of {' and '.join(map(findings.title, judged))}, for {evidence.attribute}"
    return Audit(title, lead, parts, failures)


def _caveats(evidence: Evidence) -> str:
    text, group = "", evidence.group
    if evidence.is_pooled:
        text += " The smallest groups are judged as one, which can hide an effect on any of them."
    counts = zip(group.levels, group.counts(), strict=True)
    if few := [evidence.who(label) for label, count in counts if count < FEW_ROWS]:
        text += f" With under {FEW_ROWS} policies, too few to judge: {listing(few)}."
    return text


def _data(evidence: Evidence) -> Part:
    group, w, text = evidence.group, evidence.years, list(evidence.notes)
    table = {"group": group.levels, "policies": group.counts(), "years": group.counts(w)}
    if evidence.actual is not None:
        table["observed"] = pooling.means(group, evidence.actual, w)
    table |= {name: pooling.means(group, price, w) for name, price in evidence.prices.items()}
    note = "Claims and prices are means per year of exposure."
    if evidence.is_pooled:
        note += f" The smallest groups are joined as {pooling.OTHER}."
    if imputed := evidence.contents.provenance.imputed_rows:
        text.append(f"The fit imputed the group of {imputed:,} rows. {IMPUTATION_ASSUMPTION}")
    if evidence.foreign:
        text.append(
            "Prices from another system are read as annual, and set against a benchmark model of "
            "the claims. Findings on them hold as far as that model does: a difference in cover or "
            "in claim size that it lacks can look like a proxy."
        )
    sections = [
        Section("groups", "The groups", pl.DataFrame(table), note, formats={"years": ",.0f"}),
        Section("features", "The features, as fitted", evidence.tariff.features()),
    ]
    return Part("Data", sections, text)


def _provenance(evidence: Evidence) -> Part:
    tariff, facts = evidence.tariff, evidence.contents.provenance
    spec = json.loads(evidence.contents.spec.model_dump_json(exclude_defaults=True))
    settings = {
        k: v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for k, v in spec.items()
    }
    outcomes = [evidence.years, *(evidence.prices[name] for name in evidence.foreign)]
    outcomes += [] if evidence.actual is None else [evidence.actual]
    prints = {
        "the tariff file": tariff.fingerprint,
        "the training rows": facts.data_fingerprint,
        "the audited rows": of_arrays(evidence.rows, [np.array(outcomes)]),
    }
    now = {"fairprice-r": __version__} | {n: version(n) for n in ("numpy", "polars", "lightgbm")}
    versions = {
        "the fit": ", ".join(f"{name} {number}" for name, number in facts.versions.items()),
        "the audit": ", ".join(f"{name} {number}" for name, number in now.items()),
    }

    def pairs(key: str, title: str, lines: dict[str, str], *names: str) -> Section:
        return Section(key, title, pl.DataFrame(list(lines.items()), names, orient="row"))

    sections = [
        pairs("spec", "The spec", settings, "setting", "value"),
        pairs("versions", "Versions", versions, "of", "versions"),
        pairs("fingerprints", "Fingerprints", prints, "of", "SHA-256"),
    ]
    return Part("Provenance", sections)
