"""The examples of Tariff's methods continue the example in the class's own docstring."""

import doctest

import pytest

import fairprice_r as fp


@pytest.fixture(autouse=True)
def _example_tariff(request, doctest_namespace):
    if request.node.name.startswith("fairprice_r.tariff.tariff.Tariff."):
        for example in doctest.DocTestParser().get_examples(fp.Tariff.__doc__):
            exec(example.source, doctest_namespace)
    yield
    doctest_namespace.clear()
