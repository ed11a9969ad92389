"""R's data frames, matrices and time series as tables, with no R."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.errors import InputError, listing
from fairprice_r.files.choice import choose
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.layout import ROW_NAME, unused

_VECTORS = ("LGL", "INT", "REAL", "STR")
_LATIN1, _UTF8 = 1 << 2, 1 << 3
_NA_PAYLOAD = 1954  # The low word of the NaN that R calls NA.


def read_r(
    data: bytes, *, sheet: str | int | None, encoding: str | None, remedy: str = "--sheet NAME"
) -> Chunk:
    """Read an .rda or .rds. Tables inside lists are named by their path, as in damage.paid."""
    from fairprice_r.files.r_parser import DAMAGED, parse

    parsed = parse(data)
    try:
        table = _chosen(_Object(parsed.object, encoding, parsed.extra.encoding), sheet, remedy)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        # Damage can leave objects that parse, but are not shaped as R shapes them.
        raise InputError(DAMAGED) from error
    return Chunk(table, table)


def _chosen(root: "_Object", sheet: str | int | None, remedy: str) -> pl.DataFrame:
    objects = dict(root.pairs()) if root.kind == "LIST" else {"": root}
    tables: dict[str, _Object] = {}
    for name, value in objects.items():
        # The name of a file's only object would just lengthen each of its parts' names.
        for path, table in value.tables([name] if len(objects) > 1 else []):
            tables[unused(".".join(path) or name or "1", list(tables))] = table
    if not tables:
        held = listing(
            f"{name or 'an object'} ({value.description})" for name, value in objects.items()
        )
        raise InputError(
            f"It holds no data frame, matrix or time series, only {held}. "
            "Make a data frame of it in R, and save that."
        )
    return tables[choose(list(tables), sheet, remedy)].table()


@dataclass
class _Object:
    """One R object, as rdata parses it."""

    node: Any
    encoding: str | None  # Of strings that carry no mark: the user's word,
    native: str | None  # and the file's.

    def child(self, node: Any) -> "_Object":
        return _Object(node.referenced_object or node, self.encoding, self.native)

    @property
    def kind(self) -> str:
        return str(self.node.info.type.name)

    def pairs(self) -> Iterator[tuple[str, "_Object"]]:
        node = self.node
        while node.info.type.name == "LIST":
            name = self.text(self.child(node.tag).node.value) if node.tag else None
            yield name or "", self.child(node.value[0])
            node = node.value[1]

    @cached_property
    def attributes(self) -> dict[str, "_Object"]:
        return dict(self.child(self.node.attributes).pairs()) if self.node.attributes else {}

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return found.plain().to_list() if found and found.kind in _VECTORS else []

    @property
    def description(self) -> str:
        plain = "vector" if self.kind in _VECTORS else "list" if self.kind == "VEC" else "other"
        return (self.attribute("class") or ["array" if self.attribute("dim") else plain])[0]

    def items(self) -> list[tuple[str, "_Object"]]:
        names = self.attribute("names") or [None] * len(self.node.value)
        return [(n or "", self.child(v)) for n, v in zip(names, self.node.value, strict=True)]

    def tables(self, path: list[str]) -> Iterator[tuple[list[str], "_Object"]]:
        classes = self.attribute("class")
        if self.kind == "VEC" and "data.frame" not in classes:
            for position, (name, item) in enumerate(self.items(), 1):
                yield from item.tables([*path, name or str(position)])
        elif self.kind == "VEC" or (
            self.kind in _VECTORS
            and (len(self.attribute("dim")) == 2 or "ts" in classes or "zoo" in classes)
        ):
            yield path, self

    def table(self) -> pl.DataFrame:
        if self.kind == "VEC":
            columns = [
                column
                for position, (name, item) in enumerate(self.items(), 1)
                for column in item.columns(name or f"V{position}")
            ]
            index = self.row_names()
        else:
            columns, index = self.columns(""), self.index()
        names = [column.name for column in columns]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise InputError(
                f"Column names must differ, but these repeat: {listing(twice)}. Rename them in R."
            )
        if index is not None:
            columns.insert(0, index.alias(unused(index.name, names)))
        if len({len(column) for column in columns}) > 1:
            raise InputError("Its columns differ in length. Rebuild the data frame in R.")
        return pl.DataFrame(columns)

    def row_names(self) -> pl.Series | None:
        names = self.attributes.get("row.names")
        # Subsetting and binding leave names such as 17 and 17.1, which only number the rows.
        if not names or names.kind != "STR":
            return None
        labels = names.plain().alias(ROW_NAME)
        return None if labels.str.contains(r"^[0-9][0-9.]*(e\+[0-9]+)?$").all() else labels

    def dimension_names(self, axis: int) -> pl.Series | None:
        names = self.attributes.get("dimnames")
        along = names.items()[axis][1] if names else None
        return along.plain() if along and along.kind in _VECTORS else None

    def index(self) -> pl.Series | None:
        """Give the times of a series, or the row names of a matrix."""
        if period := self.attribute("tsp"):
            start, end, frequency = period
            steps = np.arange(round((end - start) * frequency) + 1)
            return pl.Series("time", start + steps / frequency)
        if "zoo" in self.attribute("class") and (index := self.attributes.get("index")):
            if "xts" not in self.attribute("class"):
                return index.vector("time")
            # xts keeps seconds, whatever class it shows them in.
            moments = index.moments(index.plain()).alias("time")
            shown = index.attribute("tclass") + self.attribute(".indexCLASS")
            return moments if "POSIXct" in shown else moments.dt.date()
        names = self.dimension_names(0)
        return None if names is None else names.alias(ROW_NAME)

    def columns(self, name: str) -> list[pl.Series]:
        """Give a vector as one column, and a matrix or a nested data frame as several."""
        if "data.frame" in self.attribute("class"):
            return [c for part, item in self.items() for c in item.columns(f"{name}.{part}")]
        shape = self.attribute("dim")
        if self.kind not in _VECTORS or len(shape) > 2:
            raise InputError(
                f"A column holds numbers, text, logicals, factors or dates, but {name} is of "
                f"another kind ({self.description}). Convert it or leave it out in R."
            )
        values = self.vector(name or "value")
        if len(shape) < 2 or (name and shape[1] == 1):
            return [values]
        labels = self.dimension_names(1)
        height, width = shape
        parts = [(labels[j] if labels is not None else "") or f"V{j + 1}" for j in range(width)]
        return [
            values.slice(j * height, height).alias(f"{name}.{part}" if name else part)
            for j, part in enumerate(parts)
        ]

    def vector(self, name: str) -> pl.Series:
        classes, values = self.attribute("class"), self.plain()
        if "factor" in classes:
            labels = self.attribute("levels")
            levels = pl.Enum([label for label in dict.fromkeys(labels) if label is not None])
            if not values.is_between(1, len(labels)).all():
                raise InputError(f"The factor {name} has codes with no level. Rebuild it in R.")
            values = pl.Series(labels, dtype=levels).gather(values - 1)
        elif "integer64" in classes:
            values = pl.Series(self.node.value.view(np.int64)).replace(-(2**63), None)
        elif "Date" in classes:
            values = values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
        elif "POSIXct" in classes:
            values = self.moments(values)
        return values.alias(name)

    def moments(self, seconds: pl.Series) -> pl.Series:
        micros = (seconds.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False)
        utc = micros.cast(pl.Datetime("us", "UTC"))
        try:
            return utc.dt.convert_time_zone((self.attribute("tzone") or [""])[0] or "UTC")
        except pl.exceptions.PolarsError:  # A zone that only R's system knew. The instants hold.
            return utc

    def plain(self) -> pl.Series:
        values = self.node.value
        if self.kind == "STR":
            return pl.Series([self.text(item) for item in values], dtype=pl.String)
        if self.kind == "REAL":
            missing = np.isnan(values) & (values.view(np.uint64) & 0xFFFFFFFF == _NA_PAYLOAD)
        else:
            missing = np.ma.getmaskarray(values)
        series = pl.Series(np.ma.getdata(values)).set(pl.Series(missing), None)
        return series.cast(pl.Int64) if self.kind == "INT" else series

    def text(self, node: Any) -> str | None:
        if isinstance(node, bytes):
            return node.decode()
        raw: bytes | None = node.value
        if raw is None or raw.isascii():
            return None if raw is None else raw.decode()
        flags = node.info.gp
        # R itself reads latin1 as Windows-1252. Old files name no encoding at all.
        if flags & _LATIN1:
            tries = ["cp1252"]
        elif self.encoding and not flags & _UTF8:
            tries = [self.encoding]
        else:
            tries = ["utf-8", self.native or "cp1252", "cp1252"]
        for encoding in tries:
            try:
                return raw.decode(encoding)
            except (UnicodeError, LookupError):
                if encoding == self.encoding:
                    raise InputError(
                        f"The text {raw[:30]!r} is not valid {encoding}. Correct --encoding."
                    ) from None
        return raw.decode("latin-1")
