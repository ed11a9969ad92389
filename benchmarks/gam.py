"""Lin's GAMs: our fit against plain R's, and our prices against `predict.gam`."""

import tempfile
from pathlib import Path

import fairprice_r as fp
from benchmarks.harness import Comparison, best_time
from fairprice_r.r.rscript import run_rscript
from fairprice_r.studies.lin import data as lin_data
from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.studies.tariffs import fit_tariff

ROWS = 1_000_000


def run() -> list[Comparison]:
    train = lin_data.split().train
    policies = train.sample(ROWS, with_replacement=True, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        train.write_csv(Path(folder, "train.csv"))
        here = Path(__file__).parent
        output = run_rscript(here / "gam.R", str(here / "lin.R"), str(ROWS), cwd=Path(folder))
    fit_in_r, predict_in_r, one_in_r = map(float, output.split())

    tariffs: list[fp.Tariff] = []
    fit = best_time(lambda: tariffs.append(fit_tariff(train, lin_gam.SPEC)), repeats=2)
    price = best_time(lambda: tariffs[0].price(policies, "discrimination_free"))
    policy = policies.head(1)
    one = best_time(lambda: tariffs[0].price(policy, "best_estimate"), repeats=200)
    return [
        Comparison("Fit Lin's two GAMs", "gam in Rscript", fit, fit_in_r, at_most_slower=1.1),
        Comparison(
            "A million discrimination-free prices",
            "predict.gam for both genders",
            price,
            predict_in_r,
            at_least_faster=30,
        ),
        Comparison("One policy's price", "predict.gam", one, one_in_r, at_least_faster=10),
    ]
