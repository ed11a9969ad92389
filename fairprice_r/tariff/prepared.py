"""The prepared portfolio: a user's table as a fit, an audit, parity and compare all see it.

There are three ways to get one, which share every step but the origin of the features:

- `prepare_portfolio` learns the features and the groups from the table's training rows.
- `prepare_for_model` takes the features from an imported model, and learns the groups.
- `prepare_as_fitted` takes both from a tariff.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import polars as pl

from fairprice_r.data import cells, features
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Feature
from fairprice_r.data.fingerprint import of_arrays
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.membership import Membership
from fairprice_r.data.ordered import is_ordered
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.problems import Problem, numbered, refuse
from fairprice_r.data.protected import is_known, kind_of, without_unknowns
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.variables import Kind, columns_of
from fairprice_r.fairness.groups import Groups
from fairprice_r.record import Floats
from fairprice_r.tariff import annual, omission, probable, selection
from fairprice_r.tariff.contents import Contents, Provenance
from fairprice_r.tariff.needs import feature_kinds, warn_of_forgotten_exposure
from fairprice_r.tariff.outcomes import outcome_columns
from fairprice_r.tariff.policies import Policies, read_policies
from fairprice_r.tariff.shorthand import written_out
from fairprice_r.tariff.spec import IMPORTED, Spec

UnknownGroups = Literal["refuse", "impute", "leave out"]


@dataclass(frozen=True)
class PreparedPortfolio(Policies):
    """Policies with their features as models read them, and their protected groups."""

    features: tuple[Feature, ...]
    rows: Rows
    groups: Groups
    held_out: np.ndarray
    """Which rows the fit does not see."""
    unreadable: tuple[Problem, ...] = ()
    """Why features of some rows could not be read, such as a level that only held-out rows have."""
    rows_before_imputing: Rows | None = None
    ranks: Mapping[str, str] = field(default_factory=dict)
    """The variables that read a category's ranks, with R's levels written out."""
    rows_before_subset: Rows | None = None

    @property
    def term_rows(self) -> Rows:
        """Where ns(), poly() and the like are learnt: as in R, before rows are dropped."""
        return self.rows if self.rows_before_subset is None else self.rows_before_subset

    @property
    def is_fitted_as_written(self) -> bool:
        """Whether the main model is to predict its left side as R would, and not that per year."""
        return annual.is_as_written(self.spec, (self, self.rows))

    @property
    def has_exposure_offset(self) -> bool:
        """Whether the main formula's offsets hold the exposure, so that no fit may add it again."""
        exposure = self.spec.exposure
        offsets = self.spec.formulas[0].offsets
        return exposure is not None and annual.carries(offsets, self.rows, exposure, self.years)

    @cached_property
    def membership(self) -> Membership:
        if self.probable is not None:
            return self.probable.membership
        return self.groups.membership(self.rows)

    @property
    def probable(self) -> Probabilities | None:
        """The groups' probabilities, unless all are known. `rows` shows only certain groups."""
        found = self.probabilities
        return None if found is None or found.is_certain else found

    @cached_property
    def rows_by_group(self) -> Rows:
        """Each policy once in every group that it may be in, as `membership` lists them."""
        if self.probable is None:
            return self.rows
        return self.groups.repeated(self.rows, self.membership)

    def split_by_group(self, values: Floats) -> Floats:
        """Each policy's value, shared among its `rows_by_group` by their probabilities."""
        if self.probable is None:
            return values
        return values[self.membership.policies] * self.membership.weights

    def expected(self, rate: Callable[[Rows], Floats]) -> Floats:
        """Each policy's rate in its own group, or the sum over d of p(d) rate(x, d)."""
        rates = rate(self.rows_by_group)
        if self.probable is None:
            return rates
        weighted = self.membership.weights * rates
        return np.bincount(self.membership.policies, weighted, len(self)).astype(float, copy=False)

    @property
    def recorded_rows(self) -> Rows:
        """The features as the table has them, with no group imputed."""
        return self.rows if self.rows_before_imputing is None else self.rows_before_imputing

    @property
    def is_group_recorded(self) -> np.ndarray:
        """A probability counts as a record."""
        if self.probabilities is not None:
            return np.ones(len(self), dtype=bool)
        return is_known(self.recorded_rows, self.spec.protected)

    @property
    def is_readable(self) -> np.ndarray:
        readable = np.ones(len(self), dtype=bool)
        for problem in self.unreadable:
            readable[problem.positions] = False
        return readable

    @cached_property
    def training(self) -> Self:
        """The rows to fit on."""
        return self.take(~self.held_out) if self.held_out.any() else self

    @cached_property
    def test(self) -> Self | None:
        """The held-out rows that can be priced, if there are any."""
        tested = self.held_out & self.is_readable
        return self.take(tested) if tested.any() else None

    def take(self, kept: np.ndarray) -> Self:
        """The policies that a mask keeps. It must leave out the unreadable ones."""
        recorded = self.rows_before_imputing
        return replace(
            super().take(kept),
            rows=self.rows.take(kept),
            held_out=self.held_out[kept],
            unreadable=(),
            rows_before_imputing=None if recorded is None else recorded.take(kept),
        )

    def narrowed(self) -> Self:
        """The same policies, whose features keep only the levels and ranges that they have."""
        narrowed = _narrow(self.features, self.spec, self.table)
        return replace(self, features=tuple(narrowed), rows=self.rows_as_read_by(narrowed))

    def with_imputed(self, rows: Rows) -> Self:
        """The same training rows, with the protected attributes that they lacked filled in."""
        groups = Groups.learn(rows, self.spec.protected, self.years)
        return replace(self, rows=rows, groups=groups, rows_before_imputing=self.recorded_rows)

    def rows_as_read_by(self, saved: Sequence[Feature]) -> Rows:
        """These policies as a tariff's saved features read them, with no cell refused."""
        rows, _ = features.prepare(saved, self.table, "this tariff")
        return rows

    def fingerprint(self) -> str:
        """SHA-256 of the rows as a model sees them, whatever file they came from."""
        observed = np.zeros(len(self)) if self.outcomes is None else self.observed
        totals_and_weights = [observed, self.years]
        if self.outcomes is not None:
            totals_and_weights += [self.outcomes.response, self.years]
            if self.spec.severity_formula is not None:
                _, amounts, counts = self.outcomes.claim_costs(self.spec)
                totals_and_weights += [amounts, counts]
        if self.probable is not None:
            totals_and_weights += list(self.probable.matrix.T)
        return of_arrays(self.recorded_rows, totals_and_weights)


