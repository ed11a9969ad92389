"""Compressed files and zip archives."""

import bz2
import gzip
import lzma
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fairprice_r.errors import InputError, listing
from fairprice_r.files.choice import choose
from fairprice_r.files.formats import READABLE, extension

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", bz2),
    "xz": (rb"\xfd7zXZ\x00", lzma),
}
_SIGNATURES = {
    ".parquet": rb"PAR1",
    ".arrow": rb"ARROW1|\xff\xff\xff\xff",
    ".xls": rb"\xd0\xcf\x11\xe0",
    ".zip": rb"PK\x03\x04",
    ".rda": rb"RD[XAB][23]\r?\n",
    ".rds": rb"X\n\0\0\0|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n[0-9]{6}\r?\n[0-9]{6}\r?\n",
    ".sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
}
_NOTES = re.compile(r"(?i)read_?me|licen[cs]e|copying|codebook|changelog|liesmich|lisez|^notes?\.")


@contextmanager
def decompressed(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """The file's content, whichever compression its first bytes show, if any."""
    head = file.read(10)
    file.seek(0)
    for name, (signature, library) in _COMPRESSIONS.items():
        if re.match(signature, head):
            try:
                yield library.open(file)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                if getattr(error, "errno", None):  # The disk's fault, and not the file's.
                    raise
                raise InputError(
                    f"The {name} file is damaged or cut short. Copy it again."
                ) from error
            return
    yield file


def sniffed(path: Path) -> str | None:
    """The extension that a file's first bytes call for. Text has no such bytes."""
    try:
        with path.open("rb") as file, decompressed(file) as content:
            head = content.read(32)
    except (OSError, InputError):
        return None  # Reading it says what is wrong.
    found = (suffix for suffix, signature in _SIGNATURES.items() if re.match(signature, head))
    suffix = next(found, None)
    return ".xlsx" if suffix == ".zip" and _is_workbook(path) else suffix


def decompress(path: Path, target: Path) -> None:
    with path.open("rb") as file, decompressed(file) as content, target.open("wb") as copy:
        shutil.copyfileobj(content, copy)


def unzip(path: Path, folder: Path, sheet: str | int | None) -> tuple[Path, str, str | int | None]:
    """Unpack one table of an archive into `folder`.

    `sheet` chooses among several tables, as "book.csv", or with a sheet as "book.xlsx/Policies".

    Returns:
        The unpacked file, its name in the archive, and the sheet to read in it.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            member, inner_sheet = _chosen(_tables(archive.namelist()), sheet)
            target = folder / f"table{extension(Path(member))}"
            with archive.open(member) as content, target.open("wb") as copy:
                shutil.copyfileobj(content, copy)
    except (zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError("The zip file is damaged or cut short. Copy it again.") from error
    except RuntimeError as error:
        raise InputError(
            "The zip file has a password, or a compression such as Deflate64 that cannot be read. "
            "Unpack it, and name the table in it."
        ) from error
    return target, member, inner_sheet


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))
    except zipfile.BadZipFile:
        return False


def _tables(members: list[str]) -> list[str]:
    """An archive's members that may be tables."""
    files = [name for name in members if not name.endswith("/") and not _is_clutter(name)]
    readable = [name for name in files if extension(Path(name)) in READABLE]
    # A readme is text, but no table.
    without_notes = [name for name in readable if not _NOTES.search(PurePosixPath(name).name)]
    without_extension = [name for name in files if not extension(Path(name))]
    tables = without_notes or readable or without_extension
    if tables:
        return tables
    held = f"only {listing(files)}" if files else "nor any other file"
    raise InputError(f"It holds no table that can be read, {held}. Check the archive.")


def _is_clutter(member: str) -> bool:
    path = PurePosixPath(member)
    is_hidden = path.name.startswith((".", "~$")) and path.name.lower() != ".rdata"
    return is_hidden or "__MACOSX" in path.parts


def _chosen(tables: list[str], sheet: str | int | None) -> tuple[str, str | int | None]:
    """The member that `sheet` names, and the sheet to read in that member."""
    for name in tables:
        if str(sheet).startswith(f"{name}/"):
            return name, str(sheet).removeprefix(f"{name}/")
    has_sheets = READABLE.get(extension(Path(tables[0]))) in ("excel", "r")
    if len(tables) == 1 and has_sheets and sheet != tables[0]:
        return tables[0], sheet
    named = [name for name in tables if sheet in (Path(name).name, Path(name).stem)]
    if len(named) == 1:
        return named[0], None
    return choose(tables, sheet), None
