"""The parity checks that users call."""

import os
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
from fairprice_r.errors import FairpriceWarning, FitError, InputError
from fairprice_r.files.folders import check_folder, copy_folder
from fairprice_r.fitting.fit import spec_of
from fairprice_r.fitting.learners import learners, load_spec, uses_bam, with_engines
from fairprice_r.fitting.pipeline import fit_portfolio
from fairprice_r.models.learner import Learner
from fairprice_r.parity import imports, job, recipes, written
from fairprice_r.parity.case import Case
from fairprice_r.parity.result import Pairs, Result, Stage, compare
from fairprice_r.parity.stages import CLOSE, WITNESSES, Comparison
from fairprice_r.r.rscript import find_rscript, run_rscript
from fairprice_r.record import Default
from fairprice_r.tariff import archive
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.spec import IMPORTED, Spec
from fairprice_r.tariff.tariff import Tariff

Folder = str | Path | None

_USUAL_PREMIUM = Default("discrimination_free")
_DECIDED_BY_ROUNDING = ("tp", "ts", "cs")
_PLAIN_LEARNER = (
    "Both sides fitted the plain learner, so these are not the prices of a default fit, which "
    "estimates the groups' own effect first. To check those, use "
    '`group_effect="debiased"` or a saved tariff.'
)
_OFFSET_ON_TRUST = (
    "R has no counterpart of the estimate of the groups' own effect. It was given the tariff's "
    "offset, and fitted and priced the rest itself."
)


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

    Args:
        portfolio: The policies.
        model: A GAM, a GLM, a GBM or an rpart tree.
        severity: A GAM or a GLM of the cost per claim.
        out: A folder in which to leave the R script, its data and its results.
        settings: Any other setting of a spec, as for `fit`.

    Returns:
        The verdict, with each stage's largest gap.

    Raises:
        InputError: The data or the settings are refused as `fit` would refuse them, R has no
            counterpart of the job, or `out` is a folder with other files in it.
        RError: Rscript is missing, or fails.

    >>> import polars as pl
    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> portfolio = fp.Portfolio(data, exposure="Years", protected="Sex")
    >>> check(portfolio, fp.GLM("Claims ~ Sex + Area", engine="python"))
    <Parity: passed>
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
    """`check`, for what `fit_spec` takes. The engines in Python are witnesses too.

    A fit in R is repeated by the native engine, and a GLM also by statsmodels.

    Args:
        data: The policies.
        spec: The path of a spec, or its settings.
        claims: The table of claims, if the spec joins one by `policy_id`.
        out: A folder in which to leave the R script, its data and its results.

    Returns:
        The verdict, with each stage's largest gap.

    Raises:
        InputError: The data or the settings are refused as `fit` would refuse them, R has no
            counterpart of the job, or `out` is a folder with other files in it.
        RError: Rscript is missing, or fails.

    >>> import polars as pl
    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> spec = {"formula": "Claims ~ Sex + Area", "exposure": "Years", "protected": "Sex"}
    >>> check_spec(data, spec | {"params": {"engine": "python"}})
    <Parity: passed>
    """
    given = with_engines(load_spec(spec, data=data))
    skipped = []
    if given.group_effect == "auto" and given.model in ("gbm", "rpart") and not given.as_in_r:
        given = load_spec(dict(given) | {"group_effect": "plain"})
        skipped.append(Stage("group effect", "not checked", _PLAIN_LEARNER))
    case = _case(data, given, claims, out)
    contents = fit_portfolio(case.portfolio)
    if written.is_needed(case.spec):
        return _run_as_written(case, contents, skipped, out)
    fits = {_variant(contents): contents}
    for engine in _other_witnesses(case.spec, _variant(contents)):
        try:
            fits[engine] = _fit_again(case, contents, engine)
        except (InputError, FitError) as reason:
            skipped.append(Stage(f"{WITNESSES[engine]} engine", "not checked", str(reason)))
    return _run(case, fits, skipped, out)


