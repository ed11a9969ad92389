"""Backward elimination of terms by p-value."""

from collections.abc import Callable, Collection
from dataclasses import replace

from fairprice_r import progress
from fairprice_r.errors import InputError
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Term
from fairprice_r.models.learner import Learner
from fairprice_r.models.training import Fit
from fairprice_r.record import table
from fairprice_r.scoring.summary import Summary


def eliminate(
    learner: Learner, fitting: Callable[[Learner], Fit], level: float, keep: Collection[str]
) -> Fit:
    """Drop the least significant term and refit, until every term left has p <= `level`.

    A term inside a larger one waits until that has gone. The last term that reads a column in
    `keep` stays. The steps become the summary's table "elimination".
    """
    dropped: dict[str, float] = {}
    while True:
        formula = learner.parsed()
        with progress.step(f"Testing {len(formula.terms)} terms"):
            fit = fitting(learner)
        p_values = _p_values(formula, fit.summary)
        insignificant = [term for term in _removable(formula, keep) if p_values[term.label] > level]
        if not insignificant:
            break
        least_significant = max(insignificant, key=lambda term: p_values[term.label])
        dropped[least_significant.text] = p_values[least_significant.label]
        learner = learner.with_formula(formula.drop(least_significant))
    steps = table({"dropped": dropped, "p_value": dropped.values()})
    summary = fit.summary.replace(tables=fit.summary.tables | {"elimination": steps})
    return replace(fit, summary=summary)


def _removable(formula: Formula, keep: Collection[str]) -> list[Term]:
    """The terms that lie inside no other, and whose loss takes no column in `keep` with it."""
    needed = set(keep) & set(formula.columns)
    return [term for term in formula.droppable() if needed <= set(formula.drop(term).columns)]


def _p_values(formula: Formula, summary: Summary) -> dict[str, float]:
    """Each term's Wald test. A smooth by a factor counts with its most significant level."""
    if "terms" not in summary.tables:
        raise InputError(f"Elimination needs p-values, which {summary.engine} does not give.")
    if summary.statistics.get("scale", 1) is None:
        raise InputError(
            f"Elimination needs p-values, but {formula.text} fits every row exactly, which leaves "
            "no estimate of the scale. Drop a term first, or for counts use family=poisson."
        )
    p_values = {term.label: 1.0 for term in formula.terms}
    for table_name in ("terms", "smooths"):
        if table_name not in summary.tables:
            continue
        tests = summary.table(table_name).select("term", "p_value").drop_nulls()
        for label, p_value in tests.rows():
            p_values[label] = min(p_values[label], p_value)
    return p_values
