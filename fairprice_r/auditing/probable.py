"""What an audit adds, and what it withholds, where the groups are known only as probabilities.

A price that does not read the group is a function of the features. If the probabilities are
calibrated given those, its probability-weighted mean is exactly the group's mean. So the page's
tables of prices by group use the weighted estimator. Claims do depend on the true group, so the
same tables of claims would be wrong, and are withheld.
"""

from typing import Any

import polars as pl

from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.report.page import Section
from fairprice_r.stats import probable_groups
from fairprice_r.stats.intervals import Z_95
from fairprice_r.stats.regression import Estimate, contrast_error, difference_contrast

_NO_RISK_OF_THEIR_OWN = (
    "The effect of a group on claims is read from how claims rise with its probability among "
    "policies alike in the features. That supposes the probabilities carry no risk of their own: "
    "if they come from areas whose risk the features miss, that risk looks like the group's."
)
_WEIGHTED = (
    "Each group's policies, years, mean prices, distributions and shifts in price count every "
    "policy by its probability. That is the weighted estimator."
)
_WITHHELD = (
    "No table gives claims by group, since claims depend on the true group, and weighting them by "
    "the probabilities would understate the gap. No policy is priced by the best estimate, which "
    "needs its group."
)


def understated(findings: Findings) -> list[str]:
    """A caution for each part whose tables weight a price that is found to read the group."""
    return [
        f"{name} is found to read the group. Its tables by group count each policy by its "
        "probability, so they understate how far the true groups differ."
        for name in findings.evidence.prices
        if findings.is_gap_understated(name)
    ]


def notes(evidence: Evidence) -> list[str]:
    """What the page's figures assume and which are left out, if the groups are only probable."""
    if not evidence.is_probable:
        return []
    return [f"{_WEIGHTED} {probable_groups.WEIGHTED_ASSUMPTION}", _NO_RISK_OF_THEIR_OWN, _WITHHELD]


def gaps(findings: Findings, name: str) -> list[dict[str, Any]]:
    """A price's gap between the two groups that the page compares, in all three ways."""
    group = findings.evidence.group
    assert isinstance(group, Probabilities)
    compared = findings.row("ratio", name)
    labels = (compared["numerator"], compared["denominator"])
    pair = [group.levels.index(label) for label in labels]
    given = (findings.evidence.prices[name], group.matrix, findings.evidence.portfolio.years)
    least, most = probable_groups.ratio_bounds(*given, *pair)
    by_method = {
        "weighted": _gap(probable_groups.weighted_means(*given), *pair),
        "linear": _gap(probable_groups.linear_means(*given), *pair),
        "bounds": {"gap": None, "low": least - 1, "high": most - 1},
    }
    return [
        {"premium": name, "group": labels[0], "other": labels[1], "method": method, **figures}
        for method, figures in by_method.items()
    ]


def _gap(means: Estimate, group: int, other: int) -> dict[str, float | None]:
    """One mean over another, less 1, with its 95% interval by the delta method."""
    top, base = means.coefficients[[group, other]]
    if not (top > 0 and base > 0):  # The linear estimator can give NaN, or a mean below 0.
        return {"gap": None, "low": None, "high": None}
    slopes = difference_contrast(group, other, len(means.coefficients))
    slopes[other] *= top / base
    margin = Z_95 * contrast_error(means.covariance, slopes / base)
    gap = float(top / base - 1)
    return {"gap": gap, "low": gap - margin, "high": gap + margin}


def gaps_section(findings: Findings) -> Section:
    rows = [row for name in findings.evidence.prices for row in gaps(findings, name)]
    figures = ("gap", "low", "high")
    note = [
        "An estimate has a 95% interval from low to high.",
        probable_groups.WEIGHTED_ASSUMPTION,
        probable_groups.LINEAR_ASSUMPTION,
        probable_groups.BOUNDS_ASSUMPTION,
    ]
    return Section(
        key="probable_gaps",
        title="The gap in mean price, by both estimators, and its bounds",
        table=pl.DataFrame(rows, schema_overrides=dict.fromkeys(figures, pl.Float64)),
        note=" ".join(note),
        formats=dict.fromkeys(figures, "+.1%"),
    )
