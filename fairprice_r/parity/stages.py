"""The comparison of one tariff with what R wrote, stage by stage."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r import metrics
from fairprice_r.data.rows import to_series
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.fitting.learners import learners
from fairprice_r.parity.case import Case
from fairprice_r.parity.result import Pairs, Stage, compare
from fairprice_r.r import bridge
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.pricing import Pricer

EXACT = 1e-12
CLOSE = 1e-8
# Gamma and Tweedie fits converge linearly: a deviance good to the last digit leaves this much.
CONVERGED = 1e-6
SEARCH = 1e-6
# The engines in Python, and what their stages are called.
WITNESSES = {"python": "native", "statsmodels": "statsmodels"}
_DESIGN_ROWS = 2000


def _numbers(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy()


def _pairs(name: str, ours: Values, theirs: pl.Series, rows: np.ndarray) -> Pairs:
    """Levels are compared as text, and numbers relative to the largest of R's."""
    if isinstance(ours, Factor):
        levels = to_series("", ours).cast(pl.String).to_numpy()
        return Pairs(name, levels, theirs.to_numpy(), rows=rows)
    numbers = _numbers(theirs)
    return Pairs(name, ours, numbers, scale=np.nanmax(np.abs(numbers)), rows=rows)


def _single_pair(name: str, ours: float | str, theirs: float | str) -> Pairs:
    return Pairs(name, np.array([ours]), np.array([theirs]))


def row_pairs(ours: np.ndarray, theirs: np.ndarray) -> Pairs:
    """Whether each side has kept each row that either has, given their numbers."""
    rows = np.union1d(ours, theirs)
    in_python, in_r = (np.where(np.isin(rows, kept), "there", "absent") for kept in (ours, theirs))
    return Pairs("the row", in_python, in_r, rows=rows)


def relative_gap(ours: Floats, theirs: Floats) -> float:
    return float(np.max(np.abs(ours - theirs) / price_scale(theirs)))


def price_scale(prices: Floats) -> Floats:
    """A level with no claims has no optimum, only a rate near 0, so tiny prices get a floor."""
    return np.maximum(np.abs(prices), 1e-3 * np.nanmean(np.abs(prices)))


@dataclass(frozen=True)
class AdditiveFit:
    """One part of one model, which R has fitted too."""

    model: str
    part: str
    scorer: Additive
    summary: Summary

    @property
    def title(self) -> str:
        return f"{self.model} {self.part}"

    @property
    def parametric_count(self) -> int:
        return len(self.summary.table("coefficients"))

    @property
    def column_names(self) -> list[str]:
        """The parametric columns, and then the smooths', numbered as mgcv numbers them."""
        names = self.summary.table("coefficients")["name"].to_list()
        for term, span in zip(self.scorer.terms, self.scorer.spans, strict=True):
            if span.start >= self.parametric_count:
                names += [f"{term.label}.{i + 1}" for i in range(term.size)]
        return [f"{self.title}: {name}" for name in names]


