"""A spec's TOML file: writing it, and reading it with advice on what editors bring in."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import retyping
from fairprice_r.files.decoding import to_utf8

MOST_BYTES = 2**24
# How a file starts if it is RTF, a zip such as .docx, an old .doc, or gzip.
_NOT_PLAIN_TEXT = (b"{\\rtf", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


def as_toml(settings: Mapping[str, Any]) -> str:
    """Write settings as a spec, with a section for each table.

    >>> print(as_toml({"params": {"knots": {"Age": [18, 90]}}, "filter": 'Use == "Work"'}), end="")
    filter = 'Use == "Work"'
    <BLANKLINE>
    [params]
    knots = { Age = [18, 90] }
    """
    sections = {name: value for name, value in settings.items() if isinstance(value, Mapping)}
    lines = _assignments({name: value for name, value in settings.items() if name not in sections})
    for name, section in sections.items():
        if section:
            lines += ["", f"[{_key(name)}]", *_assignments(section)]
    return "\n".join(lines) + "\n"


def _assignments(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(value)}" for name, value in table.items() if value is not None]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_assignments(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def read_settings(path: str | Path) -> dict[str, Any]:
    """Read a TOML spec, also as Windows editors save it."""
    text = _decoded(_read_bytes(path), path)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The spec {path} is not valid TOML: {str(error)[:200]}. {_remedy(text, str(error))}"
        ) from None


def _read_bytes(path: str | Path) -> bytes:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        # Notepad adds this extension, and Explorer hides it.
        has_txt_twin = os.path.isfile(f"{path}.txt")  # noqa: PTH113
        remedy = f"Did you mean {path}.txt?" if has_txt_twin else "Check the path."
        raise InputError(f"Cannot read the spec {path}: {error.strerror}. {remedy}") from None
    if len(raw) > MOST_BYTES:
        raise InputError(
            f"A spec may have {MOST_BYTES:,} bytes at most, but {path} has more. Check the path."
        )
    return raw


def _decoded(raw: bytes, path: str | Path) -> str:
    if raw.startswith(_NOT_PLAIN_TEXT):
        raise InputError(
            f"A spec is plain text, but {path} is a formatted document or an archive. Save it as "
            "plain text, in UTF-8."
        )
    try:
        return to_utf8(raw).decode()
    except InputError:  # Its remedies are options for tables.
        valid_start = raw.decode(errors="replace").split("\N{REPLACEMENT CHARACTER}")[0]
        line = valid_start.count("\n") + 1
        raise InputError(
            f"The spec {path} is not UTF-8 (line {line}), and its code page cannot be told for "
            "sure. Save it again as UTF-8."
        ) from None


def _remedy(text: str, fault: str) -> str:
    """Say how to mend the fault that the TOML parser reports."""
    usual_advice = 'Text goes in straight quotes, as in exposure = "Exposure".'
    place = re.search(r"at line (?P<line>\d+), column (?P<column>\d+)", fault)
    if place is None:
        return retyping(text) or usual_advice

    line = text.split("\n")[int(place["line"]) - 1]
    if "\\" in line and re.search("escape|hex", fault, re.IGNORECASE):
        return "In double quotes a backslash starts an escape. Double it, or use 'single quotes'."
    # A string that a curly quote failed to close is only noticed further on, so the whole line is
    # searched after the part from the fault.
    from_the_fault = line[int(place["column"]) - 1 :]
    return retyping(from_the_fault + line) or usual_advice
