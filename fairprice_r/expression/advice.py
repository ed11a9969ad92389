"""What to write instead of R code that an expression here does not take."""

from fairprice_r.expression.syntax import Call

# These make a term of a formula, and give no value on a row.
TERM_FUNCTIONS = ("s", "te", "ti", "t2", "poly", "polym", "ns", "bs", "C", "offset")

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