class Comparison:
    """One tariff against the folder of R's results. Throughout, "theirs" is R's."""

    def __init__(self, case: Case, contents: Contents, results: Path, engine: str) -> None:
        self.case = case
        self.contents = contents
        self.results = results
        self.engine = engine
        self.in_python = engine in WITNESSES
        self.variant = "python" if self.in_python else "r"
        self.prefix = f"{WITNESSES[engine]} " if self.in_python else ""
        self.training = case.portfolio.training
        self.rows = case.rows(contents)
        self.row_numbers = self.training.positions + 1

    def read(self, name: str) -> pl.DataFrame:
        return pl.read_csv(self.results / f"{name}.csv", infer_schema=False)

    # The data ------------------------------------------------------------------------------------

    def data(self) -> Stage:
        """Both sides keep the same rows and prepare the same values: those of the tariff's fit."""
        theirs = self.read("data")
        their_rows = theirs[".row"].cast(pl.Int64).to_numpy()
        kept = compare("data", [row_pairs(self.row_numbers, their_rows)], EXACT)
        if kept.status == "differs":
            return kept

        pairs = [
            _pairs(name, self.rows[name], theirs[r_name], their_rows)
            for name, r_name in self.case.names.items()
        ]
        pairs += [
            _pairs("exposure in years", self.training.years, theirs[".years"], their_rows),
            _pairs("claims", self.training.observed, theirs[".observed"], their_rows),
            self._totals(theirs),
        ]
        stage = compare("data", pairs, EXACT, "The rows kept, and every prepared value.")
        if stage.status != "passed":
            return stage
        recorded = self.contents.provenance.data_fingerprint
        found = self.training.fingerprint()
        if recorded != found:
            note = "The tariff was fitted on other values, or on these rows in another order."
            return compare("data", [_single_pair("fingerprint", recorded, found)], EXACT, note)
        return stage

    def _totals(self, theirs: pl.DataFrame) -> Pairs:
        names = [f"{what} that the tariff was fitted on" for what in ("rows", "years", "claims")]
        provenance = self.contents.provenance
        recorded = [provenance.training_rows, provenance.years, provenance.claims]
        in_r = [len(theirs), _numbers(theirs[".years"]).sum(), _numbers(theirs[".observed"]).sum()]
        return Pairs(names, np.array(recorded), np.array(in_r))

    def bridge(self) -> Stage:
        if not bridge.available():
            return Stage("bridge", "not checked", "rpy2 is not installed.")
        names = self.case.names
        theirs = self.read("data")
        sent = self.rows.to_frame(list(names)).rename(names)
        received = bridge.run("parity.R", "as_text", table=sent)
        pairs = []
        for name, r_name in names.items():
            if isinstance(self.rows[name], Factor):
                levels = received[r_name].to_numpy()
                pairs.append(Pairs(name, levels, theirs[r_name].to_numpy(), rows=self.row_numbers))
            else:
                numbers = _numbers(received[r_name])
                pairs.append(_pairs(name, numbers, theirs[r_name], self.row_numbers))
        return compare("bridge", pairs, EXACT, "The same values, as embedded R receives them.")

    def repair(self) -> Stage:
        if not (self.results / "repaired.csv").exists():
            note = "fairmodels is not installed. Later stages take our repaired features on trust."
            return Stage("repair", "not checked", note)
        ours = self.case.repaired(self.contents)
        theirs = self.read("repaired")
        pairs = []
        for name in self.case.spec.repair:
            values = ours[name]
            column = theirs[self.case.names[name]]
            if isinstance(values, Factor):
                # fairmodels moves a level to a fractional rank. The nearest counts, or the lower.
                ranks = np.ceil(_numbers(column) - 0.5).astype(int) - 1
                column = pl.Series(values.levels).gather(ranks)
            pairs.append(_pairs(name, values, column, self.row_numbers))
        return compare("repair", pairs, EXACT, "Ours against fairmodels.")

    # The fits ------------------------------------------------------------------------------------

    def fits(self) -> Iterator[AdditiveFit]:
        for model, parts in self.contents.summaries.items():
            for part, summary in parts.items():
                scorer = self.contents.models[model].parts[part]
                fitted_in_r = (self.results / f"r-{model}-{part}-design.csv").exists()
                has_terms = "coefficients" in summary.tables
                if fitted_in_r and has_terms and isinstance(scorer, Additive):
                    yield AdditiveFit(model, part, scorer, summary)

    def _comparable_columns(self, fit: AdditiveFit) -> list[str]:
        # The native smooths span mgcv's functions, but in a basis of their own.
        return fit.column_names[: fit.parametric_count] if self.in_python else fit.column_names

    def design(self) -> Stage:
        sample = slice(None, None, self.rows.size // _DESIGN_ROWS + 1)
        pairs = []
        for fit in self.fits():
            rows = self.case.repaired(self.contents) if fit.model == "repaired" else self.rows
            ours = fit.scorer.matrix(rows.take(sample))
            theirs = self.read(f"{self.variant}-{fit.model}-{fit.part}-design")
            what = f"{fit.title}: number of columns"
            pairs.append(_single_pair(what, float(len(fit.column_names)), float(theirs.width)))
            names = self._comparable_columns(fit)
            for name, our_column, their_column in zip(names, ours.T, theirs, strict=False):
                pairs.append(_pairs(name, our_column, their_column, self.row_numbers[sample]))
        which = "Parametric" if self.in_python else "All"
        note = (
            f"{which} columns on up to {_DESIGN_ROWS:,} evenly spaced rows, relative to each one's "
            "largest."
        )
        return compare(f"{self.prefix}design", pairs, CLOSE, note)

    def coefficients(self) -> Stage:
        pairs = []
        left_out = 0
        for fit in self.fits():
            names = self._comparable_columns(fit)
            theirs = self.read(f"{self.variant}-{fit.model}-{fit.part}-coefficients")
            theirs = theirs.head(len(names))
            unique = np.flatnonzero(theirs["unique"] == "TRUE")
            left_out += len(theirs) - len(unique)
            estimates = np.nan_to_num(_numbers(theirs["estimate"]))[unique]
            standard_errors = np.nan_to_num(_numbers(theirs["std_error"]))[unique]
            scale = np.maximum(np.abs(estimates), standard_errors)
            ours = fit.scorer.coefficients[unique]
            pairs.append(Pairs([names[i] for i in unique], ours, estimates, scale))
        note = "Relative to the larger of each one's size and standard error."
        if left_out:
            note += f" {left_out} are not unique, and left out."
        return compare(f"{self.prefix}coefficients", pairs, 100 * self.tolerance, note)

    def search(self) -> Stage:
        """The native engine's search for smoothing parameters. A lower score is no difference."""
        pairs = []
        for fit in self.fits():
            if fit.summary.tables.get("smoothing", {}).get("sp"):
                ours = np.array([fit.summary.statistics["score"]], dtype=float)
                theirs = _numbers(self.read(f"r-{fit.model}-{fit.part}-coefficients")["score"])[:1]
                pairs.append(Pairs(f"{fit.title}: score", np.maximum(ours, theirs), theirs))
        note = "Our score may not be worse than that of mgcv's own search."
        return compare("native search", pairs, SEARCH, note)

    # The prices ----------------------------------------------------------------------------------

    @property
    def tolerance(self) -> float:
        spec = self.contents.spec
        converges_slowly = spec.deviance_power != 1
        if self.engine == "statsmodels" and spec.params.get("family") == "negative_binomial":
            converges_slowly = True  # It starts elsewhere than R, and so stops elsewhere.
        return CONVERGED if self.in_python and converges_slowly else CLOSE

    def prices(self) -> dict[str, Floats]:
        names = self.read(f"{self.variant}-premiums").columns
        return Pricer(self.contents, names).price(self.training.table).prices

    def premiums(self) -> Stage:
        ours = self.prices()
        pairs = []
        for column in self.read(f"{self.variant}-premiums"):
            theirs = _numbers(column)
            scale = price_scale(theirs)
            pairs.append(Pairs(column.name, ours[column.name], theirs, scale, self.row_numbers))
        if self.in_python:
            note = self._pinned_note(ours)
        else:
            note = "Every policy, from the tariff saved and loaded again."
        unchecked = [premium.name for premium in self.contents.premiums if premium.name not in ours]
        if unchecked:
            note += f" Not checked, as R does not compute them: {', '.join(unchecked)}."
        return compare(f"{self.prefix}premiums", pairs, self.tolerance, note)

    def _pinned_note(self, ours: dict[str, Floats]) -> str:
        """How R was held to our optimum, and how far it lies from us when it is not."""
        usual = self.read("r-premiums")
        gap = max(relative_gap(ours[column.name], _numbers(column)) for column in usual)
        if any(learner.name == "gam" for learner in learners(self.contents.spec).values()):
            held_at = "our smoothing parameters and full convergence"
            usual_way = "search and stopping rule"
        else:
            held_at = "full convergence"
            usual_way = "stopping rule"
        return f"R at {held_at}. With its own {usual_way}, R differs from us by up to {gap:.1e}."

    def metrics(self) -> Stage:
        name = f"{self.prefix}metrics"
        prices = self.prices()
        if not all(np.isfinite(values).all() for values in prices.values()):
            return Stage(name, "not checked", "The tariff cannot price every row.")
        years = self.training.years
        rates = self.training.observed / years
        power = self.contents.spec.deviance_power
        groups = self.contents.groups.of(self.rows)
        accuracy = metrics.accuracy(rates, prices, weights=years, power=power)
        impact = metrics.disparate_impact(prices, groups, numerator=1, resamples=0, weights=years)
        ours = accuracy.with_columns(impact["ratio"])

        mean_rate = np.average(rates, weights=years)
        pairs = []
        for column in self.read(f"{self.variant}-metrics").drop("premium"):
            what = [f"{premium}: {column.name}" for premium in prices]
            theirs = _numbers(column)
            scale = _metric_scale(column.name, theirs, mean_rate, power)
            pairs.append(Pairs(what, _numbers(ours[column.name]), theirs, scale))
        note = "Deviance, RMSE, MAE, balance, the first two groups' ratio, and Gini over 100."
        return compare(name, pairs, self.tolerance, note)


def _metric_scale(metric: str, theirs: Floats, mean_rate: float, power: float) -> Any:
    """What a metric's gap is taken over. None is R's own value."""
    if metric == "gini":
        # Gini moves in steps as near ties swap places, so it is held to a looser bound.
        return 100.0
    if metric in ("deviance", "rmse", "mae"):
        # A saturated model's errors are rounding alone, so they are set against its rates.
        unit = mean_rate ** (2 - power) if metric == "deviance" else mean_rate
        return np.where(theirs < 1e-6 * unit, unit, theirs)
    return None
