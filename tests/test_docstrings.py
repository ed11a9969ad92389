"""Each public function and class says what it takes, gives and refuses, with an example."""

import dataclasses
import inspect
import re

import pytest

import fairprice_r as fp
from fairprice_r.models.learner import Learner
from tests.test_promises import MEMBERS


def public(module, prefix):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public(item, f"{prefix}.{name}")
        elif callable(item):
            yield f"{prefix}.{name}", item


def methods():
    for kind, names in MEMBERS.items():
        for name in names.split():
            if callable(getattr(kind, name, None)):
                yield f"{kind.__name__}.{name}", getattr(kind, name)


def is_made_by_users(kind):
    return kind is fp.Portfolio or issubclass(kind, Learner) or dataclasses.is_dataclass(kind)


PUBLIC = dict([*public(fp, "fp"), *methods()])


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    item = PUBLIC[name]
    text = inspect.getdoc(item) or ""
    assert ">>> " in text, "It needs an example."
    if inspect.isclass(item) and not is_made_by_users(item):
        return
    signature = inspect.signature(item)
    arguments = [argument for argument in signature.parameters if argument != "self"]
    described = re.findall(r"(?m)^    \**([\w, ]+):", text)
    listed = {argument for names in described for argument in names.split(", ")}
    assert not [argument for argument in arguments if argument not in listed], "List its Args."
    if not inspect.isclass(item) and signature.return_annotation not in (None, "None"):
        assert "\nReturns:" in text
    if arguments:
        assert "\nRaises:" in text
