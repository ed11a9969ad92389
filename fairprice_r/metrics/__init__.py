"""Measures of prices. Each function returns a polars table with one row per premium."""

from fairprice_r.metrics.fit_quality import accuracy, fidelity

__all__ = ["accuracy", "fidelity"]
