"""From a raw table and a spec to checked, prepared training and test rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import cells, features
from fairprice_r.data.amounts import Amounts, Mismatch, mismatches
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Feature, Kind
from fairprice_r.data.fingerprint import of_arrays
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import PER_YEAR, likelier_unit, read_years
from fairprice_r.data.problems import Problem, numbered, refuse
from fairprice_r.data.protected import kind_of, without_unknowns
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.formula import ranks, variables
from fairprice_r.formula.formula import kinds
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Additive
from fairprice_r.tariff import meanings, outcomes, relativities, selection, totals
from fairprice_r.tariff.learners import loss_power
from fairprice_r.tariff.outcomes import Target
from fairprice_r.tariff.spec import Spec


@dataclass(frozen=True)
class Sample:
    spec: Spec
    """The spec to fit: the user's, with what depends on the table written out."""
    features: list[Feature]
    train: Training
    """All training rows. Their `total` is what the premiums predict: claims, or money."""
    test: Training | None
    targets: list[Target]
    """One for each of the spec's formulas."""
    fixed: dict[str, Additive]
    """The parts of every model that are not fitted."""
    mismatches: list[Mismatch]
    rows_read: int
    units: Mapping[str, Integers]
    """For each column that groups rows, each row's group, by its place in the user's table."""

    def fingerprint(self) -> str:
        """SHA-256 of the training rows as the model saw them, whatever file they came from."""
        samples = (self.train, *(target.training for target in self.targets))
        return of_arrays(self.train.rows, (np.array([s.total, s.weight]) for s in samples))


def draw(data: Frame, spec: Spec, claims: "Frame | None" = None) -> Sample:
    needs = _needs(spec)
    frame = pl.DataFrame(cells.pick(data, raw_columns(spec, needs, claims is not None), "the fit"))
    if frame.is_empty():
        raise InputError("There are no rows to fit on. Check the file.")
    table = frame
    joined, found = outcomes.join_claims(frame, spec, claims)
    positions = np.arange(len(frame))
    if spec.filter is not None:
        positions = np.flatnonzero(selection.meets(spec.filter, frame, "filter"))
        if not positions.size:
            raise InputError("There are no rows to fit on after the filter. Loosen it.")
        frame, joined = frame[positions], joined and joined.take(positions)

    years, problems = read_years(frame[spec.exposure], spec.exposure_unit)
    counts, amounts, more = outcomes.read(frame, spec, joined)
    # Bad cells are judged on all rows; levels and ranges are then learnt from training rows alone.
    steps = dict(spec.columns)
    for name in spec.protected:
        needs[name] = kind_of(frame[spec.source(name)], needs[name])
        if needs[name] == "category":
            steps[name] = without_unknowns(steps.get(name, Column()), frame[spec.source(name)])
    with numbered(positions):
        learnt = features.learn(frame, needs, steps)
        rows, unreadable = _prepare(learnt, frame, spec)
        _refuse(problems + more + unreadable)
    has_own_unit = frame[spec.exposure].dtype == pl.Duration
    if not has_own_unit and (other := likelier_unit(years, spec.exposure_unit)):
        warn(
            f"{spec.exposure} is read in {spec.exposure_unit}, but its largest value is "
            f"{frame[spec.exposure].max()!s}. If it is in {other}, give --exposure-unit {other}."
        )
    _check_totals(spec, data, positions, years, counts, amounts)
    if amounts and spec.severity_formula:
        found += mismatches(counts, amounts, positions)
    outcomes.report(found, spec)

    test = np.zeros(len(frame), dtype=bool)
    if spec.split is not None:
        with numbered(positions):
            test = selection.held_out(spec.split, frame, counts)
        learnt = features.narrow(learnt, frame.filter(~test))
        rows, unreadable = _prepare(learnt, frame, spec)
    meanings.warn_of_differences(spec, table, rows)
    spec = _with_frozen_ranks(spec, learnt, table)
    priceable = np.ones(len(frame), dtype=bool)
    for problem in unreadable:
        priceable[problem.positions] = False
        warn(f"{problem.within(positions).describe()} Test figures leave these rows out.")
    everything = Training(rows, amounts.full if amounts else counts, years, positions)
    train, held = everything.take(~test), everything.take(test & priceable)

    main, fixed = replace(train, total=counts[~test]), {}
    if imposed := relativities.imposed(spec, rows):
        with numbered(train.positions):
            _refuse(imposed.problems(train.rows))
        main, fixed["relativities"] = replace(main, relativity=imposed.rate(train.rows)), imposed
    targets = [Target(main, slice(None))]
    if amounts and spec.severity_formula:
        targets.append(outcomes.severity(spec, main, amounts.take(~test)))
    if amounts and spec.claim_cap:
        fixed["large_claims"] = outcomes.excess_loading(amounts.take(~test))
    units = {column: np.zeros(len(data), dtype=np.intp) for column in spec.group_columns}
    for column, unit in units.items():
        with numbered(positions):
            unit[positions] = selection.unit_of(frame, column)
    held_out = held if held.rows.size else None
    return Sample(spec, learnt, train, held_out, targets, fixed, found, len(data), units)


