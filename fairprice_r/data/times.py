"""Dates, times and durations from the counts of days or seconds that other programs keep."""

import polars as pl

SECONDS_IN_DAY = 86_400


def dates(days: pl.Series) -> pl.Series:
    """From days since 1970. A count that is no date, such as an infinite one, is missing."""
    return days.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)


def moments(seconds: pl.Series) -> pl.Series:
    """From seconds since 1970, with no time zone."""
    return _microseconds(seconds).cast(pl.Datetime("us"))


def durations(seconds: pl.Series) -> pl.Series:
    return _microseconds(seconds).cast(pl.Duration("us"))


def clock_times(seconds: pl.Series) -> pl.Series:
    """From seconds since midnight. If one of them lies outside the day, all are durations."""
    micros = _microseconds(seconds)
    if micros.is_between(0, SECONDS_IN_DAY * 10**6, closed="left").all():
        return (micros * 1000).cast(pl.Time)
    return durations(seconds)


def clock_texts(seconds: pl.Series) -> pl.Series:
    """Spell seconds as hours, minutes and seconds, to the millisecond.

    >>> clock_texts(pl.Series([129_600.0, -90.5, None])).to_list()
    ['36:00:00', '-00:01:30.5', None]
    """
    signed = (pl.first().cast(pl.Float64) * 1000).round().cast(pl.Int64, strict=False)
    millis = signed.abs()

    def padded(count: pl.Expr, width: int) -> pl.Expr:
        return count.cast(pl.String).str.zfill(width)

    text = pl.format(
        "{}{}:{}:{}.{}",
        pl.when(signed < 0).then(pl.lit("-")).otherwise(pl.lit("")),
        padded(millis // 3_600_000, 2),
        padded(millis // 60_000 % 60, 2),
        padded(millis // 1000 % 60, 2),
        padded(millis % 1000, 3),
    )
    return seconds.to_frame().select(text.str.replace(r"\.?0*$", "")).to_series()


def _microseconds(seconds: pl.Series) -> pl.Series:
    return (seconds.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False)
