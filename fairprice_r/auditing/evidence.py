"""The policies that an audit rests on, priced, and how they stand to the tariff's own."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.auditing.benchmark_fit import IN_SCOPE, OUT_OF_SCOPE, WEIGHT
from fairprice_r.auditing.subject import Models, main_premium
from fairprice_r.data import cells
from fairprice_r.data.frames import Frame
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.problems import find, numbered, refuse
from fairprice_r.data.protected import is_known
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import FairpriceWarning, InputError, counted, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics.pooling import (
    FEWEST_ROWS,
    MOST_LEVELS,
    OTHER,
    banded,
    pooled,
    with_missing,
)
from fairprice_r.record import Floats
from fairprice_r.stats.means import means_by_level
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.prepared import PreparedPortfolio, are_training_rows, prepare_as_fitted
from fairprice_r.tariff.spec import IMPORTED
from fairprice_r.tariff.tariff import MAIN_MODEL, Tariff

_REMEDY = "Correct these rows, or leave them out."


@dataclass(frozen=True)
class Experience:
    """The policies on which accuracy is judged, with their claims."""

    rows: np.ndarray
    """Which of the audited policies they are."""
    actual: Floats
    """Claims per year."""
    years: Floats
    balanced_prices: dict[str, Floats]
    """Every price, scaled to collect the observed total."""
    power: float
    """The Tweedie power of the deviance to judge by."""


@dataclass(frozen=True)
class Evidence:
    tariff: Tariff
    portfolio: PreparedPortfolio
    """The policies that have a known group and every price."""
    group: Factor | Probabilities
    """The groups to compare. Of known ones, the smallest may be joined."""
    prices: dict[str, Floats]
    foreign: list[str]
    """The names of the prices that are not the tariff's own: columns, and models to probe."""
    probed: dict[str, Floats]
    """For each such model, every policy's gap between its dearest and its cheapest group."""
    tested: np.ndarray
    """The rows on which accuracy is judged: those held out of the fit, or else all."""
    standing: str
    """How these policies stand to the tariff's training rows, in words."""
    notes: list[str]

    @classmethod
    def read(
        cls,
        tariff: Tariff,
        data: Frame,
        claims: "Frame | None",
        price_columns: Sequence[str],
        models: Models | None = None,
        original: Tariff | None = None,
    ) -> Self:
        contents = tariff._contents
        as_fitted = None if original is None else _as_fitted(original, data, claims)
        held_out = None if as_fitted is None else as_fitted.positions[as_fitted.held_out]
        portfolio = prepare_as_fitted(data, contents, claims, price_columns, held_out)
        notes = _notes_on_reading(portfolio)
        standing = _standing(portfolio if original is None else as_fitted, contents.provenance)
        with numbered(portfolio.positions):
            premiums, kept = _priced(tariff, portfolio, notes)
            foreign = _foreign(contents, portfolio.table, price_columns)
        has_test_rows = portfolio.held_out.any()
        portfolio = portfolio.take(kept)
        foreign = {name: price[kept] for name, price in foreign.items()}
        probed = {}
        if models is not None:
            notes += models.notes
            for name, price, gaps in models.probe(portfolio):
                while name in tariff.premiums or name in foreign:
                    name += " (given)"
                foreign[name] = price
                if gaps is not None:
                    probed[name] = gaps

        tested = portfolio.held_out if has_test_rows else ~portfolio.held_out
        if portfolio.outcomes is None or not portfolio.observed.any():
            standing = "The data has no claims to judge by, so accuracy is not measured."
        elif not portfolio.observed[tested].any():
            standing = "The rows held out of the fit have no claims, so accuracy is not measured."
        elif models is not None and not has_test_rows:
            standing = "A model that was fitted on these policies has its accuracy flattered."
        return cls(
            tariff=tariff,
            portfolio=portfolio,
            group=_groups_to_compare(portfolio),
            prices=foreign | {name: price[kept] for name, price in premiums.items()},
            foreign=list(foreign),
            probed=probed,
            tested=tested,
            standing=standing,
            notes=notes,
        )

    @property
    def contents(self) -> Contents:
        return self.tariff._contents

    @property
    def price_columns(self) -> list[str]:
        """The foreign prices that cannot be asked what they would be for another group."""
        return [name for name in self.foreign if name not in self.probed]

    @property
    def is_annual(self) -> bool:
        """False where a price is for its row as it stands."""
        return self.contents.is_annual and self.contents.spec.exposure != WEIGHT

    @property
    def unfair(self) -> str:
        """The tariff's own price that the discrimination-free one would most likely replace."""
        main = main_premium(self.tariff)
        if main in self.prices:
            return main
        others = [name for name in self.prices if name != "discrimination_free"]
        if not others:
            raise InputError(
                f"The price {main} needs each policy's own group, and the tariff has no other to "
                "set against discrimination_free. Give the prices that were charged with "
                "`price_columns`, or fit the tariff again with `refit`."
            )
        return others[0]

    @property
    def attribute(self) -> str:
        return " and ".join(self.contents.spec.protected)

    @property
    def is_probable(self) -> bool:
        """Whether some policies' groups are known only as probabilities."""
        return isinstance(self.group, Probabilities)

    @property
    def explained(self) -> str:
        """The premium that stands for the model. The best estimate needs each policy's group."""
        return "discrimination_free" if self.is_probable else MAIN_MODEL

    @property
    def is_pooled(self) -> bool:
        return not set(self.group.levels) <= set(self.contents.groups.labels)

    @cached_property
    def actual(self) -> Floats | None:
        """Each policy's claims per year, or None if there are no claims to judge by."""
        if self.portfolio.outcomes is None or not self.portfolio.observed.any():
            return None
        return self.portfolio.observed / self.portfolio.years

    @cached_property
    def experience(self) -> Experience | None:
        if self.actual is None or not self.actual[self.tested].any():
            return None
        return Experience(
            rows=self.tested,
            actual=self.actual[self.tested],
            years=self.portfolio.years[self.tested],
            balanced_prices=self.prices_at_total_of(self.actual, self.tested),
            power=self.contents.spec.deviance_power,
        )

    @property
    def feature_names(self) -> list[str]:
        """All that the tariff prepares, but for the protected ones."""
        return [
            feature.name
            for feature in self.contents.features
            if feature.name not in self.contents.groups.columns and not feature.is_fixed
        ]

    @cached_property
    def rows(self) -> Rows:
        """The features for the audit's own estimates.

        Some trees price empty cells. A feature that has any is read here as a category, in bands if
        it is a number, with a level for those cells.
        """
        rows = self.portfolio.rows
        filled = {}
        for name in self.feature_names:
            values = rows[name]
            known = is_known(rows, [name])
            if known.all():
                continue
            if not isinstance(values, Factor) and known.any():
                present = banded(values[known], self.portfolio.years[known], MOST_LEVELS - 1)
            elif isinstance(values, Factor):
                present = values[known]
            else:
                present = Factor(np.zeros(0, dtype=np.intp), ())
            filled[name] = with_missing(present, known)
        return rows.replace(filled)

    @cached_property
    def ordinary(self) -> pl.DataFrame:
        """The features that the best estimate reads, but for the protected ones."""
        rows = self.rows
        names = self.contents.models["best_estimate"].columns - self.contents.groups.columns
        columns = []
        for feature in self.contents.features:
            if feature.name not in names or feature.is_fixed:
                continue
            values = rows[feature.name]
            if feature.steps.log and not isinstance(values, Factor):
                values = np.exp(values)
            columns.append(to_series(feature.name, values))
        return pl.DataFrame(columns)

    def who(self, label: str) -> str:
        """A group in a sentence, where a bare "1" or "Male, 18 to 23" would not read as one."""
        if label == OTHER:
            return "the rest"
        if len(self.contents.spec.protected) > 1:
            return f"({label})"
        is_word = label[:1].isalpha() and len(label) > 3 and label.lower() not in ("true", "false")
        return label if is_word else f"{self.attribute} {label}"

    def prices_at_total_of(
        self, rates: Floats, rows: np.ndarray | slice = slice(None)
    ) -> dict[str, Floats]:
        """Every price on some rows, scaled to collect what `rates` do there."""
        years = self.portfolio.years[rows]
        total = rates[rows] @ years
        return {
            name: price[rows] * (total / (price[rows] @ years))
            for name, price in self.prices.items()
        }

    def balancing_shift(self, name: str) -> float:
        """What the tariff adds to every price to balance a premium. It is known, and no proxy."""
        shifts = {str(premium.name): premium.shift for premium in self.contents.premiums}
        return shifts.get(name, 0.0)

    @property
    def free_price(self) -> Floats:
        """The tariff's own discrimination-free price, less its balancing shift."""
        return self.prices["discrimination_free"] - self.balancing_shift("discrimination_free")

    def group_means(self, values: Floats) -> Floats:
        """Each group's mean, weighted by exposure."""
        return means_by_level(self.group, values, self.portfolio.years)


