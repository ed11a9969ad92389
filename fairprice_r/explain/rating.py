"""Relativities and rating tables."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fairprice_r.data.features import Number
from fairprice_r.data.forks import guarded
from fairprice_r.errors import listing
from fairprice_r.explain import factoring, lookups
from fairprice_r.explain.axes import Axis, base_axes, cells, grid
from fairprice_r.explain.factoring import Factored
from fairprice_r.explain.probe import Probe
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.tariff import Tariff

_PRODUCT = (
    "The price is base_rate, times this premium's relativity in every table that has one, plus add."
)
_INTERPOLATE = " Between listed numbers, interpolate the log of the relativity."
_STEP = " A number takes the relativity of the nearest listed number at or below it."
_MIXTURE = (
    " A mixture over the groups is no product of one-way tables, so the features whose effect "
    "depends on the group share a table."
)
_NO_PRODUCT = (
    " The sheet 'one at a time' has its exact prices for the base policy with one feature changed; "
    "do not multiply them. Price other policies with fairprice price."
)


def _keys(axis: Axis) -> pl.DataFrame:
    keys = pl.DataFrame(axis.columns(np.arange(len(axis.points))))
    years = axis.years if axis.has_data else np.full(len(keys), np.nan)
    return keys.with_columns(years=pl.Series(years, nan_to_null=True))


@guarded
def relativities(tariff: Tariff, premiums: str | Sequence[str] | None = None) -> pl.DataFrame:
    """The base policy's `price` with one feature changed, and as a `relativity` to its own.

    The base policy has each category's reference level and each number's median. Relativities
    multiply to a price only if nothing interacts: `rating_tables` says when that is so.

    Args:
        tariff: The tariff to explain.
        premiums: The name of one premium, or of several. By default all.

    Returns:
        A row for each `premium`, `feature` and `level` or `number`, with its training exposure in
        `years`, its `price` and its `relativity`. `years` holds the rows' weight if the tariff has
        no exposure column, and is empty if it was imported with no data.

    Raises:
        InputError: A premium is unknown.

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> relativities(tariff, "unaware").select("level", pl.col("relativity").round(3)).rows()
    [('A', 1.0), ('B', 3.0)]
    """
    contents = tariff._contents
    base = base_axes(contents)
    tables = []
    for premium in tariff._pricer(premiums or tariff.premiums).premiums:
        probe = Probe(tariff, premium.name)
        base_price = probe.price(grid(base, []))
        for name in probe.names:
            axis = Axis.of(contents, probe.feature(name))
            prices = probe.price(grid(base, [axis]))
            table = _keys(axis).select(pl.lit(premium.name).alias("premium"), pl.all())
            tables.append(table.with_columns(price=prices, relativity=prices / base_price))
    return pl.concat(tables).fill_nan(None) if tables else pl.DataFrame()


@guarded
def rating_tables(tariff: Tariff) -> dict[str, pl.DataFrame]:
    """A tariff as the sheets of a workbook, for `write_table`.

    Args:
        tariff: The tariff to tabulate.

    Returns:
        The sheets by name. "premiums" has each base rate, and says whether and how the tables
        reproduce the price. Its `largest_error` is about the most that a price read between listed
        numbers misses by.

    Raises:
        InputError: Only in a forked process that has lost polars' threads. A premium that is no
            product of tables is not refused: it gets the sheet "one at a time".

    >>> import fairprice_r as fp
    >>> data = pl.DataFrame({"Sex": list("FMFM") * 50, "Area": list("AABB") * 50, "Years": 1.0})
    >>> data = data.with_columns(Claims=pl.Series([0, 1, 2, 5, 2, 3, 4, 7] * 25))
    >>> model = fp.GLM("Claims ~ Sex + Area", engine="python")
    >>> tariff = fp.fit(fp.Portfolio(data, exposure="Years", protected="Sex"), model)
    >>> list(rating_tables(tariff))
    ['premiums', 'base policy', 'relativities', 'coefficients']
    """
    contents = tariff._contents
    products: dict[str, Factored] = {}
    for premium in contents.premiums:
        tables = factoring.table_features(premium, contents)
        if tables is not None and factoring.are_small_enough(tables, contents):
            products[premium.name] = Factored(premium, contents, tables)

    overview = [_overview(tariff, name, products.get(name)) for name in tariff.premiums]
    base_policy = [_keys(axis).drop("years") for axis in base_axes(contents).values()]
    sheets = {
        "premiums": pl.DataFrame(overview),
    }
    if base_policy:
        sheets["base policy"] = pl.concat(base_policy)
    sheets |= _product_sheets(products, contents)
    not_products = [name for name in tariff.premiums if name not in products]
    if not_products:
        sheets["one at a time"] = relativities(tariff, not_products)
    appendices = {
        "raw values": lookups.raw_values(contents),
        "preparation": lookups.preparation(contents),
        "coefficients": lookups.coefficients(contents),
    }
    return sheets | {name: table for name, table in appendices.items() if len(table)}


def _product_sheets(products: dict[str, Factored], contents: Contents) -> dict[str, pl.DataFrame]:
    """One sheet of all the one-way tables, and a sheet for each joint table."""
    feature_order = [feature.name for feature in contents.features]

    def smallest_first(names: factoring.Names) -> tuple[int, list[int]]:
        return len(names), sorted(map(feature_order.index, names))

    one_way_tables = []
    joint_sheets: dict[str, pl.DataFrame] = {}
    joint_sheets_of_feature: dict[str, list[str]] = {}
    every_table = {names for product in products.values() for names in product.tables}
    for names in sorted(every_table, key=smallest_first):
        axes = factoring.axes_of(names, contents)
        columns = [
            pl.Series(premium, np.exp(product.log_table(axes)).ravel(), nan_to_null=True)
            for premium, product in products.items()
            if names in product.tables
        ]
        if len(axes) == 1:
            one_way_tables.append(_keys(axes[0]).hstack(columns))
            continue
        title = f"interaction {len(joint_sheets) + 1}"
        keys = []
        for axis, index in zip(axes, cells(axes), strict=True):
            heading = f"{axis.name} (feature)" if axis.name in products else axis.name
            keys.append(axis.shown.gather(index).alias(heading))
            joint_sheets_of_feature.setdefault(axis.name, []).append(title)
        joint_sheets[title] = pl.DataFrame(keys + columns)

    if not one_way_tables:
        return {}
    one_way = pl.concat(one_way_tables, how="diagonal")
    if joint_sheets:
        notes = {
            name: f"At the base policy only. See also: {', '.join(titles)}"
            for name, titles in joint_sheets_of_feature.items()
        }
        one_way = one_way.with_columns(note=pl.col("feature").replace_strict(notes, default=None))
    return {"relativities": one_way} | joint_sheets


def _overview(tariff: Tariff, name: str, product: Factored | None) -> dict[str, object]:
    """A premium's row in the sheet "premiums"."""
    contents = tariff._contents
    line: dict[str, object] = {"premium": name, "product_of_tables": product is not None}
    if product is None:
        rate = Probe(tariff, name).price(grid(base_axes(contents), [])).item()
        note = _why_no_product(tariff, name) + _caveats(contents)
        return line | {"base_rate": rate, "add": None, "largest_error": None, "note": note}
    tables = [factoring.axes_of(names, contents) for names in product.tables]
    log_error = sum(product.error(axes) for axes in tables)
    error = round(float(np.expm1(log_error)), 12)
    has_gaps = any(axis.has_gaps for axes in tables for axis in axes)
    return line | {
        "base_rate": float(np.exp(product.log_price([]))),
        "add": product.premium.shift,
        "largest_error": error,
        "note": _instructions(product, has_gaps, error) + _caveats(contents),
    }


