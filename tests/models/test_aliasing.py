"""The checks that start from a sample of the rows must give the answer of all of them."""

import numpy as np
import pytest

from fairprice_r.data.rows import Rows
from fairprice_r.errors import FairpriceWarning
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models.additive.design import Design
from fairprice_r.models.aliasing import warn_of_aliases, warn_of_perfect_proxies

SIZE = 20_000
UNSAMPLED = 7


def factor(codes):
    return Factor(codes, tuple(f"L{code}" for code in range(codes.max() + 1)))


@pytest.fixture
def columns():
    """Twenty towns have one row each, and every town lies in one region."""
    random = np.random.default_rng(0)
    towns = random.integers(0, 10, SIZE)
    towns[1:200:10] = np.arange(10, 30)
    ages = random.uniform(18, 80, SIZE)
    return {"Town": factor(towns), "Region": factor(towns % 3), "Age": ages, "Days": ages * 365}


def check(formula, columns):
    design = Design(parse_formula(formula), Rows(columns, SIZE))
    warn_of_aliases(design, np.zeros(len(design.names), dtype=bool))


def test_rare_levels_are_not_aliased(columns):
    check("N ~ Town + Age", columns)


def test_aliases_are_named_beside_rare_levels(columns):
    with pytest.warns(FairpriceWarning, match=r"apart: Town and Region; Age and Days\. If"):
        check("N ~ Town + Region + Age + Days", columns)


def test_one_row_ends_an_alias(columns):
    columns["Days"][UNSAMPLED] += 1
    with pytest.warns(FairpriceWarning, match=r"apart: Town and Region\. If"):
        check("N ~ Town + Region + Age + Days", columns)


def test_one_row_ends_a_perfect_proxy(columns):
    names = ["Town", "Age", "Region"]
    with pytest.warns(FairpriceWarning, match=r"on every row: Town\."):
        warn_of_perfect_proxies(Rows(columns, SIZE), names, ["Region"])
    regions = columns["Region"].codes.copy()
    regions[UNSAMPLED] = (regions[UNSAMPLED] + 1) % 3
    warn_of_perfect_proxies(Rows(columns | {"Region": factor(regions)}, SIZE), names, ["Region"])
