"""Why a tariff lacks a premium, and how to get it."""

from collections.abc import Collection

from fairprice_r.errors import listing, suggestion
from fairprice_r.fairness import PREMIUMS
from fairprice_r.tariff.spec import BLENDED, IMPORTED, Spec

NEED_OWN_GROUP = ("corrective", "repaired")
NO_OWN_GROUP = (
    " Such a premium needs each policy's own group, and a probability is never rounded to one. "
    "The premium hyperaware comes near to demographic parity without it."
)


def remedy(premium: str, spec: Spec, present: Collection[str], made_from: str | None = None) -> str:
    """Sentences to append to the refusal of a premium that is not among those `present`.

    `made_from` is the premium that was tabulated, if the tariff is a rating table.
    """
    if premium not in PREMIUMS:
        return suggestion(premium, PREMIUMS)
    if premium == IMPORTED:
        return " Only an imported model or a pasted R call has it."
    if premium == made_from:
        return f" Its tables were made from {made_from}, and their price is named {IMPORTED}."
    if not spec.protected:
        needs = "`protected` and `data`" if spec.model == IMPORTED else "`protected`"
        return f" It has no protected column. To name one, make the tariff again with {needs}."
    if premium == BLENDED and not spec.blend and spec.model != IMPORTED:
        return " To get it, fit the tariff again with `blend`."
    if spec.probability and premium in NEED_OWN_GROUP:
        return NO_OWN_GROUP
    setting = "`repair=COL`" if premium == "repaired" else f'`premiums="{premium}"`'
    if spec.refit:
        return f" To get it, fit the tariff again with {setting}."
    if "best_estimate" not in present:
        return (
            f" The model does not read {listing(spec.protected)}, so it is an unaware price: other "
            "features may stand in for the group, and only a model with the group's own effect can "
            f"take that out. {way_to_refit(spec)}"
        )
    if premium in ("unaware", "repaired", BLENDED):
        return f" It needs another model. {way_to_refit(spec)}"
    return " It could not price every row of the data."


def way_to_refit(spec: Spec) -> str:
    if spec.model != IMPORTED:
        return "To refit, fit the tariff again with `refit=True`."
    if spec.r_call is not None:
        return "To refit, give the model's call to a fit as `r_call`, with `refit=True`."
    return "To refit, give its features to a fit as a `formula`, with `protected`."
