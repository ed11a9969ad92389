"""The Python inside a patsy or formulaic term, rewritten as an expression of R's language.

The code is parsed, and never run.
"""

import ast
import math
import re
from collections.abc import Mapping
from typing import Any

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Call, Constant, Name, Node, vector

_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"},
    **{ast.Mod: "%%", ast.FloorDiv: "%/%", ast.BitAnd: "&", ast.BitOr: "|"},
    **{ast.UAdd: "+", ast.USub: "-", ast.Invert: "!"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
}
_ALIKE = "I log log2 log10 log1p exp expm1 sqrt abs sign floor trunc round sin cos tan tanh"
# numpy's functions and pandas' methods, with the most arguments for which R's mean the same.
_FUNCTIONS = {name: (name, 1) for name in _ALIKE.split()} | {
    "absolute": ("abs", 1),
    "ceil": ("ceiling", 1),
    "arctan": ("atan", 1),
    "power": ("^", 2),
    "minimum": ("pmin", 2),
    "maximum": ("pmax", 2),
    "isin": ("%in%", 2),
    "logical_and": ("&", 2),
    "logical_or": ("|", 2),
}
_TYPES = {"int": "trunc", "int64": "trunc", "float": "+", "float64": "+"}
_MODULES = ("np", "numpy", "pd", "pandas", "math")
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_PATSY_TRANSFORM = re.compile(r"_patsy_stobj\d+__(\w+)__")


