"""The columns that R's `model.matrix` makes of one variable, and of a product of several.

A fit learns levels and knots from its rows, and an import reads them from the model. Both end here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Node
from fairprice_r.formula import terms
from fairprice_r.formula.contrasts import Contrast
from fairprice_r.formula.expansions import Polynomial, RegressionSpline
from fairprice_r.formula.terms import Part
from fairprice_r.record import Floats
from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies, Orthogonal, Powers


@dataclass(frozen=True)
class Coding:
    """One variable's columns: the product of `bases`, times `transform` if there is one."""

    bases: tuple[Basis, ...]
    suffixes: tuple[str, ...]
    """What R appends to the variable's name, for each column."""
    transform: Floats | None = None


def coding(part: Part, levels: Sequence[str] | None, full: bool) -> Coding:
    """The columns of a frozen part. `levels` are a category's; if `full`, each has a column."""
    if part.expansion is not None:
        if not part.expansion.is_learnt:
            raise InputError(
                f"{part.label} depends on the training rows, and what it learnt from them is not "
                "recorded. Make it the outermost call of its term, and fit the model again."
            )
        if isinstance(part.expansion, Polynomial):
            return _polynomial(part.variables, part.expansion)
        return _spline(part.variable, part.expansion)
    if levels:
        contrast = None if full else (part.contrast or Contrast()).for_factor(ordered=False)
        return _category(part, tuple(levels), contrast)
    if part.contrast is not None:
        raise InputError(
            f"Contrasts are for categories, but {part.variable} is a number. Write "
            f"factor({part.variable})."
        )
    return Coding((Powers(variable=part.variable),), ("",))


def recorded(
    node: Node,
    levels: Sequence[str] | None = None,
    contrast: "str | ArrayLike | None" = None,
    full: bool = False,
) -> Coding:
    """The columns of a variable, from what a fitted model recorded of it.

    Args:
        node: Its entry of R's `predvars`, such as ns(Age, knots = 40, Boundary.knots = c(18, 80)).
        levels: Its `xlevels`; FALSE and TRUE for a logical; None for a number.
        contrast: Its entry of `contrasts`: a function's name, or a matrix with a row per level.
        full: Whether the term gives each level a column, which `factors` marks with a 2.
    """
    part = terms.read_part(node)
    if contrast is not None:
        part = replace(part, contrast=Contrast.given(contrast, part.label))
    return coding(part, levels, full)


def product_term(label: str, codings: Sequence[Coding]) -> Term:
    """Every product of one column from each coding. As in R, the first changes fastest."""
    bases = tuple(basis for one in codings for basis in one.bases)
    if all(one.transform is None for one in codings):
        return Term(label=label, bases=bases)
    transforms = [
        np.eye(len(one.suffixes)) if one.transform is None else one.transform for one in codings
    ]
    transform: np.ndarray = np.ones((1, 1))
    for one in transforms:
        transform = np.kron(one, transform)
    return Term(label=label, bases=bases, transform=transform)


def column_names(labels: Sequence[str], codings: Sequence[Coding]) -> list[str]:
    """R's name for each column of `product_term`, given the name of each variable."""
    by_variable = [
        [label + suffix for suffix in one.suffixes]
        for label, one in zip(labels, codings, strict=True)
    ]
    # itertools.product changes its last argument fastest.
    return [":".join(reversed(names)) for names in product(*reversed(by_variable))]


def _category(part: Part, levels: tuple[str, ...], contrast: Contrast | None) -> Coding:
    every_level = Dummies(variable=part.variable, levels=levels, kept=tuple(range(len(levels))))
    if contrast is None:
        return Coding((every_level,), levels)
    matrix, suffixes = contrast.matrix(levels, part.label)
    kept = matrix.argmax(axis=0).tolist()
    are_indicators = np.count_nonzero(matrix) == len(set(kept)) == len(kept)
    if are_indicators and (matrix.max(axis=0) == 1).all():
        return Coding((every_level.replace(kept=tuple(kept)),), tuple(suffixes))
    return Coding((every_level,), tuple(suffixes), matrix)


def _numbered(basis: Basis) -> Coding:
    suffixes = [str(column + 1) for column in range(basis.size)] if basis.size > 1 else [""]
    return Coding((basis,), tuple(suffixes))


def _spline(variable: str, spline: RegressionSpline) -> Coding:
    assert spline.knots is not None
    assert spline.boundary is not None
    if spline.is_natural:
        return _numbered(splines.r_ns(variable, spline.knots, spline.boundary, spline.intercept))
    return _numbered(
        splines.r_bs(variable, spline.knots, spline.boundary, spline.intercept, spline.degree)
    )


def _polynomial(variables: Sequence[str], polynomial: Polynomial) -> Coding:
    """Of several variables: the products of their polynomials, up to the total degree."""
    degree = polynomial.degree
    constant = len(variables) > 1
    bases: list[Basis]
    if polynomial.raw:
        bases = [Powers(variable=name, degree=degree, constant=constant) for name in variables]
    else:
        bases = [
            Orthogonal(variable=name, centres=centres, norms=norms, constant=constant)
            for name, (centres, norms) in zip(variables, polynomial.recurrences, strict=True)
        ]
    if not constant:
        return _numbered(bases[0])
    exponents = [powers[::-1] for powers in product(range(degree + 1), repeat=len(variables))]
    kept = [i for i, powers in enumerate(exponents) if 0 < sum(powers) <= degree]
    suffixes = tuple(".".join(map(str, exponents[i])) for i in kept)
    return Coding(tuple(bases), suffixes, np.eye(len(exponents))[:, kept])
