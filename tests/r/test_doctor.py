"""A missing or broken part is named, with its remedy, by the doctor and by a call."""

import json

import pytest

from fairprice_r.r import bridge
from fairprice_r.r.doctor import diagnose
from fairprice_r.r.rscript import run_rscript
from fairprice_r.resources import resource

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
def test_a_working_machine_has_no_problem():
    findings = {finding.component: finding for finding in diagnose()}
    assert set(findings) == {"R", "rpy2", "BLAS", *LOCK["Packages"]}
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
            assert {"R", *requirements} == set(record["Requirements"])