def _groups_to_compare(portfolio: PreparedPortfolio) -> Factor | Probabilities:
    group: Factor | Probabilities
    if portfolio.probable is None:
        recorded = Factor(portfolio.membership.codes(), tuple(portfolio.groups.labels))
        group = pooled(recorded, portfolio.years)
    else:
        group = portfolio.probable.observed()
    if (group.counts() >= FEWEST_ROWS).sum() < 2:
        raise InputError(
            f"An audit compares two protected groups or more, of {FEWEST_ROWS} policies each "
            f"at least, but the {counted(len(portfolio))} here hold fewer. Give more policies."
        )
    return group


def _notes_on_reading(portfolio: PreparedPortfolio) -> list[str]:
    spec = portfolio.spec
    notes = []
    left_out = portfolio.rows_read - len(portfolio)
    if left_out and (spec.subset or spec.as_in_r or not spec.filter):
        notes.append(OUT_OF_SCOPE.format(counted(left_out)))
        warn(notes[-1])
    elif spec.filter and not spec.filter.startswith(IN_SCOPE):
        notes.append(f"The filter {spec.filter} leaves out {counted(left_out)}.")
    if spec.exposure is None:
        notes.append("There is no exposure, so each price is for its policy as it stands.")
    elif spec.exposure not in portfolio.table:
        notes.append(f"The data has no {spec.exposure}, so each policy counts as a year.")
    return notes


