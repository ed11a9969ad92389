"""What to write instead of R code that a formula here does not take.

Following the advice gives the user's own model. Where it cannot, the advice says what differs.
"""

from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse

# These make a term of a formula, and give no value on a row.
TERM_FUNCTIONS = ("s", "te", "ti", "poly")


def for_call(call: Call) -> str | None:
    """The remedy for a function that R's formulas have and ours do not."""
    if call.function in TERM_FUNCTIONS:
        return "It must be the outermost call of its term."
    advise = _BY_FUNCTION.get(call.function)
    if advise is None or not call.arguments:
        return None
    return advise(call)


def for_left_side(left: Node) -> str:
    """The remedy for a left side that is more than a column.

    >>> from fairprice_r.expression.syntax import parse
    >>> for_left_side(parse("I(Amount / Claims)"))[:34]
    'Write Amount alone. The fit itself'
    """
    while isinstance(left, Call) and left.function in ("I", "(") and left.arguments:
        left = left.arguments[0]
    if isinstance(left, Call) and left.function == "/" and isinstance(left.arguments[0], Name):
        return (
            f"Write {deparse(left.arguments[0])} alone. The fit itself divides by the exposure "
            "(`exposure`), or in a severity formula by the claim count, and weights each row by "
            "that, as R does with weights=."
        )
    return (
        "Every model here has a log link and is fitted to a policy's total claims or amount, so "
        "name that column. A model of a transformed response is another model, with other prices."
    )


def _argument(call: Call, position: int, name: str) -> Node | None:
    """An argument that R takes by name or by position."""
    if name in dict(call.options):
        return dict(call.options)[name]
    return call.arguments[position] if position < len(call.arguments) else None


def _offset(call: Call) -> str:
    offset = call.arguments[0]
    if isinstance(offset, Call) and offset.function == "log" and len(offset.arguments) == 1:
        factor = deparse(offset.arguments[0])
    else:
        factor = f"exp({deparse(offset)})"
    return (
        f"If {factor} is the time on risk, take the term out and give `exposure`, with "
        "`exposure_unit` unless it is in years. For claim counts that is the same model. For the "
        "Tweedie and Gamma families it is not: `exposure` weights a row by its exposure w, where "
        "R's offset weights it by w^(2 - power), so prices differ. Any other offset is a line of a "
        f"`spec` file: relativities.known = '{factor}'"
    )


def _cut(call: Call) -> str:
    column = deparse(call.arguments[0]).strip("`")
    breaks = _argument(call, 1, "breaks")
    if not (isinstance(breaks, Call) and breaks.function == "c"):
        return (
            "Write Band in its place, and list the edges that R uses in a `spec` file: "
            f"columns.Band = {{ source = '{column}', bands = [EDGE, EDGE, ...] }}"
        )
    edges = ", ".join(deparse(edge).replace("Inf", "inf") for edge in breaks.arguments)
    closed = ""
    if dict(call.options).get("right") in (Constant(False), Name("F")):
        closed = ", closed = 'left'"
    return (
        "Write Band in its place, and add this line to a `spec` file: "
        f"columns.Band = {{ source = '{column}', bands = [{edges}]{closed} }}"
    )


def _relevel(call: Call) -> str:
    return (
        f"Write {deparse(call.arguments[0])} in its place: the reference level changes no price. "
        "To choose it for the coefficients, set columns.NAME.reference in a `spec` file."
    )


def _natural_spline(call: Call) -> str:
    variable = deparse(call.arguments[0])
    degrees = _argument(call, 1, "df")
    if not (isinstance(degrees, Constant) and isinstance(degrees.value, float)):
        size = "K"
        knots = "the K knots of ns(), the two boundary knots among them"
    else:
        size = f"{degrees.value + 1:g}"
        knots = f"quantile({variable}, seq(0, 1, length.out = {size})) from R"
    return (
        f'The same spline is s({variable}, bs="cr", k={size}, fx=TRUE) with `model="gam"` and '
        f"`knots={{{variable} = [...]}}`, listing {knots}. Without those knots mgcv places "
        "its own, and prices differ."
    )


def _b_spline(call: Call) -> str:
    variable = deparse(call.arguments[0])
    return (
        f'The nearest term is s({variable}, bs="ps", k=DF + 1, fx=TRUE) with `model="gam"`. It is '
        "not the same model: its knots are evenly spaced, not at quantiles, so prices differ."
    )


_BY_FUNCTION = {
    "offset": _offset,
    "cut": _cut,
    "relevel": _relevel,
    "ns": _natural_spline,
    "bs": _b_spline,
}
