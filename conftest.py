"""What the examples in docstrings need in order to run as tests."""

import doctest
import importlib.util
import os
import shutil

import pytest

import fairprice_r as fp

# An example that holds one of these calls R, or runs Rscript.
SIGNS_OF_R = ("except fp.RError", "fp.r.call(", "fp.GBM(", "fp.RPart(", "<Parity: passed>")
CONTINUE_THE_TARIFF = ("fairprice_r.tariff.tariff.Tariff.", "fairprice_r.tabulating.tabulat")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A doctest cannot carry a marker, so those that call R get theirs here."""
    has_r = shutil.which("Rscript") and importlib.util.find_spec("rpy2")
    for item in items:
        if not isinstance(item, pytest.DoctestItem):
            continue
        if any(sign in item.dtest.docstring for sign in SIGNS_OF_R):
            item.add_marker(pytest.mark.r)
            if not has_r and not os.environ.get("FAIRPRICE_NO_SKIP"):
                item.add_marker(pytest.mark.skip(reason="R and rpy2 are not installed"))


@pytest.fixture(autouse=True)
def _example_tariff(request, doctest_namespace):
    """The examples of Tariff's methods continue the example in the class's own docstring."""
    if request.node.name.startswith(CONTINUE_THE_TARIFF):
        for example in doctest.DocTestParser().get_examples(fp.Tariff.__doc__):
            exec(example.source, doctest_namespace)
    yield
    doctest_namespace.clear()
