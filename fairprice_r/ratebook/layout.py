"""The lines of a rating table, which a CSV file and a workbook's sheets hold alike.

A line is the base rate, one relativity, or one step in the preparation of a column.
"""

import polars as pl

BASE_RATE = "base rate"
PREPARATION = "preparation"
MADE_FROM = "made from"
"""The setting beside the base rate that names the premium that was tabulated."""
SETTING_HEADINGS = ("table", "factor", "setting", "value", "level", "count")
SUFFIXES = ("", "_2")
"""Of the headings for a table's first factor and its second."""

INCLUDES = {
    "from": (True, False),
    "to": (False, True),
    "both": (True, True),
    "neither": (False, False),
}
"""Whether a band has its lower end, and its upper end."""

_KEY = {
    "factor": pl.String,
    "level": pl.String,
    "from": pl.Float64,
    "to": pl.Float64,
    "includes": pl.String,
}
SCHEMA = {
    "table": pl.String,
    **{heading + suffix: dtype for suffix in SUFFIXES for heading, dtype in _KEY.items()},
    "relativity": pl.Float64,
    "share": pl.Float64,
    "setting": pl.String,
    "value": pl.String,
    # So that a lost line shows. The base rate's is the number of tables, with the preparation.
    "count": pl.Int64,
}
