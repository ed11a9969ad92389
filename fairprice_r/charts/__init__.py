"""A chart for each table of `explain` and `metrics`, under the same name.

Each takes the table and returns a matplotlib Figure, which a notebook shows and `savefig` saves.
Where a table holds several features, premiums or terms, a keyword picks one; by default the first.
"""

from fairprice_r.charts.comparisons import (
    actual_expected,
    adverse_selection,
    concentration,
    double_lift,
    fidelity,
    grouped_fidelity,
    premium_shifts,
    price_distribution,
    proxy_attribution,
    trade_off,
)
from fairprice_r.charts.explanations import (
    breakdown,
    ebm_terms,
    interactions,
    pair_interactions,
    partial_dependence,
    permutation_importance,
    relativities,
    smooths,
    split_importance,
)

__all__ = [
    "actual_expected",
    "adverse_selection",
    "breakdown",
    "concentration",
    "double_lift",
    "ebm_terms",
    "fidelity",
    "grouped_fidelity",
    "interactions",
    "pair_interactions",
    "partial_dependence",
    "permutation_importance",
    "premium_shifts",
    "price_distribution",
    "proxy_attribution",
    "relativities",
    "smooths",
    "split_importance",
    "trade_off",
]
