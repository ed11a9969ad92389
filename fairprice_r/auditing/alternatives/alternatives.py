"""The search for alternatives from end to end."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r import progress
from fairprice_r.auditing.alternatives import judging, page
from fairprice_r.auditing.alternatives.baseline import (
    baseline_of,
    checked_spec,
    stated_settings,
    with_native_engine,
)
from fairprice_r.auditing.alternatives.candidate import Candidate
from fairprice_r.auditing.alternatives.changes import changeable
from fairprice_r.auditing.alternatives.comparison import LEVEL
from fairprice_r.auditing.alternatives.conditions import CONDITIONS, failures
from fairprice_r.auditing.alternatives.folder import write_folder
from fairprice_r.auditing.alternatives.measures import MEASURES, Measure
from fairprice_r.auditing.alternatives.outcome import Outcome
from fairprice_r.auditing.alternatives.search import KINDS, Search
from fairprice_r.auditing.alternatives.trials import Trials
from fairprice_r.auditing.thresholds import CheckedReport
from fairprice_r.data.arguments import distinct_names
from fairprice_r.data.features import Feature
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import Portfolio
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import FitError, InputError, counted, listing, suggestion, warn
from fairprice_r.fairness import PREMIUMS
from fairprice_r.models.learner import Learner
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.spec import BLENDED, IMPORTED, Spec

Names = str | Sequence[str]


@dataclass(frozen=True, repr=False)
class Alternatives(CheckedReport):
    """The page that `alternatives` returns, with every candidate and its spec."""

    outcome: Outcome = field(kw_only=True)

    @property
    def candidates(self) -> pl.DataFrame:
        """A row for everything that was tried, the baseline first."""
        return self.outcome.candidates

    @property
    def specs(self) -> dict[str, dict[str, Any]]:
        """By each candidate's name, the settings from which `fit_spec` gives its prices."""
        return self.outcome.specs

    @property
    def chosen(self) -> str | None:
        """The name of the winner on the training rows, if there is one."""
        return self.outcome.chosen

    @guarded
    def save(self, path: str | Path) -> None:
        """Write the page or its figures to a file, or the whole search to a folder.

        Args:
            path: A name that ends in .html, .json or .xlsx; or a folder, which gets the page, the
                table of candidates and each one's spec. A new folder's name has no extension.

        Raises:
            InputError: If the name has another ending, or the folder has files and is not that of
                an earlier search.

        >>> import tempfile
        >>> policies = pl.DataFrame({"Gender": ["F", "M"] * 150, "Claims": [0, 1, 2] * 100})
        >>> found = alternatives(
        ...     policies, "glm", formula="Claims ~ 1", protected="Gender", changes="drop"
        ... )
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     found.save(folder)
        ...     sorted(path.name for path in Path(folder).iterdir())
        ['alternatives.html', 'baseline.toml', 'candidates.csv']
        """
        path = Path(path).expanduser()
        if path.is_dir() or not path.suffix:
            write_folder(self, self.outcome, path)
        else:
            super().save(path)

    def to_dict(self) -> dict[str, Any]:
        """The page's statements and figures, and the search's settings and candidates.

        Returns:
            What an audit's gives, and `measure`, `tolerance`, `chosen` and `candidates`.

        >>> policies = pl.DataFrame({"Gender": ["F", "M"] * 150, "Claims": [0, 1, 2] * 100})
        >>> found = alternatives(
        ...     policies, "glm", formula="Claims ~ 1", protected="Gender", changes="drop"
        ... )
        >>> found.to_dict()["candidates"][0]["name"]
        'baseline'
        """
        return super().to_dict() | {
            "measure": self.outcome.measure,
            "tolerance": self.outcome.tolerance,
            "chosen": self.chosen,
            "candidates": self.candidates.to_dicts(),
        }


