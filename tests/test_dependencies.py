"""pyproject.toml declares what the source imports, no more and no less, and the lock fits it."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
EXTRAS = SETTINGS["tool"]["hatch"]["metadata"]["hooks"]["custom"]["extras"]
OPTIONAL = [line for name, lines in EXTRAS.items() if name != "dev" for line in lines]
REQUIRED = [Requirement(line) for line in [*SETTINGS["project"]["dependencies"], *OPTIONAL, "rpy2"]]


def imported():
    for path in (ROOT / "fairprice_r").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Import(names):
                    yield from (alias.name for alias in names)
                case ast.ImportFrom(module, level=0):
                    yield module
                case ast.Call(
                    ast.Name("optional") | ast.Attribute(attr="library"), [ast.Constant(module), *_]
                ):
                    yield module


def test_the_source_imports_exactly_what_is_declared():
    modules = {name.partition(".")[0] for name in imported()}
    modules -= {*sys.stdlib_module_names, "fairprice_r"}
    declared = {one.name for one in REQUIRED if not one.marker or one.marker.evaluate()}
    # From 3.6 several distributions share the module rpy2.
    owners = packages_distributions() | {"rpy2": ["rpy2"]}
    assert {canonicalize_name(owners.get(name, [name])[0]) for name in modules} == declared


def test_the_lock_pins_every_dependency_but_rpy2_within_its_bounds():
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = (line.split("==") for line in lines if not line.startswith("#"))
    locked = {canonicalize_name(name): version for name, version in pins}
    assert {one.name for one in REQUIRED} - set(locked) == {"rpy2"}
    for one in REQUIRED:
        assert one.name == "rpy2" or locked[one.name] in one.specifier, one
