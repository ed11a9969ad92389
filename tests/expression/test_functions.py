"""Expressions have R's values, levels and spelling. FUZZ_ROUNDS lengthens the random part."""

import contextlib
import os
import re
import warnings

import numpy as np
import polars as pl
import pytest
from pydantic import TypeAdapter

from fairprice_r import InputError
from fairprice_r.data.rows import Rows
from fairprice_r.expression import variables
from fairprice_r.expression.doubts import refuse_doubts
from fairprice_r.expression.evaluation import evaluate, numbers, settings
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.freezing import frozen_variable, learns
from fairprice_r.expression.functions import FUNCTIONS
from fairprice_r.expression.syntax import Call, deparse, parse, walk
from tests.support import ROOT, rscript

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "40"))
DATA = pl.DataFrame(
    {
        "a": [1.0, -2.5, None, 4.0, None, 0.0, 2.5, -0.3, 3.5, 0.0, 0.15, 1000.0],
        "b": [2.0, 0.5, 3.0, None, 0.0, 2.0, 2.5, -2.0, 10.0, None, 2.675, 0.1],
        "n": [18, 25, 26, 40, 3, 12, 25, 60, 61, 100, 7, 33],
        "kind": ["B", None, "A", "C", "A", "B", None, "C", "A", "B", "A", "A"],
        "grade": ["lo", "hi", "mid", "hi", None, "lo", "mid", "mid", "hi", "lo", "lo", "hi"],
        "flag": [True, False, False, True, True, False, True, False, False, True, True, True],
    }
)


def category(name, levels, ordered=False):
    codes = [-1 if value is None else levels.index(value) for value in DATA[name]]
    return Factor(np.array(codes), levels, ordered)


ROWS = Rows(
    {
        **{name: DATA[name].cast(pl.Float64).to_numpy() for name in "abn"},
        "kind": category("kind", ("A", "AB", "B", "C")),
        "grade": category("grade", ("lo", "mid", "hi"), ordered=True),
        "flag": Factor(DATA["flag"].cast(pl.Int64).to_numpy(), ("FALSE", "TRUE")),
    },
    len(DATA),
)

