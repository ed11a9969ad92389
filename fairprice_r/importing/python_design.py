"""The terms of a linear model that was fitted in Python, from what its library recorded.

patsy and formulaic both keep each factor's levels, contrasts and knots. Like R, both let the first
factor of an interaction change fastest.
"""

import ast
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data import features as preparation
from fairprice_r.data.features import Feature
from fairprice_r.errors import InputError
from fairprice_r.expression import variables
from fairprice_r.expression.arguments import LOGICAL_LEVELS
from fairprice_r.expression.evaluation import evaluate, numbers
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import is_numeral, label
from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse, vector
from fairprice_r.importing.imported import category, number
from fairprice_r.importing.python_code import Code
from fairprice_r.models.additive.coding import Coding, product_term
from fairprice_r.record import Floats
from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Dummies, Orthogonal, Powers

INTERCEPT = Term(label="(Intercept)")
_SPLINE_PARAMETERS = {
    "bs": "x df knots degree include_intercept lower_bound upper_bound extrapolation",
    "cr": "x df knots lower_bound upper_bound constraints extrapolation",
}
_SPLINE_PARAMETERS |= dict.fromkeys(("cc", "cs"), _SPLINE_PARAMETERS["cr"])
_CANDIDATES = np.geomspace(1e-6, 1e9, 3001)


