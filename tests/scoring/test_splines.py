import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.scoring import splines

KNOTS = np.array([0.0, 1.0, 2.5, 4.0, 7.0])


def basis_at(spline, x):
    return spline.matrix(Rows({"x": x}, len(x)))


def test_natural_splines_reproduce_a_line_within_and_beyond_their_knots():
    x = np.linspace(-5, 12, 35)
    curve = basis_at(splines.natural("x", KNOTS), x) @ (2 - 3 * KNOTS)
    np.testing.assert_allclose(curve, 2 - 3 * x, atol=1e-12)


def test_cyclic_splines_repeat_with_the_span_of_their_knots():
    x = np.linspace(0, 7, 15)
    spline = splines.cyclic("x", KNOTS)
    for shift in (-7, 14):
        np.testing.assert_allclose(basis_at(spline, x + shift), basis_at(spline, x), atol=1e-12)
