"""R's serialised objects, parsed with no R, after R Internals 1.8 and R's serialize.c.

A workspace is one stream with no index, so every kind of object has to be parsed to reach the next.
Vectors, lists, calls and environments are kept, as inert data. Bytecode and pointers are passed
over. Nothing is ever run.

The rdata library is not enough: it cannot get past some bytecode, or a raw vector, so one fitted
model or function in a workspace can put the tables beside it out of reach.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import struct
import zlib
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fairprice_r.data.r_classes import NA_DOUBLE_BITS, NA_INTEGER
from fairprice_r.errors import InputError
from fairprice_r.files.r_strings import Strings

DAMAGED = (
    "It is not an R data file, or it is damaged. Copy it again, or save just the table in R: "
    "saveRDS(as.data.frame(x), file)."
)

# An object starts with an integer of flags, whose lowest byte is its kind.
_KIND = 0xFF
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_LATIN1 = 1 << 14
_UTF8 = 1 << 15
# Fewer strings than this are quicker to read one by one.
_MANY_STRINGS = 500

_PARSING_FAILURES = (
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    TypeError,
    ValueError,
    lzma.LZMAError,
    struct.error,
    zlib.error,
)


class Kind(IntEnum):
    """R's types, and from 238 the marks that only a serialised stream has."""

    SYMBOL = 1
    PAIRLIST = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    REPEATED_CALL = 243
    SHARED_CALL = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING_ARGUMENT = 251
    UNBOUND = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    REFERENCE = 255


_PAIRS = {Kind.PAIRLIST, Kind.CLOSURE, Kind.PROMISE, Kind.CALL, Kind.DOTS}
_ATTRIBUTED_CALLS = {Kind.PAIRLIST_WITH_ATTRIBUTES, Kind.CALL_WITH_ATTRIBUTES}
_COMPILED_CALLS = {Kind.PAIRLIST, Kind.CALL, *_ATTRIBUTED_CALLS}
_NUMBERS = {
    Kind.LOGICAL: "i4",
    Kind.INTEGER: "i4",
    Kind.DOUBLE: "f8",
    Kind.COMPLEX: "c16",
    Kind.RAW: "u1",
}


class Encoded(NamedTuple):
    """A string that is not ASCII, and the encoding that R marked it with, if any."""

    raw: bytes
    mark: str | None


Text = str | Encoded | None


@dataclass(eq=False, repr=False)  # An environment can hold itself.
class Node:
    """One R object.

    Its content is an array of numbers, a list of Text or of nodes, a symbol's Text, the pairs of
    name and node of a pairlist or a call, or an environment's `Scope`.
    """

    kind: Kind
    stored: Any = None
    """The content, or a function that gives it: 1:1e9 takes no room until it is needed."""
    attributes: dict[Text, "Node"] = field(default_factory=dict)
    environment: "Node | None" = None
    """Where a function finds its variables."""
    strings: Strings | None = None
    """A long character vector as the file has it, which is quicker to decode than `content`."""

    @cached_property
    def content(self) -> Any:
        return self.stored() if callable(self.stored) else self.stored


class Scope(NamedTuple):
    """What an environment holds, and the environment in which R looks next."""

    bindings: dict[Text, Node]
    parent: Node


def parse(data: bytes) -> tuple[Node, str | None]:
    """Give the file's object, and the encoding of the R that saved it if the file tells.

    A workspace is a pairlist of its objects.
    """
    try:
        stream = _stream(_unpacked(data))
        version = stream.integer()
        stream.integer()  # The version of the R that wrote it.
        stream.integer()  # The oldest R that can read it.
        if version not in (2, 3):
            raise InputError(DAMAGED)
        native = stream.string(stream.integer()).decode() if version == 3 else None
        return _run(_Parser(stream).item()), native
    except _PARSING_FAILURES as error:
        raise InputError(DAMAGED) from error


def _unpacked(data: bytes) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    if data.startswith(b"BZh"):
        return bz2.decompress(data)
    if data.startswith(b"\xfd7zXZ"):
        return lzma.decompress(data)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return pa.input_stream(pa.py_buffer(data), compression="zstd").read()
    return data


class _Binary:
    """The usual form of the stream, which is big-endian unless saved with xdr = FALSE."""

    def __init__(self, file: io.BytesIO, byte_order: str) -> None:
        self.file = file
        self.byte_order = byte_order
        self.unpack = struct.Struct(f"{byte_order}i").unpack

    def integer(self) -> int:
        return self.unpack(self.file.read(4))[0]

    def string(self, length: int) -> bytes:
        raw = self.file.read(length)
        if len(raw) != length:
            raise EOFError
        return raw

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        stored = np.frombuffer(
            self.file.getvalue(), self.byte_order + dtype, count, self.file.tell()
        )
        self.file.seek(stored.nbytes, io.SEEK_CUR)
        return stored.astype(dtype)

    def skip_strings(self, count: int) -> Strings | None:
        """Pass over many strings at once, if they can be located so."""
        if count < _MANY_STRINGS or self.byte_order != ">":
            return None
        strings = Strings.find(self.file.getvalue(), self.file.tell(), count)
        if strings is not None:
            self.file.seek(len(strings.block), io.SEEK_CUR)
        return strings