def _as_fitted(tariff: Tariff, data: Frame, claims: "Frame | None") -> PreparedPortfolio | None:
    """The policies as the fit read them, or None if its exposure or claims cannot be read here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairpriceWarning)  # The audit's own reading gives them.
        try:
            return prepare_as_fitted(data, tariff._contents, claims)
        except InputError:
            return None


def _standing(portfolio: PreparedPortfolio | None, provenance: Provenance) -> str:
    if portfolio is None or portfolio.outcomes is None or portfolio.spec.model == IMPORTED:
        return "If the model was fitted on these policies, that flatters its accuracy."
    held_out = int(portfolio.held_out.sum())
    if held_out:
        return f"Accuracy is judged on the {counted(held_out)} held out of the fit."
    if not are_training_rows(portfolio, provenance):
        return (
            "This is not the table that the model was fitted on. A tariff keeps no rows, so it "
            "cannot tell whether some are its own training rows, which would flatter it."
        )
    return (
        "The model is judged on its own training rows, which flatters its accuracy. For a fair "
        "test, hold rows out with a split in the spec."
    )


def _priced(
    tariff: Tariff, portfolio: PreparedPortfolio, notes: list[str]
) -> tuple[dict[str, Floats], np.ndarray]:
    """The premiums, and which rows have them all and a group. It adds to `notes`."""
    recorded = portfolio.is_group_recorded
    readable = recorded & portfolio.is_readable
    positions = np.flatnonzero(readable)
    names = tariff.premiums
    if portfolio.probable is not None:
        names = [name for name in names if name not in tariff._contents.direct_premiums]
    batch = tariff._pricer(names).price_rows(portfolio.rows.take(readable), [])
    # The fit, too, let held-out rows with a new level pass.
    problems = [problem.within(positions) for problem in batch.problems]
    fatal = [problem for problem in problems if not portfolio.held_out[problem.positions].all()]
    refuse(fatal, _REMEDY)

    kept = np.zeros(len(portfolio), dtype=bool)
    kept[positions[batch.good]] = True
    in_a_group = np.zeros(len(portfolio), dtype=bool)
    in_a_group[portfolio.membership.policies] = True
    in_a_group &= recorded
    left_out = {
        "whose group is not known": (~in_a_group).sum(),
        "that the tariff cannot price": (in_a_group & ~kept).sum(),
    }
    for reason, count in left_out.items():
        if count:
            notes.append(f"The audit leaves out {counted(int(count))} {reason}.")
            warn(notes[-1])
    if batch.extrapolated.size:
        notes.append(f"{counted(batch.extrapolated.size)} lie beyond the training range.")

    prices = {}
    for name, price in batch.prices.items():
        prices[name] = np.full(len(portfolio), np.nan)
        prices[name][positions] = price
    return prices, kept & in_a_group


def _foreign(contents: Contents, table: pl.DataFrame, columns: Sequence[str]) -> dict[str, Floats]:
    """The prices from another system, under names that no premium of the tariff has."""
    premium_names = {premium.name for premium in contents.premiums}
    feature_sources = {feature.source for feature in contents.features}
    prices = {}
    for column in columns:
        if column in feature_sources:
            raise InputError(
                f"{column} is the price to audit, so it cannot be a feature of the benchmark too. "
                "Take it out of the formula."
            )
        values, problems = cells.read_numbers(column, table[column])
        problems += find(column, "is a price and must be above 0", values <= 0, table[column])
        refuse(problems, _REMEDY)
        name = f"{column} (given)" if column in premium_names else column
        prices[name] = values
    return prices
