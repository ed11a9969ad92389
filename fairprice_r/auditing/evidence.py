"""The policies that an audit rests on, priced, and how they stand to the tariff's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data import cells, features
from fairprice_r.data.frames import Frame, to_polars
from fairprice_r.data.portfolio import read_years
from fairprice_r.data.problems import find, numbered, refuse
from fairprice_r.data.rows import Factor, Rows, to_series
from fairprice_r.errors import InputError, counted, warn
from fairprice_r.metrics.pooling import FEWEST_ROWS, OTHER, pooled
from fairprice_r.record import Floats
from fairprice_r.tariff import outcomes, selection
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.imputation import is_known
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
        contents, frame = tariff._contents, to_polars(data)
        spec, read, notes = contents.spec, len(frame), []
        has_years = cells.has(frame, spec.exposure)
        responses = [str(f.response) for f in spec.formulas][: -1 if spec.policy_id else None]
        has_claims = has_years and all(cells.has(frame, name) for name in responses)
        has_claims &= claims is not None or spec.policy_id is None
        used = [f.source for f in contents.features] + [*given, *[spec.exposure] * has_years]
        used += [*responses, *filter(None, [spec.policy_id])] * has_claims
        frame = frame.with_columns(**cells.pick(frame, used, "the audit"))
        joined = outcomes.join_claims(frame, spec, claims)[0] if has_claims else None
        positions = np.arange(read)
        if spec.filter:
            positions = np.flatnonzero(selection.meets(spec.filter, frame, "filter"))
            frame, joined = frame[positions], joined and joined.take(positions)
            notes.append(f"The filter {spec.filter} leaves out {counted(read - len(frame))}.")

        years, counts, total = np.ones(len(frame)), None, None
        with numbered(positions):
            if has_years:
                years, problems = read_years(frame[spec.exposure], spec.exposure_unit)
                refuse(problems, _REMEDY)
            else:
                notes.append(f"The data has no {spec.exposure}, so each policy counts as a year.")
            if has_claims:
                counts, amounts, problems = outcomes.read(frame, spec, joined)
                refuse(problems, _REMEDY)
                total = amounts.full if amounts else counts
            held, standing = _standing(contents, frame, years, counts, total, read)
            rows, prices, kept = _priced(tariff, frame, held, notes)
            foreign = _foreign(contents, frame, given)

        actual, tested = None if total is None else (total / years)[kept], held[kept]
        tested = tested if held.any() else ~tested
        if actual is None or not actual[tested].any():
            actual = None
            standing = "The data has no claims to judge by, so accuracy is not measured."
        frame, rows, years = frame.filter(kept), rows.take(kept), years[kept]
        labels = tuple(contents.groups.labels)
        group = pooled(Factor(contents.groups.of(rows), labels), years)
        if len(group.levels) < 2:
            raise InputError(
                f"An audit compares two protected groups or more, of {FEWEST_ROWS} policies each "
                f"at least, but the {counted(len(frame))} here hold fewer. Give more policies."
            )
        each = {name: price[kept] for name, price in (foreign | prices).items()}
        return cls(
            tariff, frame, rows, years, actual, tested, group, each, [*foreign], standing, notes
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


def _standing(
    contents: Contents,
    frame: pl.DataFrame,
    years: Floats,
    counts: Floats | None,
    total: Floats | None,
    read: int,
) -> tuple[np.ndarray, str]:
    """The rows that the fit held out, if this is its table, and that in words."""
    facts, split, held = contents.provenance, contents.spec.split, np.zeros(len(frame), dtype=bool)
    if counts is None or total is None:
        return held, ""
    test = held
    if split and read == facts.rows_read:
        test = selection.held_out(split, frame, counts)
    found = [(~test).sum(), years[~test].sum(), total[~test].sum()]
    if not np.allclose(found, [facts.training_rows, facts.years, facts.claims], rtol=1e-9):
        return held, (
            "This is not the table that the model was fitted on. A tariff keeps no rows, so it "
            "cannot tell whether some are its own training rows, which would flatter it."
        )
    if test.any():
        return test, f"Accuracy is judged on the {counted(int(test.sum()))} held out of the fit."
    return held, (
        "The model is judged on its own training rows, which flatters its accuracy. For a fair "
        "test, hold rows out with a split in the spec."
    )


def _priced(
    tariff: Tariff, frame: pl.DataFrame, held: np.ndarray, notes: list[str]
) -> tuple[Rows, dict[str, Floats], np.ndarray]:
    """The features, the premiums, and which rows have both and a group."""
    contents = tariff._contents
    rows, problems = features.prepare(contents.features, frame, "the audit")
    batch, sources = tariff._pricer(tariff.premiums).price(frame), contents.spec.protected
    excused = held.copy()  # The fit, too, let held-out rows with a new level pass.
    for problem in problems:
        if problem.fault == "is missing" and problem.column in map(contents.spec.source, sources):
            excused[problem.positions] = True
    refuse([p for p in batch.problems or problems if not excused[p.positions].all()], _REMEDY)
    known = is_known(rows, sources) & (contents.groups.of(rows) >= 0)
    kept = known & batch.good
    for problem in problems:
        kept[problem.positions] = False
    for why, count in (
        ("whose group is not known", (~known).sum()),
        ("that the tariff cannot price", (known & ~kept).sum()),
    ):
        if count:
            notes.append(f"The audit leaves out {counted(int(count))} {why}.")
            warn(notes[-1])
    if beyond := batch.extrapolated.size:
        notes.append(f"{counted(beyond)} lie beyond the training range.")
    return rows, batch.prices, kept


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
