"""A parsed R object, and a vector of any class as a column."""

import cmath
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import r_classes, times
from fairprice_r.errors import InputError
from fairprice_r.files.r_parser import Kind, Node, Text

_ATOMIC = (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE, Kind.COMPLEX, Kind.CHARACTER, Kind.RAW)
_CLOCK_FIELDS = ("sec", "min", "hour", "mday", "mon", "year", "isdst")
_NA_INTEGER64 = -(2**63)
_DAY = times.SECONDS_IN_DAY
_YEAR = 365.25 * _DAY  # As lubridate counts it.
_PERIOD_SECONDS = {"year": _YEAR, "month": _YEAR / 12, "day": _DAY, "hour": 3600, "minute": 60}


class NoColumn(Exception):
    """An object cannot be made a column. The message says why."""


@dataclass(frozen=True)
class Value:
    """An R object, with what is needed to decode its text."""

    node: Node
    encoding: str | None
    """Of strings that carry no mark, if the user has named it."""
    native: str | None
    """That of the R that saved the file."""

    @property
    def is_atomic(self) -> bool:
        return self.node.kind in _ATOMIC

    @property
    def is_list(self) -> bool:
        return self.node.kind == Kind.LIST

    @property
    def classes(self) -> list[str]:
        return self.listed("class")

    @property
    def description(self) -> str:
        if self.classes:
            return self.classes[0]
        if self.listed("dim"):
            return "array"
        return "vector" if self.is_atomic else self.node.kind.name.lower().replace("_", " ")

    def attribute(self, name: str) -> "Value | None":
        node = self.node.attributes.get(name)
        return None if node is None else replace(self, node=node)

    def listed(self, name: str) -> list[Any]:
        """Give the values of an attribute, or none."""
        attribute = self.attribute(name)
        return attribute.plain().to_list() if attribute and attribute.is_atomic else []

    def items(self) -> list[tuple[str, "Value"]]:
        """Give the parts of a list, a pairlist or a call, with their names or an empty one."""
        if self.node.kind in (Kind.PAIRLIST, Kind.CALL):
            pairs = [(self.text(name), node) for name, node in self.node.content]
        else:
            names = self.listed("names") or [None] * len(self.node.content)
            pairs = list(zip(names, self.node.content, strict=True))
        return [(name or "", replace(self, node=node)) for name, node in pairs]

    def get(self, name: str) -> "Value | None":
        """Give a list's part or a call's argument of exactly this name, unless it is NULL."""
        if self.node.kind not in (Kind.LIST, Kind.PAIRLIST, Kind.CALL):
            return None
        part = next((part for key, part in self.items() if key == name), None)
        return None if part is None or part.node.kind == Kind.NULL else part

    def __getitem__(self, name: str) -> "Value":
        """Give a part that has to be there. Raises KeyError if it is not."""
        part = self.get(name)
        if part is None:
            raise KeyError(name)
        return part

    def variable(self, name: str) -> "Value | None":
        """Look a name up from this environment or function, as far as the file holds them."""
        scope = self.node.environment if self.node.kind == Kind.CLOSURE else self.node
        seen = set()
        while scope and scope.kind == Kind.ENVIRONMENT and id(scope) not in seen:
            seen.add(id(scope))
            bindings, scope = scope.content
            for key, node in bindings.items():
                if self.text(key) == name:
                    # A function's argument is a promise, which holds its value once it was used.
                    held = node.content[0][1] if node.kind == Kind.PROMISE else node
                    return replace(self, node=held)
        return None

    def numbers(self) -> np.ndarray:
        """Give a numeric or logical vector, matrix or array as floats, with NaN for NA."""
        if self.node.kind not in (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE):
            raise TypeError(f"{self.description} where numbers should be")
        values = self.plain().cast(pl.Float64).to_numpy(writable=True)
        return values.reshape(self.listed("dim") or -1, order="F")

    def texts(self) -> list[str]:
        """Give a character vector that has no NA."""
        if self.node.kind != Kind.CHARACTER or None in self.node.content:
            raise TypeError(f"{self.description} where text should be")
        return self.plain().to_list()

    def column(self, name: str) -> tuple[pl.Series, pl.Series]:
        """Give what the vector means, and how it passes through to an output."""
        if "POSIXlt" in self.classes:
            fields = {key: part.plain() for key, part in self.items() if key in _CLOCK_FIELDS}
            values = r_classes.from_calendar(fields, self.zone, name)
        elif self.is_list and "vctrs_rcrd" not in self.classes:
            cells = [replace(self, node=node).as_cell() for node in self.node.content]
            values = pl.Series(cells, dtype=pl.String)
        elif not self.is_atomic:
            raise NoColumn(f"only R can read its kind ({self.description})")
        elif "Period" in self.classes:
            values = times.durations(self.period())
        elif self.unit:
            numbers = self.plain()
            given = times.clock_texts(numbers) if "hms" in self.classes else numbers
            return r_classes.measured(numbers, self.unit, name), given
        else:
            values = self.atomic(name)
        return values, values

    def atomic(self, name: str) -> pl.Series:
        """Give an atomic vector as its class means it."""
        classes = self.classes
        values = self.plain()
        if "factor" in classes:
            labels = self.listed("levels")
            if not values.is_between(1, len(labels)).all():
                raise NoColumn("it is a factor with codes that have no level")
            levels = pl.Enum([label for label in dict.fromkeys(labels) if label is not None])
            return pl.Series(labels, dtype=levels).gather(values - 1)
        if "integer64" in classes or "nanotime" in classes:
            integers = pl.Series(self.node.content.view(np.int64)).replace(_NA_INTEGER64, None)
            return integers.cast(pl.Datetime("ns", "UTC")) if "nanotime" in classes else integers
        if "Date" in classes:
            return times.dates(values)
        if "POSIXct" in classes:
            return r_classes.zoned(values, self.zone, name)
        if "ITime" in classes:
            return times.clock_times(values)
        na_values, na_range = self.listed("na_values"), self.listed("na_range")
        if na_values or na_range:
            return r_classes.without_user_missing(values, na_values, na_range)
        return values

    @property
    def zone(self) -> str | None:
        return next(iter(self.listed("tzone")), None)

    @property
    def unit(self) -> str | None:
        """The unit of a difftime, of lubridate's lengths of time, or of the units package."""
        classes = self.classes
        if "difftime" in classes:
            return self.listed("units")[0]
        if "Duration" in classes or "Interval" in classes:
            return "secs"
        units = self.attribute("units")
        if "units" in classes and units and units.is_list:
            numerator, denominator = (part.plain().to_list() for _, part in units.items())
            return numerator[0] if len(numerator) == 1 and not denominator else None
        return None

    def period(self) -> pl.Series:
        """Give the seconds in a lubridate Period, whose larger parts are attributes."""
        seconds = self.plain()
        for part, length in _PERIOD_SECONDS.items():
            seconds += pl.Series(self.listed(part), dtype=pl.Float64) * length
        return seconds

    def as_cell(self) -> str | None:
        """Spell one item of a list column: a vector by its values, anything else by its class."""
        if self.node.kind == Kind.NULL:
            return None
        if self.node.kind == Kind.RAW:
            return self.node.content.tobytes().hex()
        if not self.is_atomic:
            return f"<{self.description}>"
        values = self.atomic("a list column").to_list()
        if values == [None]:
            return None
        return ", ".join(map(_spelt, values))

    def plain(self) -> pl.Series:
        """Give an atomic vector with no regard to its class."""
        if self.node.strings is not None and (column := self.node.strings.ascii()) is not None:
            return column
        content = self.node.content
        match self.node.kind:
            case Kind.CHARACTER:
                return pl.Series([self.text(item) for item in content], dtype=pl.String)
            case Kind.COMPLEX:
                return pl.Series([_complex_text(number) for number in content], dtype=pl.String)
            case Kind.RAW:
                return pl.Series(content)
            case Kind.LOGICAL:
                return r_classes.with_nulls(content).cast(pl.Boolean)
        return r_classes.with_nulls(content)

    def text(self, text: Text) -> str | None:
        if text is None or isinstance(text, str):
            return text
        # R itself reads latin1 as Windows-1252. Old files name no encoding at all.
        if text.mark == "latin1":
            encodings = ["cp1252"]
        elif self.encoding and not text.mark:
            encodings = [self.encoding]
        else:
            encodings = ["utf-8", self.native or "cp1252", "cp1252"]
        for encoding in encodings:
            try:
                return text.raw.decode(encoding)
            except (UnicodeError, LookupError):
                if encoding == self.encoding:
                    raise InputError(
                        f"The text {text.raw[:30]!r} is not valid {encoding}. Correct `encoding`."
                    ) from None
        return text.raw.decode("latin-1")


def _complex_text(number: complex) -> str | None:
    return None if cmath.isnan(number) else f"{number.real:.15g}{number.imag:+.15g}i"


def _spelt(value: object) -> str:
    if value is None:
        return "NA"
    if isinstance(value, bool):
        return str(value).upper()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
