"""The fitted terms of GAMs and EBMs."""

import numpy as np
import polars as pl

from fairprice_r.data.forks import guarded
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.explain.axes import Axis, base_axes, cells, grid
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Spline
from fairprice_r.scoring.model import AnyScorer
from fairprice_r.scoring.tables import Tables
from fairprice_r.stats.intervals import critical_value
from fairprice_r.tariff.tariff import MAIN_MODEL, Tariff

_SMOOTH = ("s(", "te(", "ti(", "t2(")
_CURVE_SCHEMA = {
    "feature": pl.String,
    "number": pl.Float64,
    "group": pl.String,
    "relativity": pl.Float64,
    "low": pl.Float64,
    "high": pl.Float64,
}


def _scorers(tariff: Tariff, model: str, part: str | None) -> tuple[AnyScorer, AnyScorer | None]:
    """A part's scorer, and its offset if it is debiased."""
    tariff.summary(model, part)  # It refuses an unknown model or part.
    contents = tariff._contents
    model = tariff._model_name(model)
    name = part or next(iter(contents.summaries[model]))
    return contents.models[model].parts[name], contents.models[model].offsets.get(name)


@guarded
def smooths(
    tariff: Tariff, *, model: str = MAIN_MODEL, part: str | None = None, level: float = 0.95
) -> pl.DataFrame:
    """Each smooth of one number as a `relativity`, with a pointwise band from `low` to `high`.

    A smooth with `by=` a category has a curve for each `group`. A curve sums every term in just
    that number and category, so it holds the groups' own effects, and stays unique where the
    single terms are not. `ns` and `bs` count as smooths. For smooths of two numbers use
    `partial_dependence`.

    With x those terms' columns, b their coefficients and V the covariance, the band is
    exp(x'b -+ z sqrt(x'Vx)), where z is the normal quantile at (1 + level) / 2.
    A debiased GAM's curves hold its offset too, and have no band.

    Args:
        tariff: The tariff to explain.
        model: Which of its models, such as "best_estimate" or "unaware".
        part: Which part of the model, such as "severity". By default the first.
        level: The band's confidence level.

    Returns:
        A row for each `feature`, `number` and `group`. It is empty for a model with no smooth.

    Raises:
        InputError: The model or part is unknown, its link is not the log, or `level` is not
            between 0 and 1.

    >>> import fairprice_r as fp
    >>> age = np.arange(20, 60).repeat(10)
    >>> claims = np.random.default_rng(0).poisson(60 / age)
    >>> data = pl.DataFrame({"Sex": ["F", "M"] * 200, "Age": age, "Claims": claims, "Years": 1.0})
    >>> model = fp.GAM("Claims ~ Sex + s(Age, bs='cr', k=4)", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> smooths(tariff).select("number", pl.col("low", "relativity", "high").round(1)).row(0)
    (20.0, 1.6, 1.9, 2.2)
    """
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    scorer, offset = _scorers(tariff, model, part)
    no_curves = pl.DataFrame(schema=_CURVE_SCHEMA)
    if not isinstance(scorer, Additive):
        return no_curves
    smoothed = [term.columns for term in scorer.terms if _is_smooth(term)]
    if smoothed and scorer.link != "log":
        raise InputError(
            f"A smooth is a relativity only under a log link, but this model's is "
            f"{links.label(scorer.link)}. Use partial_dependence or relativities."
        )
    offset_terms = []
    if isinstance(offset, Additive):
        offset_terms = [term.columns for term in offset.terms]
        coefficients = np.concatenate([scorer.coefficients, offset.coefficients])
        scorer = Additive(terms=scorer.terms + offset.terms, coefficients=coefficients)
    contents = tariff._contents
    axes = {feature.name: Axis.of(contents, feature) for feature in contents.features}
    numeric = {name for name, axis in axes.items() if axis.is_number and not axis.feature.is_fixed}

    curves = [no_curves]
    for name, axis in axes.items():
        own_smooths = [columns for columns in smoothed if columns & numeric == {name}]
        if not own_smooths:
            continue
        own_offsets = [columns for columns in offset_terms if columns & numeric == {name}]
        features = frozenset().union(*own_smooths, *own_offsets)
        by = [axes[other] for other in axes if other in features and not axes[other].is_number]
        rows = grid(base_axes(contents), [*by, axis])
        effect, standard_error = _effect(scorer, rows, features)
        margin = critical_value(level) * standard_error
        with np.errstate(over="ignore"):
            curve = _curve_keys(axis, by).with_columns(
                relativity=np.exp(effect), low=np.exp(effect - margin), high=np.exp(effect + margin)
            )
        curves.append(curve.fill_nan(None))
    return pl.concat(curves)