@guarded
def alternatives(
    data: "Portfolio | Frame",
    model: Learner | str | None = None,
    *,
    severity: Learner | None = None,
    spec: str | Path | Mapping[str, Any] | None = None,
    claims: "Frame | None" = None,
    baseline: str | None = None,
    measure: str = "mean_gap",
    tolerance: float = 0.005,
    changes: Names = (),
    keep: Names = (),
    read_group: bool = False,
    folds: int = 3,
    fail_if: Names = (),
    **settings: Any,
) -> Alternatives:
    """Search for a price that is less discriminatory than the baseline, and about as accurate.

    Candidates drop or coarsen features, blend premiums, or repair features in part. They are
    cross-validated on the training rows, where one is chosen. All are then judged on held-out rows,
    each against the baseline on the same policies.

    Args:
        data: A `Portfolio`, as for `fit`; or a polars or pandas frame, as for `fit_spec`.
        model, severity: With a `Portfolio`, the learners. With a frame, `model` is a learner's
            name. A GLM or a GAM that is given no engine is fitted by the native one.
        spec: With a frame, the path of a TOML file or a dict of settings.
        claims: With a frame, a second one with a row for each claim, if the amounts are there.
        baseline: The premium to improve on. By default the spec's blend, or else "unaware".
        measure: What to lower: "mean_gap", "masp", "demographic_unfairness" or
            "proxy_discrimination".
        tolerance: The largest rise in deviance that counts as about as accurate, as a share of the
            baseline's deviance.
        changes: Which of "drop", "coarsen", "blend" and "repair" to try. By default all that
            `read_group` allows.
        keep: Features that no candidate may change.
        read_group: Also try prices that need each policy's group: repairs, and blends with the
            corrective premium. Charging one is direct discrimination.
        folds: The number of folds of the training rows.
        fail_if: Verdicts, "alternative" or "inconclusive". `failures` lists those that are met.
        settings: Any other setting of a spec. With no `split`, 30% of the rows are held out.
            `repair` chooses the features to repair, and `premiums` adds to those blended in.

    Returns:
        The page. `candidates` lists everything tried, `chosen` names the winner or is None, and
        `specs` has each candidate's settings. From those, `fit_spec` gives a tariff whose premium,
        named in the candidate's row, has the prices that were judged.

    Raises:
        InputError: If `fit` would refuse the baseline, no group is named, an option is wrong, or
            too few rows are held out. A candidate that cannot be fitted is listed as failed.
        FitError: If the baseline's fit fails.

    Here men have more claims, and most of them drive sports cars, which add no risk of their own:

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> male = random.random(4000) < 0.5
    >>> policies = pl.DataFrame({
    ...     "Gender": np.where(male, "M", "F"),
    ...     "Car": np.where(random.random(4000) < 0.2 + 0.6 * male, "Sports", "City"),
    ...     "Claims": random.poisson(0.3 + 0.15 * male),
    ... })
    >>> found = alternatives(
    ...     policies, "glm", formula="Claims ~ Car", protected="Gender", changes="drop",
    ...     tolerance=0.05,
    ... )
    >>> found.candidates.select("name", "verdict").rows()
    [('baseline', 'baseline'), ('drop-Car', 'alternative')]
    >>> found.specs[found.chosen]["formula"]
    'Claims ~ 1'
    """
    _check_options(measure, tolerance, folds)
    thresholds = CONDITIONS.read(fail_if)
    kinds = _kinds(changes, read_group)
    stated = stated_settings(data, model, severity, spec, settings)
    if isinstance(data, Portfolio):
        claims = data.claims if claims is None else claims
        data = data.data
    checked = checked_spec(stated, data)
    if read_group and checked.probability:
        raise InputError(
            "`read_group` is for prices that need each policy's own group, and a probability is "
            "never rounded to one. Leave it out, or give the groups with `protected`."
        )
    with rows_of(data, claims):
        start = baseline_of(checked, baseline)
        if start.reads_group and not read_group:
            raise InputError(
                f"By default no price may read the group, but the baseline, {start.premium}, "
                "does. Allow that with `read_group=True`, or choose another with `baseline`."
            )
        if not read_group:
            _warn_of_untried(checked)
        with progress.step("Fitting the baseline"):
            start, trials = _started(data, claims, start, MEASURES[measure], folds)
        features = _features(trials.portfolio, distinct_names(keep))
        for message in trials.baseline.warnings:
            warn(message)
        search = Search(trials, start, tolerance)
        _check_baseline(search, measure)
        targets = _blend_targets(checked, start, read_group)
        search.run(features, kinds, targets if "blend" in kinds else [])
        if "repair" in kinds:
            named = [name for name in checked.repair if name not in distinct_names(keep)]
            search.repair(features, named, checked.repair_lambda)
    outcome = _outcome(search, measure)
    return Alternatives(
        page.title(outcome),
        page.lead(outcome),
        page.parts(outcome),
        failures(outcome, thresholds),
        outcome=outcome,
    )


