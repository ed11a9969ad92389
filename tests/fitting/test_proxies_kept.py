"""A slice of the simulation study in benchmarks/calibration."""

import polars as pl

from benchmarks.calibration.learners import kept
from benchmarks.calibration.portfolios import SCENARIOS


def test_the_plain_learner_keeps_much_of_a_proxy_effect_and_the_default_little():
    """Strong proxies make the plain learner's share stand out from three portfolios' noise."""
    fits = [("lightgbm", "plain"), ("lightgbm", "auto")]
    rows = [row for seed in range(3) for row in kept(SCENARIOS["strong proxies"], seed, fits)]
    means = dict(pl.DataFrame(rows).group_by("group_effect").agg(pl.mean("kept")).rows())
    assert means["plain"] > 0.2
    assert abs(means["auto"]) < 0.1
