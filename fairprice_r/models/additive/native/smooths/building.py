"""From a formula's smooths to curves: bases, constraints, penalties and smoothing parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.evaluation import numbers
from fairprice_r.formula.terms import Smooth
from fairprice_r.models.additive.design import INTERCEPT, Design
from fairprice_r.models.additive.native.smooths import piecewise, tensor
from fairprice_r.models.additive.native.smooths.checks import check_on_rows, lacks
from fairprice_r.models.additive.native.smooths.curve import Curve, Penalty
from fairprice_r.models.additive.native.smooths.diagonal import DiagonalForm, NoDiagonalForm
from fairprice_r.models.additive.native.smooths.marginal import (
    Marginal,
    Request,
    null_space_of,
    representatives,
)
from fairprice_r.models.additive.native.smooths.nesting import redundant_columns
from fairprice_r.models.additive.native.smooths.thin_plate import thin_plate
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies

Knots = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class _Draft:
    """A curve whose penalties have no names or smoothing parameters yet."""

    smooth: Smooth
    term: Term
    form: DiagonalForm
    level: str = ""
    """Of the factor in `by`."""

    def constrained(self, constraints: Floats, subspace: Floats, remedy: str) -> "_Draft":
        """With the coefficients g, where beta = `subspace` g and so `constraints` beta = 0."""
        try:
            form = self.form.constrained(constraints, subspace)
        except NoDiagonalForm:
            feature = "the constraint that this smooth needs, as it has three penalties or more"
            raise lacks(self.smooth, feature, remedy) from None
        assert self.term.transform is not None
        return replace(
            self, term=self.term.replace(transform=self.term.transform @ subspace), form=form
        )


def curves(
    design: Design, knots: Knots, sp: Mapping[str, float] | Sequence[float], select: bool = False
) -> list[Curve]:
    """The curves of all the formula's smooths, with the user's knots and smoothing parameters.

    `sp` has some of them by name, or all in order, where a negative one is to be estimated.
    """
    drafts: list[_Draft] = []
    for smooth in design.formula.smooths:
        check_on_rows(smooth, design)
        if _is_random_effect(smooth):
            draft = _random_effect(smooth, design)
        else:
            draft = _spline(smooth, design, knots)
        if select and len(draft.form.diagonals):
            draft = replace(draft, form=draft.form.with_null_space_penalty())
        drafts += _for_each_level(draft, design)
    return _with_given_sp([_curve(draft) for draft in _unnested(drafts, design)], sp)


# One smooth --------------------------------------------------------------------------------------


def _is_random_effect(smooth: Smooth) -> bool:
    return smooth.function == "s" and smooth.option("bs") == ("re",)


def _for_each_margin(smooth: Smooth, name: str, default: bool) -> list[bool]:
    """An option that has one value for all the margins, or one for each."""
    return np.resize(smooth.option(name) or default, len(smooth.margins())).tolist()


def _random_effect(smooth: Smooth, design: Design) -> _Draft:
    """A coefficient for each combination of levels, with a ridge penalty and no constraint."""
    bases = tuple(map(design.plain_basis, smooth.arguments))
    size = math.prod(basis.size for basis in bases)
    slopes = [numbers(name, design.rows) for name in smooth.arguments if not design.levels(name)]
    largest_entry = np.abs(np.prod(slopes, axis=0)).max()
    diagonals = np.full((0 if any(smooth.option("fx")) else 1, size), largest_entry**2)
    return _Draft(
        smooth, Term(label=smooth.label, bases=bases), DiagonalForm(np.eye(size), diagonals)
    )


def _random_margin(request: Request, design: Design) -> Marginal:
    """The same as a margin of a tensor product."""
    term = Term(label="", bases=tuple(map(design.plain_basis, request.variables)))
    cells = design.cells(request.variables)
    columns = term.matrix(design.rows.take(representatives(cells)))
    return Marginal(term.bases, np.eye(term.size), np.eye(term.size), cells, columns)


_BUILDERS = {
    "tp": thin_plate,
    "ts": thin_plate,
    "cr": piecewise.cubic,
    "cs": piecewise.cubic,
    "cc": piecewise.cyclic,
    "ps": piecewise.p_spline,
    "re": _random_margin,
}


def _requests(smooth: Smooth, knots: Knots) -> list[Request]:
    written = dict(zip(smooth.arguments, (smooth.written or smooth).arguments, strict=True))
    orders = tuple(int(order) for order in smooth.option("m"))
    requests = []
    for i, (variables, basis, k) in enumerate(smooth.margins()):
        m = orders[i : i + 1] if smooth.function != "s" and len(orders) > 1 else orders
        given = {
            variable: np.array(knots[written[variable]], dtype=float)
            for variable in variables
            if len(knots.get(written[variable], ()))
        }
        requests.append(Request(smooth, variables, basis, k, m, given))
    return requests


def _margins(smooth: Smooth, design: Design, knots: Knots) -> list[Marginal]:
    requests = _requests(smooth, knots)
    is_interaction = smooth.function == "ti"
    takes_values = smooth.function != "s" and all(smooth.option("np"))
    margins = []
    for request, may_centre in zip(requests, _for_each_margin(smooth, "mc", True), strict=True):
        margin = _BUILDERS[request.basis](request, design)
        if is_interaction and may_centre and request.basis != "re":
            margin = tensor.centred(margin)
        # The coefficients of the other bases are values already.
        if takes_values and len(request.variables) == 1 and request.basis in ("tp", "ts", "ps"):
            margin = tensor.by_values(margin)
        margins.append(margin)
    return margins


def _spline(smooth: Smooth, design: Design, knots: Knots) -> _Draft:
    """A spline or a tensor product, with its constraint, and not yet multiplied by `by`."""
    margins = _margins(smooth, design, knots)
    column_sums, largest_row = tensor.sums(margins, design.cells(smooth.arguments))
    # This scale makes sp mean what it means in mgcv. It is set before `by` and the constraint.
    form = tensor.penalties(margins, _for_each_margin(smooth, "fx", False), norm=largest_row**2)
    # In a Term it is the first basis that changes fastest.
    bases = tuple(basis for margin in reversed(margins) for basis in margin.bases)
    transform = tensor.kronecker([margin.transform for margin in margins])
    draft = _Draft(smooth, Term(label=smooth.label, bases=bases, transform=transform), form)

    if smooth.option("pc"):
        constraint = margins[0].at(np.array([smooth.option("pc")]))[0]
    elif _needs_centring(smooth, design):
        # As in mgcv, the sum is over all the rows, even for the curve of one level.
        constraint = column_sums
    else:
        return draft
    unit = constraint[None, :] / np.linalg.norm(constraint)
    return draft.constrained(unit, null_space_of(unit), "Use ti(), or bases that do not shrink")


def _needs_centring(smooth: Smooth, design: Design) -> bool:
    """Whether the smooth holds a constant that the intercept holds too.

    One that is multiplied by a number that varies does not. Nor does ti(), which centres its
    margins, and with a random effect as a margin the constant is penalised.
    """
    if smooth.function == "ti" or "re" in smooth.option("bs"):
        return False
    if smooth.by is None or design.levels(smooth.by):
        return True
    return len(design.distinct(smooth.by).values) == 1


def _for_each_level(draft: _Draft, design: Design) -> list[_Draft]:
    """The smooth times its `by`: one curve for a number, and one for each level of a factor."""
    variable = draft.smooth.by
    if variable is None:
        return [draft]

    def times(basis: Basis, level: str = "") -> _Draft:
        term = draft.term.replace(label=draft.term.label + level, bases=(*draft.term.bases, basis))
        return replace(draft, term=term, level=level)

    by = design.plain_basis(variable)
    if not isinstance(by, Dummies):
        return [times(by)]
    # As in mgcv, an ordered factor's curves are differences from its first level.
    first = 1 if design.is_ordered(variable) else 0
    return [times(by.replace(kept=(i,)), by.levels[i]) for i in range(first, len(by.levels))]


# The smooths together ----------------------------------------------------------------------------


def _unnested(drafts: Sequence[_Draft], design: Design) -> list[_Draft]:
    """Each curve less the columns that it shares with those of fewer variables, or earlier ones."""
    result = list(drafts)
    constant = [Term(label=INTERCEPT)] if _has_constant(design) else []
    splines = [i for i, draft in enumerate(drafts) if not _is_random_effect(draft.smooth)]
    splines.sort(key=lambda i: len(drafts[i].smooth.arguments))
    for place, i in enumerate(splines):
        draft = drafts[i]
        overlapped = [j for j in splines[:place] if _share_a_variable(drafts[j], draft)]
        earlier = [result[j].term for j in overlapped]
        if not earlier:
            continue
        lost, was_tied = redundant_columns(draft.term, [*constant, *earlier], design)
        if len(lost) == draft.term.size:
            raise InputError(
                f"{draft.smooth.text} adds nothing to {listing(term.label for term in earlier)}. "
                "Remove it, or raise its k."
            )
        if len(lost):
            identity = np.eye(draft.term.size)
            remedy = "It overlaps another smooth: write the interaction with ti()"
            result[i] = draft.constrained(identity[lost], np.delete(identity, lost, axis=1), remedy)
            # Which columns go is immaterial if only unpenalised functions go with them.
            loses_penalised = np.sum(~result[i].form.is_free) < np.sum(~draft.form.is_free)
            is_shrunk = not all(drafts[j].form.is_free.any() for j in [*overlapped, i])
            if loses_penalised or is_shrunk:
                _warn_of_overlap(draft.smooth, earlier, was_tied=was_tied and loses_penalised)
    return result


def _warn_of_overlap(smooth: Smooth, earlier: Sequence[Term], *, was_tied: bool) -> None:
    """mgcv 1.8-41 drops every shared column, as here, but 1.9-4 keeps those that are penalised."""
    cause = "rounding" if was_tied else "mgcv's version"
    warn(
        f"{smooth.text} overlaps {listing(term.label for term in earlier)}, and {cause} decides "
        "which of its columns mgcv drops, so prices may differ from mgcv's. Write the interaction "
        "with ti(), which overlaps nothing."
    )


def _has_constant(design: Design) -> bool:
    """Whether there is an intercept, or a term with a column for every level."""
    return any(
        all(isinstance(basis, Dummies) and basis.size == len(basis.levels) for basis in term.bases)
        for term in design.terms
    )


def _share_a_variable(one: _Draft, other: _Draft) -> bool:
    is_same_by = (one.smooth.by, one.level) == (other.smooth.by, other.level)
    return is_same_by and not set(one.smooth.arguments).isdisjoint(other.smooth.arguments)


def _curve(draft: _Draft) -> Curve:
    """The draft with its penalties named, and with the smoothing parameters in the formula."""
    count = len(draft.form.diagonals)
    given = draft.smooth.option("sp") if count else ()
    if len(given) not in (0, count):
        raise InputError(
            f"In {draft.smooth.text}, sp takes one value for each penalty, so {count} and not "
            f"{len(given)}. A tensor has one for each margin, and `select` adds one."
        )
    # A side constraint may leave a penalty nothing to act on.
    acting = [j for j, diagonal in enumerate(draft.form.diagonals) if diagonal.any()]
    penalties = [
        Penalty(
            name=draft.term.label + (str(number) if len(acting) > 1 else ""),
            diagonal=draft.form.diagonals[j],
            sp=given[j] if given and given[j] >= 0 else None,
        )
        for number, j in enumerate(acting, start=1)
    ]
    return Curve(draft.smooth, draft.term, draft.form.rotation, tuple(penalties))


def _with_given_sp(built: list[Curve], sp: Mapping[str, float] | Sequence[float]) -> list[Curve]:
    if not sp:
        return built
    penalties = [penalty for curve in built for penalty in curve.penalties]
    names = [penalty.name for penalty in penalties]
    known = f"the penalties are: {listing(names, len(names)) or 'none'}"
    if isinstance(sp, Mapping):
        unknown = [name for name in sp if name not in names]
        if unknown:
            raise InputError(f"sp names {unknown[0]}, but {known}. Correct the name.")
        if any(penalty.sp is not None for penalty in penalties):
            raise InputError("Give sp either in the formula's smooths or as a parameter, not both.")
        sp = [sp.get(name, -1.0) for name in names]
    elif len(sp) != len(names):
        raise InputError(f"sp is a list of {len(sp)}, but {known}. Give one value for each.")

    values = iter(sp)
    result = []
    for curve in built:
        given = [next(values) for _ in curve.penalties]
        # As in mgcv, a smooth's own sp overrules the list.
        if not curve.smooth.option("sp"):
            pairs = zip(curve.penalties, given, strict=True)
            held = [replace(penalty, sp=value if value >= 0 else None) for penalty, value in pairs]
            curve = replace(curve, penalties=tuple(held))
        result.append(curve)
    return result
