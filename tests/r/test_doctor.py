"""A missing or broken part is named, with its remedy, by the doctor and by a call."""

import importlib.metadata
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from fairprice_r import r
from fairprice_r.r import bridge, pairing, trial
from fairprice_r.r.doctor import Finding
from fairprice_r.r.rscript import run_rscript
from fairprice_r.resources import resource
from tests.support import ROOT, policies

REPORT = """
import dataclasses, json
from fairprice_r import errors, r
from fairprice_r.r import bridge, doctor, rscript
report = {f.component: dataclasses.asdict(f) for f in doctor.diagnose()}
try:
    r.call("sum", 1)
except errors.RError as error:
    report["error"] = str(error)
report |= {"available": bridge.available(), "folder": bool(rscript.package_folder("stats"))}
print(json.dumps(report))
"""
LOCK = json.loads(resource("renv.lock").read_text())


@pytest.mark.r
def test_a_working_machine_has_no_problem(run):
    result = run("doctor", "--json")
    assert result.exit_code == 0
    lines = json.loads(result.stdout)["findings"]
    findings = {line["component"]: Finding(**line) for line in lines}
    fitting = {"mgcv", "lattice", "Matrix", "nlme"}
    optional = {"data.table", "fairmodels", "gbm", "rpart", "survival"}
    assert set(findings) == {"R", "rpy2", "BLAS", "trial fit"} | fitting | optional
    assert findings["trial fit"].status == "ok"
    assert [f for f in findings.values() if f.status == "problem"] == []
    assert all(bool(f.remedy) == (f.status != "ok") for f in findings.values())
    for name, version in bridge.versions("mgcv").items():
        assert findings[name].found == version


def test_without_r(python, tmp_path):
    report = json.loads(python(REPORT, PATH=str(tmp_path), R_HOME=""))
    assert (report["R"]["status"], report["R"]["found"]) == ("problem", "not found")
    assert report["R"]["remedy"].startswith("Install R")
    assert report["R"]["remedy"] in report["error"]
    assert (report["available"], report["folder"]) == (False, False)


def test_with_a_wrong_r_home(python, tmp_path):
    report = json.loads(python(REPORT, R_HOME=str(tmp_path)))
    assert "Unset R_HOME" in report["error"]
    assert "Unset R_HOME" in report["R"]["remedy"]


@pytest.mark.r
def test_without_rpy2(python):
    report = json.loads(python("import sys; sys.modules['rpy2'] = None" + REPORT))
    assert (report["rpy2"]["status"], report["rpy2"]["found"]) == ("problem", "not found")
    assert "pip install" in report["error"]
    assert (report["available"], report["folder"]) == (False, True)
    assert report["mgcv"]["status"] != "problem"


@pytest.mark.r
def test_with_an_rpy2_whose_binary_does_not_load(python, tmp_path):
    for mode in ("api", "abi"):
        (tmp_path / f"_rinterface_cffi_{mode}.py").write_text("raise ImportError('no symbol')")
    report = json.loads(python(REPORT, PYTHONPATH=str(tmp_path)))
    assert report["rpy2"]["status"] == "problem"
    assert "no symbol" in report["rpy2"]["remedy"]
    assert "no symbol" in report["error"]
    assert not report["available"]


@pytest.mark.r
def test_with_a_broken_mgcv_in_the_users_library(python, tmp_path):
    (tmp_path / "mgcv").mkdir()
    (tmp_path / "mgcv" / "DESCRIPTION").write_text("Package: mgcv\nVersion: 0.1\n")
    report = json.loads(python(REPORT, R_LIBS=str(tmp_path)))
    assert (report["mgcv"]["status"], report["mgcv"]["found"]) == ("problem", "0.1, does not load")


@pytest.mark.r
def test_a_crash_that_only_a_fit_reaches_is_reported(python, tmp_path):
    """This mgcv loads under Rscript, and kills an embedded R."""
    source = tmp_path / "source"
    (source / "R").mkdir(parents=True)
    (source / "DESCRIPTION").write_text("Package: mgcv\nVersion: 1.8-41\n")
    (source / "NAMESPACE").touch()
    (source / "R" / "load.R").write_text(
        '.onLoad <- function(...) if (commandArgs()[1] == "fairprice") '
        "tools::pskill(Sys.getpid(), tools::SIGKILL)"
    )
    install = ["R", "CMD", "INSTALL", "--no-test-load", f"--library={tmp_path}", source]
    subprocess.run(install, check=True, capture_output=True)
    report = json.loads(python(REPORT, R_LIBS=str(tmp_path)))
    assert (report["mgcv"]["status"], report["rpy2"]["status"]) == ("ok", "ok")
    assert report["trial fit"]["status"] == "problem"
    assert "crashed, with status -9" in report["trial fit"]["remedy"]


