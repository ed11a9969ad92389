"""Several specs, fitted on one split and judged on the same held-out rows."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r import progress
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import InputError
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.learners import load_spec
from fairprice_r.fitting.pipeline import fit_portfolio
from fairprice_r.metrics.fit_quality import accuracy
from fairprice_r.metrics.group_means import disparate_impact
from fairprice_r.record import Floats
from fairprice_r.tariff.annual import Annual
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.spec import Spec

_DEFAULT_SPLIT = {"test": 0.2, "stratify": True}
# Specs whose families differ are all judged by the Tweedie deviance of this power.
_COMMON_POWER = 1.5


@dataclass(frozen=True)
class _Trial:
    """What one spec's fit gave."""

    held_out: pl.DataFrame
    """The rows with a group and every price: `row`, `rate`, `years`, `group` and the premiums."""
    groups_by_rate: pl.Series
    """The groups, from the lowest observed rate in the training rows to the highest."""
    seconds: float


@guarded
def compare(
    data: Frame,
    specs: Sequence[str | Path] | Mapping[str, Any],
    *,
    split: Mapping[str, Any] | None = None,
    claims: "Frame | None" = None,
) -> pl.DataFrame:
    """Fit each spec on the same training rows, and measure each premium on the rest.

    Args:
        data: The policies.
        specs: TOML files, or a dict from names to files or dicts of settings.
        split: As in a spec. By default the specs' own, or else a fifth, stratified by claims.
        claims: The table of claims, if the specs need one.

    Returns:
        A row for each `spec`, with its `model`, and each `premium`. `deviance`, `gini` and
        `balance` are those of `metrics.accuracy`, on the held-out rows that every spec can price.
        `ratio` is the mean price of the first of `groups` over that of the second: the groups with
        the highest and the lowest observed rate. Both are null with no protected column.
        `seconds` is the time of the whole fit.

    Raises:
        InputError: If there is no spec; if the specs differ in their outcome, exposure, filter or
            protected attributes, or in their splits when `split` is not given; if a spec can price
            no held-out row; or for anything that `fit_spec` refuses.

    >>> data = pl.DataFrame({
    ...     "Gender": ["F", "M"] * 100,
    ...     "Car": ["City", "City", "Van", "Van"] * 50,
    ...     "Claims": [0, 1, 2, 3] * 50,
    ...     "Years": 1.0,
    ... })
    >>> glm = {"exposure": "Years", "protected": "Gender", "model": "glm"}
    >>> glm["params"] = {"engine": "python"}
    >>> specs = {
    ...     "flat": glm | {"formula": "Claims ~ Gender"},
    ...     "by car": glm | {"formula": "Claims ~ Gender + Car"},
    ... }
    >>> compare(data, specs).filter(premium="unaware").sort("deviance")["spec"].to_list()
    ['by car', 'flat']
    """
    loaded = _load(specs, split, data)
    with rows_of(data, claims):
        portfolios = {name: checked_portfolio(data, spec, claims) for name, spec in loaded.items()}
        trials = {name: _trial(name, portfolio) for name, portfolio in portfolios.items()}

    priced_rows = [trial.held_out["row"].to_numpy() for trial in trials.values()]
    common_rows = reduce(np.intersect1d, priced_rows)
    powers = {spec.deviance_power for spec in loaded.values()}
    power = powers.pop() if len(powers) == 1 else _COMMON_POWER
    groups_by_rate = next(iter(trials.values())).groups_by_rate

    tables = []
    for name, trial in trials.items():
        held_out = trial.held_out.filter(np.isin(trial.held_out["row"], common_rows))
        table = _measures(held_out, power, groups_by_rate).select(
            pl.lit(name).alias("spec"),
            pl.lit(loaded[name].model).alias("model"),
            pl.all(),
            seconds=trial.seconds,
        )
        tables.append(table)
    return pl.concat(tables)


def _trial(name: str, portfolio: PreparedPortfolio) -> _Trial:
    if portfolio.test is None:
        raise InputError(f"{name} can price none of the held-out rows. Change the split.")
    with progress.step(name):
        start = time.perf_counter()
        contents = fit_portfolio(portfolio)
        seconds = time.perf_counter() - start
    if contents.spec.exposure is not None and not contents.is_annual:
        raise InputError(
            f"Specs are compared by their annual rates, but {name} takes no account of "
            f"{contents.spec.exposure}. Give it an offset, or leave `exposure` out of every spec."
        )
    return _Trial(
        held_out=_priced(portfolio.test, contents),
        groups_by_rate=pl.DataFrame(contents.tables["groups"]).sort("observed")["group"],
        seconds=seconds,
    )


