"""What to write instead of R code that an expression here does not take."""

from fairprice_r.expression.syntax import Call, Name, Node, deparse

# These make a term of a formula, and give no value on a row.
TERM_FUNCTIONS = ("s", "te", "ti", "poly", "ns", "bs", "C", "offset")

_BY_FUNCTION = {
    **dict.fromkeys(TERM_FUNCTIONS, "It must be the outermost call of its term."),
    "&&": "It tests one value, not each row. Write &.",
    "||": "It tests one value, not each row. Write |.",
    "$": "Write the column's name alone, without the table's.",
    "[[": "Write the column's name alone, without the table's.",
    "if_else": "Write ifelse().",
    "case_when": "Write one ifelse() inside another.",
    "between": "Write x >= low & x <= high.",
}


def for_call(call: Call) -> str | None:
    """The remedy for a function that users' scripts have and our expressions do not."""
    return _BY_FUNCTION.get(call.function.rpartition("::")[2])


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