# What can be written of each type. X is a number, K a whole one, L a logical, F a factor, O an
# ordered one, T a text, S a single number and V a list of numbers.
OF_ONE_NUMBER = "log log2 log10 log1p exp expm1 sqrt abs sign floor ceiling trunc round signif sin"
OF_ONE_NUMBER += " cos tan asin acos atan sinh cosh tanh asinh I as.numeric as.double as.integer"
GRAMMAR = {
    "X": [
        *(f"{name}(<X>)" for name in OF_ONE_NUMBER.split()),
        *(f"(<X> {operator} <X>)" for operator in "+-*/"),
        "(<X>^2)",
        "(-<X> + <S>)",
        "(<X> * <L>)",
        "(<K> %% 7)",
        "(b %% 0.1)",
        "(<K> %/% -2.5)",
        "atan2(<X>, x = <X>)",
        "log(<X>, base = 10)",
        "log(base = 3, <X>)",
        "round(a, 1)",
        "round(b, digits = 2)",
        "round(<K> * 5, -1)",
        "signif(b, 3)",
        "signif(<K>, 1)",
        "pmin(<X>, <S>)",
        "pmax(<X>, <X>, 1.5, na.rm = T)",
        "ifelse(<L>, <X>, <S>)",
        "ifelse(no = <X>, <L>, yes = NA_real_)",
        "ifelse(<L>, factor(<K>), 0)",
        "scale(<K>)",
        "scale(a, center = F)",
        "scale(b, 2, scale = FALSE)",
        "c(0.5, 1, 2.5)[<O>]",
        "as.numeric(as.character(factor(<K>)))",
    ],
    "K": [
        "as.integer(<F>)",
        "as.numeric(<O>)",
        "as.integer(<L>)",
        "as.integer(factor(<L>))",
        "as.integer(as.factor(<T>))",
        "findInterval(<K>, sort(<V>))",
        "findInterval(<K>, c(3, 25, 100), rightmost.closed = TRUE)",
        "findInterval(<K>, c(3, 25, 100), TRUE, left.open = TRUE)",
        "findInterval(<K>, c(7, 25, 60), all.inside = TRUE)",
        "cut(<K>, <V>, labels = FALSE)",
        "match(<K>, c(25, 1, 25, NA))",
        'match(<F>, c("C", "A", "C"), nomatch = 0)',
    ],
    "L": [
        *(f"(<K> {operator} <S>)" for operator in ("<", "<=", ">", ">=", "==", "!=")),
        "(a == b)",
        "(<L> & <L>)",
        "(<L> | a)",
        "(!<L>)",
        "xor(<L>, <L>)",
        '(<F> == "A")',
        '("B" != <T>)',
        "(<T> == <T>)",
        '(<K> == "25")',
        "(factor(<K>) == 25)",
        "(<L> == TRUE)",
        '(grade >= "mid")',
        '("hi" > grade)',
        "(ordered(n) < 26)",
        "(<K> %in% <V>)",
        '(<F> %in% c("A", "C", NA))',
        "(<T> %in% LETTERS[2:3])",
        "is.na(<X>)",
        "is.na(<F>)",
        "is.finite(<X>)",
        "as.logical(<K> - 1)",
        "as.logical(as.character(<L>))",
        "ifelse(<L>, <L>, FALSE)",
    ],
    "F": [
        "factor(<K>)",
        "as.factor(<K>)",
        "factor(<F>)",
        "as.factor(<F>)",
        "factor(<T>)",
        "droplevels(<F>)",
        "factor(<O>, ordered = FALSE)",
        'factor(<F>, levels = c("C", "A", "Z"))',
        'factor(kind, c("A", "B", "C"), c("x", "y", "x"))',
        'factor(<L>, labels = c("no", "yes"))',
        'factor(<K>, lab = "L")',
        "factor(<K>, levels = rev(sort(unique(n))))",
        "factor(<F>, levels = levels(kind)[-1])",
        "factor(<L>, levels = c(T, F), labels = c(100000, 2.5))",
        'relevel(kind, "B")',
        "relevel(<F>, ref = 2)",
        'relevel(factor(n), ref = "25")',
        "interaction(<F>, <L>)",
        'interaction(<K>, <F>, drop = TRUE, sep = "_")',
        "interaction(<F>, flag, <O>, lex.order = TRUE)",
        "cut(<K>, <V>)",
        "cut(<K>, 3)",
        "cut(a, 4, dig.lab = 5, right = FALSE)",
        "cut(<K>, <V>, include.lowest = TRUE, right = FALSE)",
        "cut(<K>, breaks = unique(quantile(n, 0:5/5)), include.lowest = T)",
        "cut(a, c(-Inf, 0, 1000.1, 1000.2, 1e5, Inf))",
        'cut(<K>, c(0, 25, 60, Inf), paste0("B", 1:3))',
        "cut(<K>, c(60, 0, 25), labels = 2:1)",
    ],
    "O": [
        "ordered(<K>)",
        "as.ordered(<F>)",
        'ordered(<F>, levels = c("C", "B", "A"))',
        "factor(<O>)",
        "factor(<K>, ordered = TRUE)",
        "cut(<K>, <V>, ordered_result = TRUE)",
    ],
    "T": [
        "as.character(<F>)",
        "as.character(<K>)",
        "as.character(<L>)",
        'ifelse(<L>, "up", "down")',
        "ifelse(<L>, <T>, <T>)",
        'ifelse(<L>, "none", <K>)',
        "ifelse(<L>, <T>, NA)",
        "paste(<F>, <K>)",
        'paste(<T>, <L>, sep = "-")',
        "substr(<F>, 2, 3)",
        "toupper(<O>)",
        "tolower(<T>)",
    ],
    "S": [
        *(f"{name}(n)" for name in ("mean", "median", "sd", "var", "min", "max", "sum", "length")),
        "mean(a, na.rm = TRUE)",
        "mean(n, 0.2)",
        "max(<K>, 30, na.rm = TRUE)",
        "quantile(<K>, 0.3, na.rm = TRUE)",
        "weighted.mean(a, n, na.rm = TRUE)",
        "nlevels(<F>)",
        "range(n)[2]",
    ],
    "V": [
        "seq(0, 100, by = 25)",
        "seq(0.1, 3, 0.7)",
        "seq(1, 61, length = 4)",
        "seq.int(to = 60, by = 7, length.out = 5)",
        "seq(4)",
        "c(-Inf, seq_len(3) * 12.5, Inf)",
        "c(0, quantile(n, c(0.25, 0.6)), 1000)",
        "quantile(n)",
        "unique(rep(c(1, 25, 40), each = 2, times = 2))",
        "rep(1:2, c(1, 2)) + c(0, 10, 30)",
        "rep(3, length.out = 4) * 4:1",
    ],
}
SIMPLEST = {
    "X": ["a", "b", "n"],
    "K": ["n"],
    "L": ["flag", "(a > 0)"],
    "F": ["kind"],
    "O": ["grade"],
    "T": ["as.character(kind)"],
    "S": ["2", "25L"],
    "V": ["c(0, 2, 25, 60)"],
}
SLOT = re.compile("<([A-Z])>")


def filled(template, random, depth):
    def choice(slot):
        choices = GRAMMAR[slot[1]] if depth and random.random() < 0.8 else SIMPLEST[slot[1]]
        return filled(random.choice(choices), random, max(depth - 1, 0))

    return SLOT.sub(choice, template)


