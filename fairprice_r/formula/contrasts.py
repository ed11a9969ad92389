"""How a category's levels become columns: R's `contr.` functions, and its `C`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fairprice_r.errors import InputError, listing
from fairprice_r.expression import variables
from fairprice_r.expression.matching import match_arguments
from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse, parse, vector
from fairprice_r.formula import options
from fairprice_r.record import Floats

_PARAMETERS = {
    "contr.treatment": "n base contrasts sparse",
    "contr.SAS": "n contrasts sparse",
    "contr.sum": "n contrasts sparse",
    "contr.helmert": "n contrasts sparse",
    "contr.poly": "n scores contrasts sparse",
}
CONTRASTS = tuple(_PARAMETERS)
_MOST_LEVELS = 5000
# Beyond this, rounding decides the highest of R's own polynomials.
_MOST_POLYNOMIAL_LEVELS = 95


@dataclass(frozen=True)
class Contrast:
    """One of R's contrast functions, or a matrix with a row for each level."""

    function: str | None = None
    """With neither a function nor a matrix, it is the default for the kind of factor."""
    base: int = 1
    scores: tuple[float, ...] = ()
    names_levels: bool = True
    """Whether treatment columns bear the levels' names. After contr.treatment(4) they cannot."""
    level_count: int | None = None
    """The number of levels that it was written for, if it says."""
    rows: tuple[tuple[float, ...], ...] = ()
    column_names: tuple[str, ...] = ()
    how_many: int | None = None
    """The number of columns, if that is not one fewer than the levels."""

    @classmethod
    def given(cls, value: "str | ArrayLike", term: str) -> "Contrast":
        """An entry of R's `contrasts` argument: a function's name, R code, or a matrix by rows."""
        if isinstance(value, str):
            node = parse(value)
            contrast = _read(Constant(node.name) if isinstance(node, Name) else node, [], term)
        else:
            contrast = cls._of_matrix(value, (), term)
        return replace(contrast, how_many=len(contrast.rows[0])) if contrast.rows else contrast

    @classmethod
    def _of_matrix(cls, values: ArrayLike, names: Sequence[str], term: str) -> Self:
        try:
            matrix = np.array(values, dtype=float)
        except (TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
            raise InputError(
                f"The contrasts of {term} must be a matrix of numbers, with a row for each level, "
                'or a name such as "contr.sum". Correct them.'
            )
        rows = tuple(map(tuple, matrix.tolist()))
        return cls(level_count=len(rows), rows=rows, column_names=tuple(names))

    def for_factor(self, ordered: bool) -> Self:
        """With R's default filled in: polynomials for an ordered factor, and else treatment."""
        if self.function or self.rows:
            return self
        return replace(self, function="contr.poly" if ordered else "contr.treatment")

    def size(self, level_count: int) -> int:
        return self.how_many or level_count - 1

    def matrix(self, levels: Sequence[str], term: str) -> tuple[Floats, list[str]]:
        """A row for each level, and what R appends to the variable's name for each column."""
        n = len(levels)
        if self.level_count not in (None, n) or self.base > n or len(self.scores) not in (0, n):
            raise InputError(
                f"The contrasts of {term} do not fit its {n} levels: {listing(levels)}. "
                "Write them for these levels."
            )
        if self.function == "contr.poly" and n > _MOST_POLYNOMIAL_LEVELS:
            raise InputError(
                f"Polynomial contrasts take {_MOST_POLYNOMIAL_LEVELS} levels at most, but {term} "
                f"has {n}. Make it a plain factor."
            )
        matrix, names = self._columns(levels)
        size = self.size(n)
        if matrix.shape[1] < size:
            matrix = _completed(matrix, size, term)
            names = [*names, *[""] * size] if names else []
        return matrix[:, :size], names[:size] or [str(i + 1) for i in range(size)]

    def _columns(self, levels: Sequence[str]) -> tuple[Floats, list[str]]:
        n = len(levels)
        if self.rows:
            return np.array(self.rows), list(self.column_names)
        if self.function == "contr.sum":
            return np.vstack([np.eye(n - 1), -np.ones(n - 1)]), []
        if self.function == "contr.helmert":
            return np.diag(np.arange(n))[:, 1:] - np.triu(np.ones((n, n - 1))), []
        if self.function == "contr.poly":
            names = [".L", ".Q", ".C", *(f"^{power}" for power in range(4, n))]
            return _polynomials(np.array(self.scores or range(n), dtype=float)), names[: n - 1]
        base = n if self.function == "contr.SAS" else self.base
        kept = [i for i in range(n) if i != base - 1]
        return np.eye(n)[:, kept], [levels[i] if self.names_levels else str(i + 1) for i in kept]

    def write(self, name: str) -> str:
        """The call of `C` that codes this variable so."""
        arguments = [name]
        if self.rows:
            cells = deparse(vector(np.ravel(self.rows, order="F").tolist()))
            arguments.append(f"matrix({cells}, {len(self.rows)})")
        elif self.function:
            arguments.append(f'"{self.function}"')
        if self.how_many:
            arguments.append(f"how.many = {self.how_many}")
        if self.base != 1:
            arguments.append(f"base = {self.base}")
        if self.scores:
            arguments.append(f"scores = {deparse(vector(self.scores))}")
        return f"C({', '.join(arguments)})"


def _polynomials(scores: Floats) -> Floats:
    """Orthonormal polynomials in the scores, from degree 1, with leading coefficients above 0."""
    x = scores - scores.mean()
    columns = np.full((len(x), 1), len(x) ** -0.5)
    for _ in range(len(x) - 1):
        following = x * columns[:, -1]
        for _ in range(2):  # Once leaves it short of orthogonal.
            following -= columns @ (columns.T @ following)
        columns = np.column_stack([columns, following / np.linalg.norm(following)])
    return columns[:, 1:]


def _completed(matrix: Floats, size: int, term: str) -> Floats:
    """With further columns, orthogonal to these and to the constant, as R adds them."""
    known = np.column_stack([np.ones(len(matrix)), matrix])
    if size >= len(matrix) or np.linalg.matrix_rank(known) < known.shape[1]:
        raise InputError(
            f"The contrasts of {term} cannot be made up to {size} independent columns. Give "
            "fewer columns than levels, none of them constant or a sum of the others."
        )
    orthogonal, _ = np.linalg.qr(known, mode="complete")
    return np.column_stack([matrix, orthogonal[:, known.shape[1] :]])


def read(call: Call, term: str) -> tuple[str, Contrast]:
    """The variable in a call of `C`, and its contrast."""
    named, dots = match_arguments(call, "object contr how.many ...")
    if "object" not in named:
        raise InputError(f"{term} needs a category, as in C(Region, sum).")
    node = named.get("contr")
    if isinstance(node, Name) and f"contr.{node.name}" in _PARAMETERS:
        node = Constant(f"contr.{node.name}")
    if node is None and dots:
        # The option says which of the two defaults is meant.
        is_polynomial = any(name and "scores".startswith(name) for name, _ in dots)
        node = Constant("contr.poly" if is_polynomial else "contr.treatment")
    contrast = Contrast() if node is None else _read(node, dots, term)
    if "how.many" in named:
        how_many = options.count("how.many", named["how.many"], _MOST_LEVELS, term)
        contrast = replace(contrast, how_many=how_many)
    return variables.checked(deparse(named["object"])), contrast


def _read(node: Node, dots: list[tuple[str, Node]], term: str) -> Contrast:
    """A function's name, a function with these further arguments, a call of one, or a matrix."""
    if isinstance(node, Constant | Name):
        function = node.name if isinstance(node, Name) else node.value
        if function in _PARAMETERS:
            unnamed = tuple(value for name, value in dots if not name)
            named = tuple((name, value) for name, value in dots if name)
            call = Call(str(function), (Call("levels", ()), *unnamed), named)
            return _of_call(call, term)
    elif node.function in _PARAMETERS:
        return _of_call(node, term)
    elif node.function in ("matrix", "cbind", "rbind", "c"):
        return _written_matrix(node, term)
    raise InputError(
        f"In {term}, {deparse(node)} is no contrast that is known here. Use one of "
        f"{listing(_PARAMETERS)}, or write the numbers out in matrix() or cbind()."
    )


def _of_call(call: Call, term: str) -> Contrast:
    named, _ = match_arguments(call, _PARAMETERS[call.function])
    if "n" not in named or not options.flag("contrasts", named.get("contrasts", Name("T")), term):
        raise InputError(
            f"In {term}, {call.function} takes the number of levels, and not contrasts = FALSE. "
            f"Write {call.function}(4) for four levels."
        )
    n = named["n"]
    counted_by = n.function if isinstance(n, Call) else None
    contrast = Contrast(call.function, names_levels=counted_by == "levels")
    if counted_by not in ("levels", "nlevels"):
        contrast = replace(contrast, level_count=options.count("n", n, _MOST_LEVELS, term))
    if "base" in named:
        contrast = replace(contrast, base=options.count("base", named["base"], _MOST_LEVELS, term))
    if "scores" in named:
        scores = options.values("scores", named["scores"], float, term)
        if len(set(scores)) < len(scores):
            raise InputError(f"In {term}, the scores must all differ. Correct them.")
        contrast = replace(contrast, scores=scores)
    return contrast


def _written_matrix(call: Call, term: str) -> Contrast:
    def numbers(node: Node) -> tuple[float, ...]:
        return options.values("a contrast", node, float, term)

    if call.function == "c":
        return Contrast._of_matrix(np.array(numbers(call))[:, None], (), term)
    if call.function != "matrix":
        lines = [numbers(node) for _, node in call.in_order()]
        if call.function == "rbind" or len(set(map(len, lines))) != 1:
            return Contrast._of_matrix(lines, (), term)
        names = [name for name, _ in call.in_order()]
        return Contrast._of_matrix(np.transpose(lines), names if any(names) else (), term)

    named, _ = match_arguments(call, "data nrow ncol byrow")
    cells = numbers(named.get("data", call))
    shape = [
        options.count(side, named[side], _MOST_LEVELS, term) if side in named else -1
        for side in ("nrow", "ncol")
    ]
    by_row = options.flag("byrow", named.get("byrow"), term)
    try:
        matrix = np.reshape(cells, (-1, 1) if shape == [-1, -1] else shape, "C" if by_row else "F")
    except ValueError:
        raise InputError(f"In {term}, the numbers do not fill the matrix. Correct it.") from None
    return Contrast._of_matrix(matrix, (), term)