def _why_no_product(tariff: Tariff, name: str) -> str:
    other_links = factoring.other_links(tariff._pricer(name).premiums[0], tariff._contents)
    if other_links:
        return f"Under the {other_links[0]} link, effects do not multiply.{_NO_PRODUCT}"
    return f"This is no product of tables small enough to list.{_NO_PRODUCT}"


def _caveats(contents: Contents) -> str:
    """What a reader of any sheet must know of a tariff that lacks an exposure or data."""
    note = ""
    if not contents.is_annual:
        note += " The price is the model's prediction for a row, and no annual rate."
    unranged = [f.name for f in contents.features if isinstance(f, Number) and not f.has_range]
    if unranged and not contents.has_data:
        note += (
            f" The model records no range of {listing(unranged)}, so the listed numbers are a "
            "guess. Import it with `data` to list those that occur."
        )
    return note


def _instructions(product: Factored, has_gaps: bool, error: float) -> str:
    """How to read a price from the tables."""
    note = _PRODUCT
    if has_gaps:
        note += _STEP if product.is_stepped else _INTERPOLATE
    if error >= 0.001:
        note += f" That can miss the price by {error:.1%}: fairprice price is exact."
    has_joint_table = any(len(names) > 1 for names in product.tables)
    if product.premium.name == "discrimination_free" and has_joint_table:
        note += _MIXTURE
    for feature in product.contents.features:
        steps = feature.steps
        if steps.floor is not None or steps.cap is not None:
            note += f" Hold {feature.name} within its listed range."
        if steps.log and not product.is_stepped:
            note += f" Interpolate {feature.name} by its own log."
        if steps.merge or steps.bands:
            note += (
                f" The sheet 'raw values' gives {feature.name} from the data's {feature.source}."
            )
    if product.premium.name in product.contents.direct_premiums:
        note += " It reads the protected attribute: charging it is direct discrimination."
    return note
