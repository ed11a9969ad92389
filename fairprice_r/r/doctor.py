"""The R side, tried with a real fit and compared with renv.lock.

Every check runs in another process, so an R or an rpy2 that crashes is reported like any fault.
"""

import importlib.metadata
import importlib.util
import json
import os
import re
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

from fairprice_r.errors import RError
from fairprice_r.r import pairing, remedies
from fairprice_r.r.pairing import numbers
from fairprice_r.r.rscript import find_rscript, run_rscript
from fairprice_r.r.trial import Trial, try_fit
from fairprice_r.resources import resource

Status = Literal["ok", "note", "problem"]

_OLDEST_R = (4, 2)
_RPY2_FOR_OLD_R = (3, 5, 17)
_OLDEST_RPY2_FOR_NEW_R = (3, 6, 7)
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


class _Installed(NamedTuple):
    """What Rscript says of a component. Either text is empty where there is none."""

    version: str
    load_failure: str


def diagnose() -> list[Finding]:
    """Report on R, rpy2, BLAS, the R packages and a trial fit, in that order."""
    lock = json.loads(resource("renv.lock").read_text(encoding="utf-8"))
    packages = lock["Packages"]
    essential = _with_requirements("mgcv", packages)
    # The thirty packages behind fairmodels bear on no price. It does not load if one is missing.
    optional = _with_requirements("gbm", packages) | {"data.table", "fairmodels", "rpart"}
    names = ["mgcv", *sorted(essential - {"mgcv"}, key=str.lower), *sorted(optional - essential)]
    locked = {name: packages[name]["Version"] for name in names}

    r_finding, survey = _survey(names, lock["R"]["Version"])
    if not survey:
        return [r_finding, _rpy2(r_version=None, trial=None), *_unchecked(locked)]

    trial = try_fit() if importlib.util.find_spec("rpy2") else None
    findings = [r_finding, _rpy2(numbers(r_finding.found), trial), _blas(survey["BLAS"].version)]
    for name in names:
        findings.append(_package(name, survey[name], locked[name], is_essential=name in essential))
    if trial and trial.r_started:
        findings.append(_fit(trial))
    return findings


def _with_requirements(name: str, packages: dict[str, dict]) -> set[str]:
    """Name a package and all the locked ones that it needs, however indirectly."""
    names = {name}
    for requirement in packages[name]["Requirements"]:
        if requirement in packages:
            names |= _with_requirements(requirement, packages)
    return names


def _survey(names: list[str], locked: str) -> tuple[Finding, dict[str, _Installed]]:
    """Ask Rscript what is installed. Give the finding on R, and the answers if R runs."""
    finding = partial(Finding, "R", expected=locked)
    try:
        find_rscript()
    except RError as error:
        remedy = str(error) if os.environ.get("R_HOME") else remedies.install_r()
        return finding("problem", _ABSENT, remedy=remedy), {}
    try:
        output = run_rscript(resource("r_scripts", "bridge_packages.R"), *names)
    except RError as error:
        remedy = f"{error}\n{remedies.install_r()}"
        return finding("problem", "does not start", remedy=remedy), {}

    # A package may print as it loads.
    rows = [line.split("\t") for line in output.splitlines() if line.count("\t") == 2]
    survey = {name: _Installed(version, failure) for name, version, failure in rows}
    version = survey["R"].version
    if numbers(version) < _OLDEST_R:
        remedy = f"R must be 4.2 or later. {remedies.install_r()}"
        return finding("problem", version, remedy=remedy), survey
    if version != locked:
        return finding("note", version, remedy=_OTHER_VERSION), survey
    return finding("ok", version), survey


def _unchecked(locked: dict[str, str]) -> list[Finding]:
    """Report on BLAS and the packages when there is no R to ask."""
    findings = []
    for name, expected in ({"BLAS": "OpenBLAS"} | locked).items():
        status: Status = "problem" if name == "mgcv" else "note"
        findings.append(Finding(name, status, "unknown", expected=expected, remedy="Needs R."))
    return findings


def _rpy2(r_version: pairing.Version | None, trial: Trial | None) -> Finding:
    is_new_r = r_version is not None and pairing.is_new(r_version)
    finding = partial(Finding, "rpy2", expected="3.6.7 or later" if is_new_r else "3.5.17")
    if importlib.util.find_spec("rpy2") is None:
        return finding("problem", _ABSENT, remedy=remedies.install_rpy2())
    try:
        version = importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        version = "unknown"
    if trial is None:
        return finding("note", version, remedy="Needs R.")
    if not trial.r_started:
        remedy = _with_rebuilding(trial.failure)
        return finding("problem", f"{version}, does not load", remedy=remedy)
    if is_new_r:
        is_tested = numbers(version) >= _OLDEST_RPY2_FOR_NEW_R
    else:
        is_tested = numbers(version) == _RPY2_FOR_OLD_R
    if not is_tested:
        remedy = f"This rpy2 is untested with this R. {remedies.rebuild_rpy2()}"
        return finding("note", version, remedy=remedy)
    return finding("ok", version)


def _fit(trial: Trial) -> Finding:
    finding = partial(Finding, "trial fit", expected="works")
    if not trial.failure:
        return finding("ok", "works")
    remedy = f"{trial.failure}\nIf no other problem is listed, rpy2 may not suit this R."
    return finding("problem", "fails", remedy=_with_rebuilding(remedy))


def _with_rebuilding(failure: str) -> str:
    """Add how to rebuild rpy2. An error names this remedy itself, and a crash does not."""
    rebuild = remedies.rebuild_rpy2()
    return failure if rebuild in failure else f"{failure}\n{rebuild}"


def _blas(library: str) -> Finding:
    finding = partial(Finding, "BLAS", expected="OpenBLAS")
    if _FAST_BLAS.search(library):
        return finding("ok", library)
    remedy = f"mgcv fits faster with a tuned BLAS. {remedies.install_openblas()}"
    return finding("note", library or "R's own", remedy=remedy)


def _package(name: str, installed: _Installed, locked: str, *, is_essential: bool) -> Finding:
    finding = partial(Finding, name, expected=locked)
    version = installed.version
    if installed.load_failure:
        state = _ABSENT
        remedy = remedies.install_package(name)
        if version:
            state = f"{version}, does not load"
            remedy = f"{installed.load_failure}\n{remedy}"
        if is_essential:
            return finding("problem", state, remedy=remedy)
        return finding("note", state, remedy=f"Optional. {remedy}")
    if numbers(version) == numbers(locked):
        return finding("ok", version)
    if name == "gbm" and numbers(version) >= _GBM_WITH_SHORT_STEPS:
        return finding("note", version, remedy=_OTHER_GBM)
    return finding("note", version, remedy=_OTHER_VERSION)
