import re

from tests.support import ROOT


def test_every_study_fits_its_tariffs_in_one_place():
    studies = ROOT / "fairprice_r" / "studies"
    fitting = {
        path.relative_to(studies).as_posix()
        for path in studies.rglob("*.py")
        if re.search(r"\bfp\.fit\(|\bfit_spec\b", path.read_text(encoding="utf-8"))
    }
    # The demo follows no paper: it must fit what `fairprice fit` would, from the spec it writes.
    assert fitting == {"tariffs.py", "demo.py"}
