"""What drives a tariff's prices, as polars tables. `fairprice_r.charts` draws each.

A category's value is in the column `level`, and a number's in `number`, as it arrives in the data.
`weights` is optional, and usually the exposure.
"""

from fairprice_r.explain.dependence import partial_dependence
from fairprice_r.explain.importance import permutation_importance, split_importance
from fairprice_r.explain.interaction import interactions, pair_interactions
from fairprice_r.explain.policy import breakdown
from fairprice_r.explain.rating import rating_tables, relativities
from fairprice_r.explain.terms import ebm_terms, smooths

__all__ = [
    "breakdown",
    "ebm_terms",
    "interactions",
    "pair_interactions",
    "partial_dependence",
    "permutation_importance",
    "rating_tables",
    "relativities",
    "smooths",
    "split_importance",
]
