"""The comparison of one tariff with what R wrote, stage by stage."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r import metrics
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.fitting.learners import learners
from fairprice_r.parity.case import Case
from fairprice_r.parity.result import Pairs, Stage, compare
from fairprice_r.r import bridge
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.pricing import Pricer

EXACT, CLOSE = 1e-12, 1e-8
# Gamma and Tweedie fits converge linearly: a deviance good to the last digit leaves this much.
CONVERGED = 1e-6
SEARCH = 1e-6


def _numbers(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy()


def _pairs(name: str, ours: Values, theirs: pl.Series, rows: np.ndarray) -> Pairs:
    if isinstance(ours, Factor):
        return Pairs(
            name, to_series("", ours).cast(pl.String).to_numpy(), theirs.to_numpy(), None, rows
        )
    numbers = _numbers(theirs)
    return Pairs(name, ours, numbers, np.nanmax(np.abs(numbers)), rows)


def relative_gap(ours: Floats, theirs: Floats) -> float:
    return float(np.max(np.abs(ours - theirs) / price_scale(theirs)))


def price_scale(prices: Floats) -> Floats:
    """A level with no claims has no optimum, only a rate near 0, so tiny prices get a floor."""
    return np.maximum(np.abs(prices), 1e-3 * np.nanmean(prices))


class Comparison:
    def __init__(self, case: Case, contents: Contents, results: Path, variant: str) -> None:
        self.case, self.contents, self.results, self.variant = case, contents, results, variant
        self.native = variant == "python"
        self.prefix = "native " * self.native
        self.rows = case.rows(contents)
        self.numbers = case.portfolio.training.positions + 1

    def read(self, name: str) -> pl.DataFrame:
        return pl.read_csv(self.results / f"{name}.csv", infer_schema=False)

    # The data ------------------------------------------------------------------------------------

    def data(self) -> Stage:
        theirs, train, facts = (
            self.read("data"),
            self.case.portfolio.training,
            self.contents.provenance,
        )
        in_r = theirs[".row"].cast(pl.Int64).to_numpy()
        if (odd := np.setxor1d(in_r, self.numbers)).size:
            sides = [np.where(np.isin(odd, own), "there", "absent") for own in (self.numbers, in_r)]
            return compare("data", [Pairs("the row", sides[0], sides[1], None, odd)], EXACT)
        pairs = [_pairs(n, self.rows[n], theirs[r], in_r) for n, r in self.case.names.items()]
        pairs += [
            _pairs("exposure in years", train.years, theirs[".years"], in_r),
            _pairs("claims", train.observed, theirs[".observed"], in_r),
        ]
        totals = [
            len(theirs),
            _numbers(theirs[".years"]).sum(),
            _numbers(theirs[".observed"]).sum(),
        ]
        fitted_on = [
            f"{what} that the tariff was fitted on" for what in ("rows", "years", "claims")
        ]
        pairs.append(
            Pairs(
                fitted_on,
                np.array([facts.training_rows, facts.years, facts.claims]),
                np.array(totals),
            )
        )
        stage = compare("data", pairs, EXACT, "The rows kept, and every prepared value.")
        prints = [
            np.array([text])
            for text in (facts.data_fingerprint, self.case.portfolio.training.fingerprint())
        ]
        if stage.status == "passed" and prints[0] != prints[1]:
            note = "The tariff was fitted on other values, or on these rows in another order."
            return compare("data", [Pairs("fingerprint", prints[0], prints[1])], EXACT, note)
        return stage

    def bridge(self) -> Stage:
        if not bridge.available():
            return Stage("bridge", "not checked", "rpy2 is not installed.")
        names, theirs = self.case.names, self.read("data")
        seen = bridge.run(
            "parity.R", "as_text", table=self.rows.to_frame(list(names)).rename(names)
        )
        pairs = [
            Pairs(name, seen[r].to_numpy(), theirs[r].to_numpy(), None, self.numbers)
            if isinstance(self.rows[name], Factor)
            else _pairs(name, _numbers(seen[r]), theirs[r], self.numbers)
            for name, r in names.items()
        ]
        return compare("bridge", pairs, EXACT, "The same values, as embedded R receives them.")

    def repair(self) -> Stage:
        if not (self.results / "repaired.csv").exists():
            note = "fairmodels is not installed. Later stages take our repaired features on trust."
            return Stage("repair", "not checked", note)
        ours, theirs, pairs = self.case.repaired(self.contents), self.read("repaired"), []
        for name in self.case.spec.repair:
            values, column = ours[name], theirs[self.case.names[name]]
            if isinstance(values, Factor):
                ranks = np.ceil(_numbers(column) - 0.5).astype(int) - 1
                column = pl.Series(values.levels).gather(ranks)
            pairs.append(_pairs(name, values, column, self.numbers))
        return compare("repair", pairs, EXACT, "Ours against fairmodels.")

    # The fits ------------------------------------------------------------------------------------

    def fits(self) -> Iterator[tuple[str, str, Additive, list[str], int]]:
        """Each fit's model and part, its scorer, its columns' names, and how many to compare."""
        for model, parts in self.contents.summaries.items():
            for part, summary in parts.items():
                scorer = self.contents.models[model].parts[part]
                fitted_in_r = (self.results / f"r-{model}-{part}-design.csv").exists()
                has_terms = "coefficients" in summary.tables
                if not (fitted_in_r and isinstance(scorer, Additive) and has_terms):
                    continue
                names = summary.table("coefficients")["name"].to_list()
                plain = len(names)
                for term, span in zip(scorer.terms, scorer.spans, strict=True):
                    names += [
                        f"{term.label}.{i + 1}" for i in range(term.size) if span.start >= plain
                    ]
                # The native smooths span mgcv's functions, but in a basis of their own.
                count = plain if self.native else len(names)
                yield model, part, scorer, [f"{model} {part}: {name}" for name in names], count

    def design(self) -> Stage:
        pairs, sample = [], slice(None, None, self.rows.size // 2000 + 1)
        for model, part, scorer, names, count in self.fits():
            rows: Rows = self.case.repaired(self.contents) if model == "repaired" else self.rows
            theirs = self.read(f"{self.variant}-{model}-{part}-design")
            widths = [np.array([float(width)]) for width in (len(names), theirs.width)]
            pairs.append(Pairs(f"{model} {part}: number of columns", widths[0], widths[1]))
            columns = zip(names[:count], scorer.matrix(rows.take(sample)).T, theirs, strict=False)
            pairs += [_pairs(*column, self.numbers[sample]) for column in columns]
        which = "Parametric" if self.native else "All"
        note = f"{which} columns on up to 2,000 evenly spaced rows, relative to each one's largest."
        return compare(f"{self.prefix}design", pairs, CLOSE, note)

    def coefficients(self) -> Stage:
        pairs, loose = [], 0
        for model, part, scorer, names, count in self.fits():
            theirs = self.read(f"{self.variant}-{model}-{part}-coefficients").head(count)
            unique = np.flatnonzero(theirs["unique"] == "TRUE")
            loose += len(theirs) - len(unique)
            estimate, error = (
                np.nan_to_num(_numbers(theirs[c]))[unique] for c in ("estimate", "std_error")
            )
            scale = np.maximum(np.abs(estimate), error)
            pairs.append(
                Pairs([names[i] for i in unique], scorer.coefficients[unique], estimate, scale)
            )
        note = "Relative to the larger of each one's size and standard error."
        note += f" {loose} are not unique, and left out." if loose else ""
        return compare(f"{self.prefix}coefficients", pairs, 100 * self.tolerance, note)

    def search(self) -> Stage:
        names, ours, theirs = [], [], []
        for model, part, *_ in self.fits():
            if self.contents.summaries[model][part].tables.get("smoothing", {}).get("sp"):
                names.append(f"{model} {part}: score")
                ours.append(self.contents.summaries[model][part].statistics["score"])
                theirs.append(_numbers(self.read(f"r-{model}-{part}-coefficients")["score"])[0])
        excess = Pairs(names, np.maximum(np.array(ours, dtype=float), theirs), np.array(theirs))
        note = "Our GCV or UBRE score may not be worse than that of mgcv's own search."
        return compare("native search", [excess], SEARCH, note)

    # The prices ----------------------------------------------------------------------------------

    @property
    def tolerance(self) -> float:
        return CONVERGED if self.native and self.contents.spec.deviance_power != 1 else CLOSE

    def prices(self) -> dict[str, Floats]:
        names = self.read(f"{self.variant}-premiums").columns
        return Pricer(self.contents, names).price(self.case.training_frame).prices

    def premiums(self) -> Stage:
        ours, pairs = self.prices(), []
        for column in self.read(f"{self.variant}-premiums"):
            theirs = _numbers(column)
            pairs.append(
                Pairs(column.name, ours[column.name], theirs, price_scale(theirs), self.numbers)
            )
        note = "Every policy, from the tariff saved and loaded again."
        if self.native:
            usual = self.read("r-premiums")
            gap = max(relative_gap(ours[column.name], _numbers(column)) for column in usual)
            smooths = any(
                learner.name == "gam" for learner in learners(self.contents.spec).values()
            )
            note = (
                f"R at {'our smoothing parameters and ' * smooths}full convergence. With its own "
                f"{'search and ' * smooths}stopping rule, R differs from us by up to {gap:.1e}."
            )
        if others := [p.name for p in self.contents.premiums if p.name not in ours]:
            note += f" Not checked, as R does not compute them: {', '.join(others)}."
        return compare(f"{self.prefix}premiums", pairs, self.tolerance, note)

    def metrics(self) -> Stage:
        train, prices = self.case.portfolio.training, self.prices()
        name = f"{self.prefix}metrics"
        if not all(np.isfinite(values).all() for values in prices.values()):
            return Stage(name, "not checked", "The tariff cannot price every row.")
        power, groups = self.contents.spec.deviance_power, self.contents.groups.of(self.rows)
        ours: Any = metrics.accuracy(
            train.observed / train.years, prices, weights=train.years, power=power
        )
        ratios = metrics.disparate_impact(
            prices, groups, numerator=1, resamples=0, weights=train.years
        )
        ours = ours.with_columns(ratios["ratio"])
        pairs = []
        for column in self.read(f"{self.variant}-metrics").drop("premium"):
            what = [f"{premium}: {column.name}" for premium in prices]
            # Gini moves in steps as near ties swap places, so it is held to a looser bound.
            scale: Any = 100.0 if column.name == "gini" else None
            if column.name in ("deviance", "rmse", "mae"):
                # A saturated model's errors are rounding alone, so they are set against its rates.
                mean = np.average(train.observed / train.years, weights=train.years)
                unit = mean ** (2 - power) if column.name == "deviance" else mean
                scale = np.where(_numbers(column) < 1e-6 * unit, unit, _numbers(column))
            pairs.append(Pairs(what, _numbers(ours[column.name]), _numbers(column), scale))
        note = "Deviance, RMSE, MAE, balance, the first two groups' ratio, and Gini over 100."
        return compare(name, pairs, self.tolerance, note)
