"""A forked worker gives its result or a refusal. It never hangs."""

import os
import subprocess
import sys
import textwrap

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")

PRELUDE = """
import os, signal, warnings
import numpy as np, polars as pl
warnings.simplefilter("ignore")
random = np.random.default_rng(0)
data = pl.DataFrame({"Sex": ["F", "M"] * 150, "Area": ["A", "B", "C"] * 100, "Years": [1.0] * 300,
                     "Age": random.integers(18, 80, 300), "Claims": random.poisson(0.5, 300)})
spec = {"formula": "Claims ~ Sex + Area + Age", "exposure": "Years", "protected": ["Sex"],
        "params": {"engine": "python"}}

def in_children(**jobs):
    for name, job in jobs.items():
        if not os.fork():
            signal.alarm(45)  # A hung child must not outlive the test.
            try:
                outcome = "wrong" if job() is False else "works"
            except ValueError as error:
                outcome = "refuses" if "spawn" in str(error) else type(error).__name__
            os.write(1, f"{name} {outcome}\\n".encode())
            os._exit(0)
    for _ in jobs:
        os.wait()
"""


def outcomes(code, folder):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(code)],
        cwd=folder,
        env=os.environ | {"OMP_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return dict(line.split() for line in done.stdout.splitlines())


def test_before_and_after_the_parent_has_used_its_threads(tmp_path):
    code = """
        import fairprice_r as fp
        from fairprice_r import audit, compare, fit_spec, read_table, repair, write_table
        in_children(early_fit=lambda: fit_spec(data, spec))

        tariff = fit_spec(data, spec)
        tariff.save("t.tariff")
        data.write_csv("book.csv")
        prices = tariff.price(data)["unaware"].to_list()
        X, y = random.random((3000, 3)), random.poisson(1, 3000)
        rates = fp.LightGBM(n_estimators=3).fit(X, y).predict(X)
        narrow = data.cast({"Age": pl.Float32})
        in_children(
            price=lambda: tariff.price(narrow)["unaware"].to_list() == prices,
            openmp=lambda: np.allclose(fp.LightGBM(n_estimators=3).fit(X, y).predict(X), rates),
            fit=lambda: fit_spec(data, spec),
            learner=lambda: fp.GAM(engine="python").fit(data[["Area"]], data["Claims"]),
            load=lambda: fp.Tariff.load("t.tariff"),
            read=lambda: read_table("book.csv"),
            write=lambda: write_table(data, "copy.csv"),
            audit=lambda: audit(tariff, data),
            compare=lambda: compare(data, {"a": spec, "b": spec}),
            repair=lambda: repair(data, protected="Sex", features="Age", engine="python"),
            measure=lambda: fp.metrics.disparate_impact(prices, data["Sex"]),
            explain=lambda: fp.explain.relativities(tariff),
        )
    """
    working = ["early_fit", "price", "openmp"]
    others = [
        "fit",
        "learner",
        "load",
        "read",
        "write",
        "audit",
        "compare",
        "repair",
        "measure",
        "explain",
    ]
    found = outcomes(code, tmp_path)
    assert found.keys() == {*working, *others}
    assert {found[name] for name in working} == {"works"}
    assert {found[name] for name in others} <= {"works", "refuses"}
    if found["write"] == "refuses":
        assert sorted(path.name for path in tmp_path.iterdir()) == ["book.csv", "t.tariff"]


def test_a_child_that_is_the_first_to_import_the_package(tmp_path):
    code = """
        data.group_by("Area").len().sort("Area")
        def measure():
            import fairprice_r as fp
            fp.metrics.masp(data["Age"], data["Sex"])
        in_children(measure=measure)
    """
    assert outcomes(code, tmp_path)["measure"] in ("works", "refuses")
