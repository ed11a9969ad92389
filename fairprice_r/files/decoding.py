"""From a text file's bytes to UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.files.packing import decompressed

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SIGNATURES = {b"PK\x03\x04": ".xlsx", b"\xd0\xcf\x11\xe0": ".xls", b"PAR1": ".parquet"}

# What the Western and the Central European code page spell alike, so that no choice is needed.
_SHARED_LETTERS = "ÁÂÄÇÉËÍÎÓÔÖÚÜÝßáâäçéëíîóôöúüý"
_SAFE_WORD = re.compile(f"(?=.*[A-Za-z])[A-Za-z{_SHARED_LETTERS}]+|[\xa0€°§]+")
_WORD = re.compile(rb"[A-Za-z\x80-\x9f\xa1-\xff]+")


def to_utf8(data: bytes, encoding: str | None = None) -> bytes:
    """Unpack and recode a text file. A byte-order mark outranks `encoding`.

    >>> to_utf8("Rhône".encode("cp1252")).decode(), to_utf8("Łódź".encode("utf-16")).decode()
    ('Rhône', 'Łódź')
    """
    return b"".join(pieces(io.BytesIO(data), encoding, -1))


def pieces(file: BinaryIO, encoding: str | None, size: int) -> Iterator[bytes]:
    """`to_utf8`, for `size` to twice `size` bytes at a time, or for -1 all at once."""
    decoder, line, rest = None, 1, b""
    for number, (data, last) in enumerate(_unpacked(file, size)):
        if not number:
            _refuse_other_formats(data)
            marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
            encoding = marked or encoding or _unmarked_utf16(data[:4096])
            decoder = _decoder(encoding) if encoding else None
        if decoder and encoding:
            try:
                data = decoder.decode(data, last).encode()
            except UnicodeError as error:
                line += data.count(b"\n", 0, getattr(error, "start", 0))
                raise InputError(
                    f"Line {line:,} is not valid {encoding.removesuffix('-sig')}. "
                    "Name the file's encoding with --encoding, or save it again as UTF-8."
                ) from None
        else:
            data = rest + data
            cut = 0 if last else data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
            data, rest = (data[:cut], data[cut:]) if cut else (data, b"")
            data = data if data.isascii() else _detect(data, line).encode()
        if b"\0" in data:
            raise InputError(
                "Text holds no zero bytes, but this file does. If it is UTF-16, pass "
                "--encoding utf-16-le. Otherwise it is damaged or in another format: export it "
                "again."
            )
        # Joined files repeat the mark, and DOS programs end a file with Ctrl-Z.
        data = data.replace(codecs.BOM_UTF8, b"") if b"\xef" in data else data
        yield data.removesuffix(b"\x1a") if last else data
        line += 0 if last else count(data, b"\n")


def count(data: bytes, byte: bytes) -> int:
    """Several times faster than `bytes.count`, and it lets other threads run."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(byte)))


def _unpacked(file: BinaryIO, size: int) -> Iterator[tuple[bytes, bool]]:
    """Each piece, and whether it is the last. A short end joins the piece before it."""
    with decompressed(file) as source:
        data = source.read(size)
        while len(following := source.read(size)) == size:
            yield data, False
            data = following
    yield data + following, True


def _refuse_other_formats(head: bytes) -> None:
    for signature, suffix in _SIGNATURES.items():
        if head.startswith(signature) and b"\0" in head[:4096]:
            raise InputError(
                f"It is not text, and looks like a {suffix} file or an archive. "
                "Give it the right extension, or unpack it."
            )


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 8 or min(even, odd) > len(head) / 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # Unlike a look-up, this refuses codecs such as hex.
    except (LookupError, ValueError):
        raise InputError(
            f"There is no encoding {encoding!r}. Give --encoding a name such as utf-8 or cp1252."
        ) from None
    return codecs.getincrementaldecoder(encoding)()


def _detect(data: bytes, first_line: int) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        valid = data.decode(errors="ignore")
        if len(valid.encode()) - len(valid) > len(data) - len(valid.encode()):
            # Mostly UTF-8, so any code page would garble the rest.
            line = data.count(b"\n", 0, error.start) + first_line
            raise InputError(
                f"It is UTF-8, but line {line:,} has a byte that is not. "
                "Correct that line, or name another encoding with --encoding."
            ) from None
        words = [word for word in dict.fromkeys(_WORD.findall(data)) if not word.isascii()]
    doubtful = [w for w in words if not _SAFE_WORD.fullmatch(w.decode("cp1252", "replace"))]
    if not doubtful or b"\0" in data:  # The caller has a better message for a binary file.
        return data.decode("cp1252", "replace")

    from charset_normalizer import from_bytes

    word = doubtful[0]
    guess = from_bytes(b" ".join(words[:500])).best()
    names = dict.fromkeys(["cp1252", "cp1250", "cp1251", *([guess.encoding] if guess else [])])
    readings = ", ".join(f'"{word[:30].decode(name, "replace")}" in {name}' for name in names)
    line = data.count(b"\n", 0, data.find(word)) + first_line
    raise InputError(
        f"It is not UTF-8, and does not say which code page it uses. Line {line:,} reads "
        f"{readings}. Name the right one, as in --encoding cp1252, or save it again as UTF-8."
    )
