"""SAS data sets as tables, read by ReadStat. pandas' reader would bring back deleted rows."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import times
from fairprice_r.data.names import made_distinct
from fairprice_r.errors import InputError, warn
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.inference import EXACT_INTEGERS

_DAYS_FROM_1960_TO_1970 = 3653
_BYTES_IN_DOUBLE = 8
_MOST_DECIMALS = 15
_BYTE_FOR_BYTE = "ISO-8859-1"

# SAS has only numbers and text. A number's format says whether it is a date or a time.
_FORMAT = re.compile(r"(?P<name>.*?)(?P<width>[0-9]*)(?:\.(?P<decimals>[0-9]*))?")
_LANGUAGE = "(?:EUR|AFR|CAT|CRO|CSY|DAN|DE[SU]|ENG|ESP|FIN|FR[AS]|HUN|ITA|MAC|NLD|NOR|POL|PTG|SVE)"
_DATE = re.compile(
    r"(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME"
    r"|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]"
    rf"|(?:[BE]|IS)8601DA|NLDATE\w*|{_LANGUAGE}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:[BE]|IS)8601(?:D[NTXZ]|LX)"
    rf"|NLDATM\w*|{_LANGUAGE}DFDT"
)
_CLOCK_TIME = re.compile(r"TOD|TIMEAMPM|NLTIM(?:E|AP)|(?:[BE]|IS)8601(?:T[MXZ]|LZ)")
_DURATION = re.compile(r"TIME|HHMM|HOUR|MMSS")


def read_sas(path: Path, *, encoding: str | None) -> Chunk:
    """Read a .sas7bdat file. `encoding` overrules the one that the file declares."""
    cells, metadata, pending_encoding = _read(path, encoding)
    names = list(cells)
    if pending_encoding:
        names = [
            name.encode("latin-1").decode(pending_encoding, "backslashreplace") for name in names
        ]

    given = []
    values = []
    for stored_name, name in zip(list(cells), made_distinct(names), strict=True):
        stored = cells.pop(stored_name)
        if metadata.readstat_variable_types[stored_name] == "string":
            # SAS's missing text is blank.
            column = pl.Series(stored, dtype=pl.String).replace("", None)
            if pending_encoding:
                column = _decoded(column, name, pending_encoding)
            shown = column
        else:
            numbers = np.array(stored, dtype=np.float64)
            numbers = _lengthened(numbers, metadata.variable_storage_width[stored_name])
            display = metadata.original_variable_types[stored_name] or ""
            column, shown = _formatted(pl.Series(numbers, nan_to_null=True), display)
        given.append(shown.alias(name))
        values.append(column.alias(name))
    return Chunk(pl.DataFrame(given), pl.DataFrame(values))


def _read(path: Path, encoding: str | None) -> tuple[dict[str, list[Any]], Any, str | None]:
    """Give the columns, their metadata, and the text's encoding if it is yet to be decoded."""
    import pyreadstat

    failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError)

    def read(**options: Any) -> tuple[Any, Any]:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return pyreadstat.read_sas7bdat(
                file, output_format="dict", disable_datetime_conversion=True, **options
            )

    if encoding and not _is_known(encoding):
        raise InputError(f"`encoding` takes a name such as utf-8 or cp1252, not {encoding!r}.")
    if not encoding:
        try:
            return *read(), None
        except failures:
            # Perhaps one value is not valid in the file's encoding, which ReadStat cannot pass.
            try:
                declared = read(metadataonly=True)[1].file_encoding
            except failures:
                declared = None
            encoding = declared if declared and _is_known(declared) else "utf-8"
    try:
        return *read(encoding=_BYTE_FOR_BYTE), encoding
    except failures as error:
        raise InputError(
            f"It is not a SAS data set, or it is damaged, cut short or encrypted ({error}). "
            "Copy it again, or export it from SAS as CSV."
        ) from error


def _is_known(encoding: str) -> bool:
    try:
        b"a".decode(encoding, "ignore")  # Some codecs, such as hex, are not for text.
    except LookupError:
        return False
    return True


def _decoded(texts: pl.Series, name: str, encoding: str) -> pl.Series:
    """Decode text that was read byte for byte. Invalid bytes are spelt out, so none is lost."""
    decoded = {}
    invalid = []
    for text in texts.drop_nulls().unique(maintain_order=True):
        raw = text.encode("latin-1")
        try:
            decoded[text] = raw.decode(encoding)
        except UnicodeError:
            decoded[text] = raw.decode(encoding, "backslashreplace")
            invalid.append(decoded[text])
    if invalid:
        warn(
            f'The column {name} has text that is not valid {encoding}, read as in "{invalid[0]}". '
            "If the file has another encoding, name it with `encoding`."
        )
    return texts.replace(decoded)


def _lengthened(numbers: np.ndarray, length: int) -> np.ndarray:
    """Give each number the shortest decimal that SAS would store as it, in `length` bytes.

    SAS shortens a double by cutting off its last bytes, so that 0.1 comes back below 0.1.

    >>> _lengthened(np.array([0.09999996423721313, 7.0]), 4).tolist()
    [0.1, 7.0]
    """
    if not 0 < length < _BYTES_IN_DOUBLE:
        return numbers
    lost_bits = np.uint64(8 * (_BYTES_IN_DOUBLE - length))
    stored = numbers.view(np.uint64) >> lost_bits
    shortest = numbers
    for decimals in range(_MOST_DECIMALS, -1, -1):
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = numbers.round(decimals)
        is_stored_alike = (rounded.view(np.uint64) >> lost_bits) == stored
        shortest = np.where(is_stored_alike, rounded, shortest)
    return shortest


def _formatted(numbers: pl.Series, display: str) -> tuple[pl.Series, pl.Series]:
    """Give what the numbers mean under their format, and how they pass through to an output."""
    parts = _FORMAT.fullmatch(display.upper())
    name = parts["name"] if parts else ""
    # TOD shows the time of day of a date-time too.
    has_date = name == "TOD" and (numbers.abs() > times.SECONDS_IN_DAY).any()
    if _DATE.fullmatch(name):
        column = times.dates(numbers - _DAYS_FROM_1960_TO_1970)
    elif _DATETIME.fullmatch(name) or has_date:
        column = times.moments(numbers - _DAYS_FROM_1960_TO_1970 * times.SECONDS_IN_DAY)
    elif _CLOCK_TIME.fullmatch(name):
        return times.clock_times(numbers), times.clock_texts(numbers)
    elif _DURATION.fullmatch(name):
        return times.durations(numbers), times.clock_texts(numbers)
    elif ((numbers == numbers.floor()) & (numbers.abs() <= EXACT_INTEGERS)).all():
        column = numbers.cast(pl.Int64)
        if parts and name == "Z" and parts["width"] and not parts["decimals"]:
            return column, column.cast(pl.String).str.zfill(int(parts["width"]))
    else:
        column = numbers
    return column, column
