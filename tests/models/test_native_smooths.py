"""The native engine's smooths, against mgcv in a separate Rscript process and closed forms.

FUZZ_ROUNDS adds random formulas.
"""

import os

import numpy as np
import polars as pl
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import fairprice_r as fp
from fairprice_r.models.additive.native.smooths import piecewise
from fairprice_r.models.additive.native.smooths.sampling import r_sample
from tests.support import policies, rscript, worst_gap

pytestmark = pytest.mark.filterwarnings("ignore:Priced .* beyond the training range")


def portfolio(size, seed):
    """Tenure and Season are unevenly spaced, so rounding decides nothing in their bases."""
    return policies(size, seed).with_columns(
        Tenure=(pl.col("Age") - 17) ** 1.5 // 4 / 4,
        Season=pl.col("Month") + pl.col("Month") ** 2 / 64,
        Band=pl.col("Type"),
    )


TRAIN = portfolio(400, seed=0)
# Some of these lie outside the training ranges.
NEW = portfolio(40, seed=1).with_columns(pl.col("Age", "Tenure", "Season") * 1.1 - 1.5)
SELECT = {"select": True}
# mgcv 1.9-4 drops other columns from these. That keeps the prices, but shifts REML's score.
FREE_OVERLAPS = [
    ("te(Tenure, Power) + s(Tenure) + s(Power, bs='cr', k=6)", {}),
    ("Gender + s(Tenure, by=Gender, k=6) + te(Tenure, Power, by=Gender, k=3)", {}),
]
PENALISED_OVERLAP = ("s(Tenure) + s(Tenure, Power, k=15)", SELECT)
CASES = [
    ("s(Tenure) + s(log(Power), m=3) + s(Season, m=1, k=5)", {}),
    ("s(Tenure, bs='ts') + s(Power, fx=TRUE, k=4) + s(Doors, k=4)", SELECT),
    ("s(Tenure, pc=10) + s(Season, bs='cc', k=5)", SELECT | {"knots": {"Season": [0.5, 15]}}),
    ("s(Age, bs='ps') + s(Power, bs='ps', m=c(1, 3), k=7)", {"knots": {"Age": [0, 100]}}),
    ("s(Tenure, k=5) + s(Age, bs='cc', k=4)", {"knots": {"Tenure": [0, 9, 3, 30, 12, 17]}}),
    ("s(Region, Type, bs='re') + s(Region, Age, bs='re') + s(Type, bs='re', by=Gender)", {}),
    PENALISED_OVERLAP,
    ("s(Power, xt=list(max.knots=70)) + s(Age, Years, k=9, xt=list(max.knots=90, seed=7))", {}),
    ("te(Age, Power) + te(Season, Years, bs=c('cc', 'ps'), k=c(4, 5))", SELECT),
    ("te(Tenure, Power, bs=c('ts', 'cr'), k=4) + te(Season, Type, bs=c('tp', 're'), k=4)", {}),
    ("te(Tenure, Power, Season, d=c(2, 1), k=c(6, 3), fx=c(FALSE, TRUE))", {}),
    ("s(Tenure) + s(Power) + ti(Tenure, Power, k=4) + ti(Tenure, Power, Season, k=3)", SELECT),
    ("ti(Tenure, Power, bs='tp', k=4, mc=c(TRUE, FALSE), np=FALSE)", {}),
    *FREE_OVERLAPS,
    ("Band + s(Tenure, k=6) + s(Tenure, by=ordered(Band), k=5) + s(Power, by=Years, k=5)", SELECT),
    ("te(Age, Power, sp=c(3, 0.7), k=4) + s(Season, k=5)", {}),
]
# mgcv takes a sign or an order from rounding errors in these, and they depend on R's BLAS.
ROUNDED = [
    ("s(Age) + s(Month, k=6) + s(Power, bs='cs')", {}),
    ("s(Age, k=7) + s(Month, k=5) + s(Years, bs='cs', k=6)", SELECT),
    ("te(Age, Power, bs='cs', k=4) + s(Month, bs='ts', k=8)", {}),
]


def random_case(seed):
    random = np.random.default_rng(seed)
    variables = random.permutation(["Tenure", "Power", "Season", "Years"])
    bases = random.choice(["tp", "ts", "cr", "cc", "ps"], 4)
    k = random.integers(5, 7, 4)
    by = random.choice(["", ", by=Gender", ", by=Doors"], 3)
    terms = [f"s({variables[i]}, bs='{bases[i]}', k={k[i] + 2}{by[i]})" for i in (0, 1)]
    options = f"bs=c('{bases[2]}', '{bases[3]}'), k=c({k[2]}, {k[3]}){by[2]}"
    terms.append(f"{random.choice(['te', 'ti'])}({variables[2]}, {variables[3]}, {options})")
    return " + ".join(["Gender", *terms]), {"select": bool(random.integers(2))}


