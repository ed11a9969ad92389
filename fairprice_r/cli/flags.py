"""The library's messages name settings. The command line shows the flags that give them.

A message writes a setting in backticks, as in Python: `sheet`, or `exposure_unit="days"`.
"""

import ast
import re
import shlex
from collections.abc import Iterable
from typing import Any, cast

import click

_SETTING = re.compile(r"`([a-z_]+)(?:=([^`\n]+))?`")


def worded(message: object, context: click.Context | None = None) -> str:
    """Word the library's text for the command that is running.

    Args:
        message: An error, a warning or a note.
        context: Any context of that command. Only another thread needs to give it.
    """
    root = (context or click.get_current_context()).find_root()
    commands = cast(click.Group, root.command).commands
    running = commands.get(root.invoked_subcommand or "")
    return in_flags(str(message), running, commands.values())


def in_flags(message: str, command: click.Command | None, others: Iterable[click.Command]) -> str:
    """Write a message's settings as flags: the running command's own, or else another command's.

    >>> from fairprice_r.cli import main
    >>> in_flags('Give `exposure_unit="days"` or `engine="python"`.', main.commands["fit"], [])
    'Give --exposure-unit days or --param engine=python.'
    """
    command_flags = _flags([] if command is None else [command])
    other_flags = _flags(others)

    def as_flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name in command_flags:
            return _written(command_flags[name], value)
        if value is not None and "params" in command_flags:
            pair = f"{name}={_plain(_parsed(value))}"
            return f"{command_flags['params']} {shlex.quote(pair)}"
        # Commands that take only specs, such as compare, have no flag for a model's engine.
        if name in other_flags and name != "engine":
            return _written(other_flags[name], value)
        return match[0]

    return _SETTING.sub(as_flag, message)


def _flags(commands: Iterable[click.Command]) -> dict[str, str]:
    """Each flag, under its setting's name and under its own."""
    flags = {}
    for command in commands:
        for option in command.params:
            if isinstance(option, click.Option):
                flag = option.opts[0]
                flags[flag.removeprefix("--").replace("-", "_")] = flag
                flags[str(option.name)] = flag
    return flags


def _written(flag: str, value: str | None) -> str:
    if value is None:
        return flag
    parsed = _parsed(value)
    if parsed is True:
        return flag
    if isinstance(parsed, dict):
        words = [f"{key}={_plain(item)}" for key, item in parsed.items()]
    else:
        words = [_plain(parsed)]
    return " ".join(f"{flag} {shlex.quote(word)}" for word in words)


def _parsed(value: str) -> Any:
    """A Python literal; or a placeholder such as NAME, as it is."""
    try:
        return ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return value


def _plain(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
