"""The figures that Huang and Hooker's abstract and Huang's case study print, beside ours."""

import polars as pl

from fairprice_r.studies.illinois.data import MINORITY, PRICE
from fairprice_r.studies.study import Figure, Section, beside

QUOTES = 31_382
_ALLSTATE = "Allstate Fire & Cas Ins Co"
# The log gap and its HC3 error, for the insurers that the case study prints to six places.
_GAPS = {
    _ALLSTATE: ("0.215017", "0.018462"),
    "Allstate Ind Co": ("0.317649", "0.024226"),
    "American Family Mut Ins Co": ("0.150669", "0.010640"),
    "American Standard Ins Co of WI": ("0.136981", "0.010412"),
    "Country Mut Ins Co": ("0.260289", "0.020499"),
}
_Line = tuple[str, str, object]


def headline(quotes: pl.DataFrame, gaps: pl.DataFrame, errors: pl.DataFrame) -> Section:
    """`errors` has the ratio of each insurer's HC3 error to its classical one."""
    prices = quotes[PRICE].cast(pl.Float64)
    minority = quotes[MINORITY]
    dollars = gaps["gap"] * prices.mean()
    ratios = errors["ratio"]
    lines: list[_Line] = [
        ("Quotes", str(QUOTES), len(quotes)),
        ("Insurers", "34", len(gaps)),
        ("Insurers that fail at 5%", "34", (gaps["verdict"] == "fail").sum()),
        ("Mean premium, minority zip codes", "482.2", prices.filter(minority).mean()),
        ("Mean premium, other zip codes", "355.9", prices.filter(~minority).mean()),
        ("Smallest gap, in dollars", "34", dollars.min()),
        ("Largest gap, in dollars", "158", dollars.max()),
        ("HC3 error over classical, smallest", "0.685", ratios.min()),
        ("HC3 error over classical, mean", "1.065", ratios.mean()),
        ("HC3 error over classical, largest", "1.775", ratios.max()),
    ]
    for insurer, (log_gap, error) in _GAPS.items():
        own = gaps.filter(by=insurer)
        lines.append((f"{insurer}: log gap", log_gap, own["log_gap"].first()))
        lines.append((f"{insurer}: HC3 error", error, own["standard_error"].first()))
    note = (
        "A gap in dollars is here the gap times the mean of all the quotes, which gives the "
        "abstract's range. The table of insurers takes each one's own mean premium in the other "
        "zip codes."
    )
    return _section("published", "The gaps, published and ours", lines, note)


def proxy(shifts: pl.DataFrame) -> Section:
    """`shifts` are those of the coefficient of the log loss cost."""
    per_cent = 100 * pl.col("relative_shift").abs()
    allstate = shifts.filter(by=_ALLSTATE)
    is_significant = shifts["p_value"] < 0.1
    lines: list[_Line] = [
        ("Insurers flagged", "16", shifts["flagged"].sum()),
        ("Insurers whose shift is significant at 10%", "34", is_significant.sum()),
        ("Largest shift, in per cent", "22.2", shifts.select(per_cent.max()).item()),
        (f"{_ALLSTATE}: shift, in per cent", "9.681743", allstate.select(per_cent.max()).item()),
        (f"{_ALLSTATE}: the shift's error", "0.002163", allstate["standard_error"].first()),
    ]
    note = (
        "The shift's error is expected to differ. The case study's code builds it from the log "
        "premium itself. Ours comes from the two fits' residuals, as a sandwich error does."
    )
    return _section("published_shifts", "The proxy test, published and ours", lines, note)


def _section(key: str, title: str, lines: list[_Line], note: str) -> Section:
    """A figure that the file cannot give, as of an insurer that it lacks, is only counted."""
    figures = [
        Figure(name, published, ours)
        for name, published, ours in lines
        if isinstance(ours, int | float)
    ]
    if len(figures) < len(lines):
        note += f" This file cannot give {len(lines) - len(figures)} more published figures."
    formats = dict.fromkeys(("published", "ours"), ",.7g")
    return Section(key, title, beside(figures), note, formats=formats)
