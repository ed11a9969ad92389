"""The refusal of smooths that this engine lacks, or that the data cannot carry."""

import math

from fairprice_r.errors import InputError, listing
from fairprice_r.formula.terms import Smooth
from fairprice_r.models.additive.design import Design

# With the least k of each. That of tp and ps also depends on m.
_FEWEST_COLUMNS = {"tp": 2, "ts": 2, "cr": 3, "cs": 3, "cc": 4, "ps": 2, "re": 0}
_FEWEST_IN_A_TENSOR = 3
# Penalties take high powers of the distances between values, which must not overflow or vanish.
_WIDEST_RANGE = 1e40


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
    if any(order < 0 or order != int(order) for order in smooth.option("m")):
        raise InputError(f"In {smooth.text}, m must hold whole numbers, from 0 upwards.")
    if smooth.option("pc"):
        if is_tensor or "re" in smooth.option("bs"):
            raise lacks(smooth, "the option pc for tensors and random effects", "Remove it")
        if len(smooth.option("pc")) != len(smooth.arguments):
            raise InputError(f"In {smooth.text}, pc must have one value for each variable.")


def check_on_rows(smooth: Smooth, design: Design) -> None:
    """Refuse a smooth that these rows cannot carry, before its matrices are built."""
    fewest_columns = 1
    for variables, basis, k in smooth.margins():
        if basis == "re":
            fewest_columns *= math.prod(design.plain_basis(name).size for name in variables)
            continue
        # A margin may lose a column to its period, and another to centring.
        fewest_columns *= k - (basis == "cc") - (smooth.function == "ti")
        for variable in variables:
            low, high = design.distinct(variable).values[[0, -1]].tolist()
            if not 1 / _WIDEST_RANGE < high - low < _WIDEST_RANGE:
                remedy = "Remove it" if low == high else "Rescale it"
                raise InputError(
                    f"In {smooth.text}, {variable} runs from {low:g} to {high:g}, on which no "
                    f"spline can be built. {remedy}."
                )
    if fewest_columns - 1 > design.rows.size:
        raise InputError(
            f"{smooth.text} has {fewest_columns:,} basis functions, but there are only "
            f"{design.rows.size:,} rows to fit them on. Lower k, or merge levels."
        )
