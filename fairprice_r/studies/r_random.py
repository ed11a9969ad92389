"""R's own random numbers, for studies whose splits and noise come from an R seed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

import fairprice_r as fp


@contextmanager
def r_seed(seed: int) -> Iterator[None]:
    """Run with R's default generators at this seed, then give the user their own stream back."""
    home = fp.r.call("globalenv")
    kinds = fp.r.call("RNGkind")
    saved = fp.r.call("mget", [".Random.seed"], envir=home, ifnotfound=[None])[".Random.seed"]
    fp.r.call("set.seed", seed, "Mersenne-Twister", "Inversion", "Rejection")
    try:
        yield
    finally:
        if saved is None:
            fp.r.call("RNGkind", *kinds)
            fp.r.call("rm", list=".Random.seed", envir=home)
        else:
            fp.r.call("assign", ".Random.seed", saved.astype(np.int32), envir=home)