def prepare_portfolio(data: Frame, spec: Spec, claims: "Frame | None" = None) -> PreparedPortfolio:
    """Prepare a table for a new tariff, with the features and groups of its training rows."""
    spec = written_out(spec, column_names(data))
    spec = probable.named(spec, column_names(data))
    kinds = feature_kinds(spec)
    columns = _in_data(spec, [spec.source(name) for name in kinds])
    columns += spec.split_columns + spec.group_columns
    columns += omission.removed_columns(spec)
    policies, problems = read_policies(data, spec, claims, columns, needed_by="the fit")
    warn_of_forgotten_exposure(spec, data)
    if not policies.rows_read:
        raise InputError("There are no rows to fit on. Check the file.")
    if not len(policies):
        raise InputError("There are no rows to fit on after the filter. Loosen it.")
    policies = probable.with_probabilities(policies)

    rows_before_subset = None
    with numbered(policies.positions):
        # Bad cells are judged on all rows. Levels and ranges then narrow to the training rows.
        learnt = _learn_features(policies, kinds)
        kept = _kept_rows(policies, learnt, problems)
    if not kept.all():
        rows_before_subset, _ = features.prepare(learnt, policies.table, "the portfolio")
        policies = policies.take(kept)
        problems = omission.among(problems, kept)
        learnt = _narrow(learnt, spec, policies.table)
    learnt = omission.allowing_gaps(learnt, policies)

    held_out = np.zeros(len(policies), dtype=bool)
    with numbered(policies.positions):
        rows, unreadable = _read_features(
            policies, learnt, problems, held_out, spec.missing_protected
        )
        if spec.split is not None:
            held_out = _split(policies)
            learnt = _narrow(learnt, spec, policies.table.filter(~held_out))
            rows, unreadable = _read_features(
                policies, learnt, [], held_out, spec.missing_protected
            )

    return PreparedPortfolio(
        **vars(policies),
        features=tuple(learnt),
        rows=rows,
        groups=_learn_groups(policies, rows, ~held_out),
        held_out=held_out,
        unreadable=tuple(unreadable),
        rows_before_subset=rows_before_subset,
    )


