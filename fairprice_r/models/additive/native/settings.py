"""What a user may set in a native fit, apart from the formula and the distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """`GAM` and `GLM` describe these."""

    max_iterations: int = 200
    method: str | None = None
    """By default GCV or UBRE, but REML where the family's shape is estimated or `extended`."""
    sp: Mapping[str, float] | Sequence[float] | None = None
    gamma: float = 1.0
    knots: Mapping[str, Sequence[float]] | None = None
    select: bool = False
    scale: float | None = None
    tolerance: float | None = None
    extended: bool = False
    first_shape: float | None = None
    power_range: tuple[float, float] | None = None
    first_coefficients: Sequence[float] | None = None
