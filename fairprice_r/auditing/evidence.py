"""The policies that an audit rests on, priced, and how they stand to the tariff's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import find, numbered, refuse
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import InputError, counted, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics.pooling import FEWEST_ROWS, OTHER, pooled
from fairprice_r.record import Floats
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.prepared import PreparedPortfolio, are_training_rows, prepare_as_fitted
from fairprice_r.tariff.tariff import Tariff

_REMEDY = "Correct these rows, or leave them out."


@dataclass(frozen=True)
class Evidence:
    tariff: Tariff
    frame: pl.DataFrame
    rows: Rows
    years: Floats
    actual: Floats | None
    """Each policy's claims per year, if the data has any."""
    tested: np.ndarray
    """The rows on which accuracy is judged."""
    group: Factor
    prices: dict[str, Floats]
    foreign: list[str]
    """The prices that come from another system."""
    standing: str
    notes: list[str]

    @classmethod
    def read(
        cls, tariff: Tariff, data: Frame, claims: "Frame | None", given: Sequence[str]
    ) -> Self:
        contents = tariff._contents
        portfolio = prepare_as_fitted(data, contents, claims, given)
        notes = _notes_on_reading(portfolio)
        standing = _standing(portfolio, contents.provenance)
        with numbered(portfolio.positions):
            own_prices, kept = _priced(tariff, portfolio, notes)
            foreign = _foreign(contents, portfolio.table, given)
        has_test_rows = portfolio.held_out.any()
        portfolio = portfolio.take(kept)

        tested = portfolio.held_out if has_test_rows else ~portfolio.held_out
        actual = None if portfolio.outcomes is None else portfolio.observed / portfolio.years
        if actual is None or not actual[tested].any():
            actual = None
            standing = "The data has no claims to judge by, so accuracy is not measured."
        own_group = Factor(portfolio.membership.codes(), tuple(contents.groups.labels))
        group = pooled(own_group, portfolio.years)
        if len(group.levels) < 2:
            raise InputError(
                f"An audit compares two protected groups or more, of {FEWEST_ROWS} policies each "
                f"at least, but the {counted(len(portfolio))} here hold fewer. Give more policies."
            )
        return cls(
            tariff=tariff,
            frame=portfolio.table,
            rows=portfolio.rows,
            years=portfolio.years,
            actual=actual,
            tested=tested,
            group=group,
            prices={name: price[kept] for name, price in (foreign | own_prices).items()},
            foreign=list(foreign),
            standing=standing,
            notes=notes,
        )

    @property
    def contents(self) -> Contents:
        return self.tariff._contents

    @property
    def attribute(self) -> str:
        return " and ".join(self.contents.spec.protected)

    @property
    def is_pooled(self) -> bool:
        return not set(self.group.levels) <= set(self.contents.groups.labels)

    def who(self, label: str) -> str:
        """A group in a sentence, where a bare "1" or "Male, 18 to 23" would not read as one."""
        if label == OTHER:
            return "the rest"
        if len(self.contents.spec.protected) > 1:
            return f"({label})"
        is_word = label[:1].isalpha() and len(label) > 3 and label.lower() not in ("true", "false")
        return label if is_word else f"{self.attribute} {label}"

    @cached_property
    def ordinary(self) -> pl.DataFrame:
        """The features that the best estimate reads, but for the protected ones."""
        read = self.contents.models["best_estimate"].columns - self.contents.groups.columns
        return pl.DataFrame(
            [
                to_series(
                    f.name, np.exp(self.rows.numbers(f.name)) if f.steps.log else self.rows[f.name]
                )
                for f in self.contents.features
                if f.name in read
            ]
        )

    def at_total_of(
        self, rates: Floats, rows: np.ndarray | slice = slice(None)
    ) -> dict[str, Floats]:
        """Every price on some rows, scaled to collect what `rates` do there."""
        w = self.years[rows]
        return {n: p[rows] * (rates[rows] @ w / (p[rows] @ w)) for n, p in self.prices.items()}


def _notes_on_reading(portfolio: PreparedPortfolio) -> list[str]:
    spec = portfolio.spec
    notes = []
    if spec.filter:
        left_out = portfolio.rows_read - len(portfolio)
        notes.append(f"The filter {spec.filter} leaves out {counted(left_out)}.")
    if spec.exposure not in portfolio.table:
        notes.append(f"The data has no {spec.exposure}, so each policy counts as a year.")
    return notes


def _standing(portfolio: PreparedPortfolio, provenance: Provenance) -> str:
    """How these policies stand to the tariff's training rows, in words."""
    if portfolio.outcomes is None:
        return ""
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
    """The premiums, and which rows have them all and a group."""
    recorded = portfolio.is_group_recorded
    readable = recorded & portfolio.is_readable
    positions = np.flatnonzero(readable)
    batch = tariff._pricer(tariff.premiums).price_rows(portfolio.rows.take(readable), [])
    # The fit, too, let held-out rows with a new level pass.
    problems = [problem.within(positions) for problem in batch.problems]
    refuse([p for p in problems if not portfolio.held_out[p.positions].all()], _REMEDY)

    kept = np.zeros(len(portfolio), dtype=bool)
    kept[positions[batch.good]] = True
    in_a_group = recorded & (portfolio.membership.codes() >= 0)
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


def _foreign(contents: Contents, frame: pl.DataFrame, columns: Sequence[str]) -> dict[str, Floats]:
    prices, premiums = {}, {premium.name for premium in contents.premiums}
    for column in columns:
        if column in {feature.source for feature in contents.features}:
            raise InputError(
                f"{column} is the price to audit, so it cannot be a feature of the benchmark too. "
                "Take it out of the formula."
            )
        values, problems = cells.read_numbers(column, frame[column])
        problems += find(column, "is a price and must be above 0", values <= 0, frame[column])
        refuse(problems, _REMEDY)
        prices[column + " (given)" * (column in premiums)] = values
    return prices
