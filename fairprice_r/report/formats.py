"""How values are written for a reader."""

import math
from typing import Any


def cell(value: Any, form: str | None = None) -> str:
    """Write a value, by default a number to five significant digits.

    >>> cell(1234567.8), cell(0.123456), cell(-0.00001, "+.1%"), cell(True), cell(None)
    ('1,234,568', '0.12346', '0.0%', 'yes', '')
    """
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    text = format(value, form or (",.0f" if 1e4 <= abs(value) < 1e15 else ",.5g"))
    return text if text.strip("+-0.%") else text.lstrip("+-")
