"""Prices for a batch of raw policies, with what is wrong or unusual among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairprice_r.data import cells, features
from fairprice_r.data.features import Number
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import read_years
from fairprice_r.data.problems import Problem, find, refuse, row_name
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, counted, listing, suggestion, warn
from fairprice_r.fairness.premium import Premium
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff.contents import Contents

# A price under this share of the mean is as good as free.
NEARLY_FREE = 1e-3
# Few enough rows for a scorer's temporary arrays to stay in the processor's cache.
_BLOCK = 32_768


@dataclass(frozen=True)
class Batch:
    prices: dict[str, Floats]
    """NaN in the rows that `good` rules out."""
    good: np.ndarray
    problems: list[Problem]
    extrapolated: Integers
    """The priced rows that lie beyond a training range."""
    beyond: dict[str, int]
    """How many priced rows lie beyond each training range."""
    nearly_free: Integers
    """The rows whose price is under a thousandth of its premium's mean."""

    def warn(self) -> None:
        warn_of_nearly_free(self.nearly_free.size, first_row(self.nearly_free))
        warn_of_extrapolation(self.extrapolated.size, first_row(self.extrapolated), self.beyond)


def first_row(rows: Integers, of: str = "") -> str:
    return row_name(rows[0], of=of) if rows.size else ""


def warn_of_nearly_free(count: int, first: str) -> None:
    if count:
        warn(
            f"Priced {counted(count)} as nearly free insurance, under a thousandth of the usual "
            f"level (the first is {first}). Look for a level with no claims, or a mistyped number."
        )


def warn_of_extrapolation(count: int, first: str, beyond: Mapping[str, int]) -> None:
    if count:
        ranges = "; ".join(f"{name} in {counted(n)}" for name, n in beyond.items())
        warn(
            f"Priced {counted(count)} beyond the training range: {ranges}. "
            f"The first is {first}. Check these prices, or set a floor or cap in the spec."
        )


class Pricer:
    """Some of a tariff's premiums, with the features that they need."""

    def __init__(self, contents: Contents, names: Sequence[str]) -> None:
        held: dict[str, Premium] = {premium.name: premium for premium in contents.premiums}
        for name in names:
            if name not in held:
                raise InputError(
                    f"This tariff has no premium {name!r}.{suggestion(name, held)} "
                    f"It has: {listing(held)}."
                )
        overview = contents.tables["premiums"]
        self.usual: dict[Any, Any] = dict(zip(overview["premium"], overview["mean"], strict=True))
        self.models, self.spec = contents.pricing_models, contents.spec
        self.premiums = [held[name] for name in dict.fromkeys(names)]
        needed = frozenset().union(*(premium.columns(self.models) for premium in self.premiums))
        self.features = [feature for feature in contents.features if feature.name in needed]

    def prepare(self, frame: Frame) -> tuple[Rows, list[Problem]]:
        return features.prepare(self.features, frame, "this tariff")

    def ordinary_rows(self, frame: Frame) -> Rows:
        """Every row's features but the protected ones, for asking what it would pay in a group."""
        wanted = [f for f in self.features if f.name not in self.models.groups.columns]
        rows, problems = features.prepare(wanted, frame, "this tariff")
        refuse(problems, "Correct these rows, or leave them out.")
        return rows

    def price(self, frame: Frame, for_exposure: bool = False) -> Batch:
        rows, problems = self.prepare(frame)
        years = None
        if for_exposure:
            (exposure,) = cells.pick(frame, [self.spec.exposure], "--for-exposure").values()
            years, more = read_years(exposure, self.spec.exposure_unit, may_be_zero=True)
            problems += more
        return self.price_rows(rows, problems, years)

    def price_rows(
        self, rows: Rows, found: Sequence[Problem], years: Floats | None = None
    ) -> Batch:
        """Price prepared rows, but for those in `found`. With `years`, also for that exposure."""
        problems = list(found)
        good = np.ones(rows.size, dtype=bool)
        for problem in problems:
            good[problem.positions] = False
        readable = rows.take(good) if problems else rows
        prices = {}
        for premium in self.premiums:
            prices[premium.name] = np.full(rows.size, np.nan)
            prices[premium.name][good if problems else slice(None)] = self.score(premium, readable)
        for premium in self.premiums:
            valid = (prices[premium.name] > 0) & (prices[premium.name] < np.inf)
            if (failed := np.flatnonzero(good & ~valid)).size:
                problems += [p.within(failed) for p in self.why(premium, rows.take(failed))]
                good[failed] = False
        if problems:
            for values in prices.values():
                values[~good] = np.nan
        cheap = np.flatnonzero(
            np.any([p < NEARLY_FREE * self.usual[n] for n, p in prices.items()], axis=0)
        )
        if years is not None:
            prices |= {f"{name}_for_exposure": rates * years for name, rates in prices.items()}
        return Batch(prices, good, problems, *self._extrapolation(rows, good), cheap)

    def score(self, premium: Premium, rows: Rows) -> Floats:
        with np.errstate(all="ignore"):
            if 0 < rows.size <= _BLOCK:
                return premium.price(rows, self.models)
            blocks = (rows.take(slice(i, i + _BLOCK)) for i in range(0, rows.size, _BLOCK))
            return np.concatenate([[], *(premium.price(block, self.models) for block in blocks)])

    def why(self, premium: Premium, rows: Rows) -> list[Problem]:
        found = list({p.describe(): p for p in premium.problems(rows, self.models)}.values())
        unexplained = np.ones(rows.size, dtype=bool)
        for problem in found:
            unexplained[problem.positions] = False
        hint = "Look for a value far beyond the training range."
        return found + find(
            premium.name, "would be zero, negative or infinite", unexplained, None, hint
        )

    def _extrapolation(self, rows: Rows, good: np.ndarray) -> tuple[Integers, dict[str, int]]:
        anywhere, beyond = np.zeros(rows.size, dtype=bool), {}
        for feature in self.features:
            if isinstance(feature, Number) and (outside := feature.outside(rows) & good).any():
                span = f"{feature.source} (fitted on {feature.describe()})"
                beyond[span] = int(outside.sum())
                anywhere |= outside
        return np.flatnonzero(anywhere), beyond
