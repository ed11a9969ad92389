"""Prices for a batch of raw policies, with what is wrong or unusual among them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairprice_r.data import cells, features
from fairprice_r.data.features import Feature, Number
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import read_years
from fairprice_r.data.problems import Problem, find, refuse, row_name
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.fairness.premium import Premium
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff import absence
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.spec import IMPORTED

# A price under this share of the mean is as good as free.
NEARLY_FREE = 1e-3
# Few enough rows for a scorer's temporary arrays to stay in the processor's cache.
_BLOCK_ROWS = 32_768


@dataclass(frozen=True)
class Batch:
    """The prices of some policies, a value for each row."""

    prices: dict[str, Floats]
    """NaN in the rows that `good` rules out."""
    good: np.ndarray
    """Whether each row was priced."""
    problems: list[Problem]
    """Why the others were not."""
    extrapolated: Integers
    """The priced rows that lie beyond a training range."""
    beyond: dict[str, int]
    """How many priced rows lie beyond each training range."""
    nearly_free: Integers
    """The rows whose price is under a thousandth of its premium's mean."""
    not_positive: Integers
    """The rows that a model whose link allows it has priced at 0 or less."""
    rows: Rows
    """The policies as the premiums read them."""
    years: Floats | None
    """Their exposure, if they were priced for it."""

    def warn(self) -> None:
        warn_of_not_positive(self.not_positive.size, first_row(self.not_positive))
        warn_of_nearly_free(self.nearly_free.size, first_row(self.nearly_free))
        warn_of_extrapolation(self.extrapolated.size, first_row(self.extrapolated), self.beyond)


def first_row(rows: Integers, of: str = "") -> str:
    """Name the first of these rows for a message, if there is one."""
    return row_name(rows[0], of=of) if rows.size else ""


def warn_of_not_positive(count: int, first: str) -> None:
    if count:
        warn(
            f"The model predicts 0 or less for {counted(count)} (the first is {first}). That is "
            "its own prediction, but no price to charge. A log link keeps every price above 0."
        )


def warn_of_nearly_free(count: int, first: str) -> None:
    if count:
        warn(
            f"Priced {counted(count)} as nearly free insurance, under a thousandth of the usual "
            f"level (the first is {first}). Look for a level with no claims, or a mistyped number."
        )


def warn_of_extrapolation(count: int, first: str, beyond: Mapping[str, int]) -> None:
    if count:
        ranges = "; ".join(f"{span} in {counted(rows)}" for span, rows in beyond.items())
        warn(
            f"Priced {counted(count)} beyond the training range: {ranges}. "
            f"The first is {first}. Check these prices, or set a floor or cap in the spec."
        )