class _Ascii:
    """The stream of ascii = TRUE, with one value a line."""

    def __init__(self, file: io.BytesIO) -> None:
        self.file = file

    def line(self) -> str:
        line = self.file.readline()
        if not line.endswith(b"\n"):
            raise EOFError
        return line.decode("ascii").strip()

    def integer(self) -> int:
        line = self.line()
        return NA_INTEGER if line == "NA" else int(line)

    def double(self) -> float:
        line = self.line()
        if line == "NA":
            return float(np.uint64(NA_DOUBLE_BITS).view(np.float64))
        return float.fromhex(line) if "x" in line else float(line)

    def string(self, length: int) -> bytes:
        # The escapes are Python's, but for that of the question mark.
        escaped = re.sub(r"(\\\\)|\\(\?)", r"\1\2", self.line())
        raw = codecs.decode(escaped, "unicode_escape").encode("latin-1")
        if len(raw) != length:
            raise EOFError
        return raw

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        if dtype == "c16":
            return self.numbers("f8", 2 * count).view(dtype)
        if dtype == "u1":
            return np.array([int(self.line(), 16) for _ in range(count)], dtype)
        read = self.integer if dtype == "i4" else self.double
        return np.array([read() for _ in range(count)], dtype)


def _stream(data: bytes) -> _Binary | _Ascii:
    start = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", data)
    if not start:
        raise InputError(DAMAGED)
    file = io.BytesIO(data)
    file.seek(start.end())
    if start[1] == b"A":
        return _Ascii(file)
    return _Binary(file, ">" if start[1] == b"X" else "<")


# Parsing a part: it yields the parsing of each part within it, and is sent that part's result.
_Parsing = Generator["_Parsing", Any, Any]


def _run(parsing: _Parsing) -> Any:
    """Parse on a stack of our own, since a long formula nests deeper than Python may recurse."""
    stack = [parsing]
    result = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as finished:
            stack.pop()
            result = finished.value
    return result


