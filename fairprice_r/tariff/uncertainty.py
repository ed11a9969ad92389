"""Standard errors and intervals of premiums: from a tariff's resamples, or by the delta method."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, warn
from fairprice_r.fairness.premium import Models, Premium
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.stats.intervals import bounds, student_critical_value
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.pricing import Batch, in_blocks
from fairprice_r.tariff.spec import IMPORTED

# A row that fewer of the resamples can price has an error without bound.
_LEAST_PRICED = 0.9
_PROBABILITY_LINKS = ("logit", "probit", "cauchit", "cloglog")


class Uncertainty:
    """The sampling error of one premium. It refuses a premium whose error cannot be had.

    With `as_fitted`, it is that of the premium's model, before any balance or total.
    """

    def __init__(self, contents: Contents, premium: Premium, as_fitted: bool = False) -> None:
        self._contents = contents
        self._models = contents.pricing_models
        self._model = contents.models[premium.model]
        self._premium = premium
        self._as_fitted = as_fitted
        if contents.resamples is None:
            self._require_closed_form()

    def standard_errors(self, rows: Rows, rates: Floats) -> Floats:
        """The standard error of each row's rate."""
        with np.errstate(all="ignore"):
            if self._contents.resamples is not None:
                return self._from_resamples(rows, rates)
            blocks = in_blocks(rows, self._model.block_rows)
            return np.concatenate([self._by_delta(block) for block in blocks])

    def bounds(self, rates: Floats, errors: Floats, level: float) -> tuple[Floats, Floats]:
        """The ends of each rate's interval."""
        margins = student_critical_value(level, self._degrees_of_freedom) * errors
        return bounds(rates, margins, self._scale)

    def _by_delta(self, rows: Rows) -> Floats:
        """sqrt(g' V g), for the price's gradient g in coefficients whose covariance is V."""
        premium = self._premium
        gradient = premium.gradient(rows, self._models)
        if not self._as_fitted:
            gradient *= premium.scale
            if sensitivity := self._contents.sensitivities.get(premium.name):
                gradient += sensitivity.gradient(premium, rows, self._models)
        variances = np.einsum("ij,ij->i", gradient @ self._model.covariance, gradient)
        return np.sqrt(np.maximum(variances, 0))

    def _from_resamples(self, rows: Rows, rates: Floats) -> Floats:
        """The rate times the standard deviation of its log over the resamples.

        Where a price may be negative, it is the standard deviation of the price itself.
        """
        is_linear = self._scale == "identity"
        count, total, squares = np.zeros((3, rows.size))
        for premium, models in self._resampled:
            prices = (premium.unbalanced if self._as_fitted else premium.price)(rows, models)
            changes = prices - rates if is_linear else np.abs(rates) * np.log(prices / rates)
            is_priced = np.isfinite(changes)
            changes[~is_priced] = 0
            count += is_priced
            total += changes
            squares += changes**2
        variances = np.maximum(squares - total**2 / count, 0) / (count - 1)
        return np.where(count >= _LEAST_PRICED * len(self._resampled), np.sqrt(variances), np.inf)

    @cached_property
    def _resampled(self) -> list[tuple[Premium, Models]]:
        resamples = self._contents.resamples
        assert resamples is not None
        return [
            (premium, Models(models, self._contents.groups))
            for draw, models in zip(resamples.draws, resamples.models_by_draw, strict=True)
            for premium in draw.premiums
            if premium.name == self._premium.name
        ]

    @cached_property
    def _scale(self) -> str:
        """The scale on which an interval is symmetric, so that it holds only possible prices."""
        links = [part.link for part in self._model.parts.values() if isinstance(part, Additive)]
        if "identity" in links:
            return "identity"
        return "logit" if len(links) == 1 and links[0] in _PROBABILITY_LINKS else "log"

    @cached_property
    def _degrees_of_freedom(self) -> float:
        """Those of the errors: one less than the resamples, or the fewest behind a fitted scale."""
        if self._contents.resamples is not None:
            return len(self._resampled) - 1
        fewest = np.inf
        for summary in self._contents.summaries[self._premium.model].values():
            figures = {k: v for k, v in summary.statistics.items() if isinstance(v, int | float)}
            if figures.get("scale", 1) != 1:
                used = figures.get("edf", figures.get("rank", 0))
                fewest = min(fewest, max(figures.get("rows", np.inf) - used, 1))
        return fewest

    def _require_closed_form(self) -> None:
        contents = self._contents
        premium = self._premium
        if not self._model.has_covariance:
            raise InputError(
                "Only GAMs and GLMs have standard errors, and not if fitted with "
                '`group_effect="debiased"`, or with no rows left to estimate the scale from. Fit '
                "one of those, or bootstrap this model yourself."
            )
        if self._as_fitted:
            return
        is_adjusted = premium.is_adjusted(contents.spec, contents.spec.total)
        if not premium.has_closed_form:
            reason = "it learns more from the portfolio than a model's coefficients"
        elif "large_claims" in self._model.parts:
            reason = "the loading for claims above the cap has an error of its own"
        elif is_adjusted and premium.name not in contents.sensitivities:
            reason = "this tariff does not record how its balance depends on the coefficients"
        else:
            return
        remedy = (
            "Add them to the tariff from its training data, with fairprice bootstrap or "
            "fp.bootstrap, or choose another premium."
        )
        if contents.spec.model == IMPORTED:
            remedy = (
                "An imported model cannot be refitted. Fit it here, as with `r_call`, and run "
                "fairprice bootstrap or fp.bootstrap. Or choose another premium."
            )
        raise InputError(
            f"The standard error of {premium.name} needs refits, because {reason}. {remedy}"
        )