def _check_totals(
    spec: Spec,
    data: Frame,
    positions: Integers,
    years: Floats,
    claims: Floats,
    amounts: Amounts | None,
) -> None:
    """Amounts that were added up from a table of claims are totals for certain."""
    main, *severity = (str(formula.response) for formula in spec.formulas)
    if spec.policy_id is None or severity:
        per_year = PER_YEAR[spec.exposure_unit]
        units = () if per_year == 1 else (per_year,)
        frequency = totals.Division(main, claims, spec.exposure, years, units)
        counts = bool(severity) or loss_power(spec) == 1
        totals.check_frequency(frequency, data, positions, counts)
    if spec.policy_id is None and amounts:
        cost = totals.Division(severity[0], amounts.full, main, claims)
        totals.check_severity(cost, data, positions)


def _with_frozen_ranks(spec: Spec, learnt: list[Feature], table: pl.DataFrame) -> Spec:
    """Only a GAM or a GLM is R's own model and minds the gaps between ranks."""
    categories = [feature for feature in learnt if isinstance(feature, Category)]
    changes: dict[str, Any] = {}
    if spec.model in meanings.ADDITIVE:
        changes["formula"] = ranks.frozen(spec.formula, categories, table)
    if spec.severity_formula and (spec.severity_model or spec.model) in meanings.ADDITIVE:
        changes["severity_formula"] = ranks.frozen(spec.severity_formula, categories, table)
    changes["relativities"] = {
        name: ranks.frozen(rule, categories, table) if isinstance(rule, str) else rule
        for name, rule in spec.relativities.items()
    }
    return spec.but(**changes)


def raw_columns(spec: Spec, feature_names: Iterable[str], has_claims: bool) -> list[str]:
    """The columns of the policies that a fit reads."""
    responses = [formula.response for formula in spec.formulas][: -1 if has_claims else None]
    conditions = [spec.filter, spec.split and spec.split.where]
    tested = [c for condition in conditions if condition for c in variables.columns_of(condition)]
    keys = [*spec.group_columns, spec.policy_id]
    names = [*map(spec.source, feature_names), *responses, spec.exposure, *tested, *keys]
    return list(dict.fromkeys(name for name in names if name))


def _prepare(learnt: list[Feature], frame: pl.DataFrame, spec: Spec) -> tuple[Rows, list[Problem]]:
    rows, problems = features.prepare(learnt, frame, "the fit")
    sources, kept = {spec.source(name) for name in spec.protected}, []
    for problem in problems:
        if problem.column not in sources or problem.fault != "is missing":
            kept.append(problem)
        elif spec.missing_protected == "refuse":
            hint = "Not known is no group. To use these rows too, give --missing-protected impute."
            kept.append(replace(problem, hint=hint))
    return rows, kept


def _refuse(problems: list[Problem]) -> None:
    remedy = "Correct these rows, or leave them out with a filter, as in --filter 'Exposure > 0'."
    if any(problem.fault == "is missing" for problem in problems):
        remedy += '\nA word such as "NA" counts as missing unless columns.NAME.levels lists it.'
    refuse(problems, remedy)


def _needs(spec: Spec) -> dict[str, Kind | None]:
    """The features of a spec, once it is clear that none leaks what it must not."""
    used = kinds(spec.formulas)
    for expression in (spec.filter, spec.split and spec.split.where, *spec.relativities.values()):
        if isinstance(expression, str):
            variables.refuse_chains(expression)
    roles = {formula.response: "claims" for formula in spec.formulas} | {spec.exposure: "exposure"}
    fixed = relativities.uses(spec)
    needs = dict(fixed) | {c: k or dict(fixed).get(c) for c, k in used.items()}
    if absent := [name for name in spec.protected if name not in used]:
        raise InputError(
            f"The formula must include the protected column {absent[0]}: its effect has to be "
            "measured before it can be kept out of the other features' prices. Add it to the "
            f"right side.{suggestion(absent[0], used)}"
        )
    protected_sources = {spec.source(name) for name in spec.protected}
    for name in needs:
        if role := roles.get(spec.source(name)):
            raise InputError(
                f"{spec.source(name)} is the {role}, so it cannot be a feature too. Take it out."
            )
        if name not in spec.protected and spec.source(name) in protected_sources:
            raise InputError(
                f"{name} and a protected column are both made from {spec.source(name)}, so fair "
                f"prices would read it. List {name} as protected too, or take it out."
            )
    for name in spec.repair:
        if name not in used or name in spec.protected:
            others = [column for column in used if column not in spec.protected]
            raise InputError(
                f"A column to repair must be an ordinary feature of the formula, unlike {name}. "
                f"Choose from: {listing(others, 25)}."
            )
    if imposed := [name for name, _ in fixed if name in spec.protected]:
        raise InputError(f"A relativity cannot rest on the protected {imposed[0]}. Remove it.")
    if unused := [name for name in spec.columns if name not in needs]:
        warn(f"The spec prepares columns that nothing uses: {listing(unused)}.")
    return needs
