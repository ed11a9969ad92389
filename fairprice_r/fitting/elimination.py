"""Backward elimination of terms by p-value."""

from collections.abc import Collection
from dataclasses import replace

from fairprice_r import progress
from fairprice_r.errors import InputError
from fairprice_r.formula.formula import Formula
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit, Training
from fairprice_r.record import table
from fairprice_r.scoring.summary import Summary


def eliminate(learner: Learner, training: Training, level: float, keep: Collection[str]) -> Fit:
    """Drop the least significant term and refit, until every term left has p <= `level`.

    A term inside a larger one waits until that has gone. The last term that reads a column in
    `keep` stays. The steps become the summary's table "elimination".
    """
    dropped: dict[str, float] = {}
    while True:
        formula = learner.parsed()
        with progress.step(f"Testing {len(formula.terms)} terms"):
            fit = learner.fit_rows(training)
        p = _p_values(formula, fit.summary)
        needed = set(keep) & set(formula.columns)
        candidates = [
            term
            for term in formula.droppable()
            if p[term.label] > level and needed <= set(formula.drop(term).columns)
        ]
        if not candidates:
            break
        worst = max(candidates, key=lambda term: p[term.label])
        dropped[worst.text] = p[worst.label]
        learner = learner.with_formula(formula.drop(worst))
    steps = table({"dropped": dropped, "p_value": dropped.values()})
    summary = fit.summary.replace(tables=fit.summary.tables | {"elimination": steps})
    return replace(fit, summary=summary)


def _p_values(formula: Formula, summary: Summary) -> dict[str, float]:
    """Each term's Wald test. A smooth by a factor counts with its most significant level."""
    if "terms" not in summary.tables:
        raise InputError(f"Elimination needs p-values, which {summary.engine} does not give.")
    if summary.statistics.get("scale", 1) is None:
        raise InputError(
            f"Elimination needs p-values, but {formula.text} fits every row exactly, which leaves "
            "no estimate of the scale. Drop a term first, or for counts use family=poisson."
        )
    p = dict.fromkeys((term.label for term in formula.terms), 1.0)
    for name in ("terms", "smooths"):
        if name in summary.tables:
            for term, value in summary.table(name).select("term", "p_value").drop_nulls().rows():
                p[term] = min(p[term], value)
    return p
