"""Premiums: the ways to get from fitted models to a price. They know scorers, never learners.

The notation throughout: x is a policy's ordinary features, d its protected group, mu(x, d) the
best estimate of its annual rate, and P*(d) a group's share of the training portfolio.

To add a premium:

1. Write a subclass of `Premium` in a new file here. The docstring of `premium.py` has a whole
   example, and says which methods to override.
2. Import it below and add it to `_EveryPremium`, before `Blended`. That sets its place in
   tables and its colour in charts. Nothing else lists the premiums: the setting `premiums`, the
   command line, the tariff file and the audit all read this list.
3. Test its prices against a known truth; `tests/fairness/closed_form.py` has a portfolio for that.
4. Add the line `premium NAME` to `tests/public.txt`, and a row to the table in `docs/premiums.md`.
5. Save a small tariff that has it in `tests/tariff/formats/`: X.tariff, its spec as X.toml, and as
   X.csv its prices of `policies.csv` under every premium. `tests/test_promises.py` then holds
   later releases to those prices.
6. Give it a case in `exporting/premiums.py`, and list that tariff in
   `tests/exporting/test_premiums_in_sql.py`.
"""

from typing import Annotated, TypeAlias, get_args

from pydantic import Field

from fairprice_r.fairness.blended import Blended
from fairprice_r.fairness.conditional import AnalyticalUnaware, Hyperaware
from fairprice_r.fairness.corrective import Corrective
from fairprice_r.fairness.discrimination_free import DiscriminationFree
from fairprice_r.fairness.fitted import BestEstimate, Imported, Unaware
from fairprice_r.fairness.no_protected_effect import NoProtectedEffect
from fairprice_r.fairness.premium import Premium
from fairprice_r.fairness.repaired import Repaired

# Every premium, in the order in which they are learnt and shown. A blend comes after its parts.
_EveryPremium: TypeAlias = (
    BestEstimate
    | Unaware
    | DiscriminationFree
    | AnalyticalUnaware
    | NoProtectedEffect
    | Repaired
    | Corrective
    | Hyperaware
    | Imported
    | Blended
)

AnyPremium: TypeAlias = Annotated[_EveryPremium, Field(discriminator="name")]
Blended.model_rebuild()  # Its parts are of the type that was just defined.
PREMIUMS: dict[str, type[Premium]] = {
    premium.model_fields["name"].default: premium for premium in get_args(_EveryPremium)
}
