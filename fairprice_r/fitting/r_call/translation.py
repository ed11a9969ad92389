"""From a pasted call and the user's data to the settings of a spec."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import holds_numbers
from fairprice_r.data.frames import Frame, column_names, to_polars
from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.expression import variables
from fairprice_r.expression.syntax import (
    Call,
    Constant,
    Name,
    Node,
    deparse,
    map_arguments,
    parse,
    walk,
)
from fairprice_r.fitting.r_call import additive, trees
from fairprice_r.fitting.r_call.arguments import Arguments, refuse_value, without_gaps, word
from fairprice_r.fitting.r_call.script import read_script
from fairprice_r.fitting.r_call.tables import Table, data_name, joined
from fairprice_r.formula.formula import Formula, parse_formula


class _Function(NamedTuple):
    model: str
    formals: str
    params: Callable[[Arguments, Table], dict[str, Any]]
    na_action: str = "omit"


_FUNCTIONS = {
    "glm": _Function("glm", additive.GLM, additive.glm),
    "lm": _Function("glm", additive.LM, additive.lm),
    "glm.nb": _Function("glm", additive.GLM_NB, additive.glm_nb),
    "gam": _Function("gam", additive.GAM, additive.gam),
    "bam": _Function("gam", additive.BAM, additive.bam),
    "gbm": _Function("gbm", trees.GBM, trees.gbm, na_action="pass"),
    "rpart": _Function("rpart", trees.RPART, trees.rpart, na_action="pass"),
}
_WRAPPERS = {
    "step": "object scope scale direction trace keep steps k ...",
    "stepAIC": "object scope scale direction trace keep steps use.start k ...",
    "prune": "tree cp ...",
    "prune.rpart": "tree cp ...",
}
_NA_ACTIONS = {"na.omit": "omit", "na.exclude": "omit", "na.fail": "fail"}
# What a call decides by itself, so that no other setting may.
_OF_THE_CALL = ("formula", "model", "weights", "subset", "as_in_r", "na_action")
# These leave a column's values as they are.
_RECODINGS = ("factor", "as.factor", "relevel", "ordered", "as.ordered", "C", "droplevels")


@dataclass
class _Model:
    """A call, read but not yet written as settings."""

    function: str
    table: Table
    left: Node
    right: Node
    """Both sides are in the script's own names, with `.` written out."""
    offset: Node | None
    weights: Node | None
    subset: Node | None
    na_action: str
    params: dict[str, Any] = field(default_factory=dict)

    def formula(self, right: Node) -> str:
        """The left side and these terms, in the columns of the user's data."""
        sides = (self.table.value(self.left), self.table.value(right, "I"))
        return deparse(Call("~", sides))


def translated(settings: Mapping[str, Any], data: Frame) -> dict[str, Any]:
    """The settings, with their `r_call` written out as a formula, a model and its parameters.

    Settings with no `r_call` come back as they are. Any `params` override the call's.
    """
    if settings.get("r_call") is None:
        return dict(settings)
    script = read_script(settings["r_call"])
    model = _read(script.call, data, _prepared(settings))
    if model.function == "gbm":
        model.params["seed"] = script.seed
    of_call = _settings(model)
    _refuse_conflicts(settings, of_call)
    if "formula" in settings:  # A tariff's own record of a call, with its translation.
        return of_call | dict(settings)

    _warn_of_changed_columns(model)
    params = settings.get("params", {})
    merged = of_call | dict(settings)
    merged["params"] = of_call["params"] | dict(params) if isinstance(params, Mapping) else params
    prepared = settings.get("columns", {})
    if isinstance(prepared, Mapping):
        merged["columns"] = _levels_that_look_missing(of_call["formula"], data) | dict(prepared)
    if "filter" in settings and "filter" in of_call:
        raise InputError(
            "The call chooses rows in its data =, so `filter` cannot too. Put the condition in "
            "the call."
        )
    return merged


