"""Options that several commands share."""

import functools
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fairprice_r.errors import InputError, listing
from fairprice_r.models import LEARNERS

Command = Callable[..., None]
FILE = click.Path(path_type=Path)

as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

_READING = {
    "encoding": "DATA's text encoding, such as cp1252, where it cannot be told.",
    "separator": "DATA's column separator, where it cannot be told.",
    "decimal": "DATA's decimal mark, '.' or ',', where it cannot be told.",
    "sheet": "The sheet of a workbook, or the object in an .rda file.",
}


def reading(command: Command) -> Command:
    """Add the options of the table reader, and pass them on as the dict `reader`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        command(reader={name: given.pop(name) for name in _READING}, **given)

    for name, text in reversed(_READING.items()):
        gathered = click.option(f"--{name}", help=text)(gathered)
    return gathered


def _choice(*values: str) -> dict[str, Any]:
    return {"type": click.Choice(values)}


def _pairs(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    params = {}
    for pair in given:
        key, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"write KEY=VALUE, as in family=poisson, not {pair!r}.")
        try:
            params[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            params[key.strip()] = text.strip()
    return params


_MANY: dict[str, Any] = {"multiple": True}
# Each spec setting that has a flag: the flag, its help, and what else click needs.
_FITTING: dict[str, tuple[str, str, dict[str, Any]]] = {
    "formula": ("--formula", "As in R, with the claim count on the left.", {"metavar": "F"}),
    "exposure": ("--exposure", "The column with the time on risk.", {"metavar": "COL"}),
    "exposure_unit": ("--exposure-unit", "Default: years.", _choice("years", "months", "days")),
    "protected": (
        "--protected",
        "A protected column. Repeat for more.",
        _MANY | {"metavar": "COL"},
    ),
    "model": ("--model", f"One of: {listing(LEARNERS, 20)}. Default: gam.", {"metavar": "NAME"}),
    "params": (
        "--param",
        "A parameter of the model, such as family=poisson. Repeat for more.",
        _MANY | {"metavar": "KEY=VALUE", "callback": _pairs},
    ),
    "eliminate": (
        "--eliminate",
        "Drop terms one by one until every p-value is at most P.",
        {"type": float, "metavar": "P"},
    ),
    "premiums": ("--premium", "Add a premium. Repeat for more.", _MANY | {"metavar": "NAME"}),
    "mix": (
        "--mix",
        "The groups' shares in the discrimination-free price. Default: exposure.",
        _choice("exposure", "rows", "equal"),
    ),
    "balance": (
        "--balance",
        "How to make fair premiums collect the observed total. Default: none.",
        _choice("none", "proportional", "uniform", "tilt"),
    ),
}


def fitting(command: Command) -> Command:
    """Add --spec and its shorthand flags. The command gets `settings` and `spec`, the file."""

    @functools.wraps(command)
    def gathered(spec: Path | None, **given: Any) -> None:
        from fairprice_r.tariff.spec import read_settings

        settings = read_settings(spec) if spec else {}
        for name in _FITTING:
            if (value := given.pop(name)) not in (None, (), {}):
                old = settings.get(name)
                tables = isinstance(old, dict) and isinstance(value, dict)
                settings[name] = old | value if tables else value
        if absent := [f"--{n}" for n in ("formula", "exposure", "protected") if n not in settings]:
            where = f"Add them to {spec}, above every [section]" if spec else "Give them, or --spec"
            raise InputError(f"A fit needs these settings: {listing(absent)}. {where}.")
        command(settings=settings, spec=spec, **given)

    for name, (flag, text, extra) in reversed(_FITTING.items()):
        gathered = click.option(flag, name, help=text, **extra)(gathered)
    return click.option("--spec", type=FILE, help="A TOML spec. Flags override it.")(gathered)
