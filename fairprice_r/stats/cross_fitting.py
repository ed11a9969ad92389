"""Cross-fitting: each row's value comes from a fit that has not seen the row."""

from collections.abc import Callable

import numpy as np

from fairprice_r.record import Floats


def cross_fit(
    fit_and_apply: Callable[[np.ndarray, np.ndarray], Floats], size: int, folds: int = 2
) -> Floats:
    """A value for each of `size` rows, such as a prediction, from a fit to the other folds.

    A flexible learner fits some of the noise of its own training rows, so its residuals there are
    too small, and an estimate that is built on them is biased (Chernozhukov and others 2018).

    Args:
        fit_and_apply: Takes a mask of training rows and one of held-out rows. It fits on the
            first, and returns a value for each of the second.
        size: The number of rows. They are dealt to the folds at random, by a fixed seed.
        folds: The number of folds.

    With as many folds as rows, each row gets the mean of all the others:

    >>> y = np.array([1.0, 3.0, 11.0])
    >>> cross_fit(lambda training, _: y[training].mean(keepdims=True), size=3, folds=3).tolist()
    [7.0, 6.0, 2.0]
    """
    fold_of_row = np.random.default_rng(0).permutation(size) % folds
    values = np.empty(size)
    for fold in range(folds):
        held_out = fold_of_row == fold
        values[held_out] = fit_and_apply(~held_out, held_out)
    return values
