"""Runs the examples of each page, in order, in a folder like the one that the demo leaves.

`console` blocks install software or start servers, so they are not run here.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A line, or all the lines of a here-document.
COMMAND = re.compile(r"^.*<<'END'\n(?:.*\n)*?END$|^.+$", re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("demo"), ROOT / "data/demo"
    portfolio = fp.read_table(source / "portfolio.parquet").head(5000)
    fp.write_table(portfolio, folder / "portfolio.csv")
    fp.write_table(fp.read_table(source / "quotes.parquet"), folder / "quotes.csv")
    shutil.copy(source / "spec.toml", folder)
    fp.fit_spec(portfolio, folder / "spec.toml").save(folder / "motor.tariff")
    return folder


def shell(code, run):
    for line in COMMAND.findall(code.replace("\\\n", "")):
        words = shlex.split(line, comments=True)
        if words[0] == "fairprice" and not {"|", ">"} & set(words):
            done = run(*words[1:])
            assert done.exit_code == 0, f"{line}\n{done.output}"
        else:
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            subprocess.run(
                ["bash", "-o", "pipefail", "-c", line], env=os.environ | {"PATH": path}, check=True
            )


def marked(page):
    needs = [pytest.mark.real_data] * bool(re.search("cas:|load_dataset|reproduce", text(page)))
    return pytest.param(page, marks=needs, id=page.name)


def run_examples(page, demo, run):
    shutil.copytree(demo, ".", dirs_exist_ok=True)
    names = {}
    for language, code in BLOCK.findall(text(page)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fp.FairpriceWarning)
            if language == "python":
                exec(compile(code, str(page), "exec"), names)
            elif language == "sh":
                shell(code, run)
            elif language == "r":
                subprocess.run(["Rscript", "-e", code], check=True)
            elif language == "toml":
                Path(re.match(r"# (\S+\.toml)", code)[1]).write_text(code, encoding="utf-8")
            else:
                assert language in ("console", "text")


@pytest.mark.r
@pytest.mark.real_data
def test_the_readmes_examples_price_a_real_portfolio(demo, run):
    run_examples(ROOT / "README.md", demo, run)
    prices = pl.read_csv("prices.csv")
    assert prices.shape == (36_311, 17)
    assert prices["discrimination_free"].mean() == pytest.approx(0.165, abs=0.01)


@pytest.mark.r
@pytest.mark.parametrize("page", [marked(page) for page in PAGES[1:] if "```" in text(page)])
def test_examples_run(page, demo, run):
    run_examples(page, demo, run)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(target).lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    assert page == PAGES[0] or f"docs/{page.name}" in text(PAGES[0])


def test_the_reference_pages_name_every_flag_and_function():
    commands, python = (text(ROOT / "docs" / name) for name in ("commands.md", "python.md"))
    flags = {flag for c in main.commands.values() for p in c.params for flag in p.opts}
    assert not [flag for flag in flags if flag.startswith("--") and flag not in commands]
    assert not [name for name in fp.__all__ if name not in python]
    manual = "".join(map(text, PAGES))
    assert not [name for name in (*fp.metrics.__all__, *fp.explain.__all__) if name not in manual]
