"""The sheets that let rating tables be used, and judged, without the tariff."""

from itertools import pairwise

import polars as pl

from fairprice_r.data.features import Category
from fairprice_r.tariff.contents import Contents

_SCHEMA = {
    name: pl.Float64 if name in ("from", "to") else pl.String
    for name in ("feature", "column", "value", "from", "to", "level")
}


def raw_values(contents: Contents) -> pl.DataFrame:
    """The level of each band and of each merged value of a raw column. An open end is empty."""
    lines: list[tuple[object, ...]] = []
    for feature in (feature for feature in contents.features if isinstance(feature, Category)):
        steps = feature.steps
        values = steps.band_labels() or list(steps.merge)
        ends = list(pairwise(e if abs(e) < float("inf") else None for e in steps.bands or ()))
        codes = feature.lookup.read(pl.Series(values, dtype=pl.String))
        lines += [
            (
                feature.name,
                feature.source,
                value,
                *(ends[i] if ends else (None, None)),
                feature.levels[code],
            )
            for i, (value, code) in enumerate(zip(values, codes, strict=True))
            if code >= 0
        ]
    return pl.DataFrame(lines, schema=_SCHEMA, orient="row")


def coefficients(contents: Contents) -> pl.DataFrame:
    tables = [
        summary.table("coefficients").select(
            pl.lit(model).alias("model"), pl.lit(part).alias("part"), pl.all()
        )
        for model, parts in contents.summaries.items()
        for part, summary in parts.items()
        if "coefficients" in summary.tables
    ]
    return pl.concat(tables, how="diagonal_relaxed") if tables else pl.DataFrame()
