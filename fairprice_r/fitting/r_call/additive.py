"""The arguments of glm, lm, glm.nb, gam and bam, as the parameters of a GLM or a GAM."""

from typing import Any

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Call, Node
from fairprice_r.fitting.r_call import families
from fairprice_r.fitting.r_call.arguments import (
    Arguments,
    entries,
    refuse_value,
    texts,
    word,
)
from fairprice_r.fitting.r_call.tables import Table
from fairprice_r.models.width import MOST_COLUMNS
from fairprice_r.record import Default

Params = dict[str, Any]

GLM = (
    "formula family data weights subset na.action start etastart mustart offset control model "
    "method x y singular.ok contrasts ..."
)
LM = "formula data subset weights na.action method model x y qr singular.ok contrasts offset ..."
GLM_NB = (
    "formula data weights subset na.action start etastart mustart control method model x y "
    "contrasts ... init.theta link offset"
)
GAM = (
    "formula family data weights subset na.action offset method optimizer control scale select "
    "knots sp min.sp H gamma fit paraPen G in.out drop.unused.levels drop.intercept nei "
    "discrete ..."
)
BAM = (
    "formula family data weights subset na.action offset method control select scale gamma knots "
    "sp min.sp paraPen chunk.size rho AR.start discrete cluster nthreads gc.level use.chol samfrac "
    "coef drop.unused.levels G fit drop.intercept ..."
)
_GAM_CONTROL = (
    "nthreads ncv.threads irls.reg epsilon maxit mgcv.tol mgcv.half trace rank.tol nlm optim "
    "newton outerPIsteps idLinksBases scalePenalty efs.lspmax efs.tol keepData scale.est "
    "edge.correct"
)
_METHODS = ("GCV.Cp", "GACV.Cp", "REML", "P-REML", "ML", "P-ML")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS")


def glm(given: Arguments, table: Table) -> Params:
    family = families.family_call(given.take("family"))
    if family.function in families.EXTENDED:
        raise InputError(
            f"{family.function}() is a family of gam(), which glm() cannot fit. Write gam in place "
            "of glm."
        )
    given.only("singular.ok", True)
    return families.family_params(family) | _reweighting(given, table)


def glm_nb(given: Arguments, table: Table) -> Params:
    params = {
        "family": "negative_binomial",
        "link": families.link(given, "log"),
        "init_theta": given.number("init.theta"),
    }
    return params | _reweighting(given, table)


def lm(given: Arguments, table: Table) -> Params:
    given.ignore("model x y qr")
    given.only("method", "qr")
    given.only("singular.ok", True)
    contrasts = _contrasts(given, table)
    engine = Default("lm")  # Without R, the native engine solves the same least squares.
    return {"engine": engine, "family": "gaussian", "link": "identity", "contrasts": contrasts}


def _reweighting(given: Arguments, table: Table) -> Params:
    """What glm and glm.nb share. Arguments that they do not know go to `glm.control`."""
    given.ignore("model x y")
    given.only("method", "glm.fit")
    node = given.take("control")
    control = _control(node or given.take_dots(), "glm.control", "epsilon maxit trace ...", given)
    control.ignore("trace")
    params = _stopping(control)
    control.finish()
    return params | {"start": given.numbers("start"), "contrasts": _contrasts(given, table)}


def _control(node: Node, function: str, formals: str, given: Arguments) -> Arguments:
    if not (isinstance(node, Call) and node.function in (function, "list", given.function)):
        refuse_value(node, given.place("control"), f"{function}() or list()")
    return Arguments(node, formals)


def _stopping(control: Arguments) -> Params:
    return {"tolerance": control.number("epsilon"), "max_iterations": control.count("maxit")}


def _contrasts(given: Arguments, table: Table) -> dict[str, Any] | None:
    node = given.take("contrasts")
    if node is None:
        return None
    place = given.place("contrasts")
    return {table.variable(name): _contrast(value, place) for name, value in entries(node, place)}


def _contrast(node: Node, place: str) -> str | list[list[float]]:
    """One of R's codings by its name, or as the matrix that a call such as contr.sum(5) gives."""
    name = node.function if isinstance(node, Call) else word(node)
    if name not in _CONTRASTS:
        refuse_value(node, place, f"one of {', '.join(_CONTRASTS)}")
    if not isinstance(node, Call):
        return name
    given = Arguments(node, "n base" if name == "contr.treatment" else "n")
    size = given.count("n", 0)
    base = given.count("base", 1)
    if base == 1:
        return name
    if not 1 <= base <= size <= MOST_COLUMNS:
        refuse_value(node, place, "a coding whose base is one of its n levels")
    levels = range(1, size + 1)
    return [[float(row == column) for column in levels if column != base] for row in levels]


def gam(given: Arguments, table: Table) -> Params:
    given.only("discrete", False)
    optimizer = given.take("optimizer")
    params = _smoothing(given, table, given.choice("method", _METHODS) or "GCV.Cp")
    return params | {"optimizer": optimizer and texts(optimizer, given.place("optimizer"))}


def bam(given: Arguments, table: Table) -> Params:
    given.ignore("cluster nthreads gc.level")
    given.only("chunk.size", 10_000)
    given.only("rho", 0)
    given.only("use.chol", False)
    given.only("samfrac", 1)
    method = given.choice("method", ("fREML", *_METHODS)) or "fREML"
    params = _smoothing(given, table, method)
    # With any other method, bam warns and does not discretise.
    discrete = given.flag("discrete") and method == "fREML"
    return params | {"engine": "bam", "discrete": discrete}


def _smoothing(given: Arguments, table: Table, method: str) -> Params:
    """What gam and bam share."""
    given.only("fit", True)
    given.only("drop.unused.levels", True)
    given.only("drop.intercept", False)
    family = families.family_call(given.take("family"))
    is_extended = family.function in families.EXTENDED
    if is_extended and given.function == "gam" and method not in ("REML", "ML"):
        method = "REML"  # As gam() does, and bam() does not.
    params = families.family_params(family) | {
        "method": method,
        "select": given.flag("select"),
        "gamma": given.number("gamma"),
        "scale": given.number("scale") or None,
        "sp": given.numbers("sp"),
        "knots": _knots(given, table),
    }
    node = given.take("control")
    if node is None:
        return params
    control = _control(node, "gam.control", _GAM_CONTROL, given)
    control.ignore("nthreads ncv.threads trace keepData")
    params |= _stopping(control)
    control.finish()
    return params


def _knots(given: Arguments, table: Table) -> dict[str, list[float]] | None:
    node = given.take("knots")
    if node is None:
        return None
    place = given.place("knots")
    return {
        table.variable(name): table.numbers(value, place) for name, value in entries(node, place)
    }
