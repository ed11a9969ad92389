"""The refusal of smooths that this engine lacks, before any data is read."""

from fairprice_r.errors import InputError, listing
from fairprice_r.formula.terms import Smooth

# With the least k of each. That of tp and ps also depends on m.
_FEWEST_COLUMNS = {"tp": 2, "ts": 2, "cr": 3, "cs": 3, "cc": 4, "ps": 2, "re": 0}
_FEWEST_IN_A_TENSOR = 3


def lacks(smooth: Smooth, feature: str, remedy: str) -> InputError:
    return InputError(
        f"In {smooth.text}, engine=python lacks {feature}. {remedy}, or use engine=r."
    )


def too_few_columns(smooth: Smooth, least: int) -> InputError:
    return InputError(
        f"In {smooth.text}, k must be {least} or more. Raise it, or use a plain term."
    )


def check(smooth: Smooth) -> None:
    """Refuse a smooth that this engine lacks, or whose options do not fit together."""
    if smooth.function == "t2":
        raise lacks(smooth, "t2()", "Use te()")
    if smooth.option("id"):
        raise lacks(smooth, "the option id", "Remove it")
    margins = smooth.margins()
    is_tensor = smooth.function != "s"
    for _, basis, k in margins:
        if basis not in _FEWEST_COLUMNS:
            raise lacks(
                smooth, f'the basis "{basis}"', f"Use one of {listing(_FEWEST_COLUMNS, 10)}"
            )
        least = max(_FEWEST_COLUMNS[basis], _FEWEST_IN_A_TENSOR if is_tensor else 0)
        if k < least and basis != "re":
            raise too_few_columns(smooth, least)

    for name in ("fx", "mc", "m") if is_tensor else ("fx",):
        if len(smooth.option(name)) not in (0, 1, len(margins)):
            each = ", or one for each margin" if is_tensor else ""
            raise InputError(f"In {smooth.text}, {name} must have one value{each}.")
    if smooth.option("pc"):
        if is_tensor or "re" in smooth.option("bs"):
            raise lacks(smooth, "the option pc for tensors and random effects", "Remove it")
        if len(smooth.option("pc")) != len(smooth.arguments):
            raise InputError(f"In {smooth.text}, pc must have one value for each variable.")