def each_once():
    around = {"S": "n - {}", "V": "cut(n, {})"}
    templates = [around.get(kind, "{}").format(t) for kind in GRAMMAR for t in GRAMMAR[kind]]
    return [SLOT.sub(lambda slot: SIMPLEST[slot[1]][0], template) for template in templates]


IN_R = """
Sys.setlocale("LC_COLLATE", "C")
data$kind <- factor(ifelse(data$kind == "", NA, as.character(data$kind)), c("A", "AB", "B", "C"))
data$grade <- ordered(data$grade, c("lo", "mid", "hi"))
described <- function(text) tryCatch({
  x <- suppressWarnings(eval(str2lang(text), data))
  values <- if (is.numeric(x)) sprintf("%.17g", as.double(x)) else as.character(x)
  c(if (is.numeric(x)) "number" else if (is.ordered(x)) "ordered" else "factor",
    paste(ifelse(is.na(x), "nan", values), collapse = "|"),
    paste(levels(factor(x)), collapse = "|"))
}, error = function(e) c("error", "", ""))
texts <- as.character(texts$text)
found <- sapply(texts, described, USE.NAMES = FALSE)
spelt <- sapply(texts, function(text) deparse1(str2lang(text)), USE.NAMES = FALSE)
result <- list(type = found[1, ], values = paste0("=", found[2, ]),
               levels = paste0("=", found[3, ]), spelt = gsub(",  +", ", ", spelt))
"""


def spelt(values):
    return [values.levels[code] if code >= 0 else "nan" for code in values.codes]


def assert_same(ours, expected, text):
    if isinstance(ours, Factor):
        assert spelt(ours) == expected, text
    else:
        expected = np.array(expected, dtype=float)
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-12, err_msg=text)


@pytest.mark.r
def test_expressions_have_rs_values_in_any_batch():
    random = np.random.default_rng(0)
    frozen = {text: frozen_variable(text, ROWS) for text in each_once()}
    ours = {text: evaluate(frozen[text], ROWS) for text in frozen}
    listed = len(ours)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Unicode order")
        for _ in range(15 * ROUNDS):
            text = filled(f"<{random.choice(list('XKKLFFOT'))}>", random, 4)
            with contextlib.suppress(InputError):
                frozen[text] = frozen_variable(text, ROWS)
                ours[text] = evaluate(frozen[text], ROWS)
    assert len(ours) > listed + 7 * ROUNDS
    theirs = rscript(IN_R, data=DATA, texts=pl.DataFrame({"text": list(ours)}))
    assert "error" not in theirs["type"][:listed]

    for (text, values), r in zip(ours.items(), theirs.iter_rows(named=True), strict=True):
        assert deparse(parse(text)).replace(" ", "") == r["spelt"].replace(" ", "")
        if r["type"] == "error":
            continue
        expected = r["values"][1:].split("|")
        assert isinstance(values, Factor) == (r["type"] != "number"), text
        assert_same(values, expected, text)
        if isinstance(values, Factor):
            assert values.ordered == (r["type"] == "ordered"), text
            assert "|".join(values.observed().levels) == r["levels"][1:], text
        # What is frozen, or needs no freezing, gives a few rows the values that they had in all.
        batch = random.choice(len(DATA), 2)
        assert not learns(variables.tree(frozen[text])), text
        for variable in {frozen[text], frozen[text] if learns(variables.tree(text)) else text}:
            assert_same(
                evaluate(variable, ROWS.take(batch)), [expected[i] for i in batch], variable
            )


def test_every_function_has_an_example():
    nodes = [node for text in each_once() for node, _ in walk(variables.tree(text))]
    called = {node.function for node in nodes if isinstance(node, Call)}
    assert FUNCTIONS.keys() - called == {"seq_along"}
    assert numbers("seq_along(kind)", ROWS).tolist() == list(range(1, 13))


@pytest.mark.parametrize(
    "text",
    [
        "n - mean(n)",
        "cut(n, 3)",
        "scale(n, center = 2)",
        "as.integer(factor(n))",
        "as.numeric(interaction(kind, n))",
        'factor(flag, labels = c("a", "b"))',
        "seq_along(n)",
    ],
)
def test_a_scorer_takes_nothing_that_depends_on_the_batch(text):
    assert TypeAdapter(variables.Expression).validate_python(text) == text
    with pytest.raises((InputError, ValueError), match="depends on the other rows"):
        TypeAdapter(variables.Variable).validate_python(text)


