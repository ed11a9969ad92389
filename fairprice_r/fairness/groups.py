"""The protected groups: the combinations of protected levels that the training rows have."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import polars as pl
from pydantic import model_validator

from fairprice_r.data.rows import Factor, Rows
from fairprice_r.errors import InputError
from fairprice_r.record import Integers, Record
from fairprice_r.scoring.scorer import Variants

MOST_GROUPS = 500


class Groups(Record):
    levels: dict[str, tuple[str, ...]]
    """Each protected column's levels."""
    members: tuple[tuple[int, ...], ...]
    """For each group, the position of its level in each column."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for member in self.members:
            pairs = zip(member, self.levels.values(), strict=True)
            if not all(0 <= code < len(levels) for code, levels in pairs):
                raise ValueError("a group has a level that is not listed")
        return self

    @classmethod
    def learn(cls, rows: Rows, columns: Sequence[str]) -> Self:
        factors = {column: rows.factor(column) for column in columns}
        for column, factor in factors.items():
            if len(seen := factor.observed().levels) < 2:
                raise InputError(
                    f'A protected column needs two groups or more, but {column} is "{seen[0]}" on '
                    "every training row. Name another column, or fit on the whole portfolio."
                )
        codes = pl.DataFrame({column: factor.codes for column, factor in factors.items()})
        members = sorted(codes.unique().rows())
        if len(members) > MOST_GROUPS:
            raise InputError(
                f"There may be {MOST_GROUPS} protected groups at most, but {' by '.join(columns)} "
                f"makes {len(members):,}. Band or merge the levels in a spec."
            )
        return cls(levels={c: f.levels for c, f in factors.items()}, members=tuple(members))

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(self.levels)

    @property
    def labels(self) -> list[str]:
        names = list(self.levels.values())
        return [", ".join(n[i] for n, i in zip(names, m, strict=True)) for m in self.members]

    def of(self, rows: Rows) -> Integers:
        """Each row's group; -1 for a combination that the training rows lacked."""
        codes = [rows.factor(column).codes_in(levels) for column, levels in self.levels.items()]
        groups = np.full(rows.size, -1)
        for group, member in enumerate(self.members):
            groups[np.all([c == m for c, m in zip(codes, member, strict=True)], axis=0)] = group
        return groups

    def variants(self, size: int) -> Variants:
        """For each group, the protected columns as if every row were in it."""
        return [
            {
                column: Factor(np.full(size, code), levels)
                for code, (column, levels) in zip(member, self.levels.items(), strict=True)
            }
            for member in self.members
        ]
