"""mgcv's smooths: their bases, penalties and constraints (Wood 2017, chapter 5).

    checks.py       the refusal of what this engine lacks, or the data cannot carry
    marginal.py     a basis with its penalty, evaluated at the distinct values of its variables
    piecewise.py    the bases cr, cs, cc and ps
    thin_plate.py   the bases tp and ts
    lanczos.py      the eigenvectors that truncate them
    sampling.py     the knots that mgcv draws for them from many distinct values
    tensor.py       the products of marginal bases that te() and ti() make
    diagonal.py     coordinates in which all of a smooth's penalties are diagonal
    nesting.py      the side constraints on smooths that share a variable
    building.py     all of these in turn
    curve.py        the result

A smoothing parameter means what it means in mgcv. mgcv scales each penalty by matrix norms, which
depend on the basis and not only on the functions that it spans. So each basis here has mgcv's own
columns, up to their signs.
"""

from fairprice_r.models.additive.native.smooths.building import curves
from fairprice_r.models.additive.native.smooths.checks import check
from fairprice_r.models.additive.native.smooths.curve import Curve, Penalty

__all__ = ["Curve", "Penalty", "check", "curves"]
