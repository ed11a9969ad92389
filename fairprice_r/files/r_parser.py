"""R's serialised objects, parsed by rdata with its slow and its wrong corners replaced.

rdata loads pandas and xarray, so import this module only when there is an R file to read.
"""

import bz2
import functools
import gzip
import lzma
import re
import struct
import warnings
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from fairprice_r.errors import InputError

DAMAGED = (
    "It is not an R data file, or it is damaged, or it holds an object that only R can "
    "read. Copy it again, or save just the table in R: saveRDS(as.data.frame(x), file)."
)

_UNPACK: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_TWO_INTEGERS = struct.Struct(">ii")
_string_info = functools.cache(parse_r_object_info)


def parse(data: bytes) -> RData:
    try:
        for magic, unpack in _UNPACK.items():
            if data.startswith(magic):
                data = unpack(data)
                break
        if start := re.match(rb"(RDX[23]\n)?X\n", data):
            body = memoryview(data)[start.end() :]
            return _Parser(body, expand_altrep=True, altrep_constructor_dict=_ALTREP).parse_all()
        with warnings.catch_warnings(action="ignore"):  # About the extension, which is not given.
            return parse_data(data, altrep_constructor_dict=_ALTREP)
    except MemoryError:
        raise
    except Exception as error:  # rdata meets damage with whatever error comes, assertions too.
        raise InputError(DAMAGED) from error


class _Parser(ParserXDR):
    def _parse_array_values(self, dtype: Any, length: int) -> Any:
        values = super()._parse_array_values(dtype, length)
        if len(values) != length:  # rdata would return what there is.
            raise EOFError
        return values

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        """Give ASCII strings as bare bytes: rdata's objects take 20 µs each to build."""
        read = self.file.read
        items: list[RObject | bytes] = []
        for _ in range(self.parse_int()):
            start = read(8)
            if len(start) < 8 or start[3] != 9 or start[2] & 2:  # No CHARSXP, or has attributes.
                self.file.seek(-len(start), 1)
                items.append(self.parse_R_object(reference_list, bytecode_rep_list))
                continue
            flags, length = _TWO_INTEGERS.unpack(start)
            value = None if length < 0 else read(length)
            if value is not None and len(value) < length:
                raise EOFError
            if value is not None and value.isascii():
                items.append(value)
            else:
                items.append(RObject(_string_info(flags), value, None))
        return items


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)


def _integer_sequence(state: RObject) -> tuple[RObjectInfo, Any]:
    """Expand a:b. rdata drops the end of one that counts down."""
    length, start, step = (int(value) for value in state.value)
    return _info(RObjectType.INT), (start + step * np.arange(length)).astype(np.int32)


def _deferred_strings(state: RObject) -> tuple[RObjectInfo, Any]:
    """Expand as.character(numbers). rdata fails on NA and writes more digits than R."""
    numbers, penalty = state.value[0].value, int(state.value[1].value[0])
    info = _info(RObjectType.CHAR)
    strings = [RObject(info, _spell(number, penalty), None) for number in numbers.tolist()]
    return _info(RObjectType.STR), strings


def _spell(number: float | None, penalty: int) -> bytes | None:
    if number is None or number != number:
        return None
    if isinstance(number, int):
        return str(number).encode()
    if np.isinf(number):
        return b"Inf" if number > 0 else b"-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return (fixed if len(fixed) <= len(scientific) + penalty else scientific).encode()


_ALTREP = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": _integer_sequence,
    b"deferred_string": _deferred_strings,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}
