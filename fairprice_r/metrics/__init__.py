"""Measures of prices, as polars tables.

`prices` is a frame or dict with a column per premium, or one column. `groups` is a column, or a
frame of several. `weights` is optional, and usually the exposure. `low` and `high` bound a
bootstrap interval at `level`, from `resamples` draws of the policies; 0 leaves them empty.
"""

from fairprice_r.metrics.attribution import proxy_attribution
from fairprice_r.metrics.distributions import conditional_masp, masp
from fairprice_r.metrics.fit_quality import accuracy, fidelity
from fairprice_r.metrics.group_means import calibration, demographic_unfairness, disparate_impact
from fairprice_r.metrics.lift import actual_expected, concentration, double_lift, grouped_fidelity
from fairprice_r.metrics.policies import individual_fairness, proxy_vulnerability
from fairprice_r.metrics.proxies import proxy_discrimination
from fairprice_r.metrics.redistribution import (
    adverse_selection,
    premium_shifts,
    price_distribution,
    trade_off,
)

__all__ = [
    "accuracy",
    "actual_expected",
    "adverse_selection",
    "calibration",
    "concentration",
    "conditional_masp",
    "demographic_unfairness",
    "disparate_impact",
    "double_lift",
    "fidelity",
    "grouped_fidelity",
    "individual_fairness",
    "masp",
    "premium_shifts",
    "price_distribution",
    "proxy_attribution",
    "proxy_discrimination",
    "proxy_vulnerability",
    "trade_off",
]
