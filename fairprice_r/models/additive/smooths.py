"""The smooths that r_scripts/smooths.R exports, as terms of a scorer."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies

# Gives a variable as it is if it is a number, and else a dummy for each of its levels.
PlainBasis: TypeAlias = Callable[[str], Basis]


def smooth_term(
    smooth: dict[str, Any], plain_basis: PlainBasis, frozen: Mapping[str, str] | None = None
) -> Term:
    """A smooth that R exported, as a term of the scorer. `frozen` replaces its variables."""
    frozen = frozen or {}
    bases: list[Basis] = []
    # In mgcv's tensor products the last margin changes fastest; in a Term, the first.
    for margin in reversed(smooth["margins"]):
        variables = [frozen.get(variable, variable) for variable in margin["variables"]]
        bases += _bases(margin, variables, plain_basis)
    if smooth["by"]:
        by = plain_basis(frozen.get(smooth["by"][0], smooth["by"][0]))
        if isinstance(by, Dummies):
            level = by.levels.index(smooth["level"][0])
            by = by.replace(kept=(level,))
        bases.append(by)
    return Term(label=smooth["label"][0], bases=tuple(bases), transform=smooth["transform"])


def _bases(margin: dict[str, Any], variables: list[str], plain_basis: PlainBasis) -> list[Basis]:
    kind = margin["kind"][0]
    if kind == "random":
        return [plain_basis(variable) for variable in variables]
    if kind == "regions":
        levels = tuple(margin["levels"])
        return [Dummies(variable=variables[0], levels=levels, kept=tuple(range(len(levels))))]
    knots = np.asarray(margin["knots"], dtype=float)
    if kind == "natural":
        return [splines.natural(variables[0], knots)]
    if kind == "cyclic":
        return [splines.cyclic(variables[0], knots)]
    order = int(margin["order"][0])
    if kind == "b_splines":
        return [splines.b_splines(variables[0], knots, degree=order + 1)]
    if kind == "cyclic_b_splines":
        return [splines.cyclic_b_splines(variables[0], knots, degree=order + 1)]
    if kind == "duchon":
        monomials, radial = margin["monomials"], margin["mixing"]
        return [splines.duchon(variables, margin["shift"], knots, order, monomials, radial)]
    return [splines.thin_plate(variables, margin["shift"], knots, order, margin["mixing"])]
