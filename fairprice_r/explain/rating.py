"""Relativities and rating tables."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fairprice_r.data.forks import guarded
from fairprice_r.explain import factoring, lookups
from fairprice_r.explain.axes import Axis, base_axes, cells, grid
from fairprice_r.explain.factoring import Factored
from fairprice_r.explain.probe import Probe
from fairprice_r.tariff.tariff import Tariff

_PRODUCT = (
    "The price is base_rate, times this premium's relativity in every table that has one, plus add."
)
_BETWEEN = {
    False: " Between listed numbers, interpolate the log of the relativity.",
    True: " A number takes the relativity of the nearest listed number at or below it.",
}
_MIXTURE = (
    " A mixture over the groups is no product of one-way tables, so the features whose effect "
    "depends on the group share a table."
)
_NO_PRODUCT = (
    "This is no product of tables small enough to list. The sheet 'one at a time' has its exact "
    "prices for the base policy with one feature changed; do not multiply them. Price other "
    "policies with fairprice price."
)


def _keys(axis: Axis) -> pl.DataFrame:
    keys = pl.DataFrame(axis.columns(np.arange(len(axis.points))))
    return keys.with_columns(years=pl.Series(axis.years, nan_to_null=True))


@guarded
def relativities(tariff: Tariff, premiums: str | Sequence[str] | None = None) -> pl.DataFrame:
    """The base policy's `price` with one feature changed, and as a `relativity` to its own.

    The base policy has each category's reference level and each number's median. `years` is the
    training exposure. Relativities multiply to a price only if nothing interacts: `rating_tables`
    says when that is so.
    """
    contents, tables = tariff._contents, []
    base = base_axes(contents)
    for premium in tariff._pricer(premiums or tariff.premiums).premiums:
        probe = Probe(tariff, premium.name)
        for feature in probe.pricer.features:
            axis = Axis.of(contents, feature)
            prices = probe.price(grid(base, [axis]))
            table = _keys(axis).select(pl.lit(premium.name).alias("premium"), pl.all())
            relativity = prices / probe.price(grid(base, []))
            tables.append(table.with_columns(price=prices, relativity=relativity))
    return pl.concat(tables).fill_nan(None) if tables else pl.DataFrame()


@guarded
def rating_tables(tariff: Tariff) -> dict[str, pl.DataFrame]:
    """A tariff as the sheets of a workbook, for `write_table`.

    "premiums" has each base rate, and says whether and how the tables reproduce the price.
    `largest_error` is about the most that a price read between listed numbers misses by.
    """
    contents = tariff._contents
    products: dict[str, Factored] = {}
    for premium in contents.premiums:
        sets = factoring.supports(premium, contents)
        if sets is not None and factoring.fits(sets, contents):
            products[premium.name] = Factored(premium, contents, sets)
    base = base_axes(contents)
    sheets = {
        "premiums": pl.DataFrame([_about(tariff, n, products.get(n)) for n in tariff.premiums]),
        "base policy": pl.concat(_keys(axis).drop("years") for axis in base.values()),
    }
    order, one_way = list(base), []
    joint: dict[str, list[str]] = {}
    every = {names for one in products.values() for names in one.sets}
    for names in sorted(every, key=lambda names: (len(names), sorted(map(order.index, names)))):
        axes = factoring.axes_of(names, contents)
        columns = [
            pl.Series(name, np.exp(one.log_table(axes)).ravel(), nan_to_null=True)
            for name, one in products.items()
            if names in one.sets
        ]
        if len(axes) == 1:
            one_way.append(_keys(axes[0]).hstack(columns))
            sheets["relativities"] = pl.concat(one_way, how="diagonal")
            continue
        keys = [
            axis.shown.gather(place).alias(axis.name + " (feature)" * (axis.name in products))
            for axis, place in zip(axes, cells(axes), strict=True)
        ]
        sheets[f"interaction {len(sheets) - 2}"] = pl.DataFrame(keys + columns)
        for axis in axes:
            joint.setdefault(axis.name, []).append(list(sheets)[-1])
    if joint:
        notes = {
            name: f"At the base policy only. See also: {', '.join(s)}" for name, s in joint.items()
        }
        note = pl.col("feature").replace_strict(notes, default=None)
        sheets["relativities"] = sheets["relativities"].with_columns(note=note)
    if others := [name for name in tariff.premiums if name not in products]:
        sheets["one at a time"] = relativities(tariff, others)
    more = {
        "raw values": lookups.raw_values(contents),
        "coefficients": lookups.coefficients(contents),
    }
    return sheets | {name: table for name, table in more.items() if len(table)}


def _about(tariff: Tariff, name: str, product: Factored | None) -> dict[str, object]:
    contents = tariff._contents
    line: dict[str, object] = {"premium": name, "product_of_tables": product is not None}
    if product is None:
        rate = Probe(tariff, name).price(grid(base_axes(contents), [])).item()
        return line | {"base_rate": rate, "add": None, "largest_error": None, "note": _NO_PRODUCT}
    tables = [factoring.axes_of(names, contents) for names in product.sets]
    note, error = _PRODUCT, round(float(np.expm1(sum(map(product.error, tables)))), 12)
    if any(axis.has_gaps for axes in tables for axis in axes):
        note += _BETWEEN[product.is_stepped]
    if error >= 0.001:
        note += f" That can miss the price by {error:.1%}: fairprice price is exact."
    if name == "discrimination_free" and any(len(names) > 1 for names in product.sets):
        note += _MIXTURE
    for feature in contents.features:
        steps = feature.steps
        if steps.floor is not None or steps.cap is not None:
            note += f" Hold {feature.name} within its listed range."
        if steps.log and not product.is_stepped:
            note += f" Interpolate {feature.name} by its own log."
        if steps.merge or steps.bands:
            note += (
                f" The sheet 'raw values' gives {feature.name} from the data's {feature.source}."
            )
    if product.premium.reads_protected:
        note += " It reads the protected attribute: charging it is direct discrimination."
    return line | {
        "base_rate": float(np.exp(product.log_price([]))),
        "add": product.premium.shift,
        "largest_error": error,
        "note": note,
    }
