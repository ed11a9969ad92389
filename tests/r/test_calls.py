"""Calls, errors, warnings and the console."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from fairprice_r import r
from fairprice_r.errors import InputError, RError, RWarning
from fairprice_r.r import bridge
from fairprice_r.r.rscript import package_folder, run_rscript

pytestmark = pytest.mark.r


@pytest.fixture
def claims():
    random = np.random.default_rng(1)
    age = random.uniform(18, 80, 400)
    return pl.DataFrame({"age": age, "n": random.poisson(np.exp(np.sin(age / 15)))})


def test_positional_and_named_arguments():
    values = [1.0, 4.0, None, 9.0]
    result = r.call("stats::quantile", values, probs=[0.25, 0.5], **{"na.rm": True})
    np.testing.assert_array_equal(result, np.quantile([1, 4, 9], [0.25, 0.5]))


def test_a_gam_matches_a_separate_r(claims, tmp_path):
    weights = np.linspace(0.5, 1, len(claims))
    claims.with_columns(w=weights).write_csv(tmp_path / "claims.csv")
    (tmp_path / "fit.R").write_text("""
        library(mgcv)
        fit <- gam(n ~ s(age), quasipoisson, read.csv("claims.csv"), weights = w)
        cat(sprintf("%.17g", fitted(fit)))
    """)
    expected = np.array(run_rscript(tmp_path / "fit.R", cwd=tmp_path).split(), float)

    fit = r.call("mgcv::gam", r.formula("n ~ s(age)"), "quasipoisson", claims, weights=weights)
    assert repr(fit) == "<RObject gam, glm, lm>"
    np.testing.assert_allclose(r.call("predict", fit, claims, type="response"), expected, 1e-9)
    assert len("".join(r.call("deparse", r.call("getCall", fit)))) < 200


def test_a_script_fits_tweedie_with_mgcv_unattached(script, claims):
    result = script(
        """fit <- mgcv::gam(n ~ s(age), family = mgcv::tw(), data = d)
           list(converged = fit$converged, search = search())""",
        d=claims,
    )
    assert result["converged"].all()
    assert "package:mgcv" not in result["search"]


def test_names_and_formulas_are_not_run_as_code(tmp_path):
    code = f"file.create('{tmp_path}/made')"
    for function in (code, f"base::{code}"):
        with pytest.raises(RError):
            r.call(function)
    with pytest.raises(RError, match="must have the form"):
        r.call("identity", r.formula(f"c({code}, ~x)"))
    assert r.call("list", **{code: code}) == {code: [code]}
    assert not (tmp_path / "made").exists()


def test_a_bad_name_or_formula_is_refused():
    with pytest.raises(InputError, match="by its name"):
        r.call(len)
    with pytest.raises(InputError, match="with a ~"):
        r.formula("y + x")


def test_an_error_carries_the_message_and_the_warnings_before_it(script, capfd):
    with pytest.raises(RError, match=r"R stopped in main: déjà vu\nIt had warned: careful"):
        script("warning('careful'); stop('déjà vu')")
    assert capfd.readouterr() == ("", "")


def test_each_warning_arrives_once_at_the_callers_line():
    with pytest.warns(RWarning, match="again") as caught:
        result = r.call("lapply", ["again"] * 3, "warning")
    assert [warning.filename for warning in caught] == [__file__]
    assert len(result) == 3


def test_a_script_is_silent_and_a_call_is_not(script, capfd):
    script("print(1); message('note'); try(stop('caught'))")
    assert capfd.readouterr() == ("", "")
    r.call("cat", "out")
    r.call("message", "err")
    assert capfd.readouterr() == ("out", "err\n")


def test_a_script_is_sourced_once_and_finds_its_siblings_as_under_rscript(tmp_path):
    (tmp_path / "shared.R").write_text("count <- 0; tick <- function() count <<- count + 1")
    main = tmp_path / "main.R"
    main.write_text('source("shared.R", local = TRUE)\nif (sys.nframe() == 0L) cat(tick())')
    assert [bridge.run(str(main), "tick")[0] for _ in range(2)] == [1, 2]
    assert r.call("exists", "tick").tolist() == [False]
    assert run_rscript(main, cwd=tmp_path) == "1"


def test_threads_get_their_own_answers():
    def work(seed):
        x = np.random.default_rng(seed).normal(size=200)
        fit = r.call("lm", r.formula("y ~ x"), data=pl.DataFrame({"x": x, "y": seed * x}))
        bridge.package_version("mgcv")
        return r.call("coef", fit)[1]

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_allclose(list(pool.map(work, range(1, 41))), range(1, 41))


def test_versions_agree_with_a_separate_r(tmp_path):
    ask = tmp_path / "ask.R"
    ask.write_text('cat(format(getRversion()), packageDescription("mgcv")$Version)')
    found = bridge.versions("mgcv")
    assert list(found) == ["R", "rpy2", "mgcv"]
    assert [found["R"], found["mgcv"]] == run_rscript(ask).split()
    assert f"Version: {found['mgcv']}" in (package_folder("mgcv") / "DESCRIPTION").read_text()


def test_an_absent_package():
    assert bridge.package_version("nosuchpackage") is None
    assert package_folder("nosuchpackage") is None
    from_cran_or_conda = r'install.packages\("nosuchpackage"\)|conda install .* r-nosuchpackage'
    with pytest.raises(RError, match=f"not installed.\n.*({from_cran_or_conda})"):
        bridge.require("nosuchpackage")


def test_rscript_passes_arguments_as_text_and_reports_errors(tmp_path):
    echo = tmp_path / "an echo.R"
    echo.write_text("x <- commandArgs(TRUE); if (!length(x)) stop('no input'); writeLines(x)")
    assert run_rscript(echo, "a b", "$HOME;'").splitlines() == ["a b", "$HOME;'"]
    with pytest.raises(RError, match=r"an echo\.R: Error: no input$"):
        run_rscript(echo)
