"""What a run has priced so far."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fairprice_r.tariff.pricing import (
    Batch,
    first_row,
    warn_of_extrapolation,
    warn_of_nearly_free,
    warn_of_not_positive,
)


@dataclass
class Tally:
    """Counts of rows and each premium's total, which add up over pieces."""

    rows: int = 0
    priced: int = 0
    extrapolated: int = 0
    beyond: Counter[str] = field(default_factory=Counter)
    """The rows beyond each feature's training range."""
    totals: dict[str, float] = field(default_factory=dict)
    nearly_free: int = 0
    first_free: str = ""
    not_positive: int = 0
    first_not_positive: str = ""
    first_beyond: str = ""

    @property
    def rejected(self) -> int:
        return self.rows - self.priced

    @classmethod
    def of(cls, batch: Batch, start: int, file: str) -> "Tally":
        """For a batch that has `start` rows of its file before it."""
        return cls(
            rows=len(batch.good),
            priced=int(batch.good.sum()),
            extrapolated=batch.extrapolated.size,
            beyond=Counter(batch.beyond),
            totals={name: float(np.nansum(prices)) for name, prices in batch.prices.items()},
            nearly_free=batch.nearly_free.size,
            first_free=first_row(batch.nearly_free + start, file),
            not_positive=batch.not_positive.size,
            first_not_positive=first_row(batch.not_positive + start, file),
            first_beyond=first_row(batch.extrapolated + start, file),
        )

    def add(self, other: "Tally") -> None:
        self.rows += other.rows
        self.priced += other.priced
        self.extrapolated += other.extrapolated
        self.beyond.update(other.beyond)
        for name, total in other.totals.items():
            self.totals[name] = self.totals.get(name, 0) + total
        self.nearly_free += other.nearly_free
        self.first_free = self.first_free or other.first_free
        self.not_positive += other.not_positive
        self.first_not_positive = self.first_not_positive or other.first_not_positive
        self.first_beyond = self.first_beyond or other.first_beyond

    def warn(self) -> None:
        warn_of_not_positive(self.not_positive, self.first_not_positive)
        warn_of_nearly_free(self.nearly_free, self.first_free)
        warn_of_extrapolation(self.extrapolated, self.first_beyond, self.beyond)

    def summary(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "priced": self.priced,
            "rejected": self.rejected,
            "extrapolated": self.extrapolated,
            "totals": self.totals,
            "means": {name: self._mean(total) for name, total in self.totals.items()},
        }

    def _mean(self, total: float) -> float | None:
        return total / self.priced if self.priced else None