def _levels_that_look_missing(formula: str, data: Frame) -> dict[str, Any]:
    """To R, "?" and "N/A" are levels like any other. Here they are gaps unless they are listed."""
    columns = {}
    for name in parse_formula(formula).columns:
        if name not in column_names(data):
            continue
        series = to_polars(data, [name]).to_series()
        if series.dtype in (pl.String, pl.Categorical) and not holds_numbers(
            series.cast(pl.String)
        ):
            texts = series.drop_nulls().unique().cast(pl.String).str.strip_chars()
            levels = sorted(set(texts) - {"", "NA"})
            if any(cells.loose(level) in cells.NO_LEVEL for level in levels):
                columns[name] = {"levels": levels}
    return columns


def _prepared(settings: Mapping[str, Any]) -> list[str]:
    columns = settings.get("columns")
    return list(columns) if isinstance(columns, Mapping) else []


def check_call(text: object) -> None:
    """Refuse what is no model's call, before any data is read."""
    call = read_script(text).call
    _refuse_unknown(call)


def _refuse_conflicts(settings: Mapping[str, Any], of_call: Mapping[str, Any]) -> None:
    for name in _OF_THE_CALL:
        if settings.get(name) is not None and settings[name] != of_call.get(name):
            raise InputError(
                f"`r_call` already decides `{name}`, so it cannot be {settings[name]!r} too. "
                "Change the call, or leave out one of the two."
            )


def _refuse_unknown(call: Call) -> None:
    known = [*_FUNCTIONS, *_WRAPPERS, "with"]
    if call.function not in known:
        raise InputError(
            f"{call.function}() is not a call that can be fitted here."
            f"{suggestion(call.function, known)} These are: {listing(_FUNCTIONS)}, bare or inside "
            "step(), stepAIC() or prune()."
        )


def _read(node: Node, data: Frame, prepared: list[str], within: Node | None = None) -> _Model:
    """Read a model's call. `within` is the data of a `with()` around it."""
    if not isinstance(node, Call):
        raise InputError(
            f"{deparse(node)} is a variable of your script. Write the call that fitted it in its "
            "place."
        )
    _refuse_unknown(node)
    if node.function == "with":
        given = Arguments(node, "data expr")
        return _read(given.required("expr"), data, prepared, given.required("data"))
    if node.function in _FUNCTIONS:
        return _read_model(node, data, prepared, within)
    given = Arguments(node, _WRAPPERS[node.function])
    model = _read(given.required(given.formals[0]), data, prepared, within)
    if node.function.startswith("prune"):
        _prune(model, given)
    else:
        _step(model, given)
    given.finish()
    return model


def _read_model(call: Call, data: Frame, prepared: list[str], within: Node | None) -> _Model:
    function = _FUNCTIONS[call.function]
    given = Arguments(call, function.formals)
    formula = _formula(given.required("formula"), given.place("formula"))
    if len(formula.arguments) < 2:
        raise InputError(f"The formula {deparse(formula)} needs a left side. Add the response.")
    source = given.take("data") or within
    name = _owner_of_columns(formula) if source is None else data_name(source)
    table = Table.of(data, name, prepared)
    if source is not None:
        table = table.read(source)

    left, right = formula.arguments
    on_left = {part.name for part, _ in walk(left) if isinstance(part, Name)}
    others = [Name(column) for column in table.columns if column not in on_left]
    weights = given.take("weights")
    if isinstance(weights, Call) and weights.function == "rep":
        weights = None if weights.arguments[:1] == (Constant(1.0),) else weights
    subset = given.take("subset")
    model = _Model(
        function=call.function,
        table=table,
        left=left,
        right=_with_dot_as(right, joined("+", others or [Constant(1.0)])),
        offset=given.take("offset"),
        weights=weights and table.value(weights),
        subset=subset and table.condition(subset),
        na_action=_na_action(given, function.na_action),
        params=function.params(given, table),
    )
    given.finish()
    return model


