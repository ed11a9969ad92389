"""From a text file's bytes to UTF-8."""

import codecs
import gzip
import re
import zlib

from fairprice_r.errors import InputError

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
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError("The gzip file is damaged or cut short. Copy it again.") from error
    for signature, suffix in _SIGNATURES.items():
        if data.startswith(signature) and b"\0" in data[:4096]:
            raise InputError(
                f"It is not text, and looks like a {suffix} file or an archive. "
                "Give it the right extension, or unpack it."
            )
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(data[:4096])
    if chosen or not data.isascii():
        data = (_decode(data, chosen) if chosen else _detect(data)).encode()
    if b"\0" in data:
        raise InputError(
            "Text holds no zero bytes, but this file does. If it is UTF-16, pass "
            "--encoding utf-16-le. Otherwise it is damaged or in another format: export it again."
        )
    # Joined files repeat the mark, and DOS programs end a file with Ctrl-Z.
    return data.replace(codecs.BOM_UTF8, b"").removesuffix(b"\x1a")


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 8 or min(even, odd) > len(head) / 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Give --encoding a name such as utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"Line {line:,} is not valid {encoding.removesuffix('-sig')}. "
            "Name the file's encoding with --encoding, or save it again as UTF-8."
        ) from None


def _detect(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        valid = data.decode(errors="ignore")
        if len(valid.encode()) - len(valid) > len(data) - len(valid.encode()):
            # Mostly UTF-8, so any code page would garble the rest.
            line = data.count(b"\n", 0, error.start) + 1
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
    line = data.count(b"\n", 0, data.find(word)) + 1
    raise InputError(
        f"It is not UTF-8, and does not say which code page it uses. Line {line:,} reads "
        f"{readings}. Name the right one, as in --encoding cp1252, or save it again as UTF-8."
    )