def _check_options(measure: str, tolerance: float, folds: int) -> None:
    if measure not in MEASURES:
        raise InputError(
            f"There is no measure {measure!r}.{suggestion(str(measure), MEASURES)} "
            f"Choose from: {listing(MEASURES)}."
        )
    if not (isinstance(tolerance, Real) and 0 <= float(tolerance) < 1):
        raise InputError(
            "`tolerance` is a share of the baseline's deviance, from 0 to below 1, such as 0.005 "
            f"for 0.5%, not {tolerance!r}."
        )
    if not (isinstance(folds, Integral) and folds >= 2):
        raise InputError(f"`folds` must be a whole number, 2 or more, not {folds!r}.")


def _kinds(changes: Names, read_group: bool) -> list[str]:
    kinds = list(distinct_names(changes))
    for kind in kinds:
        if kind not in KINDS:
            raise InputError(
                f"There is no change {kind!r}.{suggestion(kind, KINDS)} "
                f"Choose from: {listing(KINDS)}."
            )
    if "repair" in kinds and not read_group:
        raise InputError(
            "A repaired price needs each policy's group, and by default no candidate reads it. "
            "Allow that with `read_group=True`."
        )
    return kinds or [kind for kind in KINDS if read_group or kind != "repair"]


def _warn_of_untried(spec: Spec) -> None:
    asked = dict.fromkeys([*spec.premiums, *(["repaired"] if spec.repair else [])])
    untried = [name for name in asked if name != IMPORTED and PREMIUMS[name].reads_protected]
    if untried:
        warn(
            f"The search leaves out {listing(untried)}, as by default no candidate reads the group "
            "to price. Allow that with `read_group=True`."
        )


def _started(
    data: Frame, claims: "Frame | None", baseline: Candidate, measure: Measure, folds: int
) -> tuple[Candidate, Trials]:
    """The baseline fitted, by the native engine if that is free to choose and able to."""
    if native := with_native_engine(baseline):
        with suppress(InputError, FitError):
            return native, Trials(data, claims, native, measure, folds)
    return baseline, Trials(data, claims, baseline, measure, folds)


def _features(portfolio: PreparedPortfolio, keep: Sequence[str]) -> list[Feature]:
    known = [feature.name for feature in portfolio.features]
    for name in keep:
        if name not in known:
            raise InputError(
                f"`keep` names features of the model, and {name!r} is none."
                f"{suggestion(name, known)} Choose from: {listing(known, 25)}."
            )
    return [feature for feature in changeable(portfolio) if feature.name not in keep]


def _check_baseline(search: Search, measure: str) -> None:
    """Refuse rows that give the baseline no figures, and say which rows are not compared."""
    baseline = search.tried[0]
    for side, figures in (("training", baseline.in_training), ("held-out", baseline.held_out)):
        assert figures is not None
        if not np.isfinite([*figures.disparity, *figures.accuracy_loss]).all():
            raise InputError(
                f"The {side} rows give the baseline no {measure} or no deviance with an interval. "
                "They need several policies in each of two groups. Give more rows, or change the "
                "split."
            )
    if left_out := int((~search.trials.is_compared).sum()):
        warn(
            f"The comparisons leave out {counted(left_out)} that the baseline cannot price when "
            "it is fitted without them, as happens with a rare level."
        )


def _blend_targets(spec: Spec, baseline: Candidate, read_group: bool) -> list[str]:
    """The premiums that aim at fairness, and any others that the spec asks for."""
    targets = ["discrimination_free", "hyperaware", "corrective"]
    targets += [name for name in spec.premiums if name not in (IMPORTED, BLENDED, "repaired")]
    return [
        name
        for name in dict.fromkeys(targets)
        if name != baseline.premium and (read_group or not PREMIUMS[name].reads_protected)
    ]


def _outcome(search: Search, measure: str) -> Outcome:
    winner = search.winner()
    portfolio = search.trials.portfolio
    training = portfolio.training
    held_out = search.on_held_out
    flat = np.full(len(held_out.years), training.observed.sum() / training.years.sum())
    return Outcome(
        candidates=judging.table(search.tried, winner, search.tolerance),
        specs={one.candidate.name: one.candidate.spec for one in search.tried if one.held_out},
        chosen=None if winner is None else winner.name,
        measure=measure,
        measure_meaning=MEASURES[measure].meaning,
        tolerance=float(search.tolerance),
        flat_loss=held_out.figures(flat).accuracy_loss.value,
        protected=portfolio.spec.protected,
        are_groups_probable=portfolio.probable is not None,
        training_rows=len(training),
        held_out_rows=len(held_out.years),
        folds=search.trials.folds,
        level=LEVEL,
    )
