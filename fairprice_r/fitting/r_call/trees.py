"""The arguments of gbm and rpart, as the parameters of their learners."""

from typing import Any

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Call, Constant, Node, deparse
from fairprice_r.fitting.r_call.arguments import Arguments, numbers, refuse_value, without_gaps
from fairprice_r.fitting.r_call.tables import Table

Params = dict[str, Any]

GBM = (
    "formula distribution data weights var.monotone n.trees interaction.depth n.minobsinnode "
    "shrinkage bag.fraction train.fraction cv.folds keep.data verbose class.stratify.cv n.cores"
)
RPART = "formula data weights subset na.action method model x y parms control cost ..."
_RPART_CONTROL = (
    "minsplit minbucket cp maxcompete maxsurrogate usesurrogate xval surrogatestyle maxdepth ..."
)
_RPART_COUNTS = "minsplit minbucket maxcompete maxsurrogate usesurrogate surrogatestyle maxdepth"


def gbm(given: Arguments, table: Table) -> Params:
    """R's defaults are written out, since the learner has others."""
    given.ignore("keep.data verbose")
    monotone = given.numbers("var.monotone")
    return _distribution(given) | {
        "n_estimators": given.count("n.trees", 100),
        "learning_rate": given.number("shrinkage", 0.1),
        "interaction_depth": given.count("interaction.depth", 1),
        "min_samples_leaf": given.count("n.minobsinnode", 10),
        "subsample": given.number("bag.fraction", 0.5),
        "var_monotone": monotone and [int(direction) for direction in monotone],
        "train_fraction": given.number("train.fraction"),
        "cv_folds": given.count("cv.folds"),
        "stratify_folds": given.flag("class.stratify.cv"),
        "n_cores": given.count("n.cores"),
    }


def _distribution(given: Arguments) -> Params:
    node = given.take("distribution")
    if node is None:
        return {}
    params = {}
    if isinstance(node, Call) and node.function == "list":
        listed = Arguments(node, "name alpha df")
        params = {"alpha": listed.number("alpha"), "df": listed.number("df")}
        node = listed.required("name")
    if not (isinstance(node, Constant) and isinstance(node.value, str)):
        refuse_value(node, given.place("distribution"), 'a name in quotes, such as "poisson"')
    return params | {"distribution": node.value}


def rpart(given: Arguments, table: Table) -> Params:
    given.ignore("model x y")
    method = given.choice("method", ("anova", "poisson", "class", "exp"))
    params = {"method": method, "cost": given.numbers("cost")} | _splitting(given)
    return params | _growth(given)


def _growth(given: Arguments) -> Params:
    """The settings of `rpart.control`: those in `control`, or else those in `...`.

    Older versions of rpart lay a plain list over the settings from `...`. Newer ones pass it to
    `rpart.control`, and drop the others. A list is accepted where the two agree.
    """
    beside = _rpart_control(given.take_dots())
    node = given.take("control")
    if node is None:
        return beside
    if not (isinstance(node, Call) and node.function in ("rpart.control", "list", "c")):
        refuse_value(node, given.place("control"), "rpart.control() or list()")
    own = _rpart_control(node)
    is_list = node.function != "rpart.control"
    if is_list and (node.arguments or _with_sizes(beside) | own != _with_sizes(own)):
        raise InputError(
            f"Versions of rpart grow different trees from control = {deparse(node)}. Write "
            "control = rpart.control(), with every setting inside it."
        )
    return own


def _with_sizes(params: Params) -> Params:
    """With minsplit and minbucket, which `rpart.control` derives from each other."""
    minsplit = params.get("minsplit", 3 * params["minbucket"] if "minbucket" in params else 20)
    return {"minsplit": minsplit, "minbucket": round(minsplit / 3)} | params


def _rpart_control(call: Call) -> Params:
    control = Arguments(call, _RPART_CONTROL)
    control.ignore("xval")  # Cross-validation fills in a table, and leaves the tree as it is.
    params = {name: control.count(name) for name in _RPART_COUNTS.split()}
    params["cp"] = control.number("cp")
    control.finish()
    return without_gaps(params)


def _splitting(given: Arguments) -> Params:
    node = given.take("parms")
    if node is None:
        return {}
    if not (isinstance(node, Call) and node.function in ("list", "c") and not node.arguments):
        refuse_value(node, given.place("parms"), "a list whose items have names")
    parms = Arguments(node, "shrink method split prior loss")
    loss = parms.take("loss")
    params = {
        "shrink": parms.number("shrink"),
        "error": parms.choice("method", ("deviance", "sqrt")),
        "split": parms.choice("split", ("gini", "information")),
        "prior": parms.numbers("prior"),
        "loss_matrix": loss and _loss_matrix(loss),
    }
    parms.finish()
    return params


def _loss_matrix(node: Node) -> list[float]:
    """The four losses of two classes, by column."""
    place = "loss of rpart()"
    if not (isinstance(node, Call) and node.function == "matrix"):
        return numbers(node, place)
    matrix = Arguments(node, "data nrow ncol byrow")
    losses = numbers(matrix.required("data"), place)
    matrix.only("nrow", 2)
    matrix.only("ncol", 2)
    if len(losses) != 4:
        refuse_value(node, place, "a matrix of two classes")
    return [losses[i] for i in (0, 2, 1, 3)] if matrix.flag("byrow") else losses
