"""A base rate and its tables, as a scorer and as a plain look-up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from fairprice_r import record
from fairprice_r.data.features import Feature
from fairprice_r.errors import InputError
from fairprice_r.files.grids import Cell
from fairprice_r.importing.rating_table.keys import Key
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.tables import Tables

_MOST_CELLS = 1_000_000


class Entry(NamedTuple):
    """One relativity in a file."""

    labels: tuple[str, ...]
    """Its level or band of each factor."""
    relativity: float
    place: str
    """Such as "row 12 of the sheet Age"."""


def positive(cell: Cell, place: str) -> float:
    """A relativity or a base rate."""
    if cell.number is None or not 0 < cell.number < math.inf:
        raise InputError(f"In {place}, {cell.text or 'a blank'} must be a number above 0.")
    return cell.number


@dataclass(frozen=True)
class Table:
    keys: tuple[Key, ...]
    relativities: Floats
    """With a dimension for each key."""

    @classmethod
    def of(cls, keys: Sequence[Key], entries: Sequence[Entry]) -> Self:
        """Each combination of the keys' labels must have exactly one entry."""
        name = " by ".join(key.name for key in keys)
        found: dict[tuple[str, ...], Entry] = {}
        for entry in entries:
            if entry.labels in found:
                raise InputError(
                    f"{name} has two relativities for {', '.join(entry.labels)}: in "
                    f"{found[entry.labels].place} and in {entry.place}. Keep one."
                )
            found[entry.labels] = entry
        shape = [len(key.labels) for key in keys]
        if math.prod(shape) > _MOST_CELLS:
            raise InputError(
                f"The table of {name} would have {math.prod(shape):,} cells. If some of these "
                'columns are no factors, list them: `params={"skip": ["Notes"]}`.'
            )
        values = []
        for labels in product(*(key.labels for key in keys)):
            if labels not in found:
                raise InputError(
                    f"{name} has no relativity for {', '.join(labels)}. Add one, be it 1. If a "
                    'column is no factor, list it: `params={"skip": ["Notes"]}`.'
                )
            values.append(found[labels].relativity)
        return cls(tuple(keys), np.reshape(values, shape))

    @property
    def label(self) -> str:
        return ":".join(key.name for key in self.keys)

    def looked_up(self, rows: pl.DataFrame) -> Floats:
        result = np.ones(len(rows))
        for corner in product(*(key.lines(rows[key.name]) for key in self.keys)):
            lines, weights = zip(*corner, strict=True)
            place = np.ravel_multi_index(lines, self.relativities.shape, mode="clip")
            result *= self.relativities.ravel()[place] ** math.prod(weights)
        return result


@dataclass(frozen=True)
class RateBook:
    base_rate: float
    tables: tuple[Table, ...]
    features: tuple[Feature, ...]

    def scorer(self) -> Additive | Tables:
        terms = [Term(label="(Intercept)")]
        values = [np.array([self.base_rate])]
        for table in self.tables:
            terms.append(Term(label=table.label, bases=tuple(key.basis() for key in table.keys)))
            values.append(table.relativities.ravel(order="F"))
        return Additive(terms=tuple(terms), coefficients=np.log(np.concatenate(values)))

    def looked_up(self, rows: pl.DataFrame) -> Floats:
        """The price as one would work it out by hand."""
        factors = [table.looked_up(rows) for table in self.tables]
        return np.prod([np.full(len(rows), self.base_rate), *factors], axis=0)

    def lines(self) -> record.Table:
        """Every relativity as it was understood, for `fairprice show`."""
        columns: dict[str, list[object]] = {"table": [], "level": [], "relativity": []}
        for table in self.tables:
            combinations = product(*(key.labels for key in table.keys))
            columns["level"] += [", ".join(labels) for labels in combinations]
            columns["table"] += [table.label] * table.relativities.size
            columns["relativity"] += table.relativities.ravel().tolist()
        return record.table(columns)
