"""ProPublica's quotes for Illinois: one for each insurer and zip code."""

import polars as pl

from fairprice_r.data.problems import find, refuse
from fairprice_r.errors import InputError, listing

PRICE = "combined_premium"
MINORITY = "minority"
INSURER = "companies_name"
ZIP_CODE = "zipcode"
RISK = "log(state_risk)"
CONTROLS = (RISK, "chicago")
_NEEDED = (PRICE, MINORITY, INSURER, "state_risk", "chicago")


def checked(table: pl.DataFrame) -> pl.DataFrame:
    """The quotes, with `minority` as true or false. Refuses a table of another layout."""
    if missing := [name for name in _NEEDED if name not in table.columns]:
        raise InputError(
            f"The illinois study needs the columns {listing(_NEEDED)}, and this table lacks "
            f"{listing(missing)}. Give il-per-zip.csv, from ProPublica's car insurance data."
        )
    table = table.with_columns(pl.col(INSURER).cast(pl.String).str.strip_chars())
    minority = table[MINORITY]
    refuse(
        find(MINORITY, "is missing", minority.is_null().to_numpy()),
        "Correct these rows, or take them out of the data.",
    )
    if minority.dtype == pl.Boolean:
        return table
    values = minority.unique(maintain_order=True).to_list()
    if others := [value for value in values if value not in (0, 1)]:
        raise InputError(
            f"{MINORITY} must be TRUE or FALSE, or 1 or 0, unlike {listing(map(repr, others))}. "
            "Give il-per-zip.csv as ProPublica published it."
        )
    return table.with_columns(minority.cast(pl.Boolean))
