"""The bootstrap of a tariff, which gives each of its premiums a standard error."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

import numpy as np

from fairprice_r import progress
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.data.portfolio import Portfolio
from fairprice_r.data.problems import rows_of
from fairprice_r.errors import FairpriceWarning, FitError, InputError, counted, listing, warn
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.pipeline import Pipeline
from fairprice_r.fitting.resampling import Resampler
from fairprice_r.record import Integers
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.bases import Dummies
from fairprice_r.scoring.model import Model
from fairprice_r.tariff import selection
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio, are_training_rows
from fairprice_r.tariff.resamples import Resample, Resamples
from fairprice_r.tariff.spec import IMPORTED
from fairprice_r.tariff.tariff import Tariff

_FEWEST_RESAMPLES = 20
_MOST_RESAMPLES = 10_000
# Resamples miss about p / n of the variance, for p coefficients on n rows.
_FEWEST_ROWS_PER_COEFFICIENT = 10
_FEWEST_CLUSTERS = 50
_FEWEST_CLAIMS_IN_A_LEVEL = 5
# The resamples that fail are the extreme ones, so only this share may be left out.
_MOST_FAILED = 0.05
# The mean gap between the refitted rates and the tariff's, over the mean rate, beyond which the
# refit is of another model. bam's rounding and another choice of knots stay far below it.
_LARGEST_GAP = 0.02


@guarded
def bootstrap(
    tariff: Tariff,
    data: "Frame | Portfolio",
    *,
    claims: "Frame | None" = None,
    resamples: int = 100,
    seed: int = 0,
    clusters: str | None = None,
) -> Tariff:
    """Refit a tariff of GLMs or GAMs many times, so that all its premiums have standard errors.

    Each resample multiplies every training row's weight by a standard exponential number: the
    Bayesian bootstrap (Rubin 1981). No row is ever left out, so no rare level is lost. The native
    engine refits each model, whichever engine fitted the tariff, with the terms, the smoothing
    parameters and the family's shape held. Then each premium is learnt again: its shares, repairs,
    classifier, transport maps and balance.

    Unlike those of the delta method, the errors do not rest on the family's variance.

    Args:
        tariff: A fitted or a loaded tariff. It is left unchanged.
        data: The policies that it was fitted on, with any rows that were filtered or held out.
        claims: The table of claims, if it was fitted with one.
        resamples: From 20 to 10,000. With B of them, a standard error is itself uncertain by
            1 / sqrt(2 B), which the intervals allow for.
        seed: The same seed gives the same resamples.
        clusters: A column, such as the policyholder, whose rows get one weight. Give it where
            the rows are not independent.

    Returns:
        A tariff with the same prices, which also holds the resamples. Its `standard_errors` and
        `price(interval=...)` use them, and need no training data.

    Raises:
        InputError: The tariff is imported, debiased or of another learner; `data` is not what it
            was fitted on; or its rows are tariff cells, or too few for its coefficients.
        FitError: More than a twentieth of the resamples cannot be fitted.

    Examples:
        >>> import numpy as np
        >>> import polars as pl
        >>> import fairprice_r as fp
        >>> claims = np.random.default_rng(0).poisson([0.2, 0.3, 0.4, 0.6] * 500)
        >>> book = pl.DataFrame({
        ...     "Gender": ["F", "M", "F", "M"] * 500,
        ...     "Car": ["City", "City", "Sports", "Sports"] * 500,
        ...     "Claims": claims,
        ... })
        >>> model = fp.GLM("Claims ~ Gender + Car", engine="python")
        >>> tariff = fp.fit(fp.Portfolio(book, protected="Gender"), model, premiums="corrective")
        >>> resampled = fp.bootstrap(tariff, book, resamples=20)
        >>> resampled.price(book, "corrective", interval=0.95).columns
        ['corrective', 'corrective_std_error', 'corrective_low', 'corrective_high']
    """
    _check_arguments(tariff, resamples, seed)
    if isinstance(data, Portfolio):
        claims = data.claims if claims is None else claims
        data = data.data
    contents = tariff._contents
    check_can_refit(contents)
    with rows_of(data, claims), _quietly():
        training = _training_rows(contents, data, claims)
        resampler = Resampler(contents, training)
        _require_enough_rows(resampler)
        units = _units(training, data, clusters)
        models = resampler.refitted()
        _require_same_models(resampler, models)
    _warn_of_thin_levels(resampler)
    draws = _draws(resampler, units, resamples, seed)
    found = Resamples(seed=seed, clusters=clusters, models=models, draws=tuple(draws))
    return Tariff(contents.replace(resamples=found))


def check_can_refit(contents: Contents) -> None:
    """Refuse a tariff that the native engine cannot fit again."""
    spec = contents.spec
    if spec.model == IMPORTED:
        raise InputError(
            "An imported model cannot be refitted, because the tariff does not hold how it was "
            "fitted. Fit it here, as with `r_call`, and bootstrap that tariff."
        )
    if contents.provenance.probable_groups:
        raise InputError(
            "A tariff that was fitted with `probability` cannot be bootstrapped. Use the standard "
            "errors of its GLM or GAM, which come from the mixture and allow for overdispersion."
        )
    for name in (spec.model, spec.severity_model or spec.model):
        if name not in ("glm", "gam"):
            raise InputError(
                f"Only GAMs and GLMs can be bootstrapped, not {name}. Resamples would show its "
                'noise but not its bias, so its intervals would be too narrow. Use `model="gam"`.'
            )
    if any(model.offsets for model in contents.models.values()):
        raise InputError(
            'A tariff that was fitted with `group_effect="debiased"` cannot be bootstrapped, '
            "because a booster estimates part of it. Fit it again without that setting."
        )


def _check_arguments(tariff: object, resamples: int, seed: int) -> None:
    if not isinstance(tariff, Tariff):
        raise InputError(
            f"bootstrap needs a Tariff, not {type(tariff).__name__}. Get one from fit or "
            "Tariff.load."
        )
    is_whole = isinstance(resamples, Integral)
    if not (is_whole and _FEWEST_RESAMPLES <= resamples <= _MOST_RESAMPLES):
        raise InputError(
            f"`resamples` must be a whole number from {_FEWEST_RESAMPLES} to "
            f"{_MOST_RESAMPLES:,}, not {resamples!r}."
        )
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"`seed` must be a whole number, 0 or more, not {seed!r}.")


@contextmanager
def _quietly() -> Iterator[None]:
    """The tariff's own fit has given the warnings that a refit would repeat."""
    with warnings.catch_warnings(), progress.shown_by(progress.silent):
        warnings.simplefilter("ignore", FairpriceWarning)
        yield


