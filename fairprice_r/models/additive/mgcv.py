"""Runs `mgcv::gam` or `mgcv::bam`, and turns what it exports into a scorer and a summary."""

from typing import Any

import numpy as np

from fairprice_r.errors import InputError, warn
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.restarts import Start, mean_start, null_start, with_restart
from fairprice_r.models.additive.smooths import smooth_term
from fairprice_r.models.aliasing import independent, warn_of_aliases
from fairprice_r.models.families import (
    Distribution,
    Response,
    not_converged,
    warn_of_no_convergence,
)
from fairprice_r.models.r_job import fit_in_r, require, verify
from fairprice_r.models.training import Fit
from fairprice_r.record import Cell, Floats, Table, cell, table
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary

# The most that discrete=TRUE may move a training row's rate without a warning.
_LARGEST_ROUNDING_GAP = 0.05
# mgcv's default for the relative change in the deviance at which it stops.
TOLERANCE = 1e-7


def fit(
    design: Design, response: Response, distribution: Distribution, as_in_r: bool, **options: Any
) -> Fit:
    """Fit in R. The `options` are the arguments of `fit_gam` in r_scripts/gam.R."""
    versions = require("mgcv")
    if len(design.names) > design.rows.size:
        raise design.too_wide(len(design.names))
    saturated = _is_saturated(design)
    if saturated and distribution.family == "tweedie" and distribution.estimates_shape:
        raise InputError(
            f"The power cannot be estimated from {design.rows.size:,} rows that the model fits "
            "exactly. Give it, as in `power=1.5`: here every power gives the same prices."
        )
    if saturated:
        options["scale"] = 1
    options["saturated"] = saturated
    in_smooths = design.formula.frozen_in_smooths
    options["ordered"] = [name for name, frozen in in_smooths.items() if design.is_ordered(frozen)]
    if as_in_r:
        result = fit_in_r("gam.R", "fit_gam", design, response, **options)
        if not _converged(result):
            warn_of_no_convergence(design.formula, options["max_iterations"])
    else:
        result = _converged_fit(design, response, distribution, options)

    has_scale = distribution.has_known_scale or not saturated
    smooth_terms = [
        smooth_term(smooth, design.plain_basis, in_smooths) for smooth in result["smooths"]
    ]
    scorer = Additive(
        terms=(*design.terms, *smooth_terms),
        coefficients=result["coefficients"],
        covariance=result["covariance"] if has_scale else None,
        link=distribution.link,
        offsets=design.formula.offsets,
    )
    statistics = {name: cell(value[0]) for name, value in result["statistics"].items()}
    if distribution.link != "log":
        statistics["link"] = links.label(distribution.link)
    unrounded = result["unrounded"]
    if unrounded:
        sample = design.rows.take(np.asarray(unrounded["rows"], np.intp))
        verify(scorer, sample, unrounded["predictors"])
        statistics["rounding_gap"] = _rounding_gap(scorer, design, result["predictors"])
    else:
        verify(scorer, design.rows, result["predictors"])
    parametric_variances = np.diag(result["covariance"])[: len(design.names)]
    warn_of_aliases(design, zeroed=parametric_variances == 0, select=options["select"])

    tables = {name: table(frame.to_dict()) for name, frame in result["tables"].items()}
    # R knows the variables only by their aliases.
    tables["coefficients"]["name"] = list(design.names)
    tables["terms"]["term"] = [term.label for term in design.formula.products]
    if not has_scale:
        _blank_what_needs_a_scale(statistics, tables)
    engine = "mgcv::bam (not identical to gam)" if options["large"] else "mgcv::gam"
    summary = Summary(
        engine=engine, formula=design.formula.text, statistics=statistics, tables=tables
    )
    return Fit(scorer, summary, versions)


def _converged(result: Any) -> bool:
    return bool(result["statistics"]["converged"][0])


def _converged_fit(
    design: Design, response: Response, distribution: Distribution, options: dict[str, Any]
) -> Any:
    """What `fit_gam` returns: from mgcv's own start, or else from one rate for all."""

    def run(start: Start | None) -> Any:
        arguments = dict(options)
        if start is not None:
            arguments["start"] = start.means
            # Only an exact fit has a deviance so small that rounding hides its changes.
            if options["saturated"]:
                arguments["tolerance"] = max(options["tolerance"], start.tolerance)
        return fit_in_r("gam.R", "fit_gam", design, response, **arguments)

    def one_rate() -> Start:
        if distribution.is_multiplicative:
            return null_start(response, distribution.power)
        return mean_start(response, distribution.link)

    result = with_restart(run, _converged, start=one_rate)
    if not _converged(result):
        raise not_converged(design.formula, options["max_iterations"])
    return result


def _is_saturated(design: Design) -> bool:
    """Whether the parametric terms alone can fit every row exactly."""
    if design.rows.size > len(design.names):
        return False
    is_independent, _ = independent(design.matrix())
    return is_independent.sum() == design.rows.size


def _blank_what_needs_a_scale(statistics: dict[str, Cell], tables: dict[str, Table]) -> None:
    statistics |= dict.fromkeys(["scale", "score", "aic", "adjusted_r_squared"])
    for columns in tables.values():
        for name in columns.keys() & {"std_error", "statistic", "p_value"}:
            columns[name] = [None] * len(columns[name])


def _rounding_gap(scorer: Additive, design: Design, rounded_predictors: Floats) -> float:
    """The largest relative gap between a training row's price and its rate as bam fitted it."""
    fitted = links.mean(
        scorer.link, rounded_predictors + links.total_offset(scorer.offsets, design.rows)
    )
    gap = float(np.max(np.abs(scorer.rate(design.rows) / fitted - 1)))
    if gap > _LARGEST_ROUNDING_GAP:
        warn(
            f"discrete=true rounds the features so coarsely that a price lies {gap:.0%} from the "
            "rate that was fitted. Cap or take the log of features with long tails, or fit "
            "without discrete."
        )
    return gap
