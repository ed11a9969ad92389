"""mgcv's smooths: their bases, penalties and constraints (Wood 2017, chapter 5)."""

from fairprice_r.models.additive.native.smooths.building import check, curves
from fairprice_r.models.additive.native.smooths.curve import Curve, Penalty

__all__ = ["Curve", "Penalty", "check", "curves"]