class PythonDesign:
    """Collects a model's terms, and what they show of the columns that they read."""

    def __init__(self, sample: pd.DataFrame | None, data: pl.DataFrame | None) -> None:
        """`sample` is the training table, if the model keeps it. `data` is the user's."""
        self.terms: list[Term] = []
        self._sample = sample
        self._data = data
        self._kinds: dict[str, set[variables.Kind | None]] = {}
        # By column, the library's own value of each level.
        self._levels: dict[str, dict[str, Any]] = {}
        self._spans: dict[str, tuple[float, float]] = {}

    def add_patsy(self, design: Any) -> None:
        for term, subterms in design.term_codings.items():
            for subterm in subterms:
                codings = [self._of_patsy(design, subterm, factor) for factor in subterm.factors]
                self._add(term.name(), codings)

    def _of_patsy(self, design: Any, subterm: Any, factor: Any) -> Coding:
        info = design.factor_infos[factor]
        state = info.state or {}
        code = Code(factor.name(), state.get("eval_code", ""), state.get("transforms", {}))
        if info.type == "categorical":
            return self._category(code, info.categories, subterm.contrast_matrices[factor].matrix)
        return self._continuous(code)

    def add_formulaic(self, spec: Any, categories_first: bool = False) -> None:
        """In glum's matrices the categories of an interaction change fastest, wherever they are."""
        for term, scoped_terms, _ in spec.structure:
            for scoped in scoped_terms:
                if scoped.scale != 1:
                    raise Code(str(term), "0", {}).refusal("a term times a number")
                codings = [self._of_formulaic(spec, one) for one in scoped.factors]
                if categories_first:
                    codings.sort(key=lambda coding: not isinstance(coding.bases[0], Dummies))
                self._add(str(term), codings)

    def _of_formulaic(self, spec: Any, scoped: Any) -> Coding:
        factor = scoped.factor.factor
        is_column = factor.eval_method.value == "lookup"
        source = f"Q({factor.expr!r})" if is_column else factor.expr
        code = Code(factor.expr, source, spec.transform_state)
        kind, state = spec.encoder_state[factor.expr]
        if kind.value != "categorical":
            return self._continuous(code, drops_first=scoped.reduced)
        if state.get("add_missing_category"):
            raise code.refusal("a level for missing values")
        levels = state["categories"]
        if "contrasts" in state:
            matrix = np.asarray(state["contrasts"].get_coding_matrix(reduced_rank=scoped.reduced))
        else:
            matrix = np.eye(len(levels))[:, int(scoped.reduced) :]
        return self._category(code, levels, matrix)

    def add_column(self, name: str, levels: Sequence[Any] | None, drops_first: bool) -> None:
        """A column that the model reads as it is, with no formula."""
        code = Code(name, f"Q({name!r})", {})
        if levels is None:
            self._add(name, [self._continuous(code)])
        else:
            matrix = np.eye(len(levels))[:, int(drops_first) :]
            self._add(name, [self._category(code, levels, matrix)])

    def _add(self, name: str, codings: list[Coding]) -> None:
        self.terms.append(product_term(name, codings) if codings else INTERCEPT)

    def variable(self, node: Node, kind: variables.Kind | None = "number") -> str:
        """The expression as text. Its columns become features."""
        text = variables.checked(deparse(node))
        for column, implied in variables.uses(text, kind):
            if self._sample is not None and column not in self._sample:
                raise InputError(
                    f"The formula reads {column}, which is no column of its data but a variable "
                    "of the script that fitted it. Write its value in the formula, and fit again."
                )
            self._kinds.setdefault(column, set()).add(implied)
        return text

    def _category(self, code: Code, values: Sequence[Any], contrasts: Floats) -> Coding:
        root = code.root
        if isinstance(root, ast.Call) and code.function(root) == "C":
            # glum records levels as texts, but looks for those that the formula lists as they are.
            keywords = {str(keyword.arg): keyword.value for keyword in root.keywords}
            if isinstance(keywords.get("levels"), ast.List | ast.Tuple):
                values = code.setting(keywords, "levels", values)
            root = root.args[0]
        node = code.tree(root)
        levels = tuple(map(label, values))
        if isinstance(node, Call) and node.function == "cut" and "labels" not in dict(node.options):
            node = replace(node, options=(*node.options, ("labels", vector(levels))))
        if isinstance(node, Name):
            self._levels.setdefault(node.name, dict(zip(levels, values, strict=True)))
        # Listed levels match 1.0 to 1 and True to TRUE, whatever the column turns out to be.
        listed = Call("factor", (node,), (("levels", vector(levels)),))
        is_plain = isinstance(node, Name) and not any(map(_is_number_or_logical, levels))
        variable = self.variable(node if is_plain else listed, "category")
        every_level = Dummies(variable=variable, levels=levels, kept=tuple(range(len(levels))))
        suffixes = ("",) * contrasts.shape[1]
        kept = contrasts.argmax(axis=0).tolist()
        if np.array_equal(contrasts, np.eye(len(levels))[:, kept]):
            return Coding((every_level.replace(kept=tuple(kept)),), suffixes)
        return Coding((every_level,), suffixes, np.asarray(contrasts, dtype=float))

    def _continuous(self, code: Code, drops_first: bool = False) -> Coding:
        root = code.root
        if isinstance(root, ast.Call) and code.function(root) in _SPLINE_PARAMETERS:
            return self._spline(code, root, drops_first)
        if isinstance(root, ast.Call) and code.function(root) == "poly":
            return self._polynomial(code, root)
        return Coding((Powers(variable=self.variable(code.tree(root))),), ("",))

    def _polynomial(self, code: Code, call: ast.Call) -> Coding:
        given = code.arguments(call, "x degree raw")
        variable = self.variable(code.tree(given["x"]))
        degree = code.setting(given, "degree", 1)
        if code.setting(given, "raw", False):
            return Coding((Powers(variable=variable, degree=degree),), ("",) * degree)
        state = code.state(call)
        centres = np.array([state["alpha"][i] for i in range(degree)])
        norms = np.array([state["norms2"][i] for i in range(degree + 1)])
        return Coding(
            (Orthogonal(variable=variable, centres=centres, norms=norms),), ("",) * degree
        )

    def _spline(self, code: Code, call: ast.Call, drops_first: bool) -> Coding:
        name, state = code.function(call), code.state(call)
        given = code.arguments(call, _SPLINE_PARAMETERS[name])
        is_patsys = not isinstance(state, Mapping)
        knots = np.asarray(state._all_knots if is_patsys else state["knots"], dtype=float)
        node = code.tree(given["x"])
        self._note_span(self.variable(node), knots[0], knots[-1])
        extrapolation = code.setting(given, "extrapolation", "raise")
        if extrapolation == "clip":
            floored = Call("pmax", (node, Constant(float(knots[0]))))
            node = Call("pmin", (floored, Constant(float(knots[-1]))))
        elif extrapolation not in ("raise", "extend"):
            raise code.refusal(f"extrapolation={extrapolation!r}")
        variable = self.variable(node)

        if name == "bs":
            degree = state._degree if is_patsys else code.setting(given, "degree", 3)
            intercept = code.setting(given, "include_intercept", False) and not drops_first
            inner = knots[degree + 1 : len(knots) - degree - 1].tolist()
            basis = splines.r_bs(variable, inner, knots[[0, -1]].tolist(), intercept, degree)
            return Coding((basis,), ("",) * basis.size)
        basis = (splines.cyclic if name == "cc" else splines.natural)(variable, knots)
        constraints = state._constraints if is_patsys else state["constraints"]
        if constraints is None:
            return Coding((basis,), ("",) * basis.size)
        # The columns that meet the constraints: the last of Q in their QR decomposition.
        free = np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]
        return Coding((basis,), ("",) * free.shape[1], free)

    def _note_span(self, variable: str, low: float, high: float) -> None:
        """The values of a spline's one column that lie within its knots."""
        column, *others = variables.columns_of(variable)
        if others:
            return
        candidates = np.concatenate([-_CANDIDATES, [low, high], _CANDIDATES])
        values = numbers(variable, {column: candidates})
        inside = candidates[(low <= values) & (values <= high)]
        if len(inside):
            before = self._spans.get(column, (-np.inf, np.inf))
            self._spans[column] = (max(inside.min(), before[0]), min(inside.max(), before[1]))

    def features(self) -> tuple[Feature, ...]:
        return tuple(self._feature(name, kinds) for name, kinds in self._kinds.items())

    def _feature(self, name: str, kinds: set[variables.Kind | None]) -> Feature:
        column = None if self._sample is None else self._sample[name].dropna()
        is_logical = column is not None and pd.api.types.is_bool_dtype(column)
        is_numeric = column is None or pd.api.types.is_numeric_dtype(column)
        if is_logical:
            self._levels[name] = dict(zip(LOGICAL_LEVELS, (False, True), strict=True))
        if name in self._levels and (is_logical or "number" not in kinds):
            return category(name, self._levels[name])
        if "number" in kinds or (is_numeric and (column is not None or "category" not in kinds)):
            if column is not None:
                return number(name, [column.min(), column.max()], is_range=True)
            if name in self._levels:
                return number(name, map(float, self._levels[name]), is_range=True)
            return number(name, self._spans.get(name, ()), is_range=name in self._spans)
        if column is not None:
            self._levels[name] = {label(value): value for value in sorted(column.unique())}
            return category(name, self._levels[name])
        if self._data is None or not cells.has(self._data, name):
            raise InputError(
                f"The formula tests {name} against some of its levels, and the model does not "
                "record the others. Give `data` that has them all."
            )
        return preparation.learn(self._data, {name: "category"}, {})[0]

    def frame(self, rows: pl.DataFrame) -> pd.DataFrame:
        """The rows of a check, with the values and types that the library was fitted on."""
        columns: dict[str, Any] = {}
        for column in rows:
            own = self._levels.get(column.name, {})
            if column.dtype.is_numeric():
                # glum spells the levels of C(x) as texts, so 1 must not arrive as 1.0.
                are_whole = own and all(level.lstrip("-").isdigit() for level in own)
                columns[column.name] = column.to_numpy().astype(int if are_whole else float)
                continue
            values = pd.Series([own.get(level, level) for level in column.to_list()])
            is_plain = pd.api.types.is_numeric_dtype(values) or not own
            columns[column.name] = (
                values if is_plain else pd.Categorical(values, list(own.values()))
            )
        return pd.DataFrame(columns)


def _is_number_or_logical(level: str) -> bool:
    return is_numeral(level) or level.upper() in LOGICAL_LEVELS


def left_side(text: str, is_column: bool = False) -> str | None:
    """A formula's left side in R's language. None if it has no such form: no price rests on it."""
    with contextlib.suppress(InputError):
        code = Code(text, f"Q({text!r})" if is_column else text, {})
        return deparse(code.tree(code.root))
    return None


def values_on(variable: str, table: pd.DataFrame) -> Floats | None:
    """An expression's numbers on a table; None if it reads anything but the table's numbers."""
    names = variables.columns_of(variable)
    if not all(name in table and pd.api.types.is_numeric_dtype(table[name]) for name in names):
        return None
    values = evaluate(variable, {name: table[name].to_numpy(dtype=float) for name in names})
    return None if isinstance(values, Factor) else values


def total_offset(offsets: Sequence[str], rows: pl.DataFrame) -> Floats:
    """The sum of the offsets on the rows of a check."""
    columns = {column.name: column.to_numpy() for column in rows if column.dtype.is_numeric()}
    return sum((numbers(offset, columns) for offset in offsets), np.zeros(len(rows)))
