"""Whole calls are read, written and matched to parameters as R does it."""

import polars as pl
import pytest

from fairprice_r import InputError
from fairprice_r.expression.matching import match_arguments
from fairprice_r.expression.syntax import Call, Constant, Name, deparse, parse, parse_statement
from tests.support import rscript

CALLS = [
    "glm(y~x,family=poisson,d[d$n>0&!is.na(d$x),],'weights'=w)",
    'd[,c("a","b"),drop=FALSE]',
    'd[["a"]][d[[1]][2]]',
    "-d$`a b`^2",
    "MASS::glm.nb(y~splines::ns(x,3L),link=log,offset=NULL)",
    "dplyr::filter(d,a||b&&!c,x%%2==1,x%/%2**3,a%o%b)",
    "f(NA,NA_real_,T,,`a b`=1e5,100000L)",
    "f(a, # why\n  b = '#'\n)",
    "d|>subset(x>0)|>lm(y~x,data=_)",
]
MATCHES = [
    "f(1, 2, 3, 4)",
    "f(fam = 1, 2, 3)",
    "f(1, formula = 2, f = 3)",
    "f(1, , 3)",
    "f(con = 1, contrasts = 2, d = 3)",
    "f(f = 1)",
    "f(fa = 1, fam = 2)",
    "f(data = 1, data = 2)",
]


@pytest.mark.r
def test_calls_are_spelt_and_matched_as_in_r():
    code = """f <- function(formula, family, data, ..., contrasts) NULL
        matched <- function(call) tryCatch({
          given <- as.list(match.call(f, call))[-1]
          paste(sort(paste0(names(given), "=", given), method = "radix"), collapse = " ")
        }, error = function(e) "refused")
        calls <- lapply(as.character(texts$text), str2lang)
        result <- list(spelt = sapply(calls, deparse1), matched = sapply(calls, matched))"""
    theirs = rscript(code, texts=pl.DataFrame({"text": CALLS + MATCHES}))
    assert [deparse(parse(text)) for text in CALLS + MATCHES] == theirs["spelt"].to_list()

    def matched(text):
        try:
            named, dots = match_arguments(parse(text), "formula family data ... contrasts")
        except InputError:
            return "refused"
        return " ".join(sorted(f"{name}={deparse(x)}" for name, x in [*named.items(), *dots]))

    assert list(map(matched, MATCHES)) == theirs["matched"].to_list()[len(CALLS) :]


@pytest.mark.parametrize(
    "text",
    [
        "m <- lm(y ~ x, d)",
        "models$a = lm(y ~ x, d);",
        "lm(y ~ x, d) -> m",
        "> m <- lm(y ~ x,\n+   d)",
        "d %>% lm(y ~ x, .)",
    ],
)
def test_a_statement_is_its_call(text):
    assert parse_statement(text) == parse("lm(y ~ x, d)")


@pytest.mark.parametrize("text", ["lm(y ~ x); q()", "a <- 1\nb <- 2", "d[1", "d$", "d |> a + _b"])
def test_more_or_less_than_a_statement_is_refused(text):
    with pytest.raises(InputError, match="Cannot read"):
        parse_statement(text)


def test_a_rewritten_tree_gets_the_brackets_that_it_needs():
    total = parse("a + b")
    assert deparse(Call("^", (Constant(-3.0), total))) == "(-3)^(a + b)"
    assert deparse(Call("-", (total, total))) == "a + b - (a + b)"
    assert deparse(Call("==", (parse("!a"), Call("-", (total,))))) == "(!a) == -(a + b)"
    assert deparse(Call("[", (total, Name("i")))) == "(a + b)[i]"