def prepare_for_model(data: Frame, spec: Spec, recorded: Sequence[Feature]) -> PreparedPortfolio:
    """Prepare a table with the features that an imported model recorded, and learn its groups.

    The claims are read if the table has them.
    """
    spec = probable.named(spec, column_names(data))
    unread = [name for name in spec.protected if name not in {f.name for f in recorded}]
    policies, problems = read_policies(
        data,
        spec,
        None,
        _in_data(spec, [*features.sources(recorded), *unread]),
        needed_by="the import",
        with_outcomes=has_outcomes(data, spec, None),
    )
    if not len(policies):
        raise InputError("The data has no rows, or the filter leaves none. Check them.")
    policies = probable.with_probabilities(policies, _levels_of_group(spec, recorded))
    with numbered(policies.positions):
        kept = _kept_rows(policies, recorded, problems)
    if spec.exposure is None:
        kept &= policies.years != 0
    policies = policies.take(kept)
    problems = omission.among(problems, kept)
    held_out = np.zeros(len(policies), dtype=bool)
    with numbered(policies.positions):
        every = [*recorded, *_learn_features(policies, dict.fromkeys(unread))]
        rows, _ = _read_features(policies, every, problems, held_out, "refuse")
    groups = _learn_groups(policies, rows, ~held_out)
    return PreparedPortfolio(
        **vars(policies), features=tuple(every), rows=rows, groups=groups, held_out=held_out
    )


def prepare_as_fitted(
    data: Frame,
    contents: Contents,
    claims: "Frame | None" = None,
    columns: Sequence[str] = (),
    known_held_out: np.ndarray | None = None,
) -> PreparedPortfolio:
    """Prepare a table with a tariff's own features and groups. `columns` are kept beside them.

    Exposure and claims are read if the table has them. If it is the table that the tariff was
    fitted on, the same rows are held out. A tariff that now reads its exposure or claims in another
    way cannot tell, and is given their positions as `known_held_out`.
    """
    spec = contents.spec
    has_probabilities = all(cells.has(data, name) for name in spec.probability.values())
    if not has_probabilities and cells.has(data, spec.source(spec.protected[0])):
        spec = spec.replace(probability={})  # This table knows each policy's group.
    has_exposure = spec.exposure is None or cells.has(data, spec.exposure)
    with_outcomes = has_exposure and has_outcomes(data, spec, claims)
    may_be_fitted_table = with_outcomes and len(data) == contents.provenance.rows_read
    wanted = _in_data(spec, features.sources(contents.features)) + list(columns)
    if may_be_fitted_table:
        wanted += spec.split_columns
    policies, problems = read_policies(
        data,
        spec,
        claims,
        wanted,
        needed_by="the audit",
        with_exposure=has_exposure,
        with_outcomes=with_outcomes,
    )
    group_levels = contents.groups.labels if spec.probability else None
    policies = probable.with_probabilities(policies, group_levels)
    with numbered(policies.positions):
        kept = _kept_rows(policies, contents.features, problems)
    kept &= (
        policies.years != 0 if spec.exposure is None else True
    )  # A weight of 0 counts for nothing.
    if not kept.all():
        policies = policies.take(kept)
        problems = omission.among(problems, kept)

    held_out = np.zeros(len(policies), dtype=bool)
    with numbered(policies.positions):
        if known_held_out is not None:
            held_out = np.isin(policies.positions, known_held_out)
        elif may_be_fitted_table and spec.split is not None and not problems:
            split = _split(policies)
            if are_training_rows(policies.take(~split), contents.provenance):
                held_out = split
        rows, unreadable = _read_features(
            policies, contents.features, problems, held_out, "leave out"
        )
    return PreparedPortfolio(
        **vars(policies),
        features=contents.features,
        rows=rows,
        groups=contents.groups,
        held_out=held_out,
        unreadable=tuple(unreadable),
    )


def are_training_rows(policies: Policies, provenance: Provenance) -> bool:
    """Whether these policies have the count, exposure and claims that a tariff was fitted on."""
    found = [len(policies), policies.years.sum(), policies.observed.sum()]
    expected = [provenance.training_rows, provenance.years, provenance.claims]
    return bool(np.allclose(found, expected, rtol=1e-9))


def has_outcomes(data: Frame, spec: Spec, claims: "Frame | None") -> bool:
    needs_claims_table = spec.policy_id is not None
    if not spec.left_sides or (needs_claims_table and claims is None):
        return False
    columns = outcome_columns(spec, has_claims_table=needs_claims_table)
    if spec.weights is not None:
        columns += columns_of(spec.weights)
    return all(cells.has(data, name) for name in columns if name != spec.policy_id)


def _in_data(spec: Spec, columns: Sequence[str]) -> list[str]:
    """These raw columns, less that of an attribute which is made from probabilities."""
    made = [spec.source(name) for name in spec.protected if spec.probability]
    return [column for column in columns if column not in made]


def _levels_of_group(spec: Spec, recorded: Sequence[Feature]) -> tuple[str, ...] | None:
    """Those that an imported model has for a probable attribute, if it reads it."""
    for feature in recorded:
        if spec.probability and feature.name in spec.protected:
            if feature.kind != "category":
                raise InputError(
                    f"`probability` describes groups, but the model reads {feature.name} as a "
                    "number. Give each policy's own value."
                )
            return feature.levels
    return None