class Intervals:
    """The columns that give some premiums' standard errors and intervals."""

    def __init__(self, contents: Contents, premiums: Sequence[Premium], level: float) -> None:
        check_level(level)
        self._level = level
        self.premiums = premiums
        self._of = {premium.name: Uncertainty(contents, premium) for premium in premiums}

    def columns(self, batch: Batch) -> dict[str, Floats]:
        """NAME_std_error, NAME_low and NAME_high for each of the batch's prices."""
        rows = batch.rows.take(batch.good)
        annual = {}
        for_exposure = {}
        for name, uncertainty in self._of.items():
            rates = batch.prices[name][batch.good]
            errors = uncertainty.standard_errors(rows, rates)
            low, high = uncertainty.bounds(rates, errors, self._level)
            for suffix, values in {"std_error": errors, "low": low, "high": high}.items():
                column = np.full(len(batch.good), np.nan)
                column[batch.good] = values
                annual[f"{name}_{suffix}"] = column
                if batch.years is not None:
                    # No time on risk costs nothing, even where the rate has no upper bound.
                    at_risk = np.where(batch.good & (batch.years == 0), 0, column)
                    for_exposure[f"{name}_for_exposure_{suffix}"] = at_risk * batch.years
        return annual | for_exposure


def check_level(level: object) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(
            f"`interval` is a confidence level between 0 and 1, such as 0.95, not {level!r}."
        )


def warn_of_omissions(contents: Contents, premiums: Sequence[Premium]) -> None:
    """Warn of the sources of error that these premiums' intervals leave out."""
    if contents.resamples is None:
        _warn_of_overdispersion(contents, premiums)
    spec = contents.spec
    if contents.provenance.imputed_rows:
        warn("The errors treat the imputed groups as known, so the intervals are too narrow.")
    if spec.eliminate or "step" in spec.params or "step" in spec.severity_params:
        warn(
            "The errors treat the terms as given, though the data chose them, so the intervals "
            "are too narrow. Fit the whole formula to see by how much."
        )


def _warn_of_overdispersion(contents: Contents, premiums: Sequence[Premium]) -> None:
    recorded = [
        summary.statistics.get("overdispersion")
        for premium in premiums
        for summary in contents.summaries[premium.model].values()
    ]
    dispersions = [value for value in recorded if isinstance(value, float)]
    if dispersions:
        warn(
            f"The claims have {max(dispersions):,.1f} times the variance that the Poisson family "
            'assumes, so the intervals are too narrow. Fit with `family="quasipoisson"`, or '
            "resample the tariff with fairprice bootstrap or fp.bootstrap."
        )
