"""Terms whose effects the data cannot tell apart, found in the same way for every engine."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fairprice_r.data.distinct import distinct
from fairprice_r.data.rows import Rows
from fairprice_r.errors import listing, warn
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.formula.terms import Smooth
from fairprice_r.models.additive.design import INTERCEPT, Design
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Powers

_ROWS_AT_ONCE = 5000
# The bases whose penalty leaves no straight line free.
_SHRINKING = ("cs", "ts", "cc", "cp", "re", "fs")
# A column is aliased if no more than this share of its length lies outside the earlier ones.
_ALIASED = 1e-11
# A column of length 1 takes part in a linear dependence if its coefficient there exceeds this.
_LEAST_COEFFICIENT = 1e-6


def independent(matrix: Floats) -> tuple[np.ndarray, Floats]:
    """Which columns add something to those before them, as R decides, and their QR triangle.

    This is Gram-Schmidt on the matrix's own triangle, whose columns have the same inner products.
    """
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    orthonormal = np.empty(triangle.shape, order="F")
    basis = orthonormal[:, :0]
    is_independent = np.zeros(triangle.shape[1], dtype=bool)
    for j, column in enumerate(triangle.T):
        residual = column - basis @ (basis.T @ column)
        # Once is not enough to leave a nearly dependent column orthogonal.
        residual -= basis @ (basis.T @ residual)
        length = np.linalg.norm(residual)
        if length > _ALIASED * np.linalg.norm(column):
            is_independent[j] = True
            basis = orthonormal[:, : basis.shape[1] + 1]
            basis[:, -1] = residual / length
    return is_independent, np.triu(basis.T @ triangle[:, is_independent])


def warn_of_aliases(design: Design, zeroed: np.ndarray, select: bool = False) -> None:
    """Name the aliased terms, and the parametric coefficients that the engine has `zeroed`.

    With `select`, every part of a smooth is penalised, so no smooth is aliased.
    """
    sentences = []
    zeroed_names = [name for name, is_zero in zip(design.names, zeroed, strict=True) if is_zero]
    if zeroed_names:
        sentences.append(
            "The other terms already account for these coefficients, so they are set to 0: "
            f"{listing(zeroed_names)}."
        )
    aliased_sets = _aliased_terms(design, () if select else design.formula.smooths)
    if aliased_sets:
        named = "; ".join(" and ".join(labels) for labels in aliased_sets)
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
    terms = list(design.terms)
    for smooth in smooths:
        terms += _penalty_null_space(smooth, design)
    column_labels = np.repeat([term.label for term in terms], [term.size for term in terms])
    if len(column_labels) < 2:
        return []
    smoothed = {smooth.label: set(smooth.arguments) for smooth in smooths}

    # More rows can only end a dependence. So the QR triangle starts from a sample, and takes in
    # the rows that break its dependences until they end no more. The whole matrix is never built.
    size = design.rows.size
    added: Integers = np.arange(0, size, size // _ROWS_AT_ONCE + 1)
    triangle = np.empty((0, len(column_labels)))
    dependent_before = None
    while True:
        rows = design.rows.take(added)
        block = np.hstack([term.matrix(rows) for term in terms])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
        dependences, null_space = _linear_dependences(triangle, column_labels)
        aliased = [labels for labels in dependences if not _are_nested(labels, smoothed)]
        dependent = null_space.shape[1]
        has_settled = dependent_before is not None and dependent >= dependent_before
        if not aliased or len(added) == size or has_settled:
            return aliased
        dependent_before = dependent
        added = _breaking_rows(terms, null_space, design.rows)


def _breaking_rows(terms: list[Term], null_space: Floats, rows: Rows) -> Integers:
    """The rows on which a random combination of the dependences is furthest from 0.

    Rows on which it is the same break them in the same way, so one stands for all.
    """
    combination = null_space @ np.random.default_rng(0).uniform(1, 2, null_space.shape[1])
    residuals = Additive(terms=tuple(terms), coefficients=combination).predictors(rows, [{}])[0]
    # Single precision joins the residuals that differ only by rounding.
    sizes = distinct(np.abs(residuals).astype(np.float32).astype(float))
    examples = np.empty(len(sizes.values), dtype=np.intp)
    examples[sizes.codes] = np.arange(rows.size)
    return examples[-_ROWS_AT_ONCE:]


def _linear_dependences(
    triangle: Floats, column_labels: np.ndarray
) -> tuple[list[list[str]], Floats]:
    """For each dependent column, its own term and those of the columns that add up to it.

    Beside them comes the null space, with a column of coefficients for each dependent column.
    """
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1
    columns = triangle / lengths
    kept, _ = independent(columns)
    basis, upper = np.linalg.qr(columns[:, kept])
    coefficients = np.linalg.solve(upper, basis.T @ columns[:, ~kept])
    dependences = []
    for dependent, combination in zip(column_labels[~kept], coefficients.T, strict=True):
        involved = column_labels[kept][np.abs(combination) > _LEAST_COEFFICIENT]
        each_once = dict.fromkeys([*involved, dependent])
        labels = [str(label) for label in each_once if label != INTERCEPT]
        if len(labels) == 1:
            labels.append("the intercept")
        if labels not in dependences:
            dependences.append(labels)
    null_space = np.eye(len(kept))[:, ~kept]
    null_space[kept] = -coefficients
    return dependences, null_space / lengths[:, None]


def _are_nested(labels: list[str], smoothed: dict[str, set[str]]) -> bool:
    """Smooths that share a variable, as in s(x) + s(x, by=group), overlap by design."""
    if not all(label in smoothed for label in labels):
        return False
    shared_variables = set.intersection(*(smoothed[label] for label in labels))
    return bool(shared_variables)


def _penalty_null_space(smooth: Smooth, design: Design) -> list[Term]:
    """The straight lines in a smooth, and their products, which its penalty leaves free."""
    linear: list[str] = []
    for variables, basis, _ in smooth.margins():
        if basis not in _SHRINKING:
            linear += variables

    # How many of the linear variables one free term multiplies.
    if smooth.function == "ti":
        orders = [len(smooth.arguments)]
    elif smooth.function in ("te", "t2"):
        orders = list(range(1, len(linear) + 1))
    else:
        orders = [1]
    if linear and smooth.by and smooth.function != "ti":
        multiplier = design.values[smooth.by]
        # A smooth times a number that varies is not centred, so it holds that number too.
        if not isinstance(multiplier, Factor) and np.ptp(multiplier) > 0:
            orders.append(0)

    by = [design.plain_basis(smooth.by, full=not design.is_ordered(smooth.by))] if smooth.by else []
    terms = []
    for order in orders:
        for names in combinations(linear, order):
            lines = [Powers(variable=name) for name in names]
            terms.append(Term(label=smooth.label, bases=(*lines, *by)))
    return terms


def warn_of_perfect_proxies(rows: Rows, columns: Sequence[str], protected: Sequence[str]) -> None:
    """No learner can tell a protected column's effect from that of a feature that gives it away."""
    features = [column for column in columns if column not in protected]
    protected_in_use = [column for column in columns if column in protected]
    for name in protected_in_use:
        proxies = [feature for feature in features if _determines(rows[feature], rows[name])]
        if proxies:
            warn(
                f"{name} has a perfect proxy, which gives it away on every row: "
                f"{listing(proxies)}. Their effects cannot be told apart, so the "
                f"discrimination-free price is not determined by the data and may still carry the "
                f"effect of {name}. Drop the proxy, or merge its levels."
            )


def _determines(feature: Values, target: Values) -> bool:
    """Whether a feature's values recur and each has one target, or thresholds part the groups."""
    feature_values = feature.codes if isinstance(feature, Factor) else feature
    target_values = target.codes if isinstance(target, Factor) else target
    # Two rows can show that it does not, so most features are cleared by a sample.
    sample = slice(None, None, len(feature_values) // _ROWS_AT_ONCE + 1)
    feature_changes, target_changes = _changes(feature_values[sample], target_values[sample])
    if not (target_changes & ~feature_changes).any():
        feature_changes, target_changes = _changes(feature_values, target_values)
    if not target_changes.any():
        return False
    if (target_changes & ~feature_changes).any():
        return False  # One value of the feature has two targets.
    values_recur = feature_changes.sum() < len(feature_values) / 2
    if isinstance(feature, Factor) or values_recur:
        return True
    # A number that never recurs determines anything, so here each group must be one interval.
    return isinstance(target, Factor) and target_changes.sum() < len(target.observed().levels)


def _changes(feature: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each differs from the row before, with the rows in the feature's order."""
    order = np.argsort(feature)
    return np.diff(feature[order]) != 0, np.diff(target[order]) != 0
