"""Every entry of the table of functions gives R's values."""

import re

import numpy as np
import polars as pl
import pytest

from fairprice_r import InputError
from fairprice_r.expression import variables
from fairprice_r.expression.evaluation import numbers
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.functions import FUNCTIONS
from fairprice_r.expression.syntax import Call, Name, deparse, walk
from tests.support import ROOT, rscript

DATA = pl.DataFrame(
    {
        "a": [1.0, -2.5, None, 4.0, None, 0.0, 2.5, -0.3, 3.5, 0.0],
        "b": [2.0, 0.5, 3.0, None, 0.0, 2.0, 2.5, -2.0, 10.0, None],
        "kind": ["B", None, "A", "C", "A", "B", None, "C", "A", "B"],
    }
)
LEVELS = ("A", "B", "C")
ROWS = {
    "a": DATA["a"].to_numpy(),
    "b": DATA["b"].to_numpy(),
    "kind": Factor(np.array([LEVELS.index(k) if k else -1 for k in DATA["kind"]]), LEVELS),
}
IN_FORMULAS = {name: function for name, function in FUNCTIONS.items() if function.in_formulas}

# A function of numbers is tested with no more ado. Any other needs an example here.
OF_NUMBERS = [
    deparse(Call(name, tuple(Name("ab"[i % 2]) for i in range(count))))
    for name, function in IN_FORMULAS.items()
    if function.reads == "number"
    for count in function.arity[:2]
]
OTHERS = [
    "I((a + 1) * b)",
    "a == b",
    "a != b",
    'kind == "A"',
    '"B" != kind',
    "!a",
    "a & b",
    "a | b",
    "a %in% c(-2.5, 3:4)",
    'kind %in% c("A", "C")',
    "is.na(a)",
    "is.na(kind)",
    "as.numeric(kind)",
    "as.numeric(a > 0)",
    "factor(a) == 4",
    "as.factor(b) == 0.5",
    "match(a, c(4, 0, 4))",
    'match(kind, c("C", "A", "C"))',
    "ifelse(a, b, -1)",
    'ifelse(a > 0, "up", "down") == "up"',
]
EXAMPLES = OF_NUMBERS + OTHERS


def test_every_function_has_an_example():
    nodes = [node for example in EXAMPLES for node, _ in walk(variables.tree(example))]
    assert IN_FORMULAS.keys() <= {node.function for node in nodes if isinstance(node, Call)}


@pytest.mark.r
def test_the_values_and_the_conditions_are_rs():
    values = [f"value{i} = as.numeric({example})" for i, example in enumerate(EXAMPLES)]
    types = [f"type{i} = typeof({example})" for i, example in enumerate(EXAMPLES)]
    code = f"""data$kind <- factor(data$kind, c("A", "B", "C"))
        result <- with(data, list({", ".join(values + types)}))"""
    theirs = rscript(code, data=DATA)
    for i, example in enumerate(EXAMPLES):
        expected = theirs[f"value{i}"].cast(pl.Float64).to_numpy()
        np.testing.assert_allclose(numbers(example, ROWS), expected, rtol=1e-14, err_msg=example)
        outermost = FUNCTIONS[variables.tree(example).function]
        assert outermost.is_condition == (theirs[f"type{i}"][0] == "logical"), example


def test_one_entry_adds_a_function(monkeypatch):
    with pytest.raises(InputError, match=r"root\(\) is not a modelling term"):
        variables.checked("root(a)")
    monkeypatch.setitem(FUNCTIONS, "root", FUNCTIONS["sqrt"])
    try:
        assert numbers("root(a)", ROWS)[3] == 2
        assert variables.uses("root(a)") == [("a", "number")]
        with pytest.raises(InputError, match="root takes 1 unnamed"):
            variables.checked("root(a, b)")
        with pytest.raises(InputError, match=r"Use one of: .*, root\."):
            variables.checked("unheard(a)")
    finally:
        variables.tree.cache_clear()


def test_the_manual_lists_the_functions():
    manual = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
    row = next(line for line in manual.splitlines() if line.startswith("| Functions |"))
    assert set(re.findall(r"`(.+?)`", row)) == {name for name in IN_FORMULAS if name[0].isalpha()}