def _priced(test: PreparedPortfolio, contents: Contents) -> pl.DataFrame:
    """A line for each policy; or if its group is probable, for each group that it may be in."""
    rows = Annual(contents.features).rows(test.rows, test.table)
    policies: np.ndarray = np.arange(len(test))
    if test.probable is not None:
        rows = test.groups.repeated(rows, test.membership)
        policies = test.membership.policies
    prices: dict[str, Floats] = {
        premium.name: premium.price(rows, contents.pricing_models) for premium in contents.premiums
    }
    codes = contents.groups.of(rows)
    table = pl.DataFrame(
        {
            **prices,
            "row": test.positions[policies],
            "rate": (test.observed / test.years)[policies],
            "years": test.split_by_group(test.years),
            "group": np.array(contents.groups.labels)[codes],
        }
    )
    has_group = codes >= 0
    has_prices = np.all([price > 0 for price in prices.values()], axis=0)
    return table.filter(has_group & has_prices)


def _measures(held_out: pl.DataFrame, power: float, groups_by_rate: pl.Series) -> pl.DataFrame:
    prices = held_out.drop("row", "rate", "years", "group")
    years = held_out["years"]
    policies = held_out
    if held_out["row"].is_duplicated().any():
        exposure = pl.col("years")
        means = (pl.col("rate", *prices.columns) * exposure).sum() / exposure.sum()
        policies = held_out.group_by("row", maintain_order=True).agg(means, exposure.sum())
        # Averaging must not break the ties between equal prices, on which the Gini index rests.
        policies = policies.with_columns(pl.col(prices.columns).round_sig_figs(12))
    losses = accuracy(
        policies["rate"], policies.select(prices.columns), weights=policies["years"], power=power
    )
    losses = losses.select("premium", "deviance", "gini", "balance")
    if len(groups_by_rate) == 1:
        return losses.with_columns(ratio=pl.lit(None, pl.Float64), groups=pl.lit(None, pl.String))
    present = groups_by_rate.filter(groups_by_rate.is_in(held_out["group"].implode()))
    lowest = present.first()
    highest = present.last()
    impact = disparate_impact(
        prices, held_out["group"], numerator=highest, denominator=lowest, resamples=0, weights=years
    )
    return losses.with_columns(impact["ratio"], groups=pl.lit(f"{highest!s} / {lowest!s}"))


def _load(specs: Any, split: Mapping[str, Any] | None, data: Frame) -> dict[str, Spec]:
    """The specs by name, all with the same split."""
    named = specs if isinstance(specs, Mapping) else _named_files(specs)
    if not named:
        raise InputError("There is no spec to compare. Give one or more.")
    loaded = {name: load_spec(spec, name, data) for name, spec in named.items()}

    own_splits = [spec.split for spec in loaded.values() if spec.split]
    if split is None and any(other != own_splits[0] for other in own_splits):
        raise InputError(
            "The specs must share one split, but theirs differ. "
            "Give a split for them all, with its `test` share."
        )
    _check_comparable(loaded)
    fallback = own_splits[0] if own_splits else _DEFAULT_SPLIT
    shared = {"split": split or fallback}
    return {name: load_spec(dict(spec) | shared, name) for name, spec in loaded.items()}


def _named_files(specs: Any) -> dict[str, str | Path]:
    """Each file under its stem; or under its whole path, if two stems are the same."""
    paths = [specs] if isinstance(specs, str | Path) else list(specs)
    if not all(isinstance(path, str | Path) for path in paths):
        raise InputError('Give specs as files, or under names: {"glm": {...}, "gam": {...}}.')
    by_stem = {Path(path).stem: path for path in paths}
    if len(by_stem) == len(paths):
        return by_stem
    return {str(path): path for path in paths}


def _check_comparable(specs: dict[str, Spec]) -> None:
    first, *others = specs
    expected = _shared_settings(specs[first])
    for name in others:
        for setting, value in _shared_settings(specs[name]).items():
            if value != expected[setting]:
                raise InputError(
                    f"Specs must predict the same thing on the same rows, but the {setting} is "
                    f"{expected[setting]} in {first} and {value} in {name}. Make them agree."
                )


def _shared_settings(spec: Spec) -> dict[str, Any]:
    # Claims and Claims / Exposure are one outcome, as are Amount and a severity's Amount / Claims.
    left = spec.left_sides[-1]
    is_per_unit = spec.severity_formula is not None or spec.rate_divisor is not None
    is_divided = is_per_unit and not left.is_total
    return {
        "outcome": left.ratio[0] if left.ratio and is_divided else spec.responses[-1],
        "exposure": spec.exposure,
        "exposure_unit": spec.exposure_unit,
        "filter": spec.filter,
        "protected": () if spec.probability else spec.protected,
        "probability": spec.probability,
    }
