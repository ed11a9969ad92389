"""The values that stand for something in R."""

from collections import deque
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

from fairprice_r.errors import InputError

# A value in transit: None, or [kind, *parts], laid out as r_scripts/bridge_values.R reads it.
Node: TypeAlias = list[Any] | None

# Python may collect an RObject in one thread while another is inside R, so R is told later.
released: deque[int] = deque()


class RObject:
    """An R value with no Python form, such as a fitted model. Pass it back to `call`.

    Only `call` makes one. It lives in this process's R until Python drops it, and cannot be
    pickled: save it with R's saveRDS.

    Examples:
        >>> import fairprice_r as fp
        >>> distribution = fp.r.call("ecdf", [1, 2, 3, 4])
        >>> distribution
        <RObject ecdf, stepfun, function>
        >>> fp.r.call("do.call", distribution, {"v": 3})
        array([0.75])
    """

    __slots__ = ("_classes", "_key")
    _classes: list[str]
    _key: int

    def __init__(self) -> None:
        raise TypeError("An RObject cannot be made directly. Get one from fairprice_r.r.call.")

    def __repr__(self) -> str:
        return f"<RObject {', '.join(self._classes)}>"

    def __del__(self, _release: Any = released.append) -> None:
        if hasattr(self, "_key"):
            _release(self._key)

    # R's values do not change in place, and two owners of one key would release it twice.
    def __copy__(self) -> "RObject":
        return self

    def __deepcopy__(self, memo: object) -> "RObject":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"{self!r} lives in this process's R and cannot be pickled. "
            'Save it with call("saveRDS", value, path).'
        )


def held(key: int, classes: list[str]) -> RObject:
    """Take ownership of what R holds under this key."""
    value = RObject.__new__(RObject)
    value._key = key
    value._classes = classes
    return value


@dataclass(frozen=True)
class Formula:
    """Text that crosses into R as a formula."""

    text: str


def formula(text: str) -> Formula:
    """Mark text as an R formula, for an argument of `call`.

    A formula is R code, and the function that receives it runs that code unchecked.

    Args:
        text: The formula, as it would be typed in R.

    Returns:
        The marked text. R parses it when it is passed to `call`.

    Raises:
        InputError: `text` is not a string, or has no ~.

    Examples:
        >>> import fairprice_r as fp
        >>> fp.r.call("all.vars", fp.r.formula("Claims ~ Gender + s(Age)"))
        ['Claims', 'Gender', 'Age']
    """
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f'A formula must be text with a ~, not {text!r}. Write it as "y ~ x".')
    return Formula(text)
