"""Several specs, fitted on one split and judged on the same held-out rows."""

import time
from collections.abc import Mapping, Sequence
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
from fairprice_r.tariff.spec import Spec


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
        specs: TOML files, or a dict from names to files or dicts of settings.
        split: As in a spec. By default the specs' own, or else a fifth, stratified by claims.

    `ratio` is the mean price of the first of `groups` over that of the second: the groups with
    the highest and the lowest observed rate. `seconds` is the time of the whole fit.
    """
    loaded = _load(specs, split)
    with rows_of(data, claims):
        portfolios = {name: checked_portfolio(data, spec, claims) for name, spec in loaded.items()}
    prices, seconds, groups = {}, {}, {}
    for name in loaded:
        if (test := portfolios[name].test) is None:
            raise InputError(f"{name} can price none of the held-out rows. Change the split.")
        with progress.step(name), rows_of(data, claims):
            start = time.perf_counter()
            contents = fit_portfolio(portfolios[name])
            seconds[name] = time.perf_counter() - start
        names = np.array([*contents.groups.labels, ""])
        prices[name] = pl.DataFrame(
            {
                premium.name: premium.price(test.rows, contents.pricing_models)
                for premium in contents.premiums
            }
            | {"row": test.positions, "rate": test.observed / test.years, "years": test.years}
            | {"group": names[contents.groups.of(test.rows)]}
        ).filter(
            pl.all_horizontal(pl.col(p.name).fill_nan(0) > 0 for p in contents.premiums),
            pl.col("group") != "",
        )
        groups[name] = pl.DataFrame(contents.tables["groups"]).sort("observed")["group"]
    common = reduce(np.intersect1d, (frame["row"].to_numpy() for frame in prices.values()))
    powers = {spec.deviance_power for spec in loaded.values()}
    power, ranked = powers.pop() if len(powers) == 1 else 1.5, next(iter(groups.values()))
    tables = []
    for name, frame in prices.items():
        table = _measures(frame.filter(np.isin(frame["row"], common)), power, ranked)
        labels = pl.lit(name).alias("spec"), pl.lit(loaded[name].model).alias("model")
        tables.append(table.select(*labels, pl.all(), seconds=seconds[name]))
    return pl.concat(tables)


def _measures(test: pl.DataFrame, power: float, ranked: pl.Series) -> pl.DataFrame:
    prices = test.drop("row", "rate", "years", "group")
    table = accuracy(test["rate"], prices, weights=test["years"], power=power)
    present = ranked.filter(ranked.is_in(test["group"].implode()))
    low, high = present.first(), present.last()
    ratios = disparate_impact(
        prices, test["group"], numerator=high, denominator=low, resamples=0, weights=test["years"]
    )
    return table.select("premium", "deviance", "gini", "balance").with_columns(
        ratios["ratio"], groups=pl.lit(f"{high!s} / {low!s}")
    )


def _load(specs: Any, split: Mapping[str, Any] | None) -> dict[str, Spec]:
    if not isinstance(specs, Mapping):
        paths = [specs] if isinstance(specs, str | Path) else list(specs)
        if not all(isinstance(path, str | Path) for path in paths):
            raise InputError('Give specs as files, or under names: {"glm": {...}, "gam": {...}}.')
        distinct = len({Path(path).stem for path in paths}) == len(paths)
        specs = {Path(path).stem if distinct else str(path): path for path in paths}
    if not specs:
        raise InputError("There is no spec to compare. Give one or more.")
    loaded = {name: load_spec(spec, name) for name, spec in specs.items()}
    own = [spec.split for spec in loaded.values() if spec.split]
    if split is None and any(other != own[0] for other in own):
        raise InputError("The specs must share one split, but theirs differ. Give --test.")
    chosen = split or (own[0] if own else {"test": 0.2, "stratify": True})
    (first, one), *others = loaded.items()
    for name, spec in others:
        for setting, value in _terms_of_contest(spec).items():
            if value != (wanted := _terms_of_contest(one)[setting]):
                raise InputError(
                    f"Specs must predict the same thing on the same rows, but the {setting} is "
                    f"{wanted} in {first} and {value} in {name}. Make them agree."
                )
    return {name: load_spec(dict(spec) | {"split": chosen}, name) for name, spec in loaded.items()}


def _terms_of_contest(spec: Spec) -> dict[str, Any]:
    shared = ("exposure", "exposure_unit", "filter", "protected")
    return {"outcome": spec.formulas[-1].response} | {name: getattr(spec, name) for name in shared}
