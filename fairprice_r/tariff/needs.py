"""The features that a spec needs, and the rules that keep protected columns out of them."""

import re
from collections.abc import Iterable

from fairprice_r.data import cells
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression import variables
from fairprice_r.expression.variables import Kind
from fairprice_r.formula.formula import kinds
from fairprice_r.tariff.spec import Spec

_NAMED_AS_EXPOSURE = re.compile(
    r".*expos.*|expo|exp+days|duration|time.?(at|on).?risk"
    r"|((policy|insured|earned|risk).?)?(years|months|days)",
    re.IGNORECASE,
)


def feature_kinds(spec: Spec) -> dict[str, Kind | None]:
    """Each feature, with the kind that its use in the spec settles, if it does."""
    in_formulas = kinds(spec.formulas)
    for expression in spec.expressions:
        variables.refuse_chains(expression)
    in_relativities = relativity_kinds(spec)
    needed = dict(in_relativities)
    for name, kind in in_formulas.items():
        needed[name] = kind or in_relativities.get(name)

    if spec.left_holds_time:
        for name, kind in variables.uses(spec.left_sides[0].variables[0], "number"):
            needed.setdefault(name, kind)
    for name in spec.protected:
        needed.setdefault(name, None)

    _refuse_leaks(spec, list(needed))
    _check_repairs(spec, list(in_formulas))
    for name in in_relativities:
        if name in spec.protected:
            raise InputError(f"A relativity cannot rest on the protected {name}. Remove it.")
    unused = [name for name in spec.columns if name not in needed]
    if unused:
        warn(f"The spec prepares columns that nothing uses: {listing(unused)}.")
    return needed


def raw_columns(spec: Spec, features: Iterable[str]) -> list[str]:
    """Every column of the policies or of the claims that a fit with these features reads."""
    columns = [spec.source(name) for name in features]
    columns += [spec.source(name) for name in spec.protected]
    columns += [column for side in spec.left_sides for column in side.columns]
    columns += [*spec.probability.values(), *spec.split_columns, *spec.group_columns]
    columns += [name for name in (spec.exposure, spec.policy_id) if name is not None]
    removed = [variable for formula in spec.formulas for variable in formula.removed]
    for expression in (spec.filter, spec.subset, spec.weights, *removed):
        if expression is not None:
            columns += variables.columns_of(expression)
    return list(dict.fromkeys(columns))


def warn_of_forgotten_exposure(spec: Spec, data: Frame) -> None:
    """Warn where claims are fitted for each row, though the data says how long each was insured."""
    formula = spec.formulas[0]
    is_of_totals = spec.models_counts or spec.params.get("family") == "tweedie"
    is_weighted = spec.weights or formula.offsets or spec.left_sides[0].column is None
    if spec.exposure or spec.as_in_r or is_weighted or not is_of_totals:
        return
    names = [name for name in column_names(data) if _NAMED_AS_EXPOSURE.fullmatch(name)]
    if any(cells.is_among(name, formula.columns) for name in names):
        return
    for name, column in cells.pick(data, names, "the fit").items():
        values, unreadable = cells.parse_numbers(column)
        if not unreadable.any() and (values > 0).any() and (values != 1).any():
            warn(
                f"The fit ignores {name}, which looks like the time on risk, so every row counts "
                f'alike and prices are not annual. If it is, give `exposure="{name}"`.'
            )
            return


def relativity_kinds(spec: Spec) -> dict[str, Kind | None]:
    found: dict[str, Kind | None] = {}
    for name, rule in spec.relativities.items():
        if isinstance(rule, str):
            found.update(variables.uses(rule, "number"))
        else:
            found[name] = "category"
    return found


def _reserved(spec: Spec) -> dict[str, str]:
    """The columns that no feature may be made from, each with its role.

    R lets a formula read any column. So does a fit that divides by neither of them.
    """
    if spec.as_in_r:
        return {}
    roles = {side.column: "claims" for side in spec.left_sides if side.column is not None}
    main = spec.formulas[0]
    if spec.exposure is not None and not (main.offsets or spec.takes_any_response):
        roles[spec.exposure] = "exposure"
    for column in spec.formulas[-1].offset_columns:
        if spec.severity_formula and column == spec.count_column and column not in main.columns:
            roles.pop(column, None)
    return roles


def _refuse_leaks(spec: Spec, features: list[str]) -> None:
    """No ordinary feature may be made from the claims, the exposure or a protected column."""
    roles = _reserved(spec)
    protected_sources = {spec.source(name) for name in spec.protected}
    for name in features:
        source = spec.source(name)
        if source in roles:
            raise InputError(
                f"{source} is the {roles[source]}, so it cannot be a feature too. Take it out."
            )
        if cells.is_among(source, spec.probability.values()):
            raise InputError(
                f"{source} is a group's probability, so it cannot be a feature too: fair prices "
                "would read it, and the group's effect could not be told from its own. Take it out."
            )
        if name not in spec.protected and source in protected_sources:
            raise InputError(
                f"{name} and a protected column are both made from {source}, so fair prices would "
                f"read it. List {name} as protected too, or take it out."
            )


def _check_repairs(spec: Spec, in_formulas: list[str]) -> None:
    ordinary = [name for name in in_formulas if name not in spec.protected]
    for name in spec.repair:
        if name not in ordinary:
            raise InputError(
                f"A column to repair must be an ordinary feature of the formula, unlike {name}. "
                f"Choose from: {listing(ordinary, 25)}."
            )
