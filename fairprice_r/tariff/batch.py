"""Pricing a whole table into a file."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r import progress
from fairprice_r.data import cells, problems
from fairprice_r.data.writing import staged, write_table
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.tariff.tariff import Tariff


def price_to_file(
    tariff: Tariff,
    data: pl.DataFrame,
    out: Path,
    *,
    premiums: Sequence[str] = (),
    keep: Sequence[str] = (),
    rejects: Path | None = None,
) -> dict[str, Any]:
    """Write the kept columns and then the premiums, in the input's row order. Return the counts."""
    pricer = tariff._pricer(premiums)
    kept = pl.DataFrame(cells.pick(data, keep, "--keep")) if keep else data
    if clash := [premium.name for premium in pricer.premiums if premium.name in kept.columns]:
        raise InputError(
            f"The data already has a column named like a premium: {listing(clash)}. Rename it, "
            "or choose the columns to pass through with --keep."
        )
    with progress.step(f"Pricing {counted(len(data))}"):
        batch = pricer.price(data)
    if rejects is None:
        problems.refuse(
            batch.problems, "Correct these rows, or price the rest with --rejects FILE."
        )
    priced = pl.DataFrame(kept.to_dict() | batch.prices).filter(batch.good)
    with staged(_rejected(data, batch.problems), rejects) if rejects else nullcontext():
        write_table(priced, out)
    if rejected := len(data) - len(priced):
        warn(f"Rejected {counted(rejected)} of {len(data):,}. {rejects} gives the reasons.")
    batch.warn()
    return {
        "rows": len(data),
        "priced": len(priced),
        "rejected": rejected,
        "extrapolated": batch.extrapolated,
        "means": {name: priced[name].mean() for name in batch.prices},
    }


def _rejected(data: pl.DataFrame, found: list[problems.Problem]) -> pl.DataFrame:
    reasons = problems.reasons(found)
    rows = data[reasons["row"] - 1]
    for column in reasons:
        name = column.name
        while name in rows.columns:
            name = f"rejected_{name}"
        rows = rows.with_columns(column.alias(name))
    return rows
