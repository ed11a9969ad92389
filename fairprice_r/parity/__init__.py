"""Proof that Python and R agree: the same job in a separate Rscript, compared stage by stage."""

from fairprice_r.parity.checks import check, check_prices, check_spec, check_tariff
from fairprice_r.parity.result import Result

__all__ = ["Result", "check", "check_prices", "check_spec", "check_tariff"]
