"""From a GLM's estimate, by either engine, to its scorer and the tables of R's summary."""

import numpy as np
from scipy import stats

from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.glm_engines import Estimate
from fairprice_r.models.aliasing import warn_of_aliases
from fairprice_r.models.families import KNOWN_SCALE
from fairprice_r.models.r_job import verify
from fairprice_r.models.training import Fit
from fairprice_r.record import cell, table
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary


def report(design: Design, family: str, estimate: Estimate) -> Fit:
    known, size = estimate.estimable, len(design.names)
    coefficients, covariance = np.zeros(size), np.zeros((size, size))
    coefficients[known] = estimate.coefficients
    covariance[np.ix_(known, known)] = estimate.covariance
    scorer = Additive(
        terms=tuple(design.terms),
        coefficients=coefficients,
        covariance=covariance if np.isfinite(covariance).all() else None,
    )
    verify(scorer, design.rows, estimate.log_rates)
    if not known.all():
        warn_of_aliases(design, ~known)

    spare = None if family in KNOWN_SCALE else design.rows.size - int(known.sum())
    errors = np.where(known, np.sqrt(np.diag(covariance)), np.nan)
    with np.errstate(all="ignore"):
        ratios = coefficients / errors
    tests = []
    for term, span in list(zip(design.terms, scorer.spans, strict=True))[
        design.formula.intercept :
    ]:
        own = np.arange(size)[span][np.isfinite(ratios[span])]
        correlation = covariance[np.ix_(own, own)] / np.outer(errors[own], errors[own])
        wald = ratios[own] @ np.linalg.lstsq(correlation, ratios[own])[0] if own.size else np.nan
        tests.append((term.label, own.size, *_test(wald, own.size, spare)))
    tables = {
        "coefficients": {
            "name": design.names,
            "estimate": np.where(known, coefficients, np.nan),
            "std_error": errors,
            "statistic": ratios,
            "p_value": [_test(ratio**2, 1, spare)[1] for ratio in ratios],
        },
        "terms": {
            name: [test[i] for test in tests]
            for i, name in enumerate(["term", "df", "statistic", "p_value"])
        },
    }
    statistics = {
        "family": family,
        "rows": design.rows.size,
        "coefficients": size,
        "rank": known.sum(),
        "deviance": estimate.deviance,
        "null_deviance": estimate.null_deviance,
        "scale": estimate.scale,
        "converged": estimate.converged,
    }
    summary = Summary(
        engine=estimate.engine,
        formula=design.formula.text,
        statistics={name: cell(value) for name, value in statistics.items()},
        tables={name: table(columns) for name, columns in tables.items()},  # type: ignore[arg-type]
    )
    return Fit(scorer, summary, estimate.versions)


def _test(wald: float, df: int, spare: int | None) -> tuple[float, float]:
    """A Wald test: chi-squared where the scale is known, else F."""
    if spare is None:
        return wald, stats.chi2.sf(wald, df)
    return wald / max(df, 1), stats.f.sf(wald / max(df, 1), df, spare)