class _Parser:
    def __init__(self, stream: _Binary | _Ascii) -> None:
        self.stream = stream
        self.references: list[Node] = []

    def item(self, flags: int | None = None) -> _Parsing:
        """Parse one object. `flags` is its first integer, if that has been read."""
        if flags is None:
            flags = self.stream.integer()
        kind = Kind(flags & _KIND)
        if kind == Kind.REFERENCE:
            # Its number counts from 1, and follows the flags if it is too large to fit in them.
            number = (flags >> 8) or self.stream.integer()
            return self.references[number - 1]
        if kind in _PAIRS:
            return (yield self.pairs(flags))
        if kind == Kind.ALTREP:
            description, state, attributes = yield self.items(3)
            return _expanded(description, state, dict(attributes.content or ()))

        node = Node(kind)
        if kind in _NUMBERS:
            node.stored = self.stream.numbers(_NUMBERS[kind], self.length())
        elif kind == Kind.CHARACTER:
            self.characters(node)
        elif kind in (Kind.LIST, Kind.EXPRESSION):
            node.stored = yield self.items(self.length())
        elif kind == Kind.SYMBOL:
            node.stored = self.text(self.stream.integer())
            self.references.append(node)
        elif kind == Kind.STRING:
            node.stored = self.text(flags)
        elif kind == Kind.ENVIRONMENT:
            yield self.environment(node)
        else:
            yield self.pass_over(node)
        if flags & _HAS_ATTRIBUTES:
            node.attributes = dict((yield self.item()).content or ())
        return node

    def items(self, count: int) -> _Parsing:
        nodes = []
        for _ in range(count):
            nodes.append((yield self.item()))
        return nodes

    def pairs(self, flags: int) -> _Parsing:
        """Parse a chain of cells, each with its attributes, its name, its value and the rest."""
        node = Node(Kind(flags & _KIND), [])
        while (flags & _KIND) in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                attributes = yield self.item()
                if not node.stored:  # The first cell's are those of the whole.
                    node.attributes = dict(attributes.content or ())
            tag = (yield self.item()) if flags & _HAS_TAG else None
            if node.kind == Kind.CLOSURE and not node.stored:
                node.environment = tag
            name = tag.content if tag and tag.kind == Kind.SYMBOL else None
            node.stored.append((name, (yield self.item())))
            flags = self.stream.integer()
        last = yield self.item(flags)
        if last.kind != Kind.NULL:
            node.stored.append((None, last))
        return node

    def environment(self, node: Node) -> _Parsing:
        self.references.append(node)
        self.stream.integer()  # Whether it is locked.
        parent, frame, hash_table, _attributes = yield self.items(4)
        chains = [frame, *(hash_table.content if hash_table.kind == Kind.LIST else ())]
        pairs = (pair for chain in chains if chain.kind == Kind.PAIRLIST for pair in chain.content)
        node.stored = Scope(dict(pairs), parent)

    def pass_over(self, node: Node) -> _Parsing:
        """Read to the end of an object that is no data. The kinds not named here have no body."""
        match node.kind:
            case Kind.NAMESPACE | Kind.PACKAGE | Kind.PERSISTENT:
                self.references.append(node)
                self.stream.integer()  # Always zero.
                self.texts(self.length())
            case Kind.POINTER:
                self.references.append(node)
                yield self.items(2)  # What it protects, and its tag.
            case Kind.WEAK_REFERENCE:
                self.references.append(node)
            case Kind.SPECIAL | Kind.BUILTIN:
                self.stream.string(self.stream.integer())
            case Kind.BYTECODE:
                self.stream.integer()  # The number of shared calls.
                yield self.bytecode()

    def bytecode(self) -> _Parsing:
        yield self.item()  # The instructions.
        for _ in range(self.stream.integer()):
            yield self.constant()

    def constant(self) -> _Parsing:
        """Pass over a constant of bytecode, in which calls have a layout of their own."""
        kind = self.stream.integer()
        if kind == Kind.SHARED_CALL:
            self.stream.integer()  # Its number.
            kind = self.stream.integer()
        if kind == Kind.REPEATED_CALL:
            self.stream.integer()  # The number of the call that it repeats.
        elif kind == Kind.BYTECODE:
            yield self.bytecode()
        elif kind in _COMPILED_CALLS:
            if kind in _ATTRIBUTED_CALLS:
                yield self.item()
            yield self.item()  # The name.
            yield self.constant()  # The value.
            yield self.constant()  # The rest.
        else:
            yield self.item()

    def length(self) -> int:
        length = self.stream.integer()
        if length == -1:  # A long vector, whose length follows in two halves.
            length = (self.stream.integer() << 32) + self.stream.integer() % 2**32
        if length < 0:
            raise EOFError
        return length

    def characters(self, node: Node) -> None:
        """Read a character vector. A long one is decoded only when it is asked for."""
        count = self.length()
        strings = self.stream.skip_strings(count) if isinstance(self.stream, _Binary) else None
        if strings is None:
            node.stored = self.texts(count)
        else:
            node.strings = strings
            block = strings.block.data
            node.stored = lambda: _Parser(_Binary(io.BytesIO(block), ">")).texts(count)

    def texts(self, count: int) -> list[Text]:
        return [self.text(self.stream.integer()) for _ in range(count)]

    def text(self, flags: int) -> Text:
        length = self.stream.integer()
        if length == -1:
            return None
        raw = self.stream.string(length)
        if raw.isascii():
            return raw.decode()
        if flags & _LATIN1:
            return Encoded(raw, "latin1")
        return Encoded(raw, "utf-8" if flags & _UTF8 else None)


def _expanded(description: Node, state: Node, attributes: dict[Text, Node]) -> Node:
    """Give the ordinary vector that one of R's compact forms (ALTREP) stands for."""
    _, class_symbol = description.content[0]
    form = class_symbol.content
    expand: Callable[[], Any]
    if form in ("compact_intseq", "compact_realseq"):
        kind = Kind.INTEGER if form == "compact_intseq" else Kind.DOUBLE
        length, start, step = state.content

        def expand() -> Any:
            return (start + step * np.arange(length)).astype(_NUMBERS[kind])

    elif form == "deferred_string":
        kind = Kind.CHARACTER
        (_, numbers), (_, penalty) = state.content

        def expand() -> Any:
            return [_spell(number, int(penalty.content[0])) for number in numbers.content.tolist()]

    elif str(form).startswith("wrap_"):
        wrapped = state.content[0][1] if state.kind == Kind.PAIRLIST else state.content[0]
        return Node(wrapped.kind, wrapped.stored, attributes, strings=wrapped.strings)
    else:
        # A package's own form, which only that package can expand.
        return Node(Kind.ALTREP, None, attributes)
    return Node(kind, expand, attributes)


def _spell(number: float, penalty: int) -> str | None:
    """Spell a number as R's as.character does, where `penalty` is the option scipen."""
    if isinstance(number, int):
        return None if number == NA_INTEGER else str(number)
    if np.isnan(number):
        return None
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + penalty else scientific
