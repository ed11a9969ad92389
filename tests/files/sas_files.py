"""A writer of small SAS data sets: 64-bit, little-endian, one page of metadata and one of rows.

The layout is the one in Shotwell's "SAS7BDAT Database Binary Format".
"""

import struct
from dataclasses import dataclass

UTF8, WINDOWS_1252, WINDOWS_1250 = 20, 62, 60
_MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_PAGE = 4096


@dataclass
class Variable:
    name: str
    values: list
    """Bytes for text. Among numbers, "." and letters are SAS's missing values."""
    format: str = ""
    width: int = 0
    length: int = 8

    @property
    def is_text(self):
        return any(isinstance(value, bytes) for value in self.values)

    def stored(self, row):
        value = self.values[row]
        if self.is_text:
            return value.ljust(self.length)
        if isinstance(value, str):
            double = bytes(5) + bytes([~ord(value) & 0xFF, 0xFF, 0xFF])
        else:
            double = struct.pack("<d", value)
        return double[-self.length :]


def write_sas(path, variables, encoding=UTF8, deleted=()):
    header = bytearray(1024)
    header[:32] = _MAGIC
    header[32:40] = b"\x33\0\0\x33\0\x01\0" + b"1"
    header[70] = encoding
    header[84:92] = b"SAS FILE"
    struct.pack_into("<IIQ", header, 200, len(header), _PAGE, 2)
    header[224:232] = b"9.0401M2"

    count = len(variables[0].values)
    rows = b"".join(variable.stored(row) for row in range(count) for variable in variables)
    marks = sum(1 << (63 - row) for row in deleted).to_bytes(8, "big")
    kind = 0x180 if deleted else 0x100
    data_page = struct.pack("<32xHHH2x", kind, count, 0) + rows + marks
    path.write_bytes(header + _metadata(variables, count, deleted) + data_page.ljust(_PAGE, b"\0"))
    return path


def _metadata(variables, count, deleted):
    text = bytearray(28)

    def reference(word):
        place = struct.pack("<HHH", 0, len(text) + 8, len(word))
        text.extend(word.encode().ljust(32))
        return place

    def listed(signature, body):
        return struct.pack("<qH6x", signature, len(body) + 8) + body + bytes(12)

    names, attributes, formats = b"", b"", []
    row_length = 0
    for variable in variables:
        names += reference(variable.name) + bytes(2)
        kind = 2 if variable.is_text else 1
        attributes += struct.pack("<QI2xBx", row_length, variable.length, kind)
        row_length += variable.length
        start = struct.pack("<q16xH20x", -1026, variable.width)
        formats.append(start + reference(variable.format) + bytes(12))

    sizes = struct.pack("<I36xQQQ", 0xF7F7F7F7, row_length, count, len(deleted))
    subheaders = [
        sizes.ljust(808, b"\0"),
        struct.pack("<I4xQ8x", 0xF6F6F6F6, len(variables)),
        listed(-3, bytes(text)),
        listed(-1, names),
        listed(-4, attributes),
        *formats,
    ]
    page = bytearray(_PAGE)
    struct.pack_into("<HHH", page, 32, 0, len(subheaders), len(subheaders))
    end = _PAGE
    for number, subheader in enumerate(subheaders):
        end -= len(subheader)
        page[end : end + len(subheader)] = subheader
        struct.pack_into("<QQ", page, 40 + 24 * number, end, len(subheader))
    return page
