"""What an R vector's numbers mean, given its attributes. R files and the R bridge both ask here."""

import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from fairprice_r.data import times
from fairprice_r.errors import warn

# R keeps the lowest integer, and the NaN whose low bits are 1954, for its missing values.
NA_INTEGER = -(2**31)
NA_DOUBLE_BITS = 0x7FF00000000007A2

_DAY = times.SECONDS_IN_DAY
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}
# As difftime and the units package spell them. Months and years have no fixed length.
_UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], "seconds"),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], "minutes"),
    **dict.fromkeys(["h", "hr", "hour", "hours"], "hours"),
    **dict.fromkeys(["d", "day", "days"], "days"),
    **dict.fromkeys(["week", "weeks"], "weeks"),
}


def with_nulls(numbers: np.ndarray) -> pl.Series:
    """R's doubles or integers, with NA as null. NaN stays NaN."""
    if numbers.dtype.kind == "f":
        low_bits = numbers.view(np.uint64) & 0xFFFFFFFF
        missing = np.isnan(numbers) & (low_bits == NA_DOUBLE_BITS & 0xFFFFFFFF)
        series = pl.Series(numbers)
    else:
        missing = numbers == NA_INTEGER
        series = pl.Series(numbers, dtype=pl.Int64)
    return series.set(pl.Series(missing), None) if missing.any() else series


def without_user_missing(
    values: pl.Series, na_values: Sequence[object], na_range: Sequence[object]
) -> pl.Series:
    """Make null the values that SPSS and haven declare missing, as is.na() has them."""
    compared = values.cast(pl.Float64) if values.dtype.is_numeric() else values
    missing = compared.is_in(pl.Series(na_values).cast(compared.dtype, strict=False).implode())
    if len(na_range) == 2:
        lowest, highest = pl.Series(na_range).cast(compared.dtype, strict=False)
        missing |= (compared >= lowest) & (compared <= highest)
    return values.set(missing.fill_null(False), None)


def measured(numbers: pl.Series, unit: str, name: str) -> pl.Series:
    """Give numbers in a unit of time as durations, and those in any other unit as they are."""
    if unit not in _UNITS:
        if unit in ("month", "months"):
            warn(f"R keeps {name} in months, so its numbers count months, not days or years.")
        return numbers
    unit = _UNITS[unit]
    if unit != "days":
        warn(
            f"R keeps {name} in {unit}. It is read as a length of time, which counts days wherever "
            f"a number is needed. To count {unit}, convert it with as.numeric() in R."
        )
    return times.durations(numbers.cast(pl.Float64) * _SECONDS[unit])


def zoned(seconds: pl.Series, zone: str | None, name: str) -> pl.Series:
    """Give a POSIXct in its time zone. With none, R shows it in the machine's."""
    utc = times.moments(seconds).dt.replace_time_zone("UTC")
    zone = zone or local_zone()
    if _is_known(zone):
        return utc.dt.convert_time_zone(zone)
    warn(
        f'The time zone of {name}, "{zone}", is unknown, so its times are given in UTC and their '
        "dates may differ from R's. Give it a zone such as Europe/Paris in R."
    )
    return utc


def from_calendar(fields: Mapping[str, pl.Series], zone: str | None, name: str) -> pl.Series:
    """Give a POSIXlt, whose fields are what the clock showed. They may overflow, as in 32 May."""
    field = {key: values.cast(pl.Float64, strict=False) for key, values in fields.items()}
    # R counts years from 1900 and months from 0; numpy counts months from January 1970.
    months = (field["year"] - 70) * 12 + field["mon"]
    first_days = months.fill_null(0).to_numpy().astype("datetime64[M]").astype("datetime64[D]")
    month_starts = pl.Series(first_days.astype(np.int64)).set(months.is_null(), None)
    days = month_starts + field["mday"] - 1
    seconds = days * _DAY + field["hour"] * 3600 + field["min"] * 60 + field["sec"]
    shown = times.moments(seconds)

    zone = zone or local_zone()
    if not _is_known(zone):
        return shown
    # When clocks go back, an hour comes twice: first in summer time.
    which = (field["isdst"] == 0).replace_strict({True: "latest"}, default="earliest")
    moments = shown.dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
    if moments.null_count() > shown.null_count():
        warn(f"{name} has times that the clocks of {zone} skipped. They are read as missing.")
    return moments


def local_zone() -> str:
    """Name the machine's time zone, as R's Sys.timezone() does."""
    zone = os.environ.get("TZ", "").removeprefix(":")
    if not zone:
        import tzlocal

        try:
            with warnings.catch_warnings(action="ignore"):
                zone = tzlocal.get_localzone_name() or "UTC"
        except (LookupError, OSError, ValueError):
            zone = "this machine's"
    return "UTC" if zone == "Etc/UTC" else zone


def _is_known(zone: str) -> bool:
    try:
        pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return True
