"""The R side, checked against renv.lock.

Every check runs in another process, so an R or an rpy2 that crashes is reported like any fault.
"""

import importlib.metadata
import importlib.util
import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from typing import Literal

from fairprice_r.errors import RError
from fairprice_r.r import remedies
from fairprice_r.r.rscript import find_rscript, run_rscript
from fairprice_r.resources import resource

Status = Literal["ok", "note", "problem"]

_OLDEST_R = (4, 2)
_ABSENT = "not found"
_FAST_BLAS = re.compile("openblas|mkl|accelerate|veclib|blis|flexiblas|atlas", re.IGNORECASE)
_PROBE = """
import sys
from fairprice_r import errors, r
try:
    r.call("sum", 1)
except errors.RError as error:
    sys.exit(str(error).splitlines()[0])
"""


@dataclass(frozen=True)
class Finding:
    """One component's state. A problem stops fitting; a note does not. `remedy` is "" if ok."""

    component: str
    status: Status
    found: str
    expected: str
    remedy: str = ""


def diagnose() -> list[Finding]:
    """Report on R, rpy2, BLAS and each package of renv.lock, in that order."""
    lock = json.loads(resource("renv.lock").read_text(encoding="utf-8"))
    packages = lock["Packages"]
    essential = _with_requirements("mgcv", packages)
    names = sorted(packages, key=lambda name: (name != "mgcv", name not in essential, name.lower()))

    r, survey = _survey(names, lock["R"]["Version"])
    findings = [r, _rpy2(_numbers(r.found) if survey else None)]
    if not survey:
        unchecked = {"BLAS": "OpenBLAS"} | {name: packages[name]["Version"] for name in names}
        return findings + [
            Finding(name, "problem" if name == "mgcv" else "note", "unknown", wanted, "Needs R.")
            for name, wanted in unchecked.items()
        ]
    findings.append(_blas(survey["BLAS"][0]))
    for name in names:
        version, failure = survey[name]
        findings.append(
            _package(name, version, failure, packages[name]["Version"], name in essential)
        )
    return findings


def _with_requirements(name: str, packages: dict[str, dict]) -> set[str]:
    locked = [other for other in packages[name]["Requirements"] if other in packages]
    return {name}.union(*(_with_requirements(other, packages) for other in locked))


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", version))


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
    if _numbers(version) < _OLDEST_R:
        remedy = f"R must be 4.2 or later. {remedies.install_r()}"
        return Finding("R", "problem", version, locked, remedy), survey
    if version != locked:
        remedy = f"Nothing, unless last digits matter: the reference figures are from R {locked}."
        return Finding("R", "note", version, locked, remedy), survey
    return Finding("R", "ok", version, locked), survey


def _rpy2(r_version: tuple[int, ...] | None) -> Finding:
    new_r = r_version is not None and r_version >= remedies.NEW_R
    expected = "3.6.7 or later" if new_r else "3.5.17"
    remedy = remedies.install_rpy2(r_version)
    if importlib.util.find_spec("rpy2") is None:
        return Finding("rpy2", "problem", _ABSENT, expected, remedy)
    try:
        version = importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        version = "unknown"
    if r_version is None:
        return Finding("rpy2", "note", version, expected, "Needs R.")

    suits = _numbers(version) >= (3, 6, 7) if new_r else _numbers(version) == (3, 5, 17)
    if failure := _failure_to_call():
        if suits:
            parts = "rpy2 rpy2-rinterface" if new_r else f"rpy2=={version}"
            remedy = f"Rebuild it for this R: pip install --force-reinstall --no-cache-dir {parts}"
        return Finding(
            "rpy2", "problem", f"{version}, does not load", expected, f"{failure}\n{remedy}"
        )
    return Finding("rpy2", "ok" if suits else "note", version, expected, "" if suits else remedy)


def _failure_to_call() -> str:
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=120,
        )
    except subprocess.TimeoutExpired:
        return "Starting R through rpy2 did not finish in two minutes."
    if not done.returncode:
        return ""
    lines = done.stderr.strip().splitlines()
    return lines[-1] if lines else f"Starting R through rpy2 ended with status {done.returncode}."


def _blas(library: str) -> Finding:
    if _FAST_BLAS.search(library):
        return Finding("BLAS", "ok", library, "OpenBLAS")
    remedy = f"mgcv fits faster with a tuned BLAS. {remedies.install_openblas()}"
    return Finding("BLAS", "note", library or "R's own", "OpenBLAS", remedy)


def _package(name: str, version: str, failure: str, locked: str, essential: bool) -> Finding:
    if failure:
        found = f"{version}, does not load" if version else _ABSENT
        remedy = f"{failure}\n" * bool(version) + remedies.install_package(name)
        if essential:
            return Finding(name, "problem", found, locked, remedy)
        return Finding(name, "note", found, locked, f"Optional. {remedy}")
    if _numbers(version) != _numbers(locked):
        remedy = (
            f'Nothing, unless last digits matter. To match, in R: renv::install("{name}@{locked}")'
        )
        return Finding(name, "note", version, locked, remedy)
    return Finding(name, "ok", version, locked)
