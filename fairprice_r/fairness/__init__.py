"""Premiums: the ways to get from fitted models to a price. They know scorers, never learners."""

from typing import Annotated, TypeAlias, get_args

from pydantic import Field

from fairprice_r.fairness.conditional import AnalyticalUnaware, Hyperaware
from fairprice_r.fairness.corrective import Corrective
from fairprice_r.fairness.discrimination_free import DiscriminationFree
from fairprice_r.fairness.fitted import BestEstimate, Unaware
from fairprice_r.fairness.no_protected_effect import NoProtectedEffect
from fairprice_r.fairness.premium import Premium
from fairprice_r.fairness.repaired import Repaired

# Every premium, in the order in which they are shown.
_Any: TypeAlias = (
    BestEstimate
    | Unaware
    | DiscriminationFree
    | AnalyticalUnaware
    | NoProtectedEffect
    | Repaired
    | Corrective
    | Hyperaware
)

AnyPremium: TypeAlias = Annotated[_Any, Field(discriminator="name")]
PREMIUMS: dict[str, type[Premium]] = {
    premium.model_fields["name"].default: premium for premium in get_args(_Any)
}
