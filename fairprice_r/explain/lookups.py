"""The sheets that let rating tables be used, and judged, without the tariff."""

import math
from itertools import pairwise

import polars as pl

from fairprice_r.data.features import Category
from fairprice_r.ratebook.lines import setting_lines
from fairprice_r.ratebook.preparation import settings_of
from fairprice_r.tariff.contents import Contents

_SCHEMA = {
    "feature": pl.String,
    "column": pl.String,
    "value": pl.String,
    "from": pl.Float64,
    "to": pl.Float64,
    "level": pl.String,
}


def raw_values(contents: Contents) -> pl.DataFrame:
    """The level of each band and of each merged value of a raw column. An open end is empty."""
    lines = []
    for feature in contents.features:
        if not isinstance(feature, Category):
            continue
        values = feature.steps.band_labels() or list(feature.steps.merge)
        edges = [edge if math.isfinite(edge) else None for edge in feature.steps.bands or ()]
        bounds = list(pairwise(edges)) or [(None, None)] * len(values)
        codes = feature.lookup.read(pl.Series(values, dtype=pl.String))
        for value, (low, high), code in zip(values, bounds, codes, strict=True):
            if code >= 0:
                lines.append((feature.name, feature.source, value, low, high, feature.levels[code]))
    return pl.DataFrame(lines, schema=_SCHEMA, orient="row")


def preparation(contents: Contents) -> pl.DataFrame:
    """The steps from the raw columns that neither `raw_values` nor the relativities show."""
    listed = set(raw_values(contents)["feature"])
    settings = [
        setting
        for feature in contents.features
        for setting in settings_of(feature, in_expression=False)
        if setting.setting in ("floor", "cap", "missing", "other", "fixed")
        or (setting.setting == "source" and feature.name not in listed)
    ]
    return setting_lines(settings)


def coefficients(contents: Contents) -> pl.DataFrame:
    """The coefficients of every model that has any, in one table."""
    tables = [
        summary.table("coefficients").select(
            pl.lit(model).alias("model"), pl.lit(part).alias("part"), pl.all()
        )
        for model, parts in contents.summaries.items()
        for part, summary in parts.items()
        if "coefficients" in summary.tables
    ]
    return pl.concat(tables, how="diagonal_relaxed") if tables else pl.DataFrame()
