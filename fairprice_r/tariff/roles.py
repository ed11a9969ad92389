"""What a spec says of a file's columns: which it reads, and which of those hold codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import polars as pl

from fairprice_r.data.cells import is_among
from fairprice_r.data.columns import Column
from fairprice_r.errors import warn
from fairprice_r.files.reading import Table
from fairprice_r.formula.formula import kinds
from fairprice_r.tariff.needs import raw_columns, relativity_kinds
from fairprice_r.tariff.spec import Spec


@dataclass(frozen=True)
class Roles:
    read: list[str] | None
    """None for every column, as a formula with a `.` reads."""
    codes: list[str]
    """Categories, and the columns that group rows."""
    keys: list[str]
    """The columns that join claims to policies."""

    @classmethod
    def of(cls, specs: Sequence[Spec]) -> Self:
        read: list[str] = []
        codes: list[str] = []
        for spec in specs:
            uses = relativity_kinds(spec) | kinds(spec.formulas)
            read += raw_columns(spec, uses)
            codes += spec.group_columns
            for name, kind in uses.items():
                steps = spec.columns.get(name, Column())
                if (kind == "category" or steps.is_category) and not steps.reads_numbers:
                    codes.append(spec.source(name))
        # A probable group's name must be checked against every column.
        has_probability = any(spec.probability and not spec.protected for spec in specs)
        has_dot = any(formula.has_dot for spec in specs for formula in spec.formulas)
        keys = [spec.policy_id for spec in specs if spec.policy_id]
        return cls(None if has_dot or has_probability else read, codes, keys)


def frames(
    roles: Roles, policies: Table, claims: Table | None
) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """Give both tables their types, but keep as text the codes that a number would change."""
    tables = [policies, claims] if claims else [policies]
    # A key that is text in one table is text in both, so that 1.1 does not find policy 1.10.
    keys = [name for table in tables for name in table.changed_by_numbers(roles.keys)]
    _warn_of_respelt_twins(policies, roles.codes + roles.keys)
    texts = keys + policies.changed_by_numbers(roles.codes)
    return policies.frame(texts), claims.frame(keys) if claims else None


def _warn_of_respelt_twins(table: Table, codes: list[str]) -> None:
    for name in (name for name in table.untyped if is_among(name, codes)):
        given = table.chunk.given[name].str.strip_chars()
        pairs = pl.DataFrame({"given": given, "read": table.chunk.values[name]}).drop_nulls()
        twins = pairs.unique().filter(pl.col("read").is_duplicated()).sort("read", "given")
        if len(twins):
            warn(
                f'{name} has "{twins["given"][0]}" and "{twins["given"][1]}", which are read as '
                "one number. If they are two codes, put a letter before each."
            )
