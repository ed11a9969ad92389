"""The price free of proxies that is nearest to a given one."""

import numpy as np

from fairprice_r.record import Floats

_FIRMLY = 1e4


def departure(price: Floats, by_group: Floats, w: Floats, expenses: bool, shrunk: bool) -> Floats:
    """What a fixed mix of the groups' best estimates leaves of a price, over its mean.

    The mix collects the same total, so a loading is no departure; nor, with `expenses`, is a fixed
    charge. A free constant, as in `proxy_discrimination`, would also excuse a price that is steeper
    than the risk, which is just what a proxy with an effect of its own makes it. That is allowed
    only for `shrunk` estimates, such as a booster's, which are flatter than the risk themselves.
    """
    from scipy.optimize import nnls

    w = w / w.sum()
    rest, lines = price / (price @ w) - 1, by_group / (by_group @ w)[:, None] - 1
    lines = np.vstack([lines, np.zeros((int(expenses), len(w)))])
    spread, axes = np.linalg.eigh((lines * w) @ lines.T)
    real = spread > 1e-14 * max(spread[-1], 1e-10)
    root, axes = np.sqrt(spread[real]), axes[:, real]
    total = 0.0 if shrunk else _FIRMLY
    system = np.vstack([root[:, None] * axes.T, np.full(len(lines), total)])
    target = np.append(axes.T @ (lines @ (rest * w)) / root, total)
    return rest - nnls(system, target, maxiter=50 * len(target))[0] @ lines
