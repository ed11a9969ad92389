"""The library's messages name settings, and the command line shows them as flags."""

import ast
import re

import pytest

import fairprice_r as fp
from fairprice_r.cli import main
from fairprice_r.cli.flags import in_flags
from tests.support import ROOT, policies

FLAGS = {flag for c in main.commands.values() for p in c.params for flag in p.opts if "--" in flag}
LIBRARY = [path for path in (ROOT / "fairprice_r").rglob("*.py") if "cli" not in path.parts[-2:]]


def messages(path):
    """Its strings, but for docstrings and for whole commands that a user is told to run."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    documentation = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and node not in documentation:
            yield re.sub(r"fairprice \w+ .*", "", node.value)


@pytest.mark.parametrize("package", sorted({p.relative_to(ROOT).parts[1] for p in LIBRARY}))
def test_the_library_names_no_flag(package):
    found = [
        (path.name, flag)
        for path in LIBRARY
        if path.relative_to(ROOT).parts[1] == package
        for text in messages(path)
        for flag in re.findall(r"--[a-z-]+", text)
        if flag in FLAGS
    ]
    assert not found


@pytest.mark.parametrize(
    ("command", "message", "shown"),
    [
        ("fit", '`filter="Age > 0"` or `sheet`', "--filter 'Age > 0' or --sheet"),
        ("fit", '`sheet=NAME`, `model="gam"`', "--sheet NAME, --model gam"),
        (
            "fit",
            '`engine="python"`, `discrete=True`',
            "--param engine=python, --param discrete=true",
        ),
        ("repair", '`engine="python"`', "--engine python"),
        ("compare", '`engine="python"`', '`engine="python"`'),
        ("price", "`for_exposure=True` and `rejects`", "--for-exposure and --rejects"),
        ("price", '`balance="tilt"`', "--balance tilt"),
        ("fit", "write `if` or `Vehicle age`", "write `if` or `Vehicle age`"),
    ],
)
def test_settings_become_flags(command, message, shown):
    assert in_flags(message, main.commands[command], main.commands.values()) == shown


def test_one_refusal_names_the_setting_in_python_and_the_flag_in_the_shell(run):
    data = policies(200)
    data[3, "Gender"] = None
    spec = {"formula": "Claims ~ Gender", "exposure": "Years", "protected": "Gender"}
    with pytest.raises(fp.InputError, match='give `missing_protected="impute"`'):
        fp.fit_spec(data, spec)
    data.write_csv("book.csv")
    flags = [word for name, value in spec.items() for word in (f"--{name}", value)]
    done = run("fit", "book.csv", *flags, "--out", "t.tariff")
    assert "give --missing-protected impute" in done.stderr


NATIVE_FIT = [
    *("fit", "book.csv", "--formula", "Claims ~ Gender + Power", "--exposure", "Years"),
    *("--protected", "Gender", "--model", "glm", "--param", "engine=python", "--out", "t.tariff"),
]


@pytest.mark.parametrize(
    ("setting", "its_premium"),
    [
        (("--lambda", 1), ("--repair", "Power")),
        (("--repair-method", "weighted"), ("--repair", "Power")),
        (("--corrective-strength", 0.5), ("--premium", "corrective")),
    ],
)
def test_a_setting_without_its_premium_is_warned_of_once(run, setting, its_premium):
    policies(600).write_csv("book.csv")
    alone = run(*NATIVE_FIT, *setting)
    assert alone.exit_code == 0
    (warning,) = [line for line in alone.stderr.splitlines() if "has no effect" in line]
    assert warning.startswith(f"Warning: {setting[0]} has no effect")
    assert f"with {its_premium[0]}," in warning
    together = run(*NATIVE_FIT, *setting, *its_premium)
    assert together.exit_code == 0
    assert "has no effect" not in together.stderr


def test_a_tariffs_refusals_show_their_flags(run):
    policies(600).write_csv("book.csv")
    assert "Give --claims and --policy-id." in run(*NATIVE_FIT, "--claim-cap", 9).stderr
    run(*NATIVE_FIT)
    policies(5).drop("Years").write_csv("quotes.csv")
    done = run("price", "t.tariff", "quotes.csv", "--for-exposure", "--out", "prices.csv")
    assert "that --for-exposure needs: Years" in done.stderr
