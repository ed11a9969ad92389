"""Terms whose effects the data cannot tell apart, found in the same way for every engine."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import listing, warn
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.formula.terms import Smooth
from fairprice_r.models.additive.design import INTERCEPT, Design
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Powers

_ROWS_AT_ONCE = 5000
# The bases whose penalty leaves no straight line free.
_SHRINKING = ("cs", "ts", "cc", "re")


def independent(matrix: Floats) -> tuple[np.ndarray, Floats]:
    """Which columns add something to those before them, as R decides, and their QR triangle."""
    reduced = np.asarray(np.linalg.qr(matrix, mode="r"))
    basis, keep = np.empty((len(reduced), 0)), []
    for column in reduced.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        keep.append(np.linalg.norm(rest) > 1e-11 * np.linalg.norm(column))
        if keep[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(keep), np.triu(basis.T @ reduced[:, keep])


def warn_of_aliases(design: Design, zeroed: np.ndarray, select: bool = False) -> None:
    """Name the aliased terms, and the parametric coefficients that the engine has `zeroed`.

    With `select`, every part of a smooth is penalised, so no smooth is aliased.
    """
    sentences = []
    if names := [name for name, lost in zip(design.names, zeroed, strict=True) if lost]:
        sentences.append(
            "The other terms already account for these coefficients, so they are set to 0: "
            f"{listing(names)}."
        )
    if sets := _aliased_terms(design, () if select else design.formula.smooths):
        named = "; ".join(" and ".join(labels) for labels in sets)
        sentences.append(
            f"These terms are aliased, so their effects cannot be told apart: {named}."
        )
    if sentences:
        warn(
            f"{' '.join(sentences)} If one is a protected column or its perfect proxy, the "
            "discrimination-free price is not determined by the data. Drop a term, or merge levels."
        )


def _aliased_terms(design: Design, smooths: Sequence[Smooth]) -> list[list[str]]:
    """The sets of terms that have a combination of columns that is 0 on every row."""
    terms = design.terms + [line for smooth in smooths for line in _free_lines(smooth, design)]
    owners = np.repeat([term.label for term in terms], [term.size for term in terms])
    if len(owners) < 2:
        return []
    curves = {smooth.label: set(smooth.arguments) for smooth in smooths}
    strides = design.rows.size // _ROWS_AT_ONCE + 1
    triangle = np.empty((0, len(owners)))
    for start in range(strides):
        rows = design.rows.take(slice(start, None, strides))
        block = np.hstack([term.matrix(rows) for term in terms])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
        # More rows can only end a dependence, so most designs are cleared by the first block.
        if start in (0, strides - 1):
            sets = [s for s in _dependences(triangle, owners) if not _is_one_curve(s, curves)]
            if not sets:
                break
    return sets


def _dependences(triangle: Floats, owners: np.ndarray) -> list[list[str]]:
    lengths = np.linalg.norm(triangle, axis=0)
    columns = triangle / np.where(lengths > 0, lengths, 1)
    kept, _ = independent(columns)
    weights = np.linalg.lstsq(columns[:, kept], columns[:, ~kept])[0]
    sets = []
    for lost, combination in zip(owners[~kept], weights.T, strict=True):
        labels = dict.fromkeys([*owners[kept][np.abs(combination) > 1e-6], lost])
        named = [str(label) for label in labels if label != INTERCEPT]
        if len(named) == 1:
            named.append("the intercept")
        if named not in sets:
            sets.append(named)
    return sets


def _is_one_curve(labels: list[str], curves: dict[str, set[str]]) -> bool:
    """Smooths that share a variable, as in s(x) + s(x, by=group), overlap by design."""
    if not all(label in curves for label in labels):
        return False
    return bool(set.intersection(*(curves[label] for label in labels)))


def _free_lines(smooth: Smooth, design: Design) -> list[Term]:
    """The straight lines in a smooth, which its penalty leaves free."""
    straight = [
        variable
        for variables, basis, _ in smooth.margins()
        for variable in variables
        if basis not in _SHRINKING
    ]
    if smooth.function == "ti":
        sizes = [len(smooth.arguments)]
    elif smooth.function == "te":
        sizes = list(range(1, len(straight) + 1))
    else:
        sizes = [1]
    by = [design.plain_basis(smooth.by)] if smooth.by else []
    if straight and smooth.by and smooth.function != "ti":
        multiplier = design.values[smooth.by]
        # A smooth times a number that varies is not centred, so it holds that number too.
        if not isinstance(multiplier, Factor) and np.ptp(multiplier) > 0:
            sizes.append(0)
    return [
        Term(label=smooth.label, bases=(*(Powers(variable=name) for name in variables), *by))
        for size in sizes
        for variables in combinations(straight, size)
    ]


def warn_of_perfect_proxies(rows: Rows, columns: Sequence[str], protected: Sequence[str]) -> None:
    """No learner can tell a protected column's effect from that of a feature that gives it away."""
    others = [column for column in columns if column not in protected]
    for name in (column for column in columns if column in protected):
        if proxies := [other for other in others if _determines(rows[other], rows[name])]:
            warn(
                f"{name} has a perfect proxy, which gives it away on every row: "
                f"{listing(proxies)}. Their effects cannot be told apart, so the "
                f"discrimination-free price is not determined by the data and may still carry the "
                f"effect of {name}. Drop the proxy, or merge its levels."
            )


def _determines(feature: Values, target: Values) -> bool:
    """Whether a feature's values recur and each has one target, or thresholds part the groups."""
    x = feature.codes if isinstance(feature, Factor) else feature
    y = target.codes if isinstance(target, Factor) else target
    order = np.argsort(x)
    x_changes = np.diff(x[order]) != 0
    y_changes = np.diff(y[order]) != 0
    if not y_changes.any() or (y_changes & ~x_changes).any():
        return False
    if isinstance(feature, Factor) or x_changes.sum() < len(x) / 2:
        return True
    return isinstance(target, Factor) and y_changes.sum() < len(target.observed().levels)
