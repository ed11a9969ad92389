"""Any text is refused, or means what it means to R's `terms`. FUZZ_ROUNDS sets the length."""

import contextlib
import os

import numpy as np
import polars as pl
import pytest

from fairprice_r import InputError
from fairprice_r.expression.syntax import constants, parse
from fairprice_r.formula.formula import parse_formula
from tests.support import rscript

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "40"))
OPERANDS = [*"abcd" * 5, *"0011N", "`a`", "`x y`", "log(a)", "I(a^2)", "I(-a/(b+.5))", "poly(b,2)"]
OPERANDS += [
    "TRUE",
    "FALSE",
    "1L",
    "1.0",
    "NULL",
    "NA",
    "..1",
    "I(.)",
    "I(a*1e-5)",
    "I(a=='x\\ty')",
]
OPERATORS = [*"++++--**::/", " %in% "]
NOISE = [*"()+-*:^,=~01`'\". L!e_\\", "^2", "**", "s(", "I("]

# A term is compared as the set of its variables; the order of the terms counts.
TERMS = r"""
read <- function(text) tryCatch({
  found <- terms(as.formula(text))
  uses <- attr(found, "factors")
  names <- rownames(uses)
  each <- function(j) paste(sort(names[uses[, j] > 0], method = "radix"), collapse = "&")
  paste(c(attr(found, "intercept"), sapply(seq_along(labels(found)), each)), collapse = ";")
}, error = function(e) "refused")
result <- list(terms = paste0("=", suppressWarnings(sapply(as.character(texts$text), read))))
"""


def random_text(random, depth):
    def one(items):
        return items[random.integers(len(items))]

    if depth == 0:
        return one(OPERANDS)
    text = random_text(random, random.integers(depth))
    text += one(OPERATORS) + random_text(random, random.integers(depth))
    if random.random() < 0.1:
        at = random.integers(len(text) + 1)
        text = text[:at] + one(NOISE) + text[at + random.integers(2) :]
    return one(["{}", "{}", "{}", "({})", "({})", "({})^2", "({})^3", "-{}", "-({})"]).format(text)


@pytest.mark.r
def test_a_formula_is_refused_or_has_rs_terms():
    random, ours = np.random.default_rng(0), {}
    for _ in range(100 * ROUNDS):
        text = "N ~ " + random_text(random, random.integers(1, 5))
        with contextlib.suppress(InputError):
            formula = parse_formula(text)
            labels = [sorted(part.label for part in term.parts) for term in formula.products]
            # A fit refuses the left side among the terms.
            if not (formula.smooths or formula.has_dot or "N" in formula.columns):
                ours[text] = "=" + ";".join([f"{formula.intercept:d}", *map("&".join, labels)])
    theirs = rscript(TERMS, texts=pl.DataFrame({"text": list(ours)}))["terms"]
    wrong = [
        (*one, other) for one, other in zip(ours.items(), theirs, strict=True) if one[1] != other
    ]
    assert len(ours) > 10 * ROUNDS
    assert not wrong, "\n".join(map(str, sorted(wrong, key=lambda one: len(one[0]))[:40]))


@pytest.mark.parametrize(
    ("text", "values"), [("5:3", [5, 4, 3]), ("3:1.5", [3, 2]), ("-1:1", [-1, 0, 1])]
)
def test_a_sequence_runs_from_its_first_number(text, values):
    assert constants(parse(text)) == values
