"""Runs `mgcv::gam` or `mgcv::bam`, and turns what it exports into a scorer and a summary."""

from typing import Any

import numpy as np

from fairprice_r.errors import InputError, warn
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.restarts import Start, flat_start, with_restart
from fairprice_r.models.aliasing import independent, warn_of_aliases
from fairprice_r.models.families import KNOWN_SCALE, Response, not_converged
from fairprice_r.models.r_job import fit_in_r, require, verify
from fairprice_r.models.training import Fit
from fairprice_r.record import Cell, Table, cell, table
from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import LEAST_RATE, Additive, Term
from fairprice_r.scoring.bases import Basis, Dummies
from fairprice_r.scoring.summary import Summary
from fairprice_r.stats.deviance import deviance_power

# The most that discrete=TRUE may move a training row's rate without a warning.
_ROUNDING = 0.05


def fit(design: Design, response: Response, **options: Any) -> Fit:
    versions = require("mgcv")
    if len(design.names) > design.rows.size:
        raise design.too_wide(len(design.names))
    saturated = _is_saturated(design)
    has_scale = options["family"] in KNOWN_SCALE or not saturated
    if saturated and options["family"] == "tweedie" and options["shape"] is None:
        raise InputError(
            f"The power cannot be estimated from {design.rows.size:,} rows that the model fits "
            "exactly. Give it, as in --param power=1.5: here every power gives the same prices."
        )

    def run(start: Start | None) -> Any:
        again: dict[str, Any] = {}
        if start:
            # Only an exact fit has a deviance so small that rounding hides its changes.
            tolerance = max(1e-7, start.tolerance) if saturated else 1e-7
            again = {"start": start.means, "tolerance": tolerance}
        return fit_in_r(
            "gam.R", "fit_gam", design, response, saturated=saturated, **options, **again
        )

    power = deviance_power(options["family"], options["shape"])
    result = with_restart(
        run, lambda r: r["statistics"]["converged"][0], lambda: flat_start(response, power)
    )
    statistics = {name: cell(value[0]) for name, value in result["statistics"].items()}
    if not statistics["converged"]:
        raise not_converged(design.formula, options["max_iterations"])
    scorer = Additive(
        terms=(*design.terms, *(_term(smooth, design) for smooth in result["smooths"])),
        coefficients=result["coefficients"],
        covariance=result["covariance"] if has_scale else None,
    )
    if exact := result["unrounded"]:
        verify(scorer, design.rows.take(np.asarray(exact["rows"], np.intp)), exact["log_rates"])
        statistics["rounding_gap"] = _rounding_gap(scorer, design, result["log_rates"])
    else:
        verify(scorer, design.rows, result["log_rates"])
    zeroed = np.diag(result["covariance"])[: len(design.names)] == 0
    warn_of_aliases(design, zeroed, options["select"])
    tables = {name: table(frame.to_dict()) for name, frame in result["tables"].items()}
    tables["coefficients"]["name"] = list(design.names)
    tables["terms"]["term"] = [term.label for term in design.formula.products]
    if not has_scale:
        _blank_what_needs_a_scale(statistics, tables)
    engine = "mgcv::bam (not identical to gam)" if options["large"] else "mgcv::gam"
    summary = Summary(
        engine=engine, formula=design.formula.text, statistics=statistics, tables=tables
    )
    return Fit(scorer, summary, versions)


def _is_saturated(design: Design) -> bool:
    """Whether the parametric terms alone can fit every row exactly."""
    if design.rows.size > len(design.names):
        return False
    return independent(design.matrix())[0].sum() == design.rows.size


def _blank_what_needs_a_scale(statistics: dict[str, Cell], tables: dict[str, Table]) -> None:
    statistics |= dict.fromkeys(["scale", "score", "aic", "adjusted_r_squared"])
    for columns in tables.values():
        for name in columns.keys() & {"std_error", "statistic", "p_value"}:
            columns[name] = [None] * len(columns[name])


def _rounding_gap(scorer: Additive, design: Design, rounded: Any) -> float:
    """The largest relative gap between a training row's price and its rate as bam fitted it."""
    fitted = np.maximum(np.exp(rounded), LEAST_RATE)
    gap = float(np.max(np.abs(scorer.rate(design.rows) / fitted - 1)))
    if gap > _ROUNDING:
        warn(
            f"discrete=true rounds the features so coarsely that a price lies {gap:.0%} from the "
            "rate that was fitted. Cap or take the log of features with long tails, or fit "
            "without discrete."
        )
    return gap


def _term(smooth: dict[str, Any], design: Design) -> Term:
    # In mgcv's tensor products the last margin changes fastest; in a Term, the first.
    bases = [basis for margin in smooth["margins"][::-1] for basis in _bases(margin, design)]
    if smooth["by"]:
        by = design.plain_basis(smooth["by"][0])
        if isinstance(by, Dummies):
            by = by.replace(kept=(by.levels.index(smooth["level"][0]),))
        bases.append(by)
    return Term(label=smooth["label"][0], bases=tuple(bases), transform=smooth["transform"])


def _bases(margin: dict[str, Any], design: Design) -> list[Basis]:
    kind, variables = margin["kind"][0], margin["variables"]
    if kind == "random":
        return [design.plain_basis(variable) for variable in variables]
    knots = np.asarray(margin["knots"], dtype=float)
    if kind == "natural":
        return [splines.natural(variables[0], knots)]
    if kind == "cyclic":
        return [splines.cyclic(variables[0], knots)]
    order = int(margin["order"][0])
    if kind == "b_splines":
        return [splines.b_splines(variables[0], knots, degree=order + 1)]
    return [splines.thin_plate(variables, margin["shift"], knots, order, margin["mixing"])]
