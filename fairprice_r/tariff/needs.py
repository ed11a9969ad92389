"""The features that a spec needs, and the rules that keep protected columns out of them."""

from collections.abc import Iterable

from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.expression import variables
from fairprice_r.expression.variables import Kind
from fairprice_r.formula.formula import kinds
from fairprice_r.tariff.spec import Spec


def feature_kinds(spec: Spec) -> dict[str, Kind | None]:
    """Each feature, with the kind that its use in the spec settles, if it does."""
    in_formulas = kinds(spec.formulas)
    for expression in spec.expressions:
        variables.refuse_chains(expression)
    in_relativities = relativity_kinds(spec)
    needed = dict(in_relativities)
    for name, kind in in_formulas.items():
        needed[name] = kind or in_relativities.get(name)

    _require_protected(spec, list(in_formulas))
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
    columns += [*spec.responses, spec.exposure, *spec.split_columns, *spec.group_columns]
    if spec.filter is not None:
        columns += variables.columns_of(spec.filter)
    if spec.policy_id is not None:
        columns.append(spec.policy_id)
    return list(dict.fromkeys(columns))


def relativity_kinds(spec: Spec) -> dict[str, Kind | None]:
    found: dict[str, Kind | None] = {}
    for name, rule in spec.relativities.items():
        if isinstance(rule, str):
            found.update(variables.uses(rule, "number"))
        else:
            found[name] = "category"
    return found


def _require_protected(spec: Spec, in_formulas: list[str]) -> None:
    for name in spec.protected:
        if name not in in_formulas:
            raise InputError(
                f"The formula must include the protected column {name}: its effect has to be "
                "measured before it can be kept out of the other features' prices. Add it to the "
                f"right side.{suggestion(name, in_formulas)}"
            )


def _refuse_leaks(spec: Spec, features: list[str]) -> None:
    """No ordinary feature may be made from the claims, the exposure or a protected column."""
    roles = dict.fromkeys(spec.responses, "claims")
    roles[spec.exposure] = "exposure"
    protected_sources = {spec.source(name) for name in spec.protected}
    for name in features:
        source = spec.source(name)
        if source in roles:
            raise InputError(
                f"{source} is the {roles[source]}, so it cannot be a feature too. Take it out."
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
