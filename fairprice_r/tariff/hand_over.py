"""The columns of a file of test policies, which `export` and `tabulate` write and `diff` reads."""

ID = "test_policy"
CASE = "test_case"
REASON = "expected_reason"


def expected(premium: str) -> str:
    """The column of a premium's expected prices."""
    return f"expected_{premium}"
