"""What needs a process of its own: start-up, the user's state, signals and forks."""

import sys

import pytest

pytestmark = pytest.mark.r

FIT = """
fit <- function(d, fail = FALSE) {
  model <- mgcv::gam(n ~ factor(g) + log(x) + s(z, k = 5), family = mgcv::nb(), data = d)
  result <- list(
    names = names(coef(model)), sorted = sort(c("b", "A", "a", "B")), draw = format(rnorm(1)),
    prices = sprintf("%.12g", predict(model, d[2:6, ])), number = paste(0.5, 1e5),
    message = tryCatch(log("a"), error = conditionMessage), stray = paste(exists("mine"))
  )
  library(splines)
  options(digits = 3, leaked = TRUE)
  setwd(tempdir())
  leak <<- 1
  if (fail) stop("on purpose")
  result
}
"""
RUN_FIT = """
import os, numpy as np, polars as pl
from fairprice_r.errors import RError
from fairprice_r.r import bridge
random = np.random.default_rng(0)
d = pl.DataFrame({
    "n": random.negative_binomial(2, 0.5, 200), "g": random.choice(["a", "B", "c"], 200),
    "x": [None, *random.uniform(1, 2, 199)], "z": random.uniform(size=200),
})
def fit(path=os.path.abspath("fit.R"), **options):
    return bridge.run(path, "fit", d=d, **options)
"""


def test_importing_starts_nothing(python):
    assert python("import sys, fairprice_r.r; print('rpy2' in sys.modules)") == "False\n"


def test_the_users_state_neither_affects_a_script_nor_is_affected(python, tmp_path):
    (tmp_path / "fit.R").write_text(FIT)
    clean = python(RUN_FIT + "print(fit())")
    user = """
import locale, signal
from rpy2 import robjects
from rpy2.rinterface_lib import callbacks
robjects.r('''
  loadNamespace("mgcv")
  options(contrasts = c("contr.sum", "contr.helmert"), na.action = "na.fail", OutDec = ",",
          warn = 2, scipen = 20)
  Sys.setenv(LANGUAGE = "de")
  RNGkind("Wichmann-Hill", "Box-Muller"); set.seed(5)
  log <- na.omit <- predict.gam <- contr.treatment <- function(...) stop("the user's")
  attach(list(factor = log, dnbinom = log), name = "masks", warn.conflicts = FALSE)
  mine <- 1; lockBinding("mine", globalenv())
  delayedAssign("lazy", stop("forced"))
  makeActiveBinding("active", function() stop("read"), globalenv())
''')
state = robjects.r('''function() list(
  get0(".Random.seed"), RNGkind(), options(), Sys.getlocale(), Sys.getenv("LANGUAGE"), search(),
  sort(names(globalenv())), getwd(), body(log), bindingIsLocked("mine", globalenv()),
  bindingIsActive("active", globalenv()), sink.number())''')
def python_state():
    return (signal.getsignal(signal.SIGINT), callbacks.consolewrite_print, os.getcwd(),
            callbacks.consolewrite_warnerror, robjects.conversion.get_conversion(),
            locale.setlocale(locale.LC_ALL))
signal.signal(signal.SIGINT, lambda *_: None)

before, python_before = state(), python_state()
print(fit())
assert robjects.r.identical(before, state())[0] and python_before == python_state()

robjects.r('rm(.Random.seed); sink("sunk.txt")')
before = state()
try:
    fit(fail=True)
except RError:
    assert robjects.r.identical(before, state())[0] and python_before == python_state()
else:
    print("no error")
"""
    assert python(RUN_FIT + user) == clean
    assert "'sorted': ['A', 'B', 'a', 'b']" in clean


def test_starting_r_ignores_profiles_and_leaves_python_alone(python, tmp_path):
    (tmp_path / ".Rprofile").write_text("file.create('ran'); median <- function(x) 0")
    printed = python("""
        import locale, os, signal
        from fairprice_r import r
        from fairprice_r.r.rscript import package_folder
        signal.signal(signal.SIGINT, lambda *_: None)
        def state():
            return (signal.getsignal(signal.SIGINT), locale.setlocale(locale.LC_ALL),
                    os.environ.get("LD_LIBRARY_PATH"), os.environ.get("R_PROFILE_USER"))
        before = state()
        print(r.call("median", [1, 2, 3]), state() == before, package_folder("stats").name)
    """)
    assert printed == "[2] True stats\n"
    assert not (tmp_path / "ran").exists()


