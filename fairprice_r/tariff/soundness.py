"""Whether the parts of a tariff fit together, so that damage shows on opening, not in a batch."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.fairness.groups import MOST_GROUPS
from fairprice_r.record import Table
from fairprice_r.tariff.contents import Contents


def check(contents: Contents) -> None:
    """Raises ValueError, or whatever a part that does not fit runs into."""
    _require(_distinct(feature.name for feature in contents.features), "a feature is there twice")
    _check_tables(contents)
    exposure = pl.DataFrame(contents.tables["exposure"], strict=False)
    for feature in contents.features:
        _check_feature(feature, exposure.filter(feature=feature.name))
    _check_groups(contents)
    with np.errstate(all="ignore"):
        _try_out(contents)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _distinct(items: Iterable[Any]) -> bool:
    items = list(items)
    return len(set(items)) == len(items)


def _are_numbers(values: Sequence[Any], gaps: bool = False) -> bool:
    return all((type(v) in (int, float) and np.isfinite(v)) or (gaps and v is None) for v in values)


def _check_table(table: Table) -> None:
    _require(len(set(map(len, table.values()))) <= 1, "a table's columns differ in length")
    pl.DataFrame(table, strict=False).rows()


def _check_tables(contents: Contents) -> None:
    names = [premium.name for premium in contents.premiums]
    _require(_distinct(names), "a premium is there twice")
    _require({"best_estimate", "unaware", "discrimination_free"} <= set(names), "a premium is lost")
    for model in {*contents.summaries, *(premium.model for premium in contents.premiums)}:
        parts = contents.summaries[model]
        _require(parts and parts.keys() <= contents.models[model].parts.keys(), "a part is lost")
        for table in (table for part in parts.values() for table in part.tables.values()):
            _check_table(table)
    _require(contents.models.keys() == contents.summaries.keys(), "a model has no summary")
    for table in contents.tables.values():
        _check_table(table)
    for name, key, labels, columns in (
        ("premiums", "premium", names, {"mean", "bias"}),
        ("groups", "group", contents.groups.labels, {"rows", "years", *names}),
    ):
        figures = dict(contents.tables[name])
        _require(figures.pop(key) == labels, f"the table of {name} lists others")
        _require(
            columns <= figures.keys() and all(_are_numbers(c, gaps=True) for c in figures.values()),
            f"the table of {name} lacks a figure",
        )
    _require(_are_numbers(contents.tables["premiums"]["mean"]), "a premium has no mean")
    exposure = contents.tables["exposure"]
    _require(
        _are_numbers(exposure["years"])
        and min(exposure["years"]) >= 0  # type: ignore[type-var, operator]
        and _are_numbers(exposure["number"], gaps=True),
        "the table of exposure lacks a figure",
    )


def _check_feature(feature: Feature, exposure: pl.DataFrame) -> None:
    fault = f"{feature.name} does not match the table of exposure"
    if isinstance(feature, Category):
        _require(_distinct(feature.levels), f"{feature.name} has a level twice")
        _require(exposure["level"].to_list() == list(feature.levels), fault)
        feature.read(pl.Series(feature.levels[:1]))
        return
    points = exposure["number"].cast(pl.Float64).to_numpy()
    ends = [feature.low, feature.high]
    _require(len(points) and (points[1:] > points[:-1]).all(), fault)
    _require(np.isfinite(ends).all() and np.allclose(points[[0, -1]], ends), fault)
    _require(not feature.steps.log or feature.low > 0, f"{feature.name} has no logarithm")


def _span(feature: Any) -> Any:
    """A number's training range, as models read it."""
    ends = feature.low, feature.high
    return np.log(ends) if feature.steps.log else ends


def _check_groups(contents: Contents) -> None:
    groups, features = contents.groups, {feature.name: feature for feature in contents.features}
    count = len(groups.members)
    _require(2 <= count <= MOST_GROUPS and _distinct(groups.members), "the groups are not distinct")
    _require(groups.bands.keys() <= groups.columns, "bands are of no protected column")
    for name, levels in groups.levels.items():
        feature, bands = features[name], groups.bands.get(name)
        if isinstance(feature, Category):
            fits = bands is None and levels == feature.levels
        else:
            fits = bands is not None and bands.labels == levels
            fits = fits and bands is not None and bands.cuts.shape == (len(levels) - 1,)
        _require(fits, f"the groups do not match {name}")
    for name in groups.bands:
        numbers = np.array([point.numbers[name] for point in groups.points])
        # Means of a band's values, rounded to 12 digits, so an end may be passed by a hair.
        low, high = _span(features[name])
        _require(np.allclose(numbers.clip(low, high), numbers), f"a point lies outside {name}")
    _require(max(point.group for point in groups.points) < count, "a point is in no group")
    weights = np.bincount([p.group for p in groups.points], [p.weight for p in groups.points])
    _require(len(weights) == count and np.allclose(weights, 1), "a group's points are not whole")
    for premium in contents.premiums:
        if (shares := getattr(premium, "shares", None)) is not None:
            whole = shares.shape == (count,) and shares.min() >= 0 and np.isclose(shares.sum(), 1)
            _require(whole, f"the shares of {premium.name} do not add up to 1")


def _try_out(contents: Contents) -> None:
    """Price a made-up policy, as a member of each group where the premium reads that."""
    models, groups = contents.pricing_models, contents.groups
    columns: dict[str, Values] = {
        feature.name: np.array([feature.high])
        if isinstance(feature, Number)
        else Factor(np.zeros(1, dtype=np.intp), feature.levels)
        for feature in contents.features
    }
    one = Rows(columns, 1)
    everyone, points = one.take(np.zeros(len(groups.members), np.intp)), groups.typical_points()
    for (name, levels), codes in zip(
        groups.levels.items(), np.array(groups.members).T, strict=True
    ):
        own: Values = Factor(codes, levels)
        if name in groups.bands:
            own = np.array([point.numbers[name] for point in points])
        everyone = everyone.replace({name: own})
    for premium in contents.premiums:
        rows = everyone if premium.reads_protected else one
        _require(premium.columns(models) <= columns.keys(), "a feature is lost")
        _require(premium.price(rows, models).shape == (rows.size,), "prices do not match policies")
        premium.problems(rows, models)
    for model in contents.models.values():
        _require(model.columns <= columns.keys(), "a feature is lost")
    _require(contents.models["unaware"].columns.isdisjoint(groups.columns), "unaware reads a group")
