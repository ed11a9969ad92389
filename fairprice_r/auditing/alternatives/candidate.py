"""A candidate price: the settings of a fit, and one of that fit's premiums."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fairprice_r.fairness import PREMIUMS
from fairprice_r.tariff.spec import BLENDED, STANDARD_PREMIUMS

Settings: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Candidate:
    name: str
    kind: str
    description: str
    settings: Settings
    """Those of its models. Candidates that differ only in `shares` share their fits."""
    shares: Mapping[str, float]
    """Each premium's share of the price."""
    steps: int = field(default=1, kw_only=True)
    """How many things it changes."""

    @property
    def premium(self) -> str:
        return next(iter(self.shares)) if len(self.shares) == 1 else BLENDED

    @property
    def reads_group(self) -> bool:
        return any(PREMIUMS[name].reads_protected for name in self.shares)

    @property
    def settings_of_parts(self) -> Settings:
        """Those of a fit that has every premium which the price is made of."""
        further = [name for name in self.shares if name not in STANDARD_PREMIUMS]
        settings = self.settings | ({"premiums": further} if further else {})
        if {"corrective", "hyperaware"}.isdisjoint(further):
            settings.pop("corrective_strength", None)  # A fit would warn that it is idle.
        if "repaired" not in further:
            settings.pop("repair_method", None)
        return settings

    @property
    def spec(self) -> Settings:
        """The settings of a fit whose `premium` is this price."""
        blend = {"blend": dict(self.shares)} if len(self.shares) > 1 else {}
        return self.settings_of_parts | blend