def _is_smooth(term: Term) -> bool:
    """One of mgcv's smooths, or a term with `ns` or `bs` in it."""
    return term.label.startswith(_SMOOTH) or any(isinstance(b, Spline) for b in term.bases)


def _effect(scorer: Additive, rows: Rows, features: frozenset[str]) -> tuple[Floats, Floats]:
    """The sum of the terms in these features alone, and its standard error if there is one."""
    blocks = []
    for term in scorer.terms:
        is_intercept = not term.columns
        if term.columns <= features and not is_intercept:
            blocks.append(term.matrix(rows))
        else:
            blocks.append(np.zeros((rows.size, term.size)))
    design = np.hstack(blocks)
    effect = design @ scorer.coefficients
    if scorer.covariance is None:
        return effect, np.full(rows.size, np.nan)
    variance = ((design @ scorer.covariance) * design).sum(axis=1)
    return effect, np.sqrt(np.maximum(variance, 0))


def _curve_keys(axis: Axis, by: list[Axis]) -> pl.DataFrame:
    """The `feature`, `number` and `group` of each point of a smooth's curves."""
    *by_indexes, index = cells([*by, axis])
    levels = [pl.lit(other.shown.gather(i)) for other, i in zip(by, by_indexes, strict=True)]
    group = pl.concat_str(levels, separator=", ") if by else pl.lit(None, pl.String)
    return pl.DataFrame(axis.columns(index)).drop("level").with_columns(group=group)


@guarded
def ebm_terms(tariff: Tariff, *, model: str = MAIN_MODEL, part: str | None = None) -> pl.DataFrame:
    """Every cell of an EBM's tables, the most important `term` first.

    A debiased EBM has the groups' own effect, and part of each proxy's, in terms such as
    "Gender (offset)". They add to the EBM's own. Their score in a bin is its mean over the bin.

    Args:
        tariff: The tariff to explain.
        model: Which of its models, such as "best_estimate" or "unaware".
        part: Which part of the model, such as "severity". By default the first.

    Returns:
        A row for each cell. A cell is a `level`, or a bin from `lower` to below `upper`; a pair's
        second feature is in `level_2`, `lower_2` and `upper_2`. `score` is on the log scale and
        centred, and `share` is the cell's share of the training exposure.

    Raises:
        InputError: The model or part is unknown, or is no EBM.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.EBM("Claims ~ Sex + Area", interactions=0, outer_bags=1, max_rounds=20)
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> ebm_terms(tariff).select("term", "level", "share").rows()[:4]
    [('Sex (offset)', 'F', 0.5), ('Sex (offset)', 'M', 0.5), ('Area', 'A', 0.5), ('Area', 'B', 0.5)]
    """
    scorer, _ = _scorers(tariff, model, part)
    if not isinstance(scorer, Tables):
        raise InputError("Only an EBM has these terms. Use relativities or partial_dependence.")
    tables = [
        scorer.cells(term).select(pl.lit(term.label).alias("term"), pl.all())
        for term in scorer.terms
    ]
    summary = tariff.summary(model, part)
    if "offset" in summary.tables:
        offset = summary.table("offset").with_columns(pl.col("term") + " (offset)")
        tables += offset.partition_by("term")
    tables.sort(key=lambda cells: -(cells["score"].abs() * cells["share"]).to_numpy().sum())
    pair_columns = {"level_2": pl.String, "lower_2": pl.Float64, "upper_2": pl.Float64}
    table = pl.concat([*tables, pl.DataFrame(schema=pair_columns)], how="diagonal_relaxed")
    return table.select("term", "level", "lower", "upper", *pair_columns, "score", "share")