class Pricer:
    """Some of a tariff's premiums, with the features that they need."""

    def __init__(self, contents: Contents, names: Sequence[str]) -> None:
        available: dict[str, Premium] = {premium.name: premium for premium in contents.premiums}
        for name in names:
            if name not in available:
                remedy = absence.remedy(name, contents.spec, available, contents.made_from)
                raise InputError(
                    f"This tariff has no premium {name!r}.{remedy} It has: {listing(available)}."
                )
        self.spec = contents.spec
        self.is_annual = contents.is_annual
        self.models = contents.pricing_models
        self.premiums = [available[name] for name in dict.fromkeys(names)]

        needed: set[str] = set()
        for premium in self.premiums:
            needed |= premium.columns(self.models)
        self.features = [feature for feature in contents.features if feature.name in needed]

        overview = contents.tables["premiums"]
        self._training_means: dict[Any, Any] = dict(
            zip(overview["premium"], overview["mean"], strict=True)
        )

    def exposure(self) -> str:
        """The column that turns the annual rates into prices for each policy's own time on risk."""
        if self.spec.exposure is None or not self.is_annual:
            raise InputError(
                "`for_exposure` multiplies an annual rate by the exposure, but this tariff's "
                "prices are for each row as it stands. Leave it out, or make the tariff again "
                "with `exposure` and a model that takes account of it."
            )
        return self.spec.exposure

    def prepare(self, frame: Frame) -> tuple[Rows, list[Problem]]:
        """Read raw policies as the fit read its own, and say which rows cannot be read."""
        self.require_own_group(self.features, frame)
        return features.prepare(self.features, frame, "this tariff")

    def require_own_group(self, needed: Sequence[Feature], frame: Frame) -> None:
        """Refuse to read a group that the tariff and these policies know only as probabilities."""
        for feature in needed:
            is_probable = self.spec.probability and feature.name in self.spec.protected
            if is_probable and not cells.has(frame, feature.source):
                raise InputError(
                    "This needs each policy's own group, but the groups are known only as "
                    "probabilities, which are never rounded. Choose a premium that does not read "
                    "the group, such as discrimination_free, or "
                    f"add a column {feature.source} with each policy's own."
                )

    def ordinary_rows(self, frame: Frame) -> Rows:
        """Every row's features but the protected ones, for asking what it would pay in a group."""
        protected = self.models.groups.columns
        ordinary = [feature for feature in self.features if feature.name not in protected]
        rows, problems = features.prepare(ordinary, frame, "this tariff")
        refuse(problems, "Correct these rows, or leave them out.")
        return rows

    def price(self, frame: Frame, for_exposure: bool = False) -> Batch:
        """Price raw policies. With `for_exposure`, also for each one's own time on risk."""
        rows, problems = self.prepare(frame)
        years = None
        if for_exposure:
            (exposure,) = cells.pick(frame, [self.exposure()], "`for_exposure`").values()
            years, exposure_problems = read_years(
                exposure, self.spec.exposure_unit, may_be_zero=True
            )
            problems += exposure_problems
        return self.price_rows(rows, problems, years)

    def price_rows(
        self, rows: Rows, unreadable: Sequence[Problem], years: Floats | None = None
    ) -> Batch:
        """Price prepared rows, but for the `unreadable`. With `years`, also for that exposure."""
        problems = list(unreadable)
        good = _free_of(problems, rows.size)
        prices = self._annual_rates(rows, good)

        # A row that one premium cannot price gets no price from any.
        for premium in self.premiums:
            rates = prices[premium.name]
            lowest = -np.inf if self.may_be_negative(premium) else 0
            is_valid = (rates > lowest) & (rates < np.inf)
            failed = np.flatnonzero(good & ~is_valid)
            if failed.size:
                reasons = self.why(premium, rows.take(failed))
                problems += [reason.within(failed) for reason in reasons]
                good[failed] = False
        if problems:
            for rates in prices.values():
                rates[~good] = np.nan

        nearly_free = self._nearly_free(prices)
        not_positive = np.flatnonzero(np.any([rates <= 0 for rates in prices.values()], axis=0))
        extrapolated, beyond = self._extrapolation(rows, good)
        if years is not None:
            prices |= {f"{name}_for_exposure": rates * years for name, rates in prices.items()}
        return Batch(
            prices=prices,
            good=good,
            problems=problems,
            extrapolated=extrapolated,
            beyond=beyond,
            nearly_free=nearly_free,
            not_positive=not_positive,
            rows=rows,
            years=years,
        )

    def score(self, premium: Premium, rows: Rows) -> Floats:
        """Give one premium's annual rates, unchecked: any may be zero, infinite or NaN."""
        if rows.size == 0:
            return np.empty(0)
        with np.errstate(all="ignore"):
            if rows.size <= _BLOCK_ROWS:
                return premium.price(rows, self.models)
            blocks = in_blocks(rows, _BLOCK_ROWS)
            return np.concatenate([premium.price(block, self.models) for block in blocks])

    def why(self, premium: Premium, rows: Rows) -> list[Problem]:
        """Say why a premium gave each of these rows no valid price."""
        # Several terms may stumble on the same value, which is then reported once.
        distinct = {problem.describe(): problem for problem in premium.problems(rows, self.models)}
        problems = list(distinct.values())
        unexplained = _free_of(problems, rows.size)
        hint = "Look for a value far beyond the training range."
        problems += find(
            premium.name, "would be zero, negative or infinite", unexplained, None, hint
        )
        return problems

    def may_be_negative(self, premium: Premium) -> bool:
        """Whether 0 or less is the model's true prediction, as with an identity link."""
        if self.spec.as_in_r or self.spec.model == IMPORTED:
            return True
        parts = self.models[premium.model].parts.values()
        return any(part.kind == "additive" and part.link != "log" for part in parts)

    def _annual_rates(self, rows: Rows, is_readable: np.ndarray) -> dict[str, Floats]:
        """Score the readable rows under each premium, and give the others NaN."""
        # Where every row is readable, a slice spares copying them all.
        readable = slice(None) if is_readable.all() else is_readable
        readable_rows = rows if is_readable.all() else rows.take(is_readable)
        prices = {}
        for premium in self.premiums:
            rates = np.full(rows.size, np.nan)
            rates[readable] = self.score(premium, readable_rows)
            prices[premium.name] = rates
        return prices

    def _nearly_free(self, prices: Mapping[str, Floats]) -> Integers:
        """Find the rows that any of the premiums gives away."""
        by_premium = [
            (rates > 0) & (rates < NEARLY_FREE * (self._training_means[name] or 0))
            for name, rates in prices.items()
        ]
        return np.flatnonzero(np.any(by_premium, axis=0))

    def _extrapolation(self, rows: Rows, good: np.ndarray) -> tuple[Integers, dict[str, int]]:
        """Find the priced rows beyond any training range, and count those beyond each."""
        is_extrapolated = np.zeros(rows.size, dtype=bool)
        beyond = {}
        for feature in self.features:
            if not isinstance(feature, Number):
                continue
            is_outside = feature.outside(rows) & good
            if is_outside.any():
                span = f"{feature.source} (fitted on {feature.describe()})"
                beyond[span] = int(is_outside.sum())
                is_extrapolated |= is_outside
        return np.flatnonzero(is_extrapolated), beyond


def in_blocks(rows: Rows, size: int) -> Iterator[Rows]:
    """Go through the rows, so many at a time. With no rows there is one empty block."""
    for start in range(0, max(rows.size, 1), size):
        yield rows.take(slice(start, start + size))


def _free_of(problems: Sequence[Problem], size: int) -> np.ndarray:
    """Mark the rows that none of the problems names."""
    is_free = np.ones(size, dtype=bool)
    for problem in problems:
        is_free[problem.positions] = False
    return is_free
