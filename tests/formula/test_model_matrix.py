"""Random formulas give R's model matrix, on the training rows and on new ones.

FUZZ_ROUNDS sets how many.
"""

import os
import re
import warnings

import numpy as np
import polars as pl
import pytest

from fairprice_r import FairpriceWarning, InputError
from fairprice_r.data import features
from fairprice_r.formula.formula import parse_formula, with_dot_expanded
from fairprice_r.formula.freezing import predvars
from fairprice_r.models.additive.design import Design
from fairprice_r.models.width import check_width
from tests.support import policies, rscript

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "40"))
COLUMNS = ["Gender", "Type", "Region", "Age", "Power", "Month", "Garage"]
DATA = policies(200).select(COLUMNS)
# Ages and powers run beyond the training range at both ends.
NEW = policies(200, seed=1).select(COLUMNS)
NEW = NEW.with_columns(Age=pl.col("Age") * 1.3 - 12, Power=pl.col("Power") ** 1.5 / 9)

NUMBERS = ["Age", "Power", "log(Power)", "sqrt(Age)", "I(Age/10 + Month)", "Age * Month/100"]
NUMBERS += ["pmin(Power, 130)", "ifelse(Garage, Age, Age/2)", "as.integer(Region) + Age/9"]
EXPANSIONS = [
    "ns({x}, 3)",
    "ns({x})",
    "splines::ns({x}, df = 4, intercept = TRUE)",
    "ns(x = {x}, df = 2)",
    "ns(Age, kn = c(50, 30), Bound = c(25, 70))",
    "ns(Age, 3, Boundary.knots = c(25, 70))",
    "ns(Age, knots = quantile(Age, c(0.2, 0.5)), Boundary.knots = range(Age) + c(-1, 1))",
    "bs(Age, knots = seq(30, 60, by = 15), degree = 1)",
    "bs({x})",
    "bs({x}, 5)",
    "bs({x}, df = 3, degree = 1)",
    "bs({x}, 4, NULL, 2, T)",
    "bs(Age, knots = c(30, 30, 45), degree = 2)",
    "bs(Age, df = 5, Boundary.knots = c(10, 70))",
    "poly({x}, 3)",
    "poly({x})",
    "poly({x}, degree = 2, raw = TRUE)",
    "poly(Month, Age, degree = 2)",
    "polym(Month, Age, Power, degree = 2, raw = T)",
]
CONTRASTS = [
    "C(Type, sum)",
    "C(Region, helmert)",
    "C(Region, poly)",
    "C(Region, contr.poly, 2)",
    "C(Type, SAS)",
    "C(Type, contr.SAS)",
    "C(Region, base = 3)",
    "C(Type, treatment)",
    "C(Region, treatment, 3)",
    "C(Type, contr.treatment(3, base = 2))",
    "C(Type, contr.treatment(levels(Type), 3))",
    'C(factor(Month > 6), "contr.sum")',
    "C(Type, poly, scores = c(1, 2, 7))",
    "C(Type, cbind(up = c(-1, 0, 1), mid = c(0, 2, 0)))",
    "C(Region, matrix(c(1, 2, 3, 5, 8, 9, 0, 1, 0, 1, 1, 0), 6))",
    "C(Type, c(1, 2, 4), 1)",
    "ordered(Region)",
    'ordered(Type, c("C", "A", "B"))',
    "C(ordered(Type), treatment)",
    "C(cut(Month, c(0, 3, 6, 12)), helmert)",
    'C(relevel(Region, "R4"), sum)',
    "cut(Month, 0:3 * 4, ordered_result = TRUE)",
    "scale(Age)",
]
PLAIN = [
    "Gender",
    "Type",
    "Garage",
    "Age",
    '(Type == "B")',
    "(Age < 25 | Age > 70)",
    "I(Month > 20)",
]

MATRICES = """
library(splines)
totals <- function(X) colSums(X * seq_len(nrow(X)))
result <- suppressWarnings(do.call(rbind, lapply(seq_len(nrow(formulas)), function(i) {
  text <- as.character(formulas$text[i])
  frame <- model.frame(as.formula(text), data)
  terms <- delete.response(terms(frame))
  X <- model.matrix(terms, frame)
  new_frame <- model.frame(terms, new, xlev = .getXlevels(terms, frame))
  on_new <- model.matrix(terms, new_frame, contrasts.arg = attr(X, "contrasts"))
  sent <- model.matrix(as.formula(as.character(formulas$sent[i])), data)
  data.frame(text, name = colnames(X), old = totals(X), new = totals(on_new), sent = totals(sent),
             numbers_levels = colnames(contrasts(C(data$Type, base = 2)))[1] == "1")
})))
"""
LEARNT = features.learn(DATA, dict.fromkeys(COLUMNS), {})
ROWS, NEW_ROWS = (features.prepare(LEARNT, frame, "")[0] for frame in (DATA, NEW))


