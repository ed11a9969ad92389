"""Measures of prices, as polars tables.

`prices` is a frame or dict with a column per premium, or one column. `groups` is a column, or a
frame of several. `weights` is optional, and usually the exposure. `low` and `high` bound a
bootstrap interval at `level`, from `resamples` draws of the policies; 0 leaves them empty.
"""

from fairprice_r.metrics.attribution import proxy_attribution
from fairprice_r.metrics.distributions import conditional_masp, masp
from fairprice_r.metrics.fit_quality import accuracy, fidelity
from fairprice_r.metrics.group_means import calibration, demographic_unfairness, disparate_impact
from fairprice_r.metrics.policies import individual_fairness, proxy_vulnerability
from fairprice_r.metrics.proxies import proxy_discrimination

__all__ = [
    "accuracy",
    "calibration",
    "conditional_masp",
    "demographic_unfairness",
    "disparate_impact",
    "fidelity",
    "individual_fairness",
    "masp",
    "proxy_attribution",
    "proxy_discrimination",
    "proxy_vulnerability",
]