def _training_rows(contents: Contents, data: Frame, claims: "Frame | None") -> PreparedPortfolio:
    training = checked_portfolio(data, contents.spec, claims).training
    fitted_on = contents.provenance
    if not are_training_rows(training, fitted_on):
        raise InputError(
            f"A bootstrap needs the data that the tariff was fitted on: "
            f"{counted(fitted_on.training_rows)}, with an exposure of {fitted_on.years:,.10g} and "
            f"claims of {fitted_on.claims:,.10g}. This data gives {counted(len(training))}, "
            f"{training.years.sum():,.10g} and {training.observed.sum():,.10g}. Give the whole "
            "table that the fit was given, in the same order."
        )
    if training.is_group_recorded.all():
        return training
    return training.with_imputed(Pipeline(training).impute())


def _require_enough_rows(resampler: Resampler) -> None:
    """A row that alone decides a coefficient is fitted exactly, whatever its weight."""
    remedy = "Fit on one row for each policy, or use the intervals that need no bootstrap."
    if resampler.pipeline.policies_are_cells:
        raise InputError(
            f"A bootstrap resamples policies, but these rows are tariff cells. {remedy}"
        )
    contents = resampler.contents
    for part, summary in contents.summaries[contents.main_model].items():
        rows = np.count_nonzero(resampler.pipeline.targets[part].training.weight)
        used = float(summary.statistics.get("edf") or summary.statistics.get("rank") or 0)
        if rows < _FEWEST_ROWS_PER_COEFFICIENT * used:
            raise InputError(
                f"A bootstrap needs {_FEWEST_ROWS_PER_COEFFICIENT} rows for each coefficient, but "
                f"the {part} has {counted(int(rows))} for {used:,.0f}. Merge levels or drop terms, "
                "or use the intervals that need no bootstrap."
            )


