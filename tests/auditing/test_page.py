import base64
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import openpyxl
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies

SCRIPT = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def hostile():
    """Markup in names and levels, 500 levels, and a group with no claims."""
    random, data = np.random.default_rng(1), policies(6000)
    third = pl.Series(random.random(len(data)) < 0.05)
    data = data.with_columns(
        pl.col("Type").replace({"A": SCRIPT, "B": "=1+1", "C": "$\\frac$ _東京\x07"}),
        Gender=pl.when(third).then(pl.lit("<b>X</b>")).otherwise("Gender"),
        Claims=pl.when(third).then(0).otherwise("Claims"),
        Town=pl.Series([f"Town number {i % 500}" for i in range(len(data))]),
        Policy=pl.Series([f"POL{i:06}" for i in range(len(data))]),
    ).rename({"Age": "<i>Age</i>"})
    spec = {"formula": "Claims ~ Gender + Type + Town + `<i>Age</i>`", "model": "lightgbm"}
    tariff = fp.fit_spec(data, spec | {"exposure": "Years", "protected": "Gender"})
    return tariff, fp.audit(tariff, data)


@pytest.fixture(scope="module")
def page(hostile, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "audit.html"
    hostile[1].save(path)
    return path


def test_text_stays_text_and_no_policy_shows(hostile, page):
    html = page.read_text(encoding="utf-8")
    for text in (html, hostile[0]._repr_html_(), hostile[1]._repr_html_()):
        assert not re.search("<script|<b>|<i>", text)
        assert "alert(1)" in text
    assert "POL0" not in html
    drawings = [base64.b64decode(code) for code in re.findall('base64,([^"]+)', html)]
    words = [" ".join(ElementTree.fromstring(drawing).itertext()) for drawing in drawings]
    assert any(SCRIPT in text and "$\\frac$ _東京" in text for text in words)
    assert max(text.count("Town number") for text in words) in range(1, 21)


def test_the_tables_go_into_a_workbook_as_values(hostile, tmp_path):
    hostile[1].save(tmp_path / "audit.xlsx")
    book = openpyxl.load_workbook(tmp_path / "audit.xlsx")
    assert len(book.sheetnames) == len(hostile[1].tables) + 2
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}


@pytest.mark.browser
@pytest.mark.parametrize("width", [1200, 360])
def test_it_opens_offline_with_every_chart_drawn(hostile, page, width):
    from playwright.sync_api import sync_playwright

    events = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": width, "height": 800})
        for kind in ("console", "pageerror", "dialog", "requestfailed"):
            tab.on(kind, lambda event: events.append(event))
        tab.on(
            "request",
            lambda r: r.url == page.as_uri() or r.url.startswith("data:") or events.append(r),
        )
        tab.goto(page.as_uri())
        sizes = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
        tables = tab.locator("figure details table").count()
        overflow = tab.evaluate("document.documentElement.scrollWidth") - width
        last = tab.locator(".statement").last.bounding_box()
        assert SCRIPT in tab.locator("body").text_content()
        browser.close()
    charts = sum(bool(section.chart) for part in hostile[1].parts for section in part.sections)
    assert events == []
    assert len(sizes) == tables == charts > 20
    assert min(sizes) > 300
    assert overflow <= 0
    assert width < 600 or last["y"] + last["height"] < 800
