import numpy as np
import polars as pl
import pytest

from fairprice_r.data import features
from fairprice_r.tariff import exposure


def test_a_number_is_tabulated_at_the_quantiles_of_its_rows():
    random = np.random.default_rng(0)
    density = random.lognormal(4, 1, 3000).round().clip(1, 900)
    years = random.uniform(0.1, 1, 3000)
    frame = pl.DataFrame({"Density": density})
    learnt = features.learn(frame, {"Density": "number"}, {})
    rows, _ = features.prepare(learnt, frame, "the test")
    table = exposure.by_level(learnt, rows, years)
    assert set(np.quantile(density, np.linspace(0, 1, 50)).round(1)) <= set(table["number"])
    expected, _ = np.histogram(density, [*table["number"], np.inf], weights=years)
    assert table["years"] == pytest.approx(expected)
