"""Call any R function from Python. R starts on the first call, not on import."""

from fairprice_r.r.bridge import call
from fairprice_r.r.objects import RObject, formula

__all__ = ["RObject", "call", "formula"]