def test_the_trial_fit_has_a_time_limit(monkeypatch):
    monkeypatch.setattr(trial, "SECONDS", 0.01)
    assert "did not finish" in trial.try_fit().failure


def relabelled_r(folder):
    """This R's files, under the version of a later release."""
    home = Path(r.call("R.home")[0])
    for part in home.iterdir():
        if part.name != "library":
            (folder / part.name).symlink_to(part)
    (folder / "library" / "base").mkdir(parents=True)
    (folder / "library" / "base" / "DESCRIPTION").write_text("Package: base\nVersion: 9.1.0\n")
    return folder


def second_r(folder):
    """Another release on the PATH, as the system's R is under `make test-current-r`."""
    if not importlib.util.find_spec("_rinterface_cffi_api"):
        pytest.skip("this rpy2 is not compiled, so it is tied to no R")
    ask = ["--vanilla", "-e", "cat(getRversion()[, 1:2] |> format(), R.home(), sep = '\\n')"]
    ours = bridge.versions()["R"].rpartition(".")[0]
    environment = {name: value for name, value in os.environ.items() if name != "R_HOME"}
    for place in os.get_exec_path():
        if rscript := shutil.which("Rscript", path=place):
            said = subprocess.check_output([rscript, *ask], env=environment, text=True)
            release, home = said.splitlines()
            if release != ours:
                return home
    return pytest.skip("only one release of R is on the PATH")


@pytest.mark.r
@pytest.mark.parametrize("other_r", [relabelled_r, second_r])
def test_with_an_rpy2_that_was_built_for_another_r(other_r, tmp_path):
    def fairprice(home, *words):
        return subprocess.run(
            [sys.executable, ROOT / "cli.py", *words],
            # As in a new shell: a running R has put its own folders in the environment.
            env={"PATH": os.environ["PATH"], "R_HOME": str(home), "OMP_NUM_THREADS": "1"},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )

    (tmp_path / "R").mkdir()
    home = other_r(tmp_path / "R")
    built_for = f"built for R {bridge.versions()['R']}, but the R in use is"
    doctor = fairprice(home, "doctor")
    assert doctor.returncode == 1
    assert built_for in doctor.stdout
    assert "Ready to fit" not in doctor.stdout

    policies(300).write_csv(tmp_path / "book.csv")
    fit = ["fit", "book.csv", "--formula", "Claims ~ Gender + s(Age)", "--exposure", "Years"]
    fit += ["--protected", "Gender", "--out", "motor.tariff"]
    refused = fairprice(home, *fit, "--param", "engine=r")
    assert refused.returncode == 2
    assert built_for in refused.stderr
    assert "Traceback" not in refused.stderr

    advised_home = refused.stderr.partition("set R_HOME to ")[2].splitlines()[0]
    assert fairprice(advised_home, *fit, "--param", "engine=r").returncode == 0

    with_no_engine_named = fairprice(home, *fit)
    assert with_no_engine_named.returncode == 0
    assert "native engine" in with_no_engine_named.stderr
    assert built_for in with_no_engine_named.stderr


@pytest.mark.r
def test_the_extra_asks_for_the_rpy2_that_works_with_this_r():
    assert pairing.r_version() == pairing.numbers(bridge.versions()["R"])
    wanted = Requirement(pairing.rpy2_requirement(pairing.r_version()))
    assert importlib.metadata.version("rpy2") in wanted.specifier


@pytest.mark.r
def test_the_lock_file_has_every_package_that_its_packages_need():
    code = 'rownames(utils::installed.packages(priority = "base"))'
    with_r = r.call("eval", r.call("str2expression", code))
    records = LOCK["Packages"].values()
    needed = {name for record in records for name in record.get("Requirements", [])}
    used = {"mgcv", "gbm", "rpart", "data.table", "fairmodels"}
    assert set(LOCK["Packages"]) == (needed | used) - {"R", *with_r}


@pytest.mark.r
def test_the_lock_file_states_the_requirements_that_r_does(tmp_path):
    ask = tmp_path / "ask.R"
    ask.write_text("""
        all <- installed.packages()
        for (name in intersect(commandArgs(TRUE), rownames(all)))
          cat(name, all[name, "Version"], tools::package_dependencies(name, all)[[1]], "\\n")
    """)
    rows = [line.split() for line in run_rscript(ask, *LOCK["Packages"]).splitlines()]
    assert "mgcv" in [row[0] for row in rows]
    for name, version, *requirements in rows:
        record = LOCK["Packages"][name]
        assert record["Package"] == name
        if version == record["Version"]:
            assert set(requirements) == set(record.get("Requirements", [])) - {"R"}
