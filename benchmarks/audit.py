"""Auditing pg15training, page and all, against mgcv's fit of Lin's GAMs on the same rows."""

import tempfile
from pathlib import Path

import fairprice_r as fp
from benchmarks.harness import Comparison, best_time
from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.studies.tariffs import fit_tariff


def run() -> list[Comparison]:
    data = fp.load_dataset("pg15training")
    tariffs: list[fp.Tariff] = []
    fit = best_time(lambda: tariffs.append(fit_tariff(data, lin_gam.SPEC)), repeats=1)
    with tempfile.TemporaryDirectory() as folder:
        audit = best_time(lambda: fp.audit(tariffs[0], data).save(Path(folder, "a.html")), 1)
    return [Comparison("Audit pg15training", "mgcv's fit", audit, fit, at_least_faster=1)]
