"""What a debiased fit's summary says of its offset, which the learner's own tables do not hold."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.rows import Rows
from fairprice_r.errors import listing
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import columns_of
from fairprice_r.fairness.groups import Groups
from fairprice_r.record import Floats, Integers, Table, table
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.stats.group_effect import GroupEffect, Obstacle
from fairprice_r.stats.intervals import Z_95

_BINS = 20
_SCHEMA = {"level": pl.String, "lower": pl.Float64, "upper": pl.Float64}


def relativities(
    effect: GroupEffect | None, obstacles: dict[int, Obstacle], labels: list[str]
) -> Table:
    """Each group's relativity to the first that could be estimated, with its 95% interval."""
    rows: list[dict[str, Any]] = []
    for code, label in enumerate(labels):
        row: dict[str, Any] = {"group": label, "relativity": None, "low": None, "high": None}
        if effect is None or code in obstacles:
            row["note"] = f"not estimated: {obstacles[code]}"
        elif code == effect.groups[0]:
            row |= {"relativity": 1.0, "note": "the reference"}
        else:
            log_effect, error = effect.mean_difference(effect.groups.tolist().index(code), 0)
            ends = np.exp([log_effect, log_effect - Z_95 * error, log_effect + Z_95 * error])
            row["relativity"], row["low"], row["high"] = ends.tolist()
            modifiers = [modifier.feature for modifier in effect.modifiers]
            row["note"] = f"on average; it varies with {listing(modifiers)}" if modifiers else ""
        rows.append(row)
    return table({column: [row[column] for row in rows] for column in rows[0]})


def noted_importance(importance: Table, offset: Additive) -> Table:
    """A learner's table of importance, with a note on each feature that the offset reads."""
    features = [str(feature) for feature in importance["feature"]]
    notes = [
        "" if offset.columns.isdisjoint(columns_of(feature)) else "its offset is not counted"
        for feature in features
    ]
    return importance | table({"note": notes})


def cells(offset: Additive, groups: Groups, rows: Rows, weights: Floats) -> Table:
    """The offset's terms, laid out as an EBM's are: a centred log `score` and a `share` by cell.

    A cell is a group, a level or one of 20 bins, or a group by one of those. A term is not flat
    within a bin, so the score there is its mean over the training rows.
    """
    tables = [pl.DataFrame(schema={"term": pl.String} | _SCHEMA | _second(_SCHEMA))]
    for term, scores in zip(offset.terms, _scores(offset, groups, rows, weights), strict=True):
        sides = _sides(term, groups, rows)
        shape = [len(keys) for _, keys in sides]
        cell_of_row = np.ravel_multi_index([bins for bins, _ in sides], shape)
        cell_weights = np.bincount(cell_of_row, weights)
        found = np.flatnonzero(cell_weights)
        bins_found = np.unravel_index(found, shape)
        first, *others = (keys[bins] for (_, keys), bins in zip(sides, bins_found, strict=True))
        for second in others:
            first = first.hstack(second.rename(lambda name: f"{name}_2"))
        described = first.with_columns(
            term=pl.lit(term.label),
            score=np.bincount(cell_of_row, weights * scores)[found] / cell_weights[found],
            share=cell_weights[found] / weights.sum(),
        )
        tables.append(described)
    return table(pl.concat(tables, how="diagonal").to_dict(as_series=False))


def _scores(offset: Additive, groups: Groups, rows: Rows, weights: Floats) -> list[Floats]:
    """Each term's centred score on every row. The first, the groups', has their mean effects."""
    scores = [
        term.effect(offset.coefficients[span])(rows)
        for term, span in zip(offset.terms, offset.spans, strict=True)
    ]
    group = groups.of(rows)
    for i, term in enumerate(offset.terms[1:], 1):
        if term.columns & groups.columns:
            means = (
                np.bincount(group, weights * scores[i])[group] / np.bincount(group, weights)[group]
            )
            scores[0], scores[i] = scores[0] + means, scores[i] - means
    return [score - np.average(score, weights=weights) for score in scores]


def _second(schema: dict[str, Any]) -> dict[str, Any]:
    return {f"{name}_2": dtype for name, dtype in schema.items()}


def _sides(term: Term, groups: Groups, rows: Rows) -> list[tuple[Integers, pl.DataFrame]]:
    """For each side of a term's table: every row's bin, and a line that describes each bin."""
    sides = []
    if term.columns & groups.columns:
        sides.append((groups.of(rows), _keys(level=groups.labels)))
    if term.columns <= groups.columns:
        return sides
    (variable,) = term.bases[-1].variables
    values = evaluate(variable, rows)
    if isinstance(values, Factor):
        return [*sides, (values.codes, _keys(level=list(values.levels)))]
    quantiles = np.quantile(values, np.arange(_BINS + 1) / _BINS, method="lower")
    cuts = np.unique(quantiles)[1:].tolist()
    bins = np.searchsorted(cuts, values, side="right")
    return [*sides, (bins, _keys(lower=[None, *cuts], upper=[*cuts, None]))]


def _keys(**columns: list[Any]) -> pl.DataFrame:
    nulls = [None] * len(next(iter(columns.values())))
    return pl.DataFrame(dict.fromkeys(_SCHEMA, nulls) | columns, _SCHEMA)