def test_calls_share_a_session_with_rpy2_imported_later(python):
    printed = python("""
        from fairprice_r import r
        r.call("set.seed", 1)
        first = r.call("runif", 1)[0]
        from rpy2 import robjects
        robjects.r("again <- function() { set.seed(1); runif(1) }")
        print(r.call("again")[0] == first)
    """)
    assert printed == "True\n"


def test_text_that_is_not_ascii_in_a_c_locale(python):
    code = r"""
        import polars as pl
        from fairprice_r import r
        name, levels = "r\u00e9gion", ["Li\u00e8ge", "\u6771\u4eac"]
        d = pl.DataFrame({"y": [1.0, 2.0], name: pl.Series(levels, dtype=pl.Enum(levels))})
        fit = r.call("lm", r.formula(f"y ~ {name}"), data=d)
        print(r.call("variable.names", fit)[1] == name + levels[1], r.call("nchar", levels),
              r.call("identity", d).equals(d))
        import locale
        print(locale.setlocale(locale.LC_CTYPE))
    """
    assert python(code, LC_ALL="C") == "True [5 2] True\nC\n"


@pytest.mark.skipif(sys.platform != "linux", reason="the stack's bounds are known on Linux only")
def test_runaway_recursion_is_an_error_in_any_thread(python):
    printed = python("""
        from concurrent.futures import ThreadPoolExecutor
        from fairprice_r import errors, r
        def recurse():
            code = "options(expressions = 5e5); f <- function() sapply(1, function(i) f()); f()"
            try:
                r.call("eval", r.call("str2expression", code))
            except errors.RError as error:
                print("stack" in str(error), r.call("sum", 1, 2))
        with ThreadPoolExecutor(1) as pool:
            pool.submit(recurse).result()  # R starts in a thread that then ends
        recurse()
    """)
    assert printed == "True [3]\n" * 2


def test_a_forked_child_gets_an_error(python):
    printed = python("""
        import os, signal, warnings
        from fairprice_r import errors, r
        from fairprice_r.r import bridge
        warnings.simplefilter("ignore")  # Python and polars have their own words about fork
        r.call("sum", 1)
        if not os.fork():
            signal.alarm(60)  # a hung child must not outlive the test
            for argument in (1, [1.5, 2.5]):
                try:
                    r.call("sum", argument)
                except errors.RError as error:
                    print("spawn" in str(error), bridge.available(), flush=True)
            os._exit(0)
        os.wait()
        print(r.call("sum", 1, 2))
    """)
    assert printed == "True False\nTrue False\n[3]\n"


@pytest.mark.parametrize(
    "work", ["repeat mgcv::gam(y ~ s(x, k = 30), poisson, d)", "Sys.sleep(1000)"]
)
def test_ctrl_c_stops_r_and_leaves_it_usable(python, tmp_path, work):
    (tmp_path / "slow.R").write_text(f"""slow <- function() {{
        d <- data.frame(x = runif(20000), y = rpois(20000, 1))
        loadNamespace("mgcv")
        file.create("started")
        {work}
    }}""")
    printed = python("""
        import os, signal, threading, time
        from fairprice_r import r
        from fairprice_r.r import bridge
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def press():
            while not os.path.exists("started"):
                time.sleep(0.05)
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGINT)
        threading.Thread(target=press, daemon=True).start()
        r.call("options", scipen=7)
        try:
            bridge.run(os.path.abspath("slow.R"), "slow")
        except KeyboardInterrupt:
            print(r.call("getOption", "scipen"), r.call("sum", 1, 2))
        print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
    """)
    assert printed == "[7] [3]\nTrue\n"


def test_ctrl_c_at_any_moment_never_crashes_r_or_loses_state(python):
    printed = python("""
        import os, random, signal, threading
        import polars as pl
        from fairprice_r import r
        from fairprice_r.r import bridge
        signal.signal(signal.SIGINT, signal.default_int_handler)
        data = {str(i): pl.Series([0.5] * 50_000) for i in range(40)}
        r.call("assign", "mine", 7, envir=r.call("globalenv"))
        bridge.run("bridge_packages.R", "list", data=data)
        random.seed(0)
        for _ in range(40):
            try:
                pause = random.uniform(0.002, 0.08)
                threading.Timer(pause, os.kill, (os.getpid(), signal.SIGINT)).start()
                while True:
                    bridge.run("bridge_packages.R", "list", data=data)
            except KeyboardInterrupt:
                pass
        print(r.call("get", "mine"))
    """)
    assert printed == "[7]\n"