def _formula(node: Node, place: str) -> Call:
    """A formula as it is, in brackets, in quotes or inside `as.formula()`."""
    wrappers = ("(", "formula", "as.formula")
    while isinstance(node, Call) and node.function in wrappers and len(node.in_order()) == 1:
        node = node.in_order()[0][1]
    if isinstance(node, Constant) and isinstance(node.value, str):
        node = parse(node.value)
    if not (isinstance(node, Call) and node.function == "~"):
        refuse_value(node, place, "a formula that is written out")
    return node


def _owner_of_columns(formula: Call) -> str | None:
    """With no `data =`, the d of the first d$Column."""
    for part, _ in walk(formula):
        if isinstance(part, Call) and part.function in ("$", "[["):
            return data_name(part)
    return None


def _with_dot_as(node: Node, terms: Node) -> Node:
    if node == Name("."):
        return terms
    if isinstance(node, Call) and not node.function[0].isalpha():
        return map_arguments(node, lambda operand: _with_dot_as(operand, terms))
    return node


def _na_action(given: Arguments, default: str) -> str:
    node = given.take("na.action")
    if node is None:
        return default
    name = word(node) or ""
    if name in ("na.pass", "na.rpart"):
        return "pass" if default == "pass" else "fail"
    if name not in _NA_ACTIONS:
        refuse_value(node, given.place("na.action"), f"one of {listing(_NA_ACTIONS)}")
    return _NA_ACTIONS[name]


def _prune(model: _Model, given: Arguments) -> None:
    if model.function != "rpart":
        raise InputError(f"prune() takes a call of rpart(), not of {model.function}(). Remove it.")
    cp = given.number("cp")
    if cp is None:
        given.required("cp")
    model.params["prune_cp"] = max(cp, model.params.get("prune_cp", cp))


def _step(model: _Model, given: Arguments) -> None:
    """The spec's formula becomes the largest model of the search, which starts at the call's."""
    if model.function not in ("glm", "lm", "glm.nb") or "step" in model.params:
        raise InputError(
            f"{given.function}() takes one call of glm(), lm() or glm.nb(). For a GAM, let "
            "select = TRUE choose the terms."
        )
    given.ignore("trace keep")
    given.only("scale", 0)
    given.only("use.start", False)
    direction = given.choice("direction", ("both", "backward", "forward"))
    step: dict[str, Any] = {
        "function": given.function,
        "k": _penalty(given, model),
        "steps": given.count("steps"),
    }
    scope = given.take("scope")
    if scope is None:
        model.params["step"] = without_gaps(step | {"direction": direction or "backward"})
        return

    lower, upper = _scope(scope, given, model)
    step["direction"] = direction or "both"
    if lower is not None:
        step["lower"] = _terms_text(parse_formula(model.formula(lower)))
    if upper is None:  # Nothing may be added, not even what has been dropped.
        step |= {"steps": 0} if direction == "forward" else {"direction": "backward"}
    else:
        start = parse_formula(model.formula(model.right))
        step["start"] = _terms_text(start)
        model.right = _largest(model, upper)
        # R compares models on different rows if a term that it may add has gaps.
        model.na_action = "fail"
    model.params["step"] = without_gaps(step)


def _penalty(given: Arguments, model: _Model) -> float | None:
    node = given.take("k")
    if node is None:
        return None
    values = model.table.numbers(node, given.place("k"))
    if len(values) != 1:
        refuse_value(node, given.place("k"), "a number")
    return values[0]


def _scope(scope: Node, given: Arguments, model: _Model) -> tuple[Node | None, Node | None]:
    """The right sides of the smallest and the largest model, in which `.` is the first one."""
    place = given.place("scope")
    bounds: list[Node | None] = [None, scope]
    if isinstance(scope, Call) and scope.function == "list":
        if scope.arguments or not {"lower", "upper"} >= dict(scope.options).keys():
            refuse_value(scope, place, "list(lower = , upper = )")
        bounds = [dict(scope.options).get(name) for name in ("lower", "upper")]
    lower, upper = (bound and _bound(bound, model, place) for bound in bounds)
    return lower, upper


