"""Whether two imported models are a frequency and a severity, so that their product is a price."""

import re

import polars as pl

from fairprice_r.errors import InputError, warn
from fairprice_r.formula.left_side import LeftSide
from fairprice_r.importing import checking
from fairprice_r.importing.imported import Imported
from fairprice_r.tariff.spec import Spec

_NAMED_AS_COUNT = re.compile(
    r"count|cnt|freq|nb|num|^n([._]?cla?i?ms?)?$|^cla?i?ms$", re.IGNORECASE
)
_NAMED_AS_AMOUNT = re.compile(
    r"amount|amt|cost|cst|loss|paid|incurred|prem|sev|montant|cout|charge", re.IGNORECASE
)
_OF_EVENTS = ("binomial", "quasibinomial")
# Fleets and health covers can have more claims than this. They then need a name that says so.
_MOST_CLAIMS = 25


def require_counts(
    frequency: Imported, spec: Spec, data: pl.DataFrame | None, is_response_given: bool
) -> None:
    """Refuse a first model that is of money, whose product with a severity is money squared.

    No family settles it: Poisson models are fitted to amounts, and Tweedie models to counts. So
    the signs are the left side and the size of the predictions.
    """
    claims, amount = (_numerator(formula.left) for formula in spec.formulas)
    if claims and claims == amount:
        raise _refusal(f"both models are of {claims}")
    if _NAMED_AS_COUNT.search(claims) or frequency.family in _OF_EVENTS:
        return
    typical = checking.typical_prediction(frequency, data)
    is_large = typical > _MOST_CLAIMS
    if _NAMED_AS_AMOUNT.search(claims) and (is_large or not spec.models_counts):
        raise _refusal(f"the first is of {claims}", "If those are counts, rename the column.")
    if is_response_given:
        return
    if is_large:
        raise _refusal(
            f"the first predicts about {typical:,.0f} for a policy",
            "If those are counts, name their column with `response`.",
        )
    if frequency.family == "tweedie":
        warn(
            "The frequency model is a Tweedie model, as models of the pure premium are. If it is "
            "of amounts, import it without `severity`. If it is of counts, name their column with "
            "`response`."
        )


def _numerator(left: LeftSide | None) -> str:
    if left is None:
        return ""
    return left.ratio[0] if left.ratio else left.text


def _refusal(sign: str, otherwise: str = "") -> InputError:
    return InputError(
        f"With `severity`, the first model is of claim counts and the second of amounts, but "
        f"{sign}. Give the frequency model first, or import a model of the pure premium alone. "
        f"{otherwise}".strip()
    )
