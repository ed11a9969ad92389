"""The figures of a diff, and the conditions under which it fails a pipeline."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.auditing.diffing.pair import Pair
from fairprice_r.auditing.thresholds import Conditions, Limits, Threshold
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics.redistribution import NOTICEABLE_CHANGE, shifts_in
from fairprice_r.record import Floats
from fairprice_r.stats.means import means_by_level

AS_PRICED = "as priced"
SAME_TOTAL = "at the same total"
# Changes are rounded to this many decimals, so that 110 over 100 is no rise of over 10%.
_DECIMALS = 12
# A smaller change may come from a price that a file holds to fewer digits.
LEAST_CHANGE = 1e-9
_EDGES = (0.01, 0.05, 0.1, 0.2, 0.5)

_SIZE = Limits(">", 0)
_SHARE = Limits(">", 0, 1, takes_size=True)
CONDITIONS = Conditions(
    findings={"changed": "largest_change"},
    figures={
        "mean_change": _SIZE,
        "mean_absolute_change": _SIZE,
        "largest_change": _SIZE,
        "largest_rise": _SIZE,
        "largest_fall": Limits(">", 0, 1),
        "group_change": _SIZE,
        "share_over": _SHARE,
        "share_up": _SHARE,
        "share_down": _SHARE,
    },
    example="'largest_change > 25%' or 'share_over(10%) > 5%'",
)


@dataclass(frozen=True)
class Changes:
    """What moving from A to B does, with B either as priced or scaled to A's total."""

    pair: Pair
    same_total: bool

    @property
    def basis(self) -> str:
        return SAME_TOTAL if self.same_total else AS_PRICED

    @property
    def after(self) -> Floats:
        return self.pair.b_at_same_total if self.same_total else self.pair.b

    @cached_property
    def relative(self) -> Floats:
        """Each policy's B over its A, less 1."""
        return _rounded(self.after / self.pair.a - 1)

    def _mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.pair.years))

    def share_up(self, size: float) -> float:
        return self._mean(self.relative > size)

    def share_down(self, size: float) -> float:
        return self._mean(self.relative < -size)

    @cached_property
    def figures(self) -> dict[str, float | None]:
        mean_a, mean_b = self._mean(self.pair.a), self._mean(self.after)
        return {
            "mean_a": mean_a,
            "mean_b": mean_b,
            "mean_change": float(_rounded(mean_b / mean_a - 1)),
            "mean_absolute_change": float(_rounded(self._mean(np.abs(self.relative)))),
            "largest_change": float(np.abs(self.relative).max()),
            "largest_rise": max(0.0, float(self.relative.max())),
            "largest_fall": max(0.0, float(-self.relative.min())),
            "group_change": self._group_change(),
            "pay_more": self.share_up(NOTICEABLE_CHANGE),
            "pay_less": self.share_down(NOTICEABLE_CHANGE),
        }

    @property
    def is_changed(self) -> bool:
        return bool(np.abs(self.relative).max() > LEAST_CHANGE)

    def _group_change(self) -> float | None:
        """The size of the largest change in a group's mean price."""
        pair = self.pair
        if pair.group is None:
            return None
        before, after = (means_by_level(pair.group, p, pair.years) for p in (pair.a, self.after))
        return float(np.abs(_rounded(after / before - 1)).max())

    def distribution(self) -> pl.DataFrame:
        """The policies in each band of change, from the largest rise to the largest fall."""
        spans = [f"{low:.0%} to {high:.0%}" for low, high in pairwise(_EDGES)]
        spans.append(f"over {_EDGES[-1]:.0%}")
        labels = [f"up {span}" for span in reversed(spans)]
        labels += [f"within {_EDGES[0]:.0%}", *(f"down {span}" for span in spans)]
        steps = np.searchsorted(_EDGES, np.abs(self.relative)) * np.sign(self.relative)
        bands = Factor(len(_EDGES) - steps.astype(np.intp), tuple(labels))
        shares = bands.counts(self.pair.years) / self.pair.years.sum()
        return pl.DataFrame(
            {"basis": self.basis, "change": labels, "policies": bands.counts(), "share": shares}
        )

    def movers(self, count: int, rising: bool) -> pl.DataFrame:
        """The policies whose price rises, or falls, by the largest share."""
        pair = self.pair
        size = self.relative if rising else -self.relative
        rows = np.argsort(-size, kind="stable")[:count]
        rows = rows[size[rows] > LEAST_CHANGE]
        movers = pl.DataFrame(
            {
                "row": pair.positions[rows] + 1,
                "a": pair.a[rows],
                "b": self.after[rows],
                "change": (self.after - pair.a)[rows],
                "relative": self.relative[rows],
            }
        )
        for column in pair.table:
            name = f"{column.name} (data)" if column.name in movers.columns else column.name
            movers = movers.with_columns(column[rows].alias(name))
        return movers

    def failures(self, thresholds: list[Threshold]) -> list[str]:
        met = []
        for threshold in thresholds:
            value = self._tested_value(threshold)
            if threshold.is_met(abs(value)):
                met.append(threshold.failure(f"{100 * value:.4g}%"))
        return met

    def _tested_value(self, threshold: Threshold) -> float:
        if threshold.figure == "changed":
            return self.is_changed
        if threshold.figure == "mean_change" and self.same_total:
            raise InputError(
                f"At the same total the mean cannot change, so {threshold.text!r} would always "
                "pass. Leave out either that or `same_total`."
            )
        up, down = self.share_up(threshold.size), self.share_down(threshold.size)
        shares = {"share_up": up, "share_down": down, "share_over": up + down}
        value = (self.figures | shares)[threshold.figure]
        if value is None:
            raise InputError(
                f"{threshold.text!r} needs the groups, and the data has none that a tariff names. "
                "Name their column with `protected`."
            )
        return float(_rounded(value))


def by_level(changes: Changes, cells: Factor) -> pl.DataFrame:
    """Each level's mean prices, and their change both as priced and at the same total."""
    pair = changes.pair
    prices = {AS_PRICED: pair.b, SAME_TOTAL: pair.b_at_same_total}
    as_priced, same_total = shifts_in(cells, pair.a, prices, pair.years).partition_by("premium")
    return as_priced.select(
        "level",
        policies=pl.Series(cells.counts()),
        years="weight",
        a="before",
        b="after",
        change="change",
        relative=_rounded(as_priced["relative"].to_numpy()),
        at_same_total=_rounded(same_total["relative"].to_numpy()),
        pay_more=means_by_level(cells, changes.relative > NOTICEABLE_CHANGE, pair.years),
        pay_less=means_by_level(cells, changes.relative < -NOTICEABLE_CHANGE, pair.years),
    )


def _rounded(change: Any) -> Any:
    return np.round(change, _DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
