"""Runs `mgcv::gam`, and turns what it exports into a scorer and a summary."""

from typing import Any

import numpy as np

from fairprice_r.models.design import Design
from fairprice_r.models.families import Response, not_converged
from fairprice_r.models.r_job import fit_in_r, verify
from fairprice_r.models.training import Fit
from fairprice_r.r import bridge
from fairprice_r.record import cell, table
from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Basis, Dummies
from fairprice_r.scoring.summary import Summary


def fit(design: Design, response: Response, **options: Any) -> Fit:
    bridge.require("mgcv")
    result = fit_in_r("gam.R", "fit_gam", design, response, **options)
    statistics = {name: cell(value[0]) for name, value in result["statistics"].items()}
    if not statistics["converged"]:
        raise not_converged(design.formula, options["max_iterations"])
    scorer = Additive(
        terms=(*design.terms, *(_term(smooth, design) for smooth in result["smooths"])),
        coefficients=result["coefficients"],
        covariance=result["covariance"],
    )
    verify(scorer, design.rows, result["log_rates"])
    design.warn_of_aliases(np.diag(result["covariance"])[: len(design.names)] == 0)
    tables = {name: table(frame.to_dict()) for name, frame in result["tables"].items()}
    tables["coefficients"]["name"] = list(design.names)
    tables["terms"]["term"] = [term.label for term in design.formula.products]
    summary = Summary(
        engine="mgcv::gam", formula=design.formula.text, statistics=statistics, tables=tables
    )
    return Fit(scorer, summary, bridge.versions("mgcv"))


def _term(smooth: dict[str, Any], design: Design) -> Term:
    # In mgcv's tensor products the last margin changes fastest; in a Term, the first.
    bases = [basis for margin in smooth["margins"][::-1] for basis in _bases(margin, design)]
    if smooth["by"]:
        by = design.plain_basis(smooth["by"][0])
        if isinstance(by, Dummies):
            by = by.but(kept=(by.levels.index(smooth["level"][0]),))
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