def test_a_saved_tariff_keeps_its_ranks():
    """There the levels are the feature's, so AB counts although no row has it."""
    variable = TypeAdapter(variables.Variable).validate_python("as.numeric(factor(kind))")
    assert numbers(variable, ROWS)[:4].tolist() == pytest.approx([3, np.nan, 1, 4], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cut(n, breaks = edges)", "edges stands where values should be listed"),
        ("cut(n, c(1, 1, 2))", "breaks of cut.. must differ"),
        ("cut(n, 1:3, labels = 1:3)", "a label for each of the 2 bands"),
        ("cut(n)", "lacks its argument breaks"),
        ("cut(n, 1:3, size = 2)", "has no place for size = 2"),
        ("n == c(1, 2)", "R would repeat it down the rows"),
        ("n - quantile(n)", "R would repeat it down the rows"),
        ("max(n, 30)", "summarises the rows.*pmax"),
        ("a - mean(a)", "Add na.rm = TRUE"),
        ("n > quantile(n, 0.5, type = 6)", "R's default type"),
        ('relevel(kind, "Z")', None),
        ('relevel(grade, "hi")', "takes no ordered factor"),
        ('grade > "top"', "one of the ordered levels lo, mid, hi"),
        ('kind > "A"', "is a category, but is used as a number"),
        ("ifelse(flag, kind, 0)", r"as.integer\(kind\) or as.character\(kind\)"),
        ('ifelse(n < 0, "none", n)', 'no row takes "none"'),
        ("factor(kind, exclude = NULL)", "exclude = is not supported"),
        ("c(B = 1, A = 2)[kind]", "a place in the list"),
        ("n > 1 && flag", "Write &"),
        ("other::log(n)", r"other::log\(\) is not a modelling term"),
        ("cut(n, seq(0, 1e9))", "may have from 0 to 10,000"),
        ("cut(n, rep(1:9, each = 9000))", "may have from 0 to 10,000"),
    ],
)
def test_what_has_no_one_meaning_is_refused(text, message):
    with pytest.raises(InputError, match=message or "Choose one of: A, AB, B, C"):
        evaluate(frozen_variable(text, ROWS), ROWS)


def test_a_category_beside_words_is_its_labels():
    merged = evaluate('ifelse(kind == "C", "Other", kind)', ROWS)
    assert spelt(merged)[:4] == ["B", "nan", "A", "Other"]


@pytest.mark.parametrize(
    "text",
    [
        'ifelse(kind == "C", "B", kind)',
        'ifelse(flag, "B", ifelse(n > 30, "Other", kind))',
        'ifelse(flag, "Other", kind) == "A"',
        'as.integer(factor(ifelse(flag, "Other", kind)))',
    ],
)
def test_a_category_in_ifelse_is_refused_where_its_type_in_r_would_matter(text):
    refuse_doubts('factor(ifelse(flag, "New", ifelse(n > 30, "Other", kind)))', ROWS, as_in_r=True)
    with pytest.raises(InputError, match=r"as.character\(kind\)"):
        refuse_doubts(text, ROWS, as_in_r=False)


@pytest.mark.parametrize("text", ['"b" != kind', 'kind %in% c("A", "b")', 'factor(kind, "b")'])
def test_a_loose_spelling_is_refused_in_rs_meaning(text):
    refuse_doubts(text, ROWS, as_in_r=False)
    refuse_doubts(text.replace('"b"', '"Z"'), ROWS, as_in_r=True)
    with pytest.raises(InputError, match='has the level "B", but no "b"'):
        refuse_doubts(text, ROWS, as_in_r=True)


def test_settings_may_summarise_columns():
    assert settings(parse("range(n) + c(-1, 1)"), ROWS) == [2, 101]
    with pytest.raises(InputError, match="must be constant"):
        settings(parse("range(n)"))


def test_one_entry_adds_a_function(monkeypatch):
    with pytest.raises(InputError, match=r"root\(\) is not a modelling term"):
        variables.checked("root(a)")
    monkeypatch.setitem(FUNCTIONS, "root", FUNCTIONS["sqrt"])
    try:
        assert numbers("root(a)", ROWS)[3] == 2
        assert variables.uses("root(a)") == [("a", "number")]
        with pytest.raises(InputError, match=r"root\(\) has no place for b"):
            variables.checked("root(a, b)")
        with pytest.raises(InputError, match=r"Use one of: .*, root\."):
            variables.checked("unheard(a)")
    finally:
        variables.tree.cache_clear()


def test_the_manual_lists_the_functions():
    manual = (ROOT / "docs" / "expressions.md").read_text(encoding="utf-8")
    table = manual.partition("## Functions")[2].partition("\n## ")[0]
    rows = "\n".join(line for line in table.splitlines() if line.startswith("|"))
    listed = set(re.findall(r"`([A-Za-z][\w.]*)[`(]", rows))
    assert listed == {name for name in FUNCTIONS if name[0].isalpha()}
