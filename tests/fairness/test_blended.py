import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, worst_gap

DATA = policies(600)
SPEC = {
    "formula": "Poisson ~ Gender + Type + Age",
    "exposure": "Years",
    "protected": "Gender",
    "model": "glm",
    "params": {"family": "poisson", "engine": "python"},
}
BLEND = {"unaware": 0.25, "discrimination_free": 0.75}


def test_closed_form_with_no_group_to_read():
    cells = pl.DataFrame(
        {
            "Type": ["A", "A", "B", "B"],
            "Gender": ["F", "M", "F", "M"],
            "Years": [600.0, 100, 100, 400],
            "Claims": [60, 20, 30, 240],
        }
    )
    tariff = fp.fit_spec(cells, SPEC | {"formula": "Claims ~ Gender + Type", "blend": BLEND})
    unaware = np.array([80 / 700, 270 / 500])
    free = np.array([0.1, 0.3]) * (7 + 2 * 5) / 12
    prices = tariff.price(pl.DataFrame({"Type": ["A", "B"]}))
    assert worst_gap(prices["blended"], 0.25 * unaware + 0.75 * free) < 1e-8


@pytest.mark.parametrize(
    ("blend", "settings"),
    [
        (BLEND, {"balance": "uniform"}),
        (BLEND, {"total": 1e4}),
        ({"repaired": 0.5, "corrective": 0.2, "unaware": 0.3}, {"repair": "Age"}),
        ({"imported": 0.4, "discrimination_free": 0.6}, {"refit": False}),
    ],
)
def test_it_blends_premiums_as_they_are_charged(blend, settings, tmp_path):
    fp.fit_spec(DATA, SPEC | settings | {"blend": blend}).save(tmp_path / "a.tariff")
    tariff = fp.Tariff.load(tmp_path / "a.tariff")
    prices = tariff.price(DATA, [*blend, "blended"])
    expected = sum(weight * prices[name] for name, weight in blend.items())
    assert worst_gap(prices["blended"], expected) < 1e-12
    assert ("blended" in tariff._contents.direct_premiums) == (blend != BLEND)


def test_each_resample_blends_its_own_premiums():
    tariff = fp.fit_spec(DATA, SPEC | {"blend": {"unaware": 1e-9, "discrimination_free": 1}})
    with pytest.raises(fp.InputError, match="needs refits"):
        tariff.price(DATA, "blended", interval=0.9)
    resampled = fp.bootstrap(tariff, DATA, resamples=20)
    blended, free = (
        resampled.price(DATA[:5], name, interval=0.9) for name in ("blended", "discrimination_free")
    )
    assert worst_gap(blended, free) < 1e-6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"blend": {"unaware": 0.5, "corrective": 0.6}}, "add up to 1, not 1.1"),
        ({"blend": {"unaware": 0.5, "corective": 0.5}}, "no premium 'corective'"),
        ({"blend": {"unaware": 1.5, "corrective": -0.5}}, "greater than 0"),
        ({"blend": {"unaware": 0.5, "blended": 0.5}}, "two or more other"),
        ({"premiums": "blended"}, "Give their weights"),
        ({"blend": BLEND, "protected": []}, "without a protected column"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit_spec(DATA, SPEC | settings)