CASES += [random_case(seed) for seed in range(int(os.environ.get("FUZZ_ROUNDS", "0")))]
ALL = CASES + ROUNDED


def fit(terms, data=TRAIN, **params):
    model = fp.GAM(f"Cost ~ {terms}", engine="python", family="gamma", **params)
    return model.fit(data, data["Cost"])


@pytest.fixture(scope="module")
def from_mgcv():
    """Each case's fit at smoothing parameters that differ widely from each other."""
    lines = ["result <- list(case=-1, name=extSoftVersion()[['BLAS']], value=0.5)"]
    for i, (terms, params) in enumerate(ALL):
        given = params.get("knots", {})
        knots = ", ".join(f"{name}=c{tuple(values)}" for name, values in given.items())
        lines.append(f"""
        setup <- gam(Cost ~ {terms}, Gamma("log"), train, knots=list({knots}), fit=FALSE,
          select={str(params.get("select", False)).upper()})
        fit <- gam(G=setup, sp=rep_len(c(0.3, 40, 0.05, 2), length(setup$sp)), method="REML",
          scale=0.5, control=list(epsilon=1e-13))
        sp <- if (is.null(fit$full.sp)) fit$sp else fit$full.sp
        result <- rbind(result, data.frame(case={i},
          name=c(rep("rate", nrow(new)), "score", "coefficients", names(sp)),
          value=c(predict(fit, new, type="response"), fit$gcv.ubre, length(coef(fit)), sp)))
        """)
    return rscript("\n".join(lines), train=TRAIN, new=NEW)


@pytest.fixture(scope="module")
def keeps_penalised_overlaps():
    """Whether this mgcv has the side constraints of 1.9-4, and not those of 1.8-41."""
    code = f"""setup <- gam(Cost ~ {PENALISED_OVERLAP[0]}, data=train, select=TRUE, fit=FALSE)
    result <- data.frame(columns=ncol(setup$X))"""
    return rscript(code, train=TRAIN)["columns"].item() == 1 + 9 + 14


@pytest.mark.r
@pytest.mark.filterwarnings("ignore:.*version decides which of its columns")
@pytest.mark.parametrize("case", range(len(ALL)), ids=[terms for terms, _ in ALL])
def test_at_mgcvs_smoothing_the_prices_and_the_score_are_mgcvs(
    case, from_mgcv, keeps_penalised_overlaps
):
    has_our_blas = "openblas" in from_mgcv["name"][0] and os.getenv("OPENBLAS_NUM_THREADS") == "1"
    if ALL[case] in ROUNDED and not has_our_blas:
        pytest.skip("R rounds as numpy does only with OpenBLAS on one thread")
    if ALL[case] == PENALISED_OVERLAP and keeps_penalised_overlaps:
        pytest.skip("this mgcv fits another model, of which the native engine warns")
    terms, params = ALL[case]
    theirs = from_mgcv.filter(case=case)
    score, coefficients, *sp = theirs["value"][len(NEW) :]

    ours = fit(terms, sp=sp, method="REML", scale=0.5, **params)
    assert worst_gap(ours.predict(NEW), theirs["value"][: len(NEW)]) < 1e-8
    assert ours.summary_.statistics["coefficients"] == coefficients
    if not (ALL[case] in FREE_OVERLAPS and keeps_penalised_overlaps):
        assert ours.summary_.statistics["score"] == pytest.approx(score, rel=1e-8)
    assert ours.summary_.table("smoothing")["name"].to_list() == list(theirs["name"][-len(sp) :])


@pytest.mark.r
def test_knots_are_drawn_as_r_draws_them():
    sizes = [2001, 4096, 65536, 70000]
    theirs = rscript(
        "draw <- function(n) {set.seed(n); sample(n, 2000)}\n"
        f"result <- list(i=c(sapply(c{tuple(sizes)}, draw)))"
    )
    ours = np.concatenate([r_sample(size, 2000, seed=size) + 1 for size in sizes])
    assert ours.tolist() == theirs["i"].to_list()


