"""The tariff file: a zip of `tariff.json` and the large arrays that it names, as .npy files."""

import io
import json
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic_core import from_json

from fairprice_r.errors import InputError
from fairprice_r.files.writing import atomic
from fairprice_r.tariff import first_release, soundness
from fairprice_r.tariff.contents import Contents
from fairprice_r.version import __version__

FORMAT = "fairprice-tariff"
FORMAT_VERSION = 1
MOST_BYTES = 2**31
_MAIN = "tariff.json"
# Only these two are unpacked no further than the size that they declare.
_COMPRESSIONS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}


class _Refusal(InputError):
    """Says more than that the file is damaged."""


def pack(contents: Contents) -> bytes:
    """Give the file's bytes."""
    arrays: dict[str, bytes] = {}

    def write_array(array: np.ndarray) -> str:
        name = f"arrays/{len(arrays)}.npy"
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        arrays[name] = buffer.getvalue()
        return name

    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    body = json.loads(contents.model_dump_json(context={"write_array": write_array}))
    text = json.dumps(header | body, indent=1, ensure_ascii=False)
    members = {_MAIN: text.encode()} | arrays
    _check_size(sum(map(len, members.values())), "Fit a smaller model.")

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            # ZipInfo's fixed date makes the same fit give the same bytes.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=3)
    return packed.getvalue()


def write(contents: Contents, path: str | Path) -> None:
    """Write the file, whole or not at all."""
    with atomic(path) as draft:
        draft.write_bytes(pack(contents))


def _check_size(size: int, remedy: str) -> None:
    if size > MOST_BYTES:
        raise _Refusal(
            f"A tariff may unpack to {MOST_BYTES:,} bytes at most, not {size:,}. {remedy}"
        )


def read(path: str | Path) -> Contents:
    """Read a tariff file, and refuse one that is damaged or needs a later release."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(
            f"Cannot read the tariff {path}: {error.strerror}. Check the path."
        ) from None
    document: dict[str, Any] = {}
    try:
        with file, zipfile.ZipFile(file) as archive:
            _check_members(archive)
            document = _read_document(archive, path)
            first_release.respell(document)
            context = {"read_array": _array_reader(archive)}
            contents = Contents.model_validate(document, context=context)
        soundness.check(contents)
    except _Refusal:
        raise
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        is_unknown = fault["type"] in ("extra_forbidden", "union_tag_invalid")
        if is_unknown and _is_from_another_release(document):
            raise _newer(path, f"holds something new ({where})") from None
        raise _damaged(path, f"{where}: {fault['msg']}") from None
    except Exception as error:
        # Damage can surface in zip, zlib, json or numpy, each with errors of its own.
        raise _damaged(path, f"{type(error).__name__}: {error}") from None
    return contents


def _check_members(archive: zipfile.ZipFile) -> None:
    """Refuse an archive that could fill the memory as it is unpacked."""
    members = archive.infolist()
    size = sum(member.file_size for member in members)
    _check_size(size, "This file was not written by fairprice.")
    if any(member.compress_type not in _COMPRESSIONS for member in members):
        raise ValueError("it is packed by another method than deflate")


def _read_document(archive: zipfile.ZipFile, path: str | Path) -> dict[str, Any]:
    """Parse `tariff.json`, check its format and version, and give the rest."""
    # Unlike json's, this parser refuses half characters and very deep nesting.
    document = from_json(archive.read(_MAIN), allow_inf_nan=False)
    if document.pop("format") != FORMAT:
        raise ValueError("it names another format")
    format_version = document.pop("format_version")
    if format_version > FORMAT_VERSION:
        raise _newer(path, f"has format version {format_version}")
    return document


def _array_reader(archive: zipfile.ZipFile) -> Callable[[str], np.ndarray]:
    """Each array is read once, or a small file could fill any memory by naming it again."""
    unread = set(archive.namelist())

    def read_array(name: str) -> np.ndarray:
        unread.remove(name)
        with archive.open(name) as member, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # numpy remarks on a damaged header before it fails.
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # Reaching the end also checks the checksum.
                raise ValueError(f"{name} is longer than its array")
        return array

    return read_array


def _is_from_another_release(document: dict[str, Any]) -> bool:
    try:
        return document["provenance"]["versions"]["fairprice-r"] != __version__
    except (KeyError, TypeError):
        return False


def _newer(path: str | Path, what: str) -> InputError:
    return _Refusal(
        f"{path} {what}, but fairprice-r {__version__} reads up to format version "
        f"{FORMAT_VERSION}. Upgrade fairprice-r to open it."
    )


def _damaged(path: str | Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged or is not a tariff ({cause[:200]}). Copy it again from its source, or "
        "make it anew with fairprice fit."
    )
