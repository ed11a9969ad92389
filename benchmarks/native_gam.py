"""Lin's final GAM on 80,016 rows: the Python engine against `gam` in Rscript.

Each side starts from prepared columns in memory, builds its design, fits, and computes the
covariance. Ours also builds the scorer and the summary; R's `summary.gam` is not counted. Neither
counts starting up, importing or reading. Ours uses one thread, R as many as its BLAS takes.
"""

import tempfile
from pathlib import Path

import fairprice_r as fp
from benchmarks.harness import Comparison, best_time
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.targets import targets
from fairprice_r.r.rscript import run_rscript
from fairprice_r.studies.lin import data as lin_data
from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.tariff.spec import make_spec

IN_R = """
suppressMessages(library(mgcv))
train <- read.csv("train.csv", colClasses = c({classes}))
for (name in names(Filter(is.character, train))) train[[name]] <- factor(train[[name]])
run <- function(...) gam(rate ~ {terms}, quasipoisson, train, weights = w, ...)
seconds <- function(work) system.time(work)[["elapsed"]]
cat(min(seconds(fit <- run()), seconds(run())), seconds(run(sp = fit$sp)), fit$gcv.ubre)
"""


def run() -> list[Comparison]:
    spec = make_spec(lin_gam.SPEC)
    training = targets(checked_portfolio(lin_data.split().train, spec))["frequency"].training
    frame = training.rows.to_frame().with_columns(rate=training.rate, w=training.weight)
    # Levels go as their positions, so that R takes the same reference levels.
    factors = [name for name, dtype in frame.schema.items() if not dtype.is_numeric()]
    frame = frame.with_columns(frame[name].to_physical() for name in factors)
    code = IN_R.format(
        classes=", ".join(f'{name} = "character"' for name in factors),
        terms=spec.formulas[0].right_side(str),
    )
    with tempfile.TemporaryDirectory() as folder:
        frame.write_csv(Path(folder, "train.csv"))
        Path(folder, "fit.R").write_text(code, encoding="utf-8")
        output = run_rscript(Path(folder, "fit.R"), cwd=Path(folder))
    fit_in_r, refit_in_r, score_in_r = map(float, output.split())

    searching = fp.GAM(spec.formula, engine="python")
    summary = searching.fit_rows(training).summary
    if abs(float(summary.statistics["score"] or 0) / score_in_r - 1) > 1e-5:
        raise RuntimeError("The two sides did not fit the same model.")
    fixed = fp.GAM(spec.formula, engine="python", sp=dict(summary.table("smoothing").rows()))
    fit = best_time(lambda: searching.fit_rows(training))
    refit = best_time(lambda: fixed.fit_rows(training))
    refitting = "Native refit at fixed smoothing"
    return [
        Comparison("Native fit of Lin's final GAM", "gam", fit, fit_in_r, at_least_faster=10),
        Comparison(refitting, "gam with its search", refit, fit_in_r, at_least_faster=20),
        Comparison(f"{refitting}, like for like", "gam at fixed smoothing", refit, refit_in_r),
    ]
