"""Calling R: the package's own scripts in a canonical state, and any function for the user."""

import importlib.metadata
from collections.abc import Mapping, Sequence
from typing import Any

from fairprice_r.errors import InputError, RError, RWarning, warn
from fairprice_r.r import from_r, remedies, session, to_r
from fairprice_r.resources import resource

_PACKAGES = "bridge_packages.R"
_MOST_WARNINGS_IN_ERROR = 5


def call(function: str, /, *args: Any, **kwargs: Any) -> Any:
    """Call an R function by its name, such as "median" or "mgcv::gam", as if at R's prompt.

    R starts on the first call. Its warnings arrive as `RWarning`.

    Args:
        function: The function's name, with its package if that is not attached. It is never
            parsed as code.
        *args: The positional arguments: frames, Series, arrays, scalars, lists, dicts, None, a
            `formula` or an `RObject`.
        **kwargs: The named arguments, of the same types. Write a dotted name as
            `**{"na.rm": True}`.

    Returns:
        A value that follows R's type:

        - numeric or logical vector, matrix or array: numpy array, even of length one
        - character vector or factor: list of str
        - data frame: polars frame
        - named list: dict; unnamed list: list; NULL: None
        - anything else, such as a fitted model: `RObject`

    Raises:
        InputError: `function` is not a name, or R cannot hold an argument exactly, as with an
            integer beyond 2^53.
        RError: R raised an error, R or rpy2 is not installed, or this process was forked after
            R started.

    Examples:
        >>> import fairprice_r as fp
        >>> fp.r.call("weighted.mean", [100, 200], w=[3, 1])
        array([125.])
        >>> fp.r.call("median", [1.0, None, 3.0], **{"na.rm": True})
        array([2.])
    """
    if not isinstance(function, str) or not function:
        raise InputError(
            f'An R function is given by its name, not {function!r}. Write it as "stats::median".'
        )
    return _ask(None, function, args, kwargs)


def run(script: str, function: str, /, **arguments: Any) -> Any:
    """Call a function of a file in r_scripts, silently, whatever the state of the user's R.

    The file is sourced once, into an environment of its own. It gets a sibling's helpers with
    `source("sibling.R", local = TRUE)`. Values cross as they do for `call`.
    """
    return _ask(str(resource("r_scripts", script)), function, (), arguments)


def _ask(path: str | None, function: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    # Before the arguments are laid out: in a forked child polars would hang on them.
    session.start()
    status, value_node, warnings_node = session.exchange(
        to_r.encode(path, "The script's path"),
        to_r.encode(function, "The function's name"),
        to_r.arguments(args, kwargs),
    )
    if status == "interrupt":
        # Sys.sleep takes the signal for itself, so Python has not seen it.
        raise KeyboardInterrupt
    value = from_r.decode(value_node)
    r_warnings = from_r.decode(warnings_node)
    if status == "error":
        # Warnings often hold the cause, and raised as errors they would hide this one.
        message = " ".join(map(str, value)).strip()
        lines = [f"R stopped in {function}: {message}"]
        lines += [f"It had warned: {text}" for text in r_warnings[:_MOST_WARNINGS_IN_ERROR]]
        raise RError("\n".join(lines))
    for text in r_warnings:
        warn(f"R warned in {function}: {text}", RWarning)
    return value


def available() -> bool:
    """Say whether R can be called, starting it if need be."""
    try:
        session.start()
    except RError:
        return False
    return True


def package_version(name: str) -> str | None:
    """Give an R package's version as it spells it, or None if it, R or rpy2 is absent."""
    if not available():
        return None
    return run(_PACKAGES, "installed_version", name=name)[0] or None


def require(package: str) -> None:
    """Load an R package without attaching it, or raise RError with the remedy."""
    failure = run(_PACKAGES, "load_failure", name=package)[0]
    if failure:
        state = f"does not load: {failure}" if package_version(package) else "is not installed"
        raise RError(
            f"This needs the R package {package}, which {state}.\n"
            f"{remedies.install_package(package)}"
        )


def versions(*packages: str) -> dict[str, str]:
    """Give the versions of R, rpy2 and these packages, which must be installed."""
    installed = {"R": run(_PACKAGES, "r_version")[0], "rpy2": importlib.metadata.version("rpy2")}
    for package in packages:
        require(package)
        installed[package] = run(_PACKAGES, "installed_version", name=package)[0]
    return installed