@guarded
def check_tariff(
    tariff: Tariff, data: Frame, *, claims: "Frame | None" = None, out: Folder = None
) -> Result:
    """Have R refit a saved tariff's spec on its training data, and compare the tariff with that.

    Args:
        tariff: The tariff to check.
        data: The policies that it was fitted on. Other data differs at the stage "data".
        claims: The table of claims, if the spec joins one by `policy_id`.
        out: A folder in which to leave the R script, its data and its results.

    Returns:
        The verdict, with each stage's largest gap.

    Raises:
        InputError: The data or the settings are refused as `fit` would refuse them, R has no
            counterpart of the job, or `out` is a folder with other files in it.
        RError: Rscript is missing, or fails.

    >>> import polars as pl
    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> check_tariff(tariff, data)
    <Parity: passed>
    """
    contents = tariff._contents
    spec = contents.spec
    if contents.spec.model == IMPORTED:
        by_part = imports.specs_to_refit(contents, data)
        if "severity" in by_part:
            cases = {part: _case(data, one, claims, None) for part, one in by_part.items()}
            return _run_pair(cases, contents, out)
        (spec,) = by_part.values()
    case = _case(data, spec, claims, out)
    if written.is_needed(case.spec):
        return _run_as_written(case, contents, [], out)
    return _run(case, {_variant(contents): contents}, [], out)


@guarded
def check_prices(
    tariff: Tariff,
    data: Frame,
    column: str,
    *,
    premium: str = _USUAL_PREMIUM,
    tolerance: float = CLOSE,
) -> Result:
    """Compare a column of annual rates, as from your own R code, with a premium. Needs no R.

    Args:
        tariff: The tariff to check.
        data: The policies, with the column.
        column: The name of the column of rates.
        premium: The premium to compare it with. By default `imported` if the tariff has it, or the
            tariff's only premium.
        tolerance: The largest relative gap that passes.

    Returns:
        The verdict, of one stage. A missing or rejected price counts as a difference.

    Raises:
        InputError: The premium is unknown, the data lacks a column or has no rows, or the
            tolerance is not from 0 to below 1.

    >>> import polars as pl
    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> check_prices(tariff, data.with_columns(Mine=1.5), "Mine", premium="unaware")
    <Parity: first differs at premiums>
    """
    if not 0 <= tolerance < 1:
        raise InputError(f"The tolerance is relative, from 0 to below 1, not {tolerance}.")
    theirs, _ = cells.parse_numbers(cells.pick(data, [column], "the check")[column])
    if not len(theirs):
        raise InputError("The data has no rows to compare. Check the file.")
    if premium is _USUAL_PREMIUM and (IMPORTED in tariff.premiums or len(tariff.premiums) == 1):
        premium = tariff._contents.default_premiums[0]
    ours = tariff._pricer(premium).price(data).prices[premium]
    note = f"{column} against {premium}. A missing or rejected price counts as a difference."
    if tariff._contents.spec.severity_formula:
        note += " This tariff's premiums are money: frequency times severity."
    pairs = Pairs(column, ours, theirs, rows=np.arange(1, len(ours) + 1))
    return Result([compare("premiums", [pairs], tolerance, note)], f"the column {column}")


def _case(data: Frame, spec: Any, claims: "Frame | None", out: Folder) -> Case:
    recipes.require_counterpart(spec)
    is_staged = not written.is_needed(spec)
    if not is_staged:
        written.require_counterpart(spec)
    find_rscript()
    if out is not None:
        check_folder(Path(out), mark="parity.R")
    with rows_of(data, claims):
        case = Case.of(data, spec, claims)
    if is_staged:
        case.require_categories()
    return case


def _variant(contents: Contents) -> str:
    """Who fitted a tariff: an engine in Python if one fitted any part, and otherwise "r"."""
    spec = contents.spec
    engines = (spec.params.get("engine"), spec.severity_params.get("engine"))
    return next((engine for engine in WITNESSES if engine in engines), "r")


def _other_witnesses(spec: Spec, fitted_by: str) -> list[str]:
    """The engines in Python that can repeat a fit."""
    if spec.model == "gbm" or uses_bam(spec) or spec.group_effect == "debiased":
        return []
    are_glms = all(learner.name == "glm" for learner in learners(spec).values())
    engines = list(WITNESSES) if are_glms else ["python"]
    return [engine for engine in engines if engine != fitted_by]


def _fit_again(case: Case, contents: Contents, engine: str) -> Contents:
    """Fit the formulas that the first fit ended with, by another engine."""
    changes: dict[str, Any] = {"eliminate": None}
    for part, summary in contents.summaries["best_estimate"].items():
        prefix = "severity_" if part == "severity" else ""
        params = getattr(case.spec, f"{prefix}params") | {"engine": engine}
        params.pop("tolerance", None)
        changes |= {f"{prefix}formula": summary.formula, f"{prefix}params": params}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairpriceWarning)  # The first fit has said it all.
        spec = load_spec(dict(case.spec) | changes)
        return fit_portfolio(replace(case.portfolio, spec=spec))


