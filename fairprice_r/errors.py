"""The errors and warnings that users meet. A message gives the rule, the value and the remedy."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parent)


class FairpriceError(Exception):
    """Anything that fairprice-r refuses or cannot do. The command line exits with status 2.

    >>> import fairprice_r as fp
    >>> try:
    ...     fp.Tariff.load("absent.tariff")
    ... except fp.FairpriceError as error:
    ...     print(error)
    Cannot read the tariff absent.tariff: No such file or directory. Check the path.
    """


class InputError(FairpriceError, ValueError):
    """Data, a formula, a spec, an option or a file breaks a rule.

    It is a ValueError too, as scikit-learn and its users expect of bad input.

    >>> import fairprice_r as fp
    >>> try:
    ...     fp.read_table("absent.csv")
    ... except ValueError as error:
    ...     print(type(error).__name__)
    InputError
    """


class FitError(FairpriceError):
    """A model could not be fitted, or did not converge.

    >>> import fairprice_r as fp
    >>> model = fp.GLM("~ x0", engine="python", max_iterations=1)
    >>> try:
    ...     model.fit([[0], [1], [2], [3]], [1, 9, 2, 30])
    ... except fp.FitError as error:
    ...     print(str(error).splitlines()[0])
    The fit did not converge in 1 iterations: ~ x0
    """


class RError(FairpriceError):
    """R raised an error, or R, rpy2 or an R package is not there.

    A GLM or a GAM that is given no engine does without R. One that is given R insists on it:

    >>> import fairprice_r as fp
    >>> X, y = [[0], [0], [1], [1]], [1, 3, 3, 5]
    >>> try:
    ...     model = fp.GLM("~ x0", engine="r").fit(X, y)
    ... except fp.RError:
    ...     model = fp.GLM("~ x0", engine="python").fit(X, y)
    >>> model.predict([[1]]).round(6).tolist()
    [4.0]
    """


class FailedCheck(FairpriceError):
    """A limit that the user set was passed. The command line exits with status 1."""


class FairpriceWarning(UserWarning):
    """The result stands, but something about it needs a look.

    A pipeline that must not go on after one can make it an error:

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", FairpriceWarning)
    ...     warn("Look at this.")
    Traceback (most recent call last):
    fairprice_r.errors.FairpriceWarning: Look at this.
    """


class RWarning(FairpriceWarning):
    """R raised a warning.

    Its own class lets you silence R and keep the other warnings:

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", RWarning)
    ...     warn("NaNs produced", RWarning)
    """


def warn(message: str, category: type[FairpriceWarning] = FairpriceWarning) -> None:
    """Warn at the user's own line, however deep the cause lies."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def optional(module: str, extra: str, user: str) -> ModuleType:
    """Import a library that an extra installs, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{user} needs the extra {extra}, which is not installed. In the checkout, run: "
            f'pip install ".[{extra}]"'
        ) from None


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    texts = [str(item) for item in items]
    listed = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{listed} and {len(texts) - most:,} more"
    return listed


def counted(count: int, noun: str = "row") -> str:
    """Give a count with its noun.

    >>> counted(1), counted(1200)
    ('1 row', '1,200 rows')
    """
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """Name the nearest known word, as a sentence to append, or nothing.

    >>> suggestion("gendr", ["Age", "Gender"])
    ' Did you mean Gender?'
    """
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(wrong.lower(), by_lower, n=1, cutoff=0.7)
    return f" Did you mean {by_lower[nearest[0]]}?" if nearest else ""
