"""Whether the parts of a tariff fit together, so that damage shows on opening, not in a batch."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.features import Category, Feature
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.fairness.groups import MOST_GROUPS, Groups
from fairprice_r.fairness.premium import Premium
from fairprice_r.record import Table
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.spec import IMPORTED, STANDARD_PREMIUMS


def check(contents: Contents) -> None:
    """Raises ValueError, or whatever a part that does not fit runs into."""
    features = {feature.name: feature for feature in contents.features}
    _require(len(features) == len(contents.features), "a feature is there twice")
    _check_premiums_and_models(contents)
    _check_tables(contents)
    exposure = pl.DataFrame(contents.tables["exposure"], strict=False)
    for feature in contents.features:
        _check_feature(feature, exposure.filter(feature=feature.name))
    _require(contents.groups.columns == set(contents.spec.protected), "a protected column is lost")
    _check_groups(contents.groups, features)
    _check_points(contents.groups, features)
    _check_shares(contents)
    _check_uncertainty(contents)
    with np.errstate(all="ignore"):
        _check_pricing(contents)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _are_distinct(items: Iterable[Any]) -> bool:
    items = list(items)
    return len(set(items)) == len(items)


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) and np.isfinite(value) for value in values)


def _are_numbers_or_missing(values: Sequence[Any]) -> bool:
    return _are_numbers([value for value in values if value is not None])


def _check_premiums_and_models(contents: Contents) -> None:
    names = [premium.name for premium in contents.premiums]
    _require(_are_distinct(names), "a premium is there twice")
    _require(set(names) >= _required_premiums(contents), "a premium is lost")
    used_models = {premium.model for premium in contents.premiums}
    for model in used_models | set(contents.summaries):
        summaries = contents.summaries[model]
        _require(summaries, "a part is lost")
        _require(summaries.keys() <= contents.models[model].parts.keys(), "a part is lost")
        debiased = {part for part, summary in summaries.items() if "offset" in summary.tables}
        _require(debiased <= contents.models[model].offsets.keys(), "an offset is lost")
        for summary in summaries.values():
            for table in summary.tables.values():
                _check_shape(table)
    _require(contents.models.keys() == contents.summaries.keys(), "a model has no summary")


def _required_premiums(contents: Contents) -> set[str]:
    spec = contents.spec
    if not spec.protected:
        return set(spec.wanted_premiums)
    if spec.refit:
        return set(STANDARD_PREMIUMS)
    if contents.main_model == "unaware":
        return {IMPORTED, "unaware"}
    return {IMPORTED, "best_estimate", "discrimination_free"}


def _check_shape(table: Table) -> None:
    lengths = {len(column) for column in table.values()}
    _require(len(lengths) <= 1, "a table's columns differ in length")
    pl.DataFrame(table, strict=False).rows()  # Raises if it could not be shown.


def _check_tables(contents: Contents) -> None:
    tables = contents.tables
    for table in tables.values():
        _check_shape(table)

    premiums = [premium.name for premium in contents.premiums]
    _check_figures(tables, "premiums", key="premium", labels=premiums, needed={"mean", "bias"})
    _check_figures(
        tables,
        "groups",
        key="group",
        labels=contents.groups.labels,
        needed={"rows", "years", *premiums},
    )
    has_means = _are_numbers(tables["premiums"]["mean"])
    _require(has_means or not contents.has_data, "a premium has no mean")
    _require(contents.has_data or contents.spec.model == IMPORTED, "the count of rows is lost")

    fault = "the table of exposure lacks a figure"
    years: list[Any] = tables["exposure"]["years"]
    _require(_are_numbers(years) and min(years, default=0) >= 0, fault)
    _require(_are_numbers_or_missing(tables["exposure"]["number"]), fault)


def _check_figures(
    tables: Mapping[str, Table], name: str, *, key: str, labels: Sequence[str], needed: set[str]
) -> None:
    """A table has the labels in its `key` column, and numbers in the rest, the `needed` too."""
    figures = dict(tables[name])
    listed = figures.pop(key)
    _require(listed == labels, f"the table of {name} lists others")
    fault = f"the table of {name} lacks a figure"
    _require(needed <= figures.keys(), fault)
    for column in figures.values():
        _require(_are_numbers_or_missing(column), fault)


def _check_feature(feature: Feature, exposure: pl.DataFrame) -> None:
    fault = f"{feature.name} does not match the table of exposure"
    if isinstance(feature, Category):
        _require(_are_distinct(feature.levels), f"{feature.name} has a level twice")
        _require(exposure["level"].to_list() == list(feature.levels), fault)
        feature.read(pl.Series(feature.levels[:1]))  # Raises if its preparation is damaged.
        return
    points = exposure["number"].cast(pl.Float64).to_numpy()
    are_increasing = (points[1:] > points[:-1]).all()
    _require(len(points) > 0 and are_increasing, fault)
    ends = [feature.low, feature.high]
    _require(np.isfinite(ends).all() and np.allclose(points[[0, -1]], ends), fault)
    if feature.is_fixed:
        _require(feature.low == feature.fixed == feature.high, f"{feature.name} is not held")
    if feature.steps.log:
        _require(feature.low > 0, f"{feature.name} has no logarithm")


def _check_groups(groups: Groups, features: Mapping[str, Feature]) -> None:
    fault = "the groups are not distinct"
    fewest = 2 if groups.columns else 1
    _require(fewest <= len(groups.members) <= MOST_GROUPS, fault)
    _require(_are_distinct(groups.members), fault)
    _require(groups.bands.keys() <= groups.columns, "bands are of no protected column")
    for name, levels in groups.levels.items():
        feature = features[name]
        bands = groups.bands.get(name)
        if isinstance(feature, Category):
            matches = bands is None and levels == feature.levels
        elif bands is None:
            matches = False
        else:
            matches = bands.labels == levels and bands.cuts.shape == (len(levels) - 1,)
        _require(matches, f"the groups do not match {name}")


def _check_points(groups: Groups, features: Mapping[str, Feature]) -> None:
    """The points that stand for each group lie in the training range, and their weights add up."""
    for name in groups.bands:
        numbers = np.array([point.numbers[name] for point in groups.points])
        # Means of a band's values, rounded to 12 digits, so an end may be passed by a hair.
        low, high = _training_range(features[name])
        _require(np.allclose(numbers.clip(low, high), numbers), f"a point lies outside {name}")

    group_count = len(groups.members)
    group_of_point = [point.group for point in groups.points]
    _require(max(group_of_point) < group_count, "a point is in no group")
    totals = np.bincount(group_of_point, weights=[point.weight for point in groups.points])
    are_whole = len(totals) == group_count and np.allclose(totals, 1)
    _require(are_whole, "a group's points are not whole")


def _training_range(feature: Any) -> Any:
    """A number's training range, as models read it."""
    ends = feature.low, feature.high
    return np.log(ends) if feature.steps.log else ends