def _bound(node: Node, model: _Model, place: str) -> Node:
    """The right side of a formula, or of the call of a model, whose formula alone is used."""
    if isinstance(node, Call) and node.function in _FUNCTIONS:
        other = _read_model(node, model.table.data, list(model.table.prepared), None)
        return other.right
    return _with_dot_as(_formula(node, place).arguments[-1], model.right)


def _largest(model: _Model, upper: Node) -> Node:
    """The scope's terms, with the first model's offsets and intercept, which no step changes."""
    if _offsets(upper) - _offsets(model.right):
        raise InputError(
            "R's step ignores an offset that is only in its scope. Put it in the model's formula."
        )
    start = parse_formula(model.formula(model.right))
    scope = parse_formula(model.formula(upper))
    absent = [t.label for t in start.products if set(t.parts) not in _part_sets(scope)]
    if absent:
        raise InputError(f"The scope of step must hold the model's own terms. Add {absent[0]}.")
    right = upper
    for offset in sorted(_offsets(model.right) - _offsets(upper), key=deparse):
        right = Call("+", (right, offset))
    if start.intercept != scope.intercept:
        right = Call("+", (right, Constant(float(start.intercept))))
    return right


def _part_sets(formula: Formula) -> list[set[Any]]:
    return [set(term.parts) for term in formula.products]


def _offsets(node: Node) -> set[Node]:
    return {part for part, _ in walk(node) if isinstance(part, Call) and part.function == "offset"}


def _terms_text(formula: Formula) -> str:
    return "~ " + (" + ".join(term.text for term in formula.terms) or "1")


def _settings(model: _Model) -> dict[str, Any]:
    function = _FUNCTIONS[model.function]
    formula = model.formula(_with_offset(model))
    parse_formula(formula)
    conditions = model.table.conditions
    settings = {
        "formula": formula,
        "model": function.model,
        "params": without_gaps(model.params),
        "weights": _checked(model.weights),
        "filter": _checked(joined("&", conditions)) if conditions else None,
        "subset": _checked(model.subset),
        "as_in_r": True,
        "na_action": model.na_action,
        "refit": False,
    }
    return without_gaps(settings)


def _checked(node: Node | None) -> str | None:
    return None if node is None else variables.checked(deparse(node))


def _with_offset(model: _Model) -> Node:
    """The right side, with the argument `offset =` as one more term."""
    is_mgcv = model.function in ("gam", "bam")
    terms = _offsets(model.right)
    if is_mgcv and len(terms) > 1:
        raise InputError(
            f"{model.function}() uses only the first offset() of a formula, and says nothing of "
            "the others. Write one offset, with their sum inside it."
        )
    if model.offset is None:
        return model.right
    term = Call("offset", (model.offset,))
    if not terms or not (is_mgcv or term in terms):
        return Call("+", (model.right, term))
    # A second term would be ignored, or taken for a repeat of the first.
    first = term if term in terms else terms.pop()
    assert isinstance(first, Call)
    total = Call("offset", (Call("+", (first.arguments[0], model.offset)),))
    return _replaced(model.right, first, total)


def _replaced(node: Node, old: Node, new: Node) -> Node:
    if node == old:
        return new
    if isinstance(node, Call):
        return map_arguments(node, lambda argument: _replaced(argument, old, new))
    return node


def _warn_of_changed_columns(model: _Model) -> None:
    """R's predict() expects new rows that are transformed already. A tariff transforms them."""
    read = {part.name for part, _ in walk(_with_offset(model)) if isinstance(part, Name)}
    original = Table.of(model.table.data, None).columns
    for name, value in model.table.columns.items():
        if name in read and name in original and not _is_recoding(value, name):
            warn(
                f"The call's data replaces {name} with {deparse(value)}. The tariff does so for "
                f"every policy that it prices, so give it {name} as it is in the data. R's "
                "predict() would expect the new values."
            )


def _is_recoding(node: Node, name: str) -> bool:
    while isinstance(node, Call) and node.function in _RECODINGS and node.arguments:
        if "labels" in dict(node.options):
            return False
        node = node.arguments[0]
    return node == Name(name)
