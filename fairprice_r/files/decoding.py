"""From a text file's bytes to UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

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
    decoder = None
    line = 1
    unfinished_line = b""
    for number, (data, is_last) in enumerate(_unpacked(file, size)):
        if number == 0:
            _refuse_other_formats(data)
            encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data[:4096])
            decoder = _decoder(encoding) if encoding else None
        if decoder and encoding:
            try:
                data = decoder.decode(data, is_last).encode()
            except UnicodeError as error:
                line += data.count(b"\n", 0, getattr(error, "start", 0))
                raise InputError(
                    f"Line {line:,} is not valid {encoding.removesuffix('-sig')}. "
                    "Name the file's encoding with `encoding`, or save it again as UTF-8."
                ) from None
        else:
            # The encoding is judged from whole lines, so that no character is cut in two.
            data = unfinished_line + data
            end = len(data) if is_last else _end_of_lines(data)
            unfinished_line = data[end:]
            data = data[:end]
            if not data.isascii():
                data = _decode_unmarked(data, line).encode()
        _refuse_zero_bytes(data)
        # Joined files repeat the mark. Its first byte alone is much the quicker to look for.
        if b"\xef" in data:
            data = data.replace(codecs.BOM_UTF8, b"")
        if is_last:
            yield data.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z.
        else:
            yield data
            line += data.count(b"\n")


def _end_of_lines(data: bytes) -> int:
    """The position after the last line break, or the end if there is none."""
    return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1 or len(data)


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


def _refuse_zero_bytes(data: bytes) -> None:
    if b"\0" in data:
        raise InputError(
            "Text holds no zero bytes, but this file does. If it is UTF-16, pass "
            '`encoding="utf-16-le"`. Otherwise it is damaged or in another format: export it again.'
        )


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _unmarked_utf16(head: bytes) -> str | None:
    """Latin letters in UTF-16 have a zero in every second byte, and few zeros in the others."""
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) <= len(head) / 8 or min(even, odd) > len(head) / 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # Unlike a look-up, this refuses codecs such as hex.
    except (LookupError, ValueError):
        raise InputError(
            f"There is no encoding {encoding!r}. Give `encoding` a name such as utf-8 or cp1252."
        ) from None
    return codecs.getincrementaldecoder(encoding)()


def _decode_unmarked(data: bytes, first_line: int) -> str:
    """Decode UTF-8, or a code page if it does not matter which. Anything else is refused."""
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        if _is_mostly_utf8(data):  # Any code page would garble the rest.
            line = data.count(b"\n", 0, error.start) + first_line
            raise InputError(
                f"It is UTF-8, but line {line:,} has a byte that is not. "
                "Correct that line, or name another encoding with `encoding`."
            ) from None
    words = [word for word in dict.fromkeys(_WORD.findall(data)) if not word.isascii()]
    doubtful = [w for w in words if not _SAFE_WORD.fullmatch(w.decode("cp1252", "replace"))]
    if not doubtful or b"\0" in data:  # The caller has a better message for a binary file.
        return data.decode("cp1252", "replace")
    line = data.count(b"\n", 0, data.find(doubtful[0])) + first_line
    raise InputError(
        f"It is not UTF-8, and does not say which code page it uses. Line {line:,} reads "
        f'{_readings(doubtful[0], words)}. Name the right one, as in `encoding="cp1252"`, or save '
        "it again as UTF-8."
    )


def _is_mostly_utf8(data: bytes) -> bool:
    valid_text = data.decode(errors="ignore")
    valid_bytes = len(valid_text.encode())
    continuation_bytes = valid_bytes - len(valid_text)
    invalid_bytes = len(data) - valid_bytes
    return continuation_bytes > invalid_bytes


def _readings(word: bytes, all_words: list[bytes]) -> str:
    """A word in the usual code pages, and in the one that all the words suggest."""
    from charset_normalizer import from_bytes

    names = ["cp1252", "cp1250", "cp1251"]
    guess = from_bytes(b" ".join(all_words[:500])).best()
    if guess and guess.encoding not in names:
        names.append(guess.encoding)
    return ", ".join(f'"{word[:30].decode(name, "replace")}" in {name}' for name in names)