def design_of(text, rows=ROWS, **options):
    formula = parse_formula(with_dot_expanded(text, COLUMNS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairpriceWarning)  # Of empty cells.
        return Design(formula, rows, **options)


def totals(design, rows):
    return np.arange(1, rows.size + 1) @ np.hstack([term.matrix(rows) for term in design.terms])


def random_sum(random, depth):
    if depth == 0:
        operands = (PLAIN, EXPANSIONS, CONTRASTS)[random.integers(3)]
        return random.choice(operands).format(x=random.choice(NUMBERS))
    left, right = (random_sum(random, random.integers(depth)) for _ in range(2))
    operator = random.choice(["+", "+", "+", "*", ":", "/", "-", "%in%", "^"])
    return f"({left} + {right})^2" if operator == "^" else f"({left} {operator} {right})"


def assert_rs_matrices(texts, on_new_rows=True):
    designs = {text: design_of(text) for text in texts}
    sent = ["~ " + design.formula.right_side(str) for design in designs.values()]
    formulas = pl.DataFrame({"text": list(designs), "sent": sent})
    theirs = rscript(MATRICES, data=DATA, new=NEW if on_new_rows else DATA, formulas=formulas)
    for text, design in designs.items():
        expected = theirs.filter(text=text)
        # Where today's R names a column by its level, R 4.2 has the level's number.
        if not (expected["numbers_levels"][0] and re.search("base = 3|contr.SAS|ment, 3", text)):
            assert design.names == expected["name"].to_list(), text
        new_rows = NEW_ROWS if on_new_rows else ROWS
        for rows, column in ((ROWS, "old"), (ROWS, "sent"), (new_rows, "new")):
            np.testing.assert_allclose(
                totals(design, rows), expected[column], rtol=1e-9, atol=1e-7, err_msg=text
            )


@pytest.mark.r
def test_random_formulas():
    random = np.random.default_rng(0)
    texts = [f"~ {operand.format(x='Power')}" for operand in (*EXPANSIONS, *CONTRASTS, *PLAIN)]
    texts += ["Month ~ .", "Month/Age ~ (. - Region - Power)^2", "~ Region:Type + Type"]
    texts += ["~ (Gender + Garage) / Age", "~ (Age + Type) %in% (Gender + Garage) - 1"]
    for _ in range(2 * ROUNDS):
        text = f"~ {random_sum(random, 2)} + {random_sum(random, 2)}"
        text += random.choice(["", "", " - 1"])
        try:
            check_width(parse_formula(text), ROWS)
        except InputError:
            continue
        texts.append(text)
    assert len(texts) > ROUNDS + 54
    assert_rs_matrices(texts)


LEARNING = [
    "I(Age - mean(Age)) * cut(Power, 3)",
    "poly(as.numeric(scale(Age)), 2) + I(scale(Power)^2)",
    "ns(pmin(Power, quantile(Power, 0.9)), 2):C(cut(Age, 3), sum)",
    "I(poly(Age, 2)) + as.integer(factor(Month > 6))",
]


@pytest.mark.r
def test_what_r_works_out_on_each_batch_is_rs_on_the_training_rows():
    assert_rs_matrices([f"~ {right}" for right in LEARNING], on_new_rows=False)


@pytest.mark.parametrize("right", LEARNING)
def test_a_row_has_the_same_columns_in_any_batch(right):
    few = ROWS.take(slice(3, 6))
    for term in design_of(f"~ {right}").terms:
        np.testing.assert_allclose(term.matrix(few), term.matrix(ROWS)[3:6], rtol=1e-13)


@pytest.mark.r
def test_a_knot_on_the_boundary_goes_where_this_r_puts_it():
    text = "~ ns(pmax(Age, 42), 4) + bs(pmax(Age, 42), 6)"
    theirs = rscript(
        f"""library(splines)
        terms <- terms(model.frame({text}, data))
        result <- list(total = colSums(model.matrix(terms, new) * 1:200),
                       is_old = getRversion() < "4.3")""",
        data=DATA,
        new=NEW,
    )
    formula = parse_formula(text)
    with pytest.warns(FairpriceWarning, match="depend on the version of R"):
        frozen = formula.frozen(predvars(formula, ROWS, lambda: theirs["is_old"][0]))
    np.testing.assert_allclose(totals(Design(frozen, ROWS), NEW_ROWS), theirs["total"], atol=1e-7)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("ns(Age, knots = 95)", "between the boundary knots, 18 and 79"),
        ("ns(Age, knots = my_knots)", "reads my_knots. Write out"),
        ("ns(Age, 3, deg = 2)", "no place for deg = 2"),
        ("bs(Age, Boundary.knots = 3)", "two different numbers"),
        ("ns(Type, 2)", "Type is a category"),
        ("poly(Garage, 2)", "below the number of distinct values, which is 2"),
        ("C(Age, sum)", r"Age is a number. Write factor\(Age\)"),
        ("C(Type, base = 4)", "do not fit its 3 levels"),
        ("C(Type, contr.sum(4))", "do not fit its 3 levels"),
        ("C(Type, c(1, 1, 1))", "independent columns"),
        ("C(Type, mine)", "mine is no contrast"),
        ("log(ns(Age, 2))", "outermost"),
    ],
)
def test_what_r_would_refuse_or_garble_is_refused(right, message):
    with pytest.raises(InputError, match=message):
        design_of(f"~ {right}")
