"""The columns of an interaction."""

from fairprice_r.record import Floats


def row_products(left: Floats, right: Floats) -> Floats:
    """Row by row, the product of every column of `left` with every column of `right`.

    The columns of `right` change fastest.
    """
    pairs = left[:, :, None] * right[:, None, :]
    return pairs.reshape(len(left), left.shape[1] * right.shape[1])