@pytest.mark.parametrize("ends", ["natural", "periodic"])
def test_penalty_is_the_integral_of_the_squared_second_derivative(ends):
    random = np.random.default_rng(0)
    knots, values = np.sort(random.random(7)), random.normal(size=7)
    values[-1] = values[0]
    spline = CubicSpline(knots, values, bc_type=ends)
    integral = quad(lambda x: spline(x, 2) ** 2, knots[0], knots[-1], points=knots)[0]
    if ends == "natural":
        roughness = piecewise.cubic_root(knots) @ values
    else:
        roughness = piecewise.cyclic_root(knots) @ values[:-1]
    assert np.sum(roughness**2) == pytest.approx(integral)


@pytest.mark.parametrize(
    ("smooth", "left"),
    [
        ("s(Age, m=3, sp=1e20)", "poly(Age, 2)"),
        ("s(Age, Power, sp=1e20)", "Age + Power"),
        ("te(Age, Power, sp=c(1e20, 1e20))", "Age * Power"),
        ("s(Age, bs='cs', sp=1e20) + s(Month, bs='cc', sp=1e20) + s(Type, bs='re', sp=1e20)", "1"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit of .* is flat")
def test_a_huge_penalty_leaves_what_it_does_not_see(smooth, left):
    assert worst_gap(fit(smooth).predict(NEW), fit(left).predict(NEW)) < 1e-8


@pytest.mark.parametrize(
    ("terms", "params"),
    [
        PENALISED_OVERLAP,
        ("s(Tenure, bs='ts') + s(Tenure, Power, k=15)", {}),
        ("s(Tenure) + s(Tenure, Power, k=15, bs='ts')", {}),
        ("s(Tenure, bs='cr', k=5) + te(Tenure, Power)", {}),
    ],
)
def test_an_overlap_on_which_mgcvs_versions_differ_is_told(terms, params):
    with pytest.warns(fp.FairpriceWarning, match="decides which of its columns mgcv drops"):
        fit(terms, **params)


def test_a_tie_between_nested_columns_is_told_and_ignores_row_order():
    terms = "te(Age, Power) + s(Age, bs='cr', k=9) + s(Power, bs='cr', k=5)"
    with pytest.warns(fp.FairpriceWarning, match="rounding decides which of its columns"):
        one, other = (fit(terms, data, sp=[1, 2, 3, 4]) for data in (TRAIN, TRAIN.reverse()))
    assert worst_gap(one.predict(NEW), other.predict(NEW)) < 1e-8


@pytest.mark.parametrize(
    ("terms", "params", "message"),
    [
        ("s(Age, bs='ad')", {}, 'lacks the basis "ad". Use one of tp, ts, .*, or use engine=r'),
        ("t2(Age, Power)", {}, r"lacks t2\(\). Use te"),
        ("s(Age, id=1)", {}, "lacks the option id"),
        ("te(Age, Power, pc=c(1, 2))", {}, "lacks the option pc"),
        ("s(Age) + te(Age, Power)", SELECT, "three penalties or more. It overlaps .* with ti"),
        ("te(Age, Power, Month, bs='cs', k=3)", {}, "three penalties or more. Use ti"),
        ("s(Age, bs='cr', k=2)", {}, "k must be 3 or more"),
        ("s(Age, Power, k=3)", {}, "k must be 4 or more"),
        ("s(Age, bs='ps', m=4, k=5)", {}, "k must be 6 or more"),
        ("s(Age, bs='ps', m=c(2, 0.5))", {}, "m must hold whole numbers"),
        ("te(Age, Power, fx=c(TRUE, TRUE, FALSE))", {}, "one for each margin"),
        ("te(Age, Power, k=30)", {}, "900 basis functions, but there are only 400 rows"),
        ("s(Age, I(2 * Age))", {}, "the variables determine each other"),
        ("s(I(0 * Age), bs='ps')", {}, "runs from 0 to 0"),
        ("s(I(Age * 1e200))", {}, "Rescale it"),
        ("s(I(Age * 1e30), m=5)", {}, "Rescale them"),
        ("s(Age, sp=1)", SELECT, "one value for each penalty, so 2 and not 1"),
        ("s(Age)", {"sp": [1, 2]}, r"a list of 2, but the penalties are: s\(Age\)"),
        ("s(Age)", {"knots": {"Age": [20, 40, 60]}}, "needs 10 distinct knots, but it has 3"),
        ("s(Age, Power)", {"knots": {"Age": [20, 40]}}, "needs as many as the others"),
        ("s(Age, bs='ps')", {"knots": {"Age": [20, 60]}}, "cover 20 to 60, but Age runs from 18"),
        ("s(Age, bs='cc')", {"knots": {"Age": [20, 40, 60]}}, "needs 10 knots .* or only the two"),
    ],
)
def test_refusals(terms, params, message):
    with pytest.raises(fp.InputError, match=message):
        fit(terms, **params)
