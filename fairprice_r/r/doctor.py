"""The R side, tried with a real fit and compared with renv.lock.

Every check runs in another process, so an R or an rpy2 that crashes is reported like any fault.
"""

import importlib.metadata
import importlib.util
import json
import os
import re
from dataclasses import dataclass
from typing import Literal

from fairprice_r.errors import RError
from fairprice_r.r import pairing, remedies
from fairprice_r.r.pairing import numbers
from fairprice_r.r.rscript import find_rscript, run_rscript
from fairprice_r.r.trial import Trial, try_fit
from fairprice_r.resources import resource

Status = Literal["ok", "note", "problem"]

_OLDEST_R = (4, 2)
_ABSENT = "not found"
_FAST_BLAS = re.compile("openblas|mkl|accelerate|veclib|blis|flexiblas|atlas", re.IGNORECASE)
_OTHER_VERSION = (
    "Not the version behind the reference figures, so a new fit may give other prices than theirs. "
    "A saved tariff keeps its prices. renv::restore() installs the versions in renv.lock."
)
_GBM_WITH_SHORT_STEPS = (2, 3)
_OTHER_GBM = (
    "From gbm 2.3, a Poisson leaf with no claims steps by -1 on the log scale, where older "
    "versions step by -19. Where claims are rare, the two give clearly different prices."
)


@dataclass(frozen=True)
class Finding:
    """One component's state. A problem stops fitting; a note does not. `remedy` is "" if ok."""

    component: str
    status: Status
    found: str
    expected: str
    remedy: str = ""


def diagnose() -> list[Finding]:
    """Report on R, rpy2, BLAS, the R packages and a trial fit, in that order."""
    lock = json.loads(resource("renv.lock").read_text(encoding="utf-8"))
    packages = lock["Packages"]
    essential = _with_requirements("mgcv", packages)
    # The thirty packages behind fairmodels bear on no price. It does not load if one is missing.
    optional = _with_requirements("gbm", packages) | {"data.table", "fairmodels"}
    names = ["mgcv", *sorted(essential - {"mgcv"}, key=str.lower), *sorted(optional - essential)]

    r, survey = _survey(names, lock["R"]["Version"])
    if not survey:
        unchecked = {"BLAS": "OpenBLAS"} | {name: packages[name]["Version"] for name in names}
        return [r, _rpy2(None, None)] + [
            Finding(name, "problem" if name == "mgcv" else "note", "unknown", wanted, "Needs R.")
            for name, wanted in unchecked.items()
        ]
    trial = try_fit() if importlib.util.find_spec("rpy2") else None
    findings = [r, _rpy2(numbers(r.found), trial), _blas(survey["BLAS"][0])]
    for name in names:
        version, failure = survey[name]
        findings.append(
            _package(name, version, failure, packages[name]["Version"], name in essential)
        )
    if trial and trial.r_started:
        findings.append(_fit(trial))
    return findings


def _with_requirements(name: str, packages: dict[str, dict]) -> set[str]:
    locked = [other for other in packages[name]["Requirements"] if other in packages]
    return {name}.union(*(_with_requirements(other, packages) for other in locked))


def _survey(names: list[str], locked: str) -> tuple[Finding, dict[str, list[str]]]:
    try:
        find_rscript()
    except RError as error:
        remedy = str(error) if os.environ.get("R_HOME") else remedies.install_r()
        return Finding("R", "problem", _ABSENT, locked, remedy), {}
    try:
        output = run_rscript(resource("r_scripts", "bridge_packages.R"), *names)
    except RError as error:
        remedy = f"{error}\n{remedies.install_r()}"
        return Finding("R", "problem", "does not start", locked, remedy), {}

    # A package may print as it loads.
    rows = [line.split("\t") for line in output.splitlines() if line.count("\t") == 2]
    survey = {name: rest for name, *rest in rows}
    version = survey["R"][0]
    if numbers(version) < _OLDEST_R:
        remedy = f"R must be 4.2 or later. {remedies.install_r()}"
        return Finding("R", "problem", version, locked, remedy), survey
    if version != locked:
        return Finding("R", "note", version, locked, _OTHER_VERSION), survey
    return Finding("R", "ok", version, locked), survey


def _rpy2(r_version: pairing.Version | None, trial: Trial | None) -> Finding:
    new_r = r_version is not None and pairing.is_new(r_version)
    expected = "3.6.7 or later" if new_r else "3.5.17"
    if importlib.util.find_spec("rpy2") is None:
        return Finding("rpy2", "problem", _ABSENT, expected, remedies.install_rpy2())
    try:
        version = importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        version = "unknown"
    if trial is None:
        return Finding("rpy2", "note", version, expected, "Needs R.")
    if not trial.r_started:
        remedy = _with_rebuilding(trial.failure)
        return Finding("rpy2", "problem", f"{version}, does not load", expected, remedy)
    suits = numbers(version) >= (3, 6, 7) if new_r else numbers(version) == (3, 5, 17)
    if not suits:
        remedy = f"This rpy2 is untested with this R. {remedies.rebuild_rpy2()}"
        return Finding("rpy2", "note", version, expected, remedy)
    return Finding("rpy2", "ok", version, expected)


def _fit(trial: Trial) -> Finding:
    if not trial.failure:
        return Finding("trial fit", "ok", "works", "works")
    remedy = f"{trial.failure}\nIf no other problem is listed, rpy2 may not suit this R."
    return Finding("trial fit", "problem", "fails", "works", _with_rebuilding(remedy))


def _with_rebuilding(failure: str) -> str:
    """An error names this remedy itself, and a crash does not."""
    rebuild = remedies.rebuild_rpy2()
    return failure if rebuild in failure else f"{failure}\n{rebuild}"


def _blas(library: str) -> Finding:
    if _FAST_BLAS.search(library):
        return Finding("BLAS", "ok", library, "OpenBLAS")
    remedy = f"mgcv fits faster with a tuned BLAS. {remedies.install_openblas()}"
    return Finding("BLAS", "note", library or "R's own", "OpenBLAS", remedy)


def _package(name: str, version: str, failure: str, locked: str, essential: bool) -> Finding:
    if failure:
        found = f"{version}, does not load" if version else _ABSENT
        remedy = remedies.install_package(name)
        if version:
            remedy = f"{failure}\n{remedy}"
        if essential:
            return Finding(name, "problem", found, locked, remedy)
        return Finding(name, "note", found, locked, f"Optional. {remedy}")
    if numbers(version) != numbers(locked):
        remedy = _OTHER_VERSION
        if name == "gbm" and numbers(version) >= _GBM_WITH_SHORT_STEPS:
            remedy = _OTHER_GBM
        return Finding(name, "note", version, locked, remedy)
    return Finding(name, "ok", version, locked)