def _units(training: PreparedPortfolio, data: Frame, clusters: str | None) -> Integers:
    """For each row, the number of the random weight that it gets."""
    if clusters is None:
        return np.arange(len(training))
    of_every_row = selection.clusters_of(data, clusters)
    found, units = np.unique(of_every_row[training.positions], return_inverse=True)
    if len(found) < _FEWEST_CLUSTERS:
        raise InputError(
            f"A bootstrap needs {_FEWEST_CLUSTERS} clusters or more, but {clusters} has "
            f"{counted(len(found), 'value')}. Name a finer column with `clusters`."
        )
    return units


def _require_same_models(resampler: Resampler, refitted: dict[str, Model]) -> None:
    years = resampler.training.years
    for name, model in refitted.items():
        rates = resampler.contents.models[name].rate(resampler.rows)
        gap = np.abs(model.rate(resampler.rows) - rates) @ years / (np.abs(rates) @ years)
        if not gap <= _LARGEST_GAP:
            raise InputError(
                f"A bootstrap must first repeat the tariff's fit, but on this data the {name} "
                f"model's rates differ from the tariff's by {gap:.1%} on average. Give the data "
                'that it was fitted on, unchanged, or fit it again with `engine="python"`.'
            )


def _warn_of_thin_levels(resampler: Resampler) -> None:
    """Weights can only move the claims that there are."""
    contents = resampler.contents
    for part, target in resampler.pipeline.targets.items():
        scorer = contents.models[contents.main_model].parts[part]
        assert isinstance(scorer, Additive)
        fixed_terms = [term for term in scorer.terms if not term.label.startswith("s(")]
        bases = [basis for term in fixed_terms for basis in term.bases]
        with_claims = target.training.total != 0
        thin = []
        for variable in dict.fromkeys(one.variable for one in bases if isinstance(one, Dummies)):
            values = evaluate(variable, target.training.rows)
            if isinstance(values, Factor):
                seen = values.observed()
                counts = np.bincount(seen.codes, with_claims, minlength=len(seen.levels))
                few = np.flatnonzero(counts < _FEWEST_CLAIMS_IN_A_LEVEL)
                thin += [f"{variable} {seen.levels[code]}" for code in few]
        if thin:
            warn(
                f"In the {part}, fewer than {_FEWEST_CLAIMS_IN_A_LEVEL} rows have a claim in these "
                f"levels, so their intervals will be too narrow: {listing(thin)}. Merge them with "
                "others."
            )


def _draws(resampler: Resampler, units: Integers, count: int, seed: int) -> list[Resample]:
    years = resampler.training.years
    draws = []
    failures = []
    for number in progress.track(range(count), "Refitting on resamples"):
        random = np.random.default_rng([seed, number])
        weights = random.exponential(size=units.max() + 1)[units]
        # A total that the user has set is for the portfolio's own exposure.
        weights *= years.sum() / (weights @ years)
        try:
            with _quietly():
                draws.append(resampler.draw(weights, random))
        except (FitError, InputError) as error:
            failures.append(error)
        if len(failures) > _MOST_FAILED * count:
            raise FitError(
                f"The fit failed on {len(failures)} of the first {number + 1} resamples, which is "
                f"too many to leave out. The first failure: {failures[0]}"
            )
    if failures:
        warn(
            f"Left out {len(failures)} of {count} resamples, on which the fit failed, so the "
            f"intervals may be a little too narrow. The first failure: {failures[0]}"
        )
    return draws