def _kept_rows(
    policies: Policies, learnt: Sequence[Feature], problems: list[Problem]
) -> np.ndarray:
    """A probable group is no missing value, for which R would drop the row."""
    sources = _in_data(policies.spec, features.sources(learnt))
    return omission.kept_rows(policies, [f for f in learnt if f.source in sources], problems)


def _narrow(learnt: Sequence[Feature], spec: Spec, table: pl.DataFrame) -> list[Feature]:
    """A probable attribute keeps all its levels, since the table shows only the certain ones."""
    sources = _in_data(spec, features.sources(learnt))
    narrowed = {
        f.name: f for f in features.narrow([f for f in learnt if f.source in sources], table)
    }
    return [narrowed.get(feature.name, feature) for feature in learnt]


def _learn_groups(policies: Policies, rows: Rows, is_training: np.ndarray) -> Groups:
    protected = policies.spec.protected
    if policies.probabilities is not None:
        probable.check_training_rows(policies.probabilities[is_training])
        probable.warn_of_true_group(policies.probabilities, rows, protected[0])
        return Groups.of_levels(protected[0], policies.probabilities.levels)
    informative = is_training & is_known(rows, protected)
    if not informative.any():
        raise InputError(f"No training row has all of {', '.join(protected)}. Some must.")
    return Groups.learn(rows.take(informative), protected, policies.years[informative])


def _split(policies: Policies) -> np.ndarray:
    assert policies.spec.split is not None
    assert policies.outcomes is not None
    return selection.held_out(policies.spec.split, policies.table, policies.outcomes.response)


def _learn_features(policies: Policies, kinds: dict[str, Kind | None]) -> list[Feature]:
    spec = policies.spec
    if spec.probability and spec.protected[0] in kinds:
        (name,) = spec.protected
        if kinds[name] == "number":
            raise InputError(
                f"{name} is a group, known by `probability`, but the formula reads it as a number. "
                f"Write it as a category, as in {name}:Age or s(Age, by = {name})."
            )
        learnt = _learn_features(policies, {k: kind for k, kind in kinds.items() if k != name})
        learnt.insert(list(kinds).index(name), probable.feature(policies))
        return learnt
    kinds = dict(kinds)
    steps = dict(spec.columns)
    in_formulas = {column for formula in spec.formulas for column in formula.columns}
    for name in kinds.keys() & spec.protected:
        if spec.as_in_r and name in in_formulas:
            continue  # To R, a number is a number and "Unknown" is a level.
        column = policies.table[spec.source(name)]
        kinds[name] = kind_of(column, kinds[name])
        if kinds[name] == "category":
            steps[name] = without_unknowns(steps.get(name, Column()), column)
    learnt = features.learn(policies.table, kinds, steps)
    if not spec.as_in_r:
        return learnt
    return [
        f.replace(ordered=is_ordered(policies.table[f.source])) if f.kind == "category" else f
        for f in learnt
    ]


def _read_features(
    policies: Policies,
    learnt: Sequence[Feature],
    earlier_problems: list[Problem],
    held_out: np.ndarray,
    unknown_groups: UnknownGroups,
) -> tuple[Rows, list[Problem]]:
    """The features, and the problems that are excused. Any other problem is refused.

    A held-out row is excused because the features were learnt without it, and a row that is left
    out for its unknown group because nothing will read it.
    """
    rows, found = features.prepare(learnt, policies.table, "the portfolio")
    protected_sources = {policies.spec.source(name) for name in policies.spec.protected}
    excused = held_out.copy()
    problems = []
    for problem in found:
        if problem.column not in protected_sources or problem.fault != "is missing":
            problems.append(problem)
        elif policies.probabilities is not None:
            continue
        elif unknown_groups == "leave out":
            excused[problem.positions] = True
        elif policies.spec.model == IMPORTED:
            problems.append(problem)
        elif unknown_groups == "refuse":
            hint = (
                'Not known is no group. To use these rows too, give `missing_protected="impute"`.'
            )
            problems.append(replace(problem, hint=hint))

    fatal = earlier_problems + [p for p in problems if not excused[p.positions].all()]
    refuse(fatal, _remedy(fatal, can_change_spec=unknown_groups != "leave out"))
    return rows, problems


def _remedy(problems: list[Problem], can_change_spec: bool) -> str:
    if not can_change_spec:
        return "Correct these rows, or leave them out."
    remedy = 'Correct these rows, or leave them out with a filter, as in `filter="Exposure > 0"`.'
    if any(problem.fault == "is missing" for problem in problems):
        remedy += '\nA word such as "NA" counts as missing unless columns.NAME.levels lists it.'
    return remedy
