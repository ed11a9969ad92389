"""The audit's parts on what it rests on: the data, and the tariff's provenance."""

import json
from importlib.metadata import version
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.auditing import probable
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.data.fingerprint import of_arrays
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.metrics import pooling
from fairprice_r.report.page import Part, Section
from fairprice_r.tariff.contents import IMPUTATION_ASSUMPTION
from fairprice_r.version import __version__


def data_part(evidence: Evidence) -> Part:
    text = evidence.notes + probable.notes(evidence)
    imputed_rows = evidence.contents.provenance.imputed_rows
    if imputed_rows:
        text.append(f"The fit imputed the group of {imputed_rows:,} rows. {IMPUTATION_ASSUMPTION}")
    if evidence.foreign:
        reading = "read as annual, and " if evidence.is_annual else ""
        text.append(
            f"Prices from another system are {reading}set against a benchmark model of "
            "the claims. Findings on them hold as far as that model does: a difference in cover or "
            "in claim size that it lacks can look like a proxy."
        )
    features = Section("features", "The features, as fitted", evidence.tariff.features())
    return Part("Data", [_groups(evidence), features], text)


def provenance_part(evidence: Evidence) -> Part:
    return Part("Provenance", [_spec(evidence), _versions(evidence), _fingerprints(evidence)])


def _groups(evidence: Evidence) -> Section:
    group = evidence.group
    columns: dict[str, Any] = {
        "group": group.levels,
        "policies": group.counts(),
        "years": group.counts(evidence.portfolio.years),
    }
    if evidence.actual is not None and not evidence.is_probable:
        columns["observed"] = evidence.group_means(evidence.actual)
    for name, price in evidence.prices.items():
        columns[name] = evidence.group_means(price)
    note = "Claims and prices are means per year of exposure."
    if not evidence.is_annual:
        note = "Claims and prices are means over the rows. years holds the rows' total weight."
    if evidence.is_pooled:
        note += f" The smallest groups are joined as {pooling.OTHER}."
    formats = dict.fromkeys(("policies", "years"), ",.0f")
    return Section("groups", "The groups", pl.DataFrame(columns), note, formats=formats)


def _spec(evidence: Evidence) -> Section:
    settings = json.loads(evidence.contents.spec.model_dump_json(exclude_defaults=True))
    values = [
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for value in settings.values()
    ]
    return Section("spec", "The spec", pl.DataFrame({"setting": list(settings), "value": values}))


def _versions(evidence: Evidence) -> Section:
    of_audit = {"fairprice-r": __version__}
    for package in ("numpy", "polars", "lightgbm"):
        of_audit[package] = version(package)
    rows = [
        {"of": "the fit", "versions": _listed(evidence.contents.provenance.versions)},
        {"of": "the audit", "versions": _listed(of_audit)},
    ]
    return Section("versions", "Versions", pl.DataFrame(rows))


def _listed(versions: dict[str, str]) -> str:
    return ", ".join(f"{package} {number}" for package, number in versions.items())


def _fingerprints(evidence: Evidence) -> Section:
    numbers = [evidence.portfolio.years]
    numbers += [evidence.prices[name] for name in evidence.foreign]
    if isinstance(evidence.group, Probabilities):
        numbers += list(evidence.group.matrix.T)
    if evidence.actual is not None:
        numbers.append(evidence.actual)
    fingerprints = {
        "the tariff file": evidence.tariff.fingerprint,
        "the training rows": evidence.contents.provenance.data_fingerprint,
        "the audited rows": of_arrays(evidence.portfolio.rows, [np.array(numbers)]),
    }
    table = pl.DataFrame({"of": list(fingerprints), "SHA-256": list(fingerprints.values())})
    return Section("fingerprints", "Fingerprints", table)
