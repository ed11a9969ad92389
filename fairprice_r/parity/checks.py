"""The parity checks that users call."""

import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fairprice_r import progress
from fairprice_r.data import cells
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import Portfolio
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.folders import check_folder, copy_folder
from fairprice_r.fitting.fit import spec_of
from fairprice_r.fitting.learners import load_spec, uses_bam
from fairprice_r.fitting.pipeline import fit_portfolio
from fairprice_r.models.learner import Learner
from fairprice_r.parity import job, recipes
from fairprice_r.parity.case import Case
from fairprice_r.parity.result import Pairs, Result, Stage, compare
from fairprice_r.parity.stages import CLOSE, Comparison
from fairprice_r.r.rscript import find_rscript, run_rscript
from fairprice_r.tariff import archive
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.tariff import Tariff

Folder = str | Path | None


@guarded
def check(
    portfolio: Portfolio,
    model: Learner,
    *,
    severity: Learner | None = None,
    out: Folder = None,
    **settings: Any,
) -> Result:
    """Fit as `fit` does, in the product and in a separate Rscript, and compare every stage.

    `out` names a folder in which to leave the R script, its data and its results.
    """
    spec = spec_of(portfolio, model, severity, settings)
    return check_spec(portfolio.data, spec, claims=portfolio.claims, out=out)


@guarded
def check_spec(
    data: Frame,
    spec: str | Path | Mapping[str, Any],
    *,
    claims: "Frame | None" = None,
    out: Folder = None,
) -> Result:
    """`check`, for what `fit_spec` takes. A fit in R is also set against the native engine's."""
    case = _case(data, load_spec(spec), claims, out)
    contents = fit_portfolio(case.portfolio)
    if _is_native(contents):
        return _run(case, {"python": contents}, [], out)
    if case.spec.model == "gbm" or uses_bam(case.spec):  # They have no native engine.
        return _run(case, {"r": contents}, [], out)
    try:
        return _run(case, {"r": contents, "python": _fit_natively(case, contents)}, [], out)
    except _NoNativeFit as reason:
        return _run(
            case, {"r": contents}, [Stage("native engine", "not checked", str(reason))], out
        )


@guarded
def check_tariff(
    tariff: Tariff, data: Frame, *, claims: "Frame | None" = None, out: Folder = None
) -> Result:
    """Have R refit a saved tariff's spec on its training data, and compare the tariff with that."""
    contents = tariff._contents
    case = _case(data, contents.spec, claims, out)
    return _run(case, {"python" if _is_native(contents) else "r": contents}, [], out)


@guarded
def check_prices(
    tariff: Tariff,
    data: Frame,
    column: str,
    *,
    premium: str = "discrimination_free",
    tolerance: float = CLOSE,
) -> Result:
    """Compare a column of annual rates, as from your own R code, with a premium. Needs no R."""
    if not 0 <= tolerance < 1:
        raise InputError(f"The tolerance is relative, from 0 to below 1, not {tolerance}.")
    theirs, _ = cells.parse_numbers(cells.pick(data, [column], "the check")[column])
    if not len(theirs):
        raise InputError("The data has no rows to compare. Check the file.")
    ours = tariff._pricer(premium).price(data).prices[premium]
    note = f"{column} against {premium}. A missing or rejected price counts as a difference."
    if tariff._contents.spec.severity_formula:
        note += " This tariff's premiums are money: frequency times severity."
    pairs = Pairs(column, ours, theirs, None, np.arange(1, len(ours) + 1))
    return Result([compare("premiums", [pairs], tolerance, note)], f"the column {column}")


def _case(data: Frame, spec: Any, claims: "Frame | None", out: Folder) -> Case:
    recipes.require_counterpart(spec)
    find_rscript()
    if out is not None:
        check_folder(Path(out), mark="parity.R")
    with rows_of(data, claims):
        return Case.of(data, spec, claims)


def _is_native(contents: Contents) -> bool:
    spec = contents.spec
    return "python" in (spec.params.get("engine"), spec.severity_params.get("engine"))


class _NoNativeFit(Exception):
    pass


def _fit_natively(case: Case, contents: Contents) -> Contents:
    changes: dict[str, Any] = {"eliminate": None}
    for part, summary in contents.summaries["best_estimate"].items():
        prefix = "severity_" * (part == "severity")
        params = getattr(case.spec, f"{prefix}params") | {"engine": "python"}
        params.pop("tolerance", None)
        changes |= {f"{prefix}formula": summary.formula, f"{prefix}params": params}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FairpriceWarning)  # The fit in R has said it all.
            spec = load_spec(dict(case.spec) | changes)
            return fit_portfolio(replace(case.portfolio, spec=spec))
    except InputError as error:
        raise _NoNativeFit(str(error)) from None


def _run(case: Case, fits: dict[str, Contents], skipped: list[Stage], out: Folder) -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for variant, contents in fits.items():
            archive.write(contents, folder / f"{variant}.tariff")
        saved = {variant: archive.read(folder / f"{variant}.tariff") for variant in fits}
        # R always runs in its usual way too, as the yardstick for a native engine's search.
        job.write(folder, case, {"r": next(iter(saved.values()))} | saved)
        try:
            with progress.step("Running the same job in Rscript"):
                witness = run_rscript(folder / "parity.R", cwd=folder).strip().splitlines()[-1]
        finally:
            if out is not None:
                copy_folder(folder, Path(out))
        results = folder / "results"
        sides = [
            Comparison(case, contents, results, variant) for variant, contents in saved.items()
        ]
        return Result(_stages(case, sides) + skipped, witness)


def _stages(case: Case, sides: list[Comparison]) -> list[Stage]:
    first = sides[0]
    stages = [first.data()]
    if stages[0].status == "differs":
        return [*stages, Stage("later stages", "not checked", "They need the same data.")]
    stages += [] if first.native else [first.bridge()]
    stages += [first.repair()] if case.spec.repair else []
    for side in sides:
        if case.spec.model != "gbm" or case.spec.severity_formula:
            stages += [side.design(), side.coefficients()]
        stages += [side.premiums(), side.metrics()]
        if side.native and (search := side.search()).compared:
            stages.append(search)
    return stages
