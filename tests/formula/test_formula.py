import contextlib

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairprice_r import InputError
from fairprice_r.data import features
from fairprice_r.expression import variables
from fairprice_r.expression.evaluation import numbers
from fairprice_r.formula.formula import parse_formula
from tests.support import rscript


@pytest.mark.parametrize(
    "right",
    [
        "system('touch x')",
        "I(system('x'))",
        "log(eval(parse(text='1')))",
        "s(Age, k=length(dir()))",
        "s(Age, by=get('x'))",
        "s(Age, xt=list(max.knots=quit()))",
        "s(Age, bs=Sys.getenv('X'))",
        "poly(Age, q())",
        "base::system('x')",
        "utils::head(Age)",
        "`system`('x')",
        "'system'('x')",
        "(function() 1)()",
        "Age; q()",
        "Age$x",
        "Age[1]",
        "{Age}",
        "I(x <- 1)",
        "I(Age %in% q())",
        "factor(Age, levels=q())",
        "Age %o% Age",
        "Age ~ Power",
        "Age - offset(Years)",
        "Age:offset(Years)",
        "s(Age):Gender",
        "s(Age, bs='mrf')",
        "(Age + offset(Years)) / Type",
        "stats::offset(Years)",
        "s(Age, k=3) + s(Age, k=4)",
        "(1 | Region)",
        "Age +",
        "2",
        "0",
        "(" * 60 + "Age" + ")" * 60,
        "I(" + "+".join(["Age"] * 3000) + ")",
        "(" + "+".join(f"x{i}" for i in range(40)) + ")^4",
        "x" * 30_000,
    ],
    ids=lambda text: text[:40],
)
def test_what_is_no_modelling_term_is_refused(right):
    with pytest.raises(InputError):
        parse_formula(f"N ~ {right}")


def test_long_sum():
    assert len(parse_formula("N ~ " + " + ".join(f"x{i}" for i in range(900))).terms) == 900


@pytest.mark.parametrize(
    ("right", "left_over"),
    [
        ("D * Type", "Type"),
        ("D + D:Type + Age", "Age"),
        ("D + s(Age, bs='cr', by=D)", 's(Age, bs = "cr")'),
        ("s(Age, by=D, k=4) + s(Age)", "s(Age)"),
        ("s(Age, by=Type) + s(Age, by=D)", "s(Age, by = Type) + s(Age)"),
        ("te(Age, x, by=factor(D))", "te(Age, x)"),
        ("I(Age * (D == 'M')) + s(D, Type, bs='re') + Dx", "Dx"),
        ("0 + D + Age", "Age"),
        ("D", "1"),
        (
            "C(D, sum) * ns(Age, 3) + offset(log(w)) + offset(D == 'M')",
            "ns(Age, 3) + offset(log(w))",
        ),
        ("poly(Age, D, degree = 2):Type", "poly(Age, degree = 2):Type"),
        ("(D == 'M'):(Age > 30) + (Age > 30)", "(Age > 30)"),
        ("s(Age, D, bs='fs', k=5)", 's(Age, bs = "fs", k = 5)'),
    ],
)
def test_dropping_the_protected_column(right, left_over):
    assert parse_formula(f"N ~ {right}").without(["D"]).text == f"N ~ {left_over}"


PIECES = [
    *"ab()+-*:/^,=~01'`. ",
    "s(",
    "te(",
    "I(",
    "poly(",
    "log(",
    "k=",
    "by=",
    "bs=",
    "c(",
    "%in%",
]


@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=10).map("".join), min_size=50, max_size=50)
)
def test_any_text_is_refused_or_means_what_it_prints(texts):
    for text in texts:
        with contextlib.suppress(InputError):
            formula = parse_formula(f"N ~ {text}")
            again = parse_formula(formula.text)
            assert [set(t.variables) for t in again.terms] == [
                set(t.variables) for t in formula.terms
            ]


def rows_of(frame):
    return features.prepare(features.learn(frame, dict.fromkeys(frame.columns), {}), frame, "")[0]


@pytest.mark.r
def test_expressions_follow_r_with_gaps_and_precedence():
    data = pl.DataFrame({"a": [1.0, -2.0, None, 4.0, None], "b": [2.0, 0.5, 3.0, None, -1.0]})
    expressions = [
        "-a^2",
        "2^-a^2",
        "a - b - 1",
        "a / b / 2 * 1e-3",
        "a > 0 & b > 0",
        "a > 0 | b > 0",
        "!a > 0 & !is.na(b)",
        "ifelse(a > 0, b, -1)",
        "pmax(a, b, 1.5) + log(abs(b), 2) + floor(a / 3)",
        "(a == 1) * 100000",
        "a %in% c(-2, 4)",
    ]
    listed = ", ".join(f"e{i}=as.numeric({e})" for i, e in enumerate(expressions))
    texts = ", ".join(f"t{i}=deparse(quote({e}))" for i, e in enumerate(expressions))
    theirs = rscript(f"result <- with(data, list({listed}, {texts}))", data=data)
    for i, expression in enumerate(expressions):
        ours = numbers(expression, rows_of(data))
        np.testing.assert_allclose(ours, theirs[f"e{i}"].to_numpy(), rtol=1e-14, err_msg=expression)
        assert variables.checked(expression) == theirs[f"t{i}"][0]