def _run(case: Case, fits: dict[str, Contents], skipped: list[Stage], out: Folder) -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for variant, contents in fits.items():
            archive.write(contents, folder / f"{variant}.tariff")
        saved = {variant: archive.read(folder / f"{variant}.tariff") for variant in fits}
        # R always runs in its usual way too, as the yardstick for the native engine's search.
        jobs = {"r": next(iter(saved.values()))}
        if in_python := [saved[engine] for engine in WITNESSES if engine in saved]:
            jobs["python"] = in_python[0]  # One run to full convergence serves both engines.
        results = dict.fromkeys(saved, folder / "results")
        one_thread = _needs_one_thread(case, jobs.get("python"))
        if one_thread and "r" in saved:
            # The product's own R had its usual threads, so its witness must have them too.
            job.write(folder, case, {"r": saved["r"]})
            _run_r(folder, None)
            results["r"] = (folder / "results").rename(folder / "results_on_all_threads")
        job.write(folder, case, jobs)
        witness = _run_r(folder, out, one_thread)
        comparisons = [
            Comparison(case, contents, results[engine], engine)
            for engine, contents in saved.items()
        ]
        return Result(_stages(case, comparisons) + skipped, witness)


def _run_as_written(case: Case, contents: Contents, skipped: list[Stage], out: Folder) -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive.write(contents, folder / "r.tariff")
        comparison = written.Witness(case, archive.read(folder / "r.tariff"))
        comparison.write(folder)
        witness = _run_r(folder, out, _needs_one_thread(case, contents))
        return Result(comparison.stages(folder / "results") + skipped, witness)


def _needs_one_thread(case: Case, contents: Contents | None) -> bool:
    """Whether this native fit has a basis that mgcv builds otherwise on several BLAS threads."""
    if contents is None or _variant(contents) == "r":
        return False
    smooths = [smooth for formula in case.spec.formulas for smooth in formula.smooths]
    bases = {basis for smooth in smooths for _, basis, _ in smooth.margins()}
    is_on_one_already = os.environ.get("OPENBLAS_NUM_THREADS") == "1"
    return not is_on_one_already and not bases.isdisjoint(_DECIDED_BY_ROUNDING)


def _run_pair(cases: dict[str, Case], contents: Contents, out: Folder) -> Result:
    """Each model of an imported pair is a job of its own, in a folder named after its part."""
    outs = {part: None if out is None else Path(out) / part for part in cases}
    for kept in filter(None, outs.values()):
        check_folder(kept, mark="parity.R")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive.write(contents, folder / "r.tariff")
        saved = archive.read(folder / "r.tariff")
        witnesses = {part: written.Witness(case, saved) for part, case in cases.items()}
        for part, witness in witnesses.items():
            (folder / part).mkdir()
            witness.write(folder / part)
            versions = _run_r(folder / part, outs[part])
        return Result(imports.stages_of_pair(witnesses, folder), versions)


def _run_r(folder: Path, out: Folder, one_thread: bool = False) -> str:
    """Run the folder's job, and give the versions of R and its packages."""
    try:
        with progress.step("Running the same job in Rscript"):
            printed = run_rscript(folder / "parity.R", cwd=folder, one_thread=one_thread)
    finally:
        if out is not None:
            copy_folder(folder, Path(out))
    return printed.strip().splitlines()[-1]


def _stages(case: Case, comparisons: list[Comparison]) -> list[Stage]:
    first = comparisons[0]
    stages = [first.data()]
    if stages[0].status == "differs":
        return [*stages, Stage("later stages", "not checked", "They need the same data.")]
    if not first.in_python:
        stages.append(first.bridge())
    if case.spec.repair:
        stages.append(first.repair())
    if first.contents.models["best_estimate"].offsets:
        stages.append(Stage("group effect", "not checked", _OFFSET_ON_TRUST))
    has_coefficients = case.spec.model != "gbm" or case.spec.severity_formula
    for comparison in comparisons:
        if comparison.engine == "statsmodels" and comparison is not first:
            stages.append(comparison.premiums())  # Its design is the other engines' own.
            continue
        if has_coefficients:
            stages += [comparison.design(), comparison.coefficients()]
        stages += [comparison.premiums(), comparison.metrics()]
        if comparison.in_python:
            search = comparison.search()
            if search.compared:
                stages.append(search)
    return stages
