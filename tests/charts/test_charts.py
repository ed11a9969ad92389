import os

import polars as pl
import pytest

import fairprice_r as fp
from tests.data.test_forks import outcomes


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_chart_in_a_forked_worker_is_drawn_or_refused_and_never_hangs(tmp_path):
    code = """
        import fairprice_r as fp
        lift = fp.metrics.concentration(data["Claims"], data["Age"])
        curves = fp.explain.relativities(fp.fit_spec(data, spec))
        concentration, relativities = fp.charts.concentration, fp.charts.relativities
        in_children(
            of_a_measure=lambda: concentration(lift),
            of_an_explanation=lambda: relativities(curves),
        )
    """
    found = outcomes(code, tmp_path)
    assert found.keys() == {"of_a_measure", "of_an_explanation"}
    assert set(found.values()) <= {"works", "refuses"}


def test_a_heat_map_has_the_first_feature_along_the_bottom():
    cells = {"number": [20.0, 20.0, 40.0, 40.0], "number_2": [1.0, 2.0] * 2, "price": [1, 2, 3, 4]}
    table = pl.DataFrame({"feature": "Age", "feature_2": "Power", "group": None} | cells)
    axes = fp.charts.partial_dependence(table).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Age", "Power")
    assert axes.images[0].get_array().tolist() == [[1, 3], [2, 4]]


def test_of_too_many_levels_the_largest_are_drawn_and_the_chart_says_so():
    levels = {"level": [f"L{i}" for i in range(25)], "years": range(25), "relativity": range(25)}
    table = pl.DataFrame({"premium": "unaware", "feature": "Area", "number": None} | levels)
    axes = fp.charts.relativities(table).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == levels["level"][5:]
    assert axes.lines[0].get_xdata().tolist() == list(range(5, 25))
    assert axes.get_title("right") == "Showing 20 of 25 levels"


def test_a_table_that_lacks_a_column_is_refused_by_its_name():
    table = fp.metrics.premium_shifts([100, 200] * 10, [110, 190] * 10, ["F", "M"] * 10)
    for column in ("premium", "level", "relative"):
        with pytest.raises(fp.InputError, match=f"a column {column}\\."):
            fp.charts.premium_shifts(table.drop(column))


@pytest.mark.parametrize("name", fp.charts.__all__)
def test_every_chart_refuses_a_table_with_only_its_labels(name):
    labels = ("premium", "feature", "feature_2", "term", "numerator", "competitor")
    table = pl.DataFrame(dict.fromkeys(labels, "a") | {"band": 1, "factor": 1.0})
    with pytest.raises(fp.InputError, match="A chart needs the table"):
        getattr(fp.charts, name)(table)