class Code:
    """One factor of a term.

    Attributes:
        text: As the formula has it.
        root: Its syntax tree in Python.
    """

    def __init__(self, text: str, code: str, states: Mapping[str, Any]) -> None:
        """`states` has what each transform learnt, under patsy's name for it or under its code."""
        self.text = text
        self._states = states
        self._quoted: dict[str, str] = {}
        try:
            self.root = ast.parse(re.sub("`([^`]+)`", self._identifier, code), mode="eval").body
        except SyntaxError:
            raise self.refusal("this syntax") from None

    def _identifier(self, match: re.Match[str]) -> str:
        """The name that formulaic gives a column in backticks."""
        identifier = re.sub(r"\W|^(?=\d)", "_", match[1])
        self._quoted[identifier] = match[1]
        return identifier

    def refusal(self, part: str) -> InputError:
        return InputError(
            f"The term {self.text} cannot be imported, since a tariff cannot compute {part}. "
            "Make it a column of the data, and fit the model on that column."
        )

    def function(self, node: ast.expr) -> str:
        """The name of the function or method that a node calls; "" if it is no call."""
        if not isinstance(node, ast.Call):
            return ""
        if isinstance(node.func, ast.Attribute):
            transform = _PATSY_TRANSFORM.fullmatch(ast.unparse(node.func.value))
            return transform[1] if transform else node.func.attr
        return node.func.id if isinstance(node.func, ast.Name) else ""

    def state(self, call: ast.Call) -> Any:
        """What a transform such as `bs` or `center` learnt from the training rows."""
        by_patsy = ast.unparse(call.func).removesuffix(".transform")
        for key in (by_patsy, ast.unparse(call)):
            if key in self._states:
                return self._states[key]
        raise self.refusal(f"{self.function(call)}(), of which the model has no record")

    def arguments(self, call: ast.Call, parameters: str) -> dict[str, ast.expr]:
        """A call's arguments by name. A method's own object is the first."""
        given = list(call.args)
        if isinstance(call.func, ast.Attribute):
            owner = ast.unparse(call.func.value)
            if owner not in _MODULES and not _PATSY_TRANSFORM.fullmatch(owner):
                given.insert(0, call.func.value)
        names = parameters.split()
        named = {str(keyword.arg): keyword.value for keyword in call.keywords}
        if len(given) > len(names) or not set(named) <= set(names):
            raise self.refusal(f"{self.function(call)}() with these arguments")
        return dict(zip(names, given, strict=False)) | named

    def setting(self, arguments: Mapping[str, ast.expr], name: str, default: Any) -> Any:
        try:
            return ast.literal_eval(arguments[name]) if name in arguments else default
        except ValueError:
            raise self.refusal(f"{name}={ast.unparse(arguments[name])}") from None

    def tree(self, node: ast.expr) -> Node:
        """The same computation in R's language.

        >>> from fairprice_r.expression.syntax import deparse
        >>> code = Code("", "np.log(Q('Car age').clip(upper=20) + 1) ** 2", {})
        >>> deparse(code.tree(code.root))
        'log(pmin(`Car age`, 20) + 1)^2'
        """
        match node:
            case ast.Name(id=name):
                return Name(self._quoted.get(name, name))
            case ast.Constant(value=bool() | str() as value):
                return Constant(value)
            case ast.Constant(value=int() | float() as number):
                return Constant(float(number))
            case ast.Attribute(value=ast.Name(id=module), attr=name) if (
                module in _MODULES and name in _CONSTANTS
            ):
                return Constant(_CONSTANTS[name])
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return Call("c", tuple(map(self.tree, items)))
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return Call(_OPERATORS[type(operator)], (self.tree(operand),))
            case (
                ast.BinOp(left=left, op=binary, right=right)
                | ast.Compare(left=left, ops=[binary], comparators=[right])
            ) if type(binary) in _OPERATORS:
                return Call(_OPERATORS[type(binary)], (self.tree(left), self.tree(right)))
            case ast.Call():
                return self._call(node)
        raise self.refusal(ast.unparse(node))

    def _call(self, call: ast.Call) -> Node:
        name = self.function(call)
        if name in _FUNCTIONS:
            function, count = _FUNCTIONS[name]
            operands = self.arguments(call, " ".join("xy"[:count]))
            return Call(function, tuple(map(self.tree, operands.values())))
        if name == "Q":
            return Name(self.setting(self.arguments(call, "name"), "name", ""))
        if name == "where" and ast.unparse(call.func).partition(".")[0] in _MODULES:
            return Call("ifelse", tuple(map(self.tree, self.arguments(call, "c x y").values())))
        if name == "square":
            return Call("^", (self.tree(self.arguments(call, "x")["x"]), Constant(2.0)))
        if name == "clip":
            return self._clipped(call)
        if name == "astype":
            return self._converted(call)
        if name in ("center", "standardize", "scale"):
            return self._standardised(call)
        if name == "cut":
            return self._banded(call)
        raise self.refusal(f"{name or ast.unparse(call.func)}()")

    def _clipped(self, call: ast.Call) -> Node:
        given = self.arguments(call, "x lower upper a_min a_max min max")
        node = self.tree(given.pop("x"))
        for name, bound in given.items():
            if ast.unparse(bound) != "None":
                function = "pmax" if name in ("lower", "a_min", "min") else "pmin"
                node = Call(function, (node, self.tree(bound)))
        return node

    def _converted(self, call: ast.Call) -> Node:
        given = self.arguments(call, "x dtype")
        kind = ast.unparse(given["dtype"]).strip("'").rpartition(".")[2]
        if kind in ("category", "str"):
            return self.tree(given["x"])
        if kind not in _TYPES:
            raise self.refusal(f"astype({kind})")
        return Call(_TYPES[kind], (self.tree(given["x"]),))

    def _standardised(self, call: ast.Call) -> Node:
        state = self.state(call)
        given = self.arguments(call, "x center rescale ddof scale")
        if isinstance(state, Mapping):
            centre, spread = state["center"] or 0, state["scale"] or 1
        elif self.function(call) == "center":
            centre, spread = (state._sum / state._count).item(), 1
        else:
            centre = state.current_mean.item() if self.setting(given, "center", True) else 0
            variance = state.current_M2.item() / (state.current_n - self.setting(given, "ddof", 0))
            spread = math.sqrt(variance) if self.setting(given, "rescale", True) else 1
        options = (("center", Constant(float(centre))), ("scale", Constant(float(spread))))
        return Call("scale", (self.tree(given["x"]),), options)

    def _banded(self, call: ast.Call) -> Node:
        """pandas' `cut`. The caller labels the bands, since only the model knows pandas' labels."""
        given = self.arguments(call, "x bins right labels retbins precision include_lowest")
        if not isinstance(given["bins"], ast.List | ast.Tuple):
            raise self.refusal("cut() whose edges are not listed")
        options: dict[str, Node] = {
            "breaks": self.tree(given["bins"]),
            "right": Constant(bool(self.setting(given, "right", True))),
        }
        # pandas never closes the highest edge.
        if self.setting(given, "include_lowest", False) and self.setting(given, "right", True):
            options["include.lowest"] = Constant(True)
        labels = self.setting(given, "labels", None)
        if labels is False:
            raise self.refusal("cut() with labels=False")
        if labels is not None:
            options["labels"] = vector(map(str, labels))
        return Call("cut", (self.tree(given["x"]),), tuple(options.items()))
