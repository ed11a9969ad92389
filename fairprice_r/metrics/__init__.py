"""Measures of prices. Each function returns a polars table with one row per premium."""

from fairprice_r.metrics.fit_quality import accuracy, fidelity
from fairprice_r.metrics.group_means import disparate_impact

__all__ = ["accuracy", "disparate_impact", "fidelity"]
