"""Rows that sum other rows are left out, and levels that are called Total or All are not."""

import itertools

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp

KEYS = list(itertools.product(["F", "M"], ["East", "North", "West"]))
CELLS = pl.DataFrame(KEYS, schema=["Sex", "Region"], orient="row").with_columns(
    Years=pl.Series([812.4, 377.9, 1290.3, 655.1, 920.8, 431.6]),
    Claims=pl.Series([81, 45, 160, 92, 133, 57]),
)


def sums(table, **labels):
    """The sums over the labelled columns, for each combination of the other keys."""
    keys = [name for name in table.columns[:2] if name not in labels]
    labelled = table.with_columns(**{n: pl.lit(label, pl.String) for n, label in labels.items()})
    totals = labelled.group_by(*keys, *labels, maintain_order=True).sum()
    return totals.select(table.columns).with_columns(pl.col("Years").round(1))


@pytest.fixture
def read(tmp_path):
    def read(*parts, name="cells.csv", **options):
        table = pl.concat(parts, how="vertical_relaxed")
        if options:
            table.write_csv(tmp_path / name, **options)
        else:
            fp.write_table(table, tmp_path / name)
        return fp.read_table(tmp_path / name)

    return read


@pytest.mark.parametrize("label", ["All", "(all)", "Sum", "Grand Total", "Итого", "Jumla", None])
@pytest.mark.parametrize("on_top", [False, True])
def test_a_total_in_any_language_at_either_end(read, label, on_top):
    for total in (sums(CELLS, Sex=label, Region=label), sums(CELLS, Sex=label, Region=None)):
        with pytest.warns(fp.FairpriceWarning, match="left out a totals row"):
            assert read(*((total, CELLS) if on_top else (CELLS, total))).equals(CELLS)


@pytest.mark.parametrize("name", ["cells.csv", "cells.parquet", "cells.xlsx"])
def test_every_margin_as_addmargins_gives_them(read, name):
    margins = [sums(CELLS, Sex="Sum"), sums(CELLS, Region="Sum")]
    table = pl.concat([CELLS, *margins, sums(CELLS, Sex="Sum", Region="Sum")]).sort("Sex", "Region")
    with pytest.warns(fp.FairpriceWarning, match="left out 6 rows of totals"):
        assert read(table, name=name).equals(CELLS)


@pytest.mark.parametrize("labels", [("{} Total", None), ("Subtotal", None), ("{}", None)])
@pytest.mark.parametrize("on_top", [False, True])
def test_subtotals_inside_a_table(read, labels, on_top):
    parts = []
    for (sex,), group in CELLS.group_by("Sex", maintain_order=True):
        subtotal = sums(group, Sex=labels[0].format(sex), Region=labels[1])
        parts += [subtotal, group] if on_top else [group, subtotal]
    total = sums(CELLS, Sex="Grand Total", Region=None)
    with pytest.warns(fp.FairpriceWarning, match="left out"):
        assert read(*parts, total, separator=";", decimal_comma=True).equals(CELLS)


def test_subtotals_by_a_key_that_is_a_number(read):
    cells = CELLS.with_columns(Sex=pl.Series([2023, 2024]).gather([0, 0, 0, 1, 1, 1]))
    with pytest.warns(fp.FairpriceWarning, match="2 rows of totals"):
        assert read(cells, sums(cells, Region="All")).equals(cells)


def test_the_margins_of_a_pandas_pivot_table(tmp_path):
    options = {"index": ["Sex", "Region"], "margins": True}
    CELLS.to_pandas().pivot_table(aggfunc="sum", **options).to_csv(tmp_path / "sums.csv")
    with pytest.warns(fp.FairpriceWarning, match="left out a totals row"):
        assert fp.read_table(tmp_path / "sums.csv").select(CELLS.columns).equals(CELLS)
    CELLS.to_pandas().pivot_table(aggfunc="mean", **options).to_csv(tmp_path / "means.csv")
    with pytest.warns(fp.FairpriceWarning, match='kept 1 row that may be a total.*"All'):
        assert fp.read_table(tmp_path / "means.csv").height == 7


@pytest.mark.parametrize("name", ["cells.csv", "cells.parquet"])
@pytest.mark.parametrize("level", ["All", "Total", "Total loss"])
def test_a_real_level_stays_without_a_word(read, level, name):
    cells = CELLS.with_columns(pl.col("Region").replace("West", level))
    assert read(cells, name=name).equals(cells)


def test_a_real_level_beside_a_margin(read):
    cells = CELLS.with_columns(pl.col("Region").replace("West", "All"))
    with pytest.warns(fp.FairpriceWarning, match="left out"):
        assert read(cells, sums(cells, Sex="Total")).equals(cells)


def test_small_counts_that_add_up_by_chance_are_data(read):
    random = np.random.default_rng(0)
    for size in [3, 4, 5, 8] * 10:
        table = pl.DataFrame(
            {
                "Cover": [*random.choice(["Fire", "Theft"], size - 1), "All"],
                "Years": random.uniform(0.1, 1, size).round(3),
                "Claims": random.poisson(1, size),
            }
        )
        assert read(table).equals(table)
