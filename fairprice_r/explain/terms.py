"""The fitted terms of GAMs and EBMs."""

from statistics import NormalDist

import numpy as np
import polars as pl

from fairprice_r.data.forks import guarded
from fairprice_r.errors import InputError
from fairprice_r.explain.axes import Axis, base_axes, cells, grid
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.model import AnyScorer
from fairprice_r.scoring.tables import Tables
from fairprice_r.tariff.tariff import Tariff

_SMOOTH = ("s(", "te(", "ti(")


def _scorer(tariff: Tariff, model: str, part: str | None) -> AnyScorer:
    tariff.summary(model, part)
    contents = tariff._contents
    return contents.models[model].parts[part or next(iter(contents.summaries[model]))]


@guarded
def smooths(
    tariff: Tariff, *, model: str = "best_estimate", part: str | None = None, level: float = 0.95
) -> pl.DataFrame:
    """Each smooth of one number as a `relativity`, with a pointwise band from `low` to `high`.

    A smooth with `by=` a category has a curve for each `group`. A curve sums every term in just
    that number and category, so it holds the groups' own effects, and stays unique where the
    single terms are not. For smooths of two numbers use `partial_dependence`. The table is empty
    for a model with no smooth.
    """
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    scorer, contents = _scorer(tariff, model, part), tariff._contents
    names = {"feature": pl.String, "number": pl.Float64, "group": pl.String}
    found = [pl.DataFrame(schema=names | dict.fromkeys(("relativity", "low", "high"), pl.Float64))]
    if not isinstance(scorer, Additive):
        return found[0]
    axes = {feature.name: Axis.of(contents, feature) for feature in contents.features}
    numbers = {name for name, axis in axes.items() if axis.is_number}
    curved = [term.columns for term in scorer.terms if term.label.startswith(_SMOOTH)]
    for name in axes:
        if not (own := [columns for columns in curved if columns & numbers == {name}]):
            continue
        by = [axes[other] for other in axes if other != name and any(other in c for c in own)]
        rows, (*places, place) = (
            grid(base_axes(contents), [*by, axes[name]]),
            cells([*by, axes[name]]),
        )
        read = frozenset().union(*own)
        design = np.hstack(
            [
                term.matrix(rows) * bool(term.columns and term.columns <= read)
                for term in scorer.terms
            ]
        )
        effect, spread = design @ scorer.coefficients, np.full(rows.size, np.nan)
        if scorer.covariance is not None:
            variance = np.maximum(((design @ scorer.covariance) * design).sum(axis=1), 0)
            spread = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)
        labels = [pl.lit(axis.shown.gather(p)) for axis, p in zip(by, places, strict=True)]
        with np.errstate(over="ignore"):
            curve = (
                pl.DataFrame(axes[name].columns(place))
                .drop("level")
                .with_columns(
                    group=pl.concat_str(labels, separator=", ") if by else pl.lit(None, pl.String),
                    relativity=np.exp(effect),
                    low=np.exp(effect - spread),
                    high=np.exp(effect + spread),
                )
            )
        found.append(curve.fill_nan(None))
    return pl.concat(found)


@guarded
def ebm_terms(
    tariff: Tariff, *, model: str = "best_estimate", part: str | None = None
) -> pl.DataFrame:
    """Every cell of an EBM's tables, the most important `term` first.

    A cell is a `level`, or a bin from `lower` to below `upper`; a pair's second feature is in
    `level_2`, `lower_2` and `upper_2`. `score` is on the log scale and centred, and `share` is the
    cell's share of the training exposure.
    """
    if not isinstance(scorer := _scorer(tariff, model, part), Tables):
        raise InputError("Only an EBM has these terms. Use relativities or partial_dependence.")
    terms = sorted(scorer.terms, key=lambda term: -term.importance)
    tables = (
        scorer.cells(term).select(pl.lit(term.label).alias("term"), pl.all()) for term in terms
    )
    second = {"level_2": pl.String, "lower_2": pl.Float64, "upper_2": pl.Float64}
    table = pl.concat([*tables, pl.DataFrame(schema=second)], how="diagonal")
    return table.select(pl.exclude("score", "share"), "score", "share")