def _check_shares(contents: Contents) -> None:
    """A premium that mixes the groups has a share for each."""
    parts = [part for premium in contents.premiums for part in getattr(premium, "parts", ())]
    for premium in (*contents.premiums, *parts):
        shares = getattr(premium, "shares", None)
        if shares is not None:
            fault = f"the shares of {premium.name} do not add up to 1"
            _require(shares.shape == (len(contents.groups.members),), fault)
            _require(shares.min() >= 0 and np.isclose(shares.sum(), 1), fault)


def _check_uncertainty(contents: Contents) -> None:
    """The gradients of a balance match the model, and each resample has all that the tariff has."""
    premiums: dict[str, Premium] = {premium.name: premium for premium in contents.premiums}
    for name, sensitivity in contents.sensitivities.items():
        fault = f"the balance of {name} does not match its model"
        size = contents.models[premiums[name].model].size
        _require(sensitivity.scale.shape == sensitivity.shift.shape == (size,), fault)
        if sensitivity.shares is not None:
            _require(sensitivity.shares.shape == (len(contents.groups.members), size), fault)
    resamples = contents.resamples
    if resamples is None:
        return
    for draw, models in zip(resamples.draws, resamples.models_by_draw, strict=True):
        names = [premium.name for premium in draw.premiums]
        _require(names == list(premiums), "a resample has other premiums")
        _require(models.keys() == contents.models.keys(), "a resample has other models")


def _check_pricing(contents: Contents) -> None:
    """Price a made-up policy, as a member of each group where the premium reads that."""
    models = contents.pricing_models
    names = {feature.name for feature in contents.features}
    policy = _made_up_policy(contents.features)
    in_each_group = _in_each_group(policy, contents.groups)
    for premium in contents.premiums:
        rows = in_each_group if premium.reads_protected else policy
        _require(premium.columns(models) <= names, "a feature is lost")
        _require(premium.price(rows, models).shape == (rows.size,), "prices do not match policies")
        premium.problems(rows, models)  # Raises if a refusal could not be explained.
    for model in contents.models.values():
        _require(model.columns <= names, "a feature is lost")
    if "unaware" in contents.models:
        unaware = contents.models["unaware"]
        _require(unaware.columns.isdisjoint(contents.groups.columns), "unaware reads a group")


def _made_up_policy(features: Sequence[Feature]) -> Rows:
    """One row, with each number at its highest and each category at its first level."""
    return Rows({feature.name: feature.example(1) for feature in features}, 1)


def _in_each_group(policy: Rows, groups: Groups) -> Rows:
    """Repeat one policy, with a row for each group."""
    points = groups.typical_points()
    codes_by_column = np.array(groups.members).T
    protected: dict[str, Values] = {}
    for (name, levels), codes in zip(groups.levels.items(), codes_by_column, strict=True):
        if name in groups.bands:
            protected[name] = np.array([point.numbers[name] for point in points])
        else:
            protected[name] = Factor(codes, levels)
    repeated = policy.take(np.zeros(len(groups.members), np.intp))
    return repeated.replace(protected)
