"""Parity for models that are fitted as they are written: pasted, imported, or with offsets.

R is given the whole formula, and computes its left side, offsets and terms itself. So the rows and
the prices are compared, but not the stages between them.
"""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.columns import Column
from fairprice_r.data.features import Number, prepare
from fairprice_r.data.portfolio import per_year
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.freezing import learns
from fairprice_r.expression.syntax import Call, Name, deparse, parse, walk
from fairprice_r.fairness.discrimination_free import DiscriminationFree
from fairprice_r.fitting.learners import learners
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models import families
from fairprice_r.models.r_job import aliases
from fairprice_r.parity import calls, job
from fairprice_r.parity.case import Case
from fairprice_r.parity.r_code import Code, expression, literal, quoted
from fairprice_r.parity.result import Pairs, Stage, compare
from fairprice_r.parity.stages import CLOSE, CONVERGED, EXACT, WITNESSES, price_scale, row_pairs
from fairprice_r.resources import resource
from fairprice_r.tariff import selection
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.pricing import Pricer
from fairprice_r.tariff.spec import IMPORTED, Spec

INSTEAD = "To check prices from elsewhere, use check_prices, or fairprice parity --price-column."
# What the witness of every stage, in parity.R, knows.
_STAGED_FAMILIES = (None, "quasipoisson", "poisson", "gamma", "negative_binomial", "tweedie")
_UNSTAGED_PARAMS = (
    "contrasts start step init_theta init_power power_range extended scale optimizer distribution "
    "var_monotone train_fraction cv_folds"
)


def is_needed(spec: Spec) -> bool:
    """Whether a spec goes beyond a log-link model of a plain total, per year, with groups."""
    formula = spec.formulas[0]
    params = spec.params
    estimates_theta = params.get("family") == "negative_binomial" and not params.get("theta")
    return bool(
        spec.as_in_r
        or not (spec.refit and spec.exposure and spec.protected)
        or spec.weights
        or spec.subset
        or spec.model == "rpart"
        or any(one.offsets or not (one.left and one.left.column) for one in spec.formulas)
        or spec.exposure in formula.columns
        or _sets_contrasts(spec.formula)
        or params.get("family") not in _STAGED_FAMILIES
        or params.get("link", "log") != "log"
        or (spec.model == "glm" and estimates_theta)
        or params.keys() & set(_UNSTAGED_PARAMS.split())
    )


def _sets_contrasts(formula: str) -> bool:
    calls_made = [node for node, _ in walk(parse(formula)) if isinstance(node, Call)]
    return any(
        call.function in ("C", "ordered", "as.ordered") or "ordered" in dict(call.options)
        for call in calls_made
    )


def require_counterpart(spec: Spec) -> None:
    """Refuse what this witness does not do."""
    settings = ("policy_id", "relativities", "repair")
    unsupported = [name for name in settings if getattr(spec, name)]
    if spec.group_effect == "debiased":
        unsupported.append("group_effect")
    if spec.severity_weights != "claims":
        unsupported.append("severity_weights")
    if unsupported:
        raise InputError(
            f"Parity covers `{unsupported[0]}` only beside a log-link model of a plain total, with "
            f"an exposure, a protected column, and no offset or weights. {INSTEAD}"
        )


@dataclass(frozen=True)
class Witness:
    """A tariff, and the job from which R fits and prices its models again."""

    case: Case
    contents: Contents

    @property
    def is_import(self) -> bool:
        return self.contents.spec.model == IMPORTED

    @property
    def names(self) -> dict[str, str]:
        """The name in R of each raw column and each feature."""
        features = [feature.name for feature in self.case.portfolio.features]
        return aliases(dict.fromkeys([*self.case.raw.columns, *features]))

    def write(self, folder: Path) -> None:
        if any(model.offsets for model in self.contents.models.values()):
            raise InputError(
                "R has no counterpart of the estimate of the groups' own effect. Fit the tariff "
                f'with `group_effect="plain"`. {INSTEAD}'
            )
        raw = job.typed(self.case)
        data = raw.rename({name: self.names[name] for name in raw.columns})
        data = data.with_columns(pl.Series(".held_out", job.held_out(self.case)))
        job.write_job(folder, data, self._data_settings(raw) | self._model_settings())
        shutil.copyfile(resource("r_scripts", "parity_written.R"), folder / "parity_written.R")

    def _data_settings(self, raw: pl.DataFrame) -> dict[str, Any]:
        spec = self.case.spec
        names = self.names
        factors = {}
        for column in raw.select(pl.col(pl.String)):
            name = column.name
            values = selection.raw_rows(
                deparse(Name(name)), self.case.raw, "check", "category", as_in_r=spec.as_in_r
            )
            factors[names[name]] = values.factor(name).levels
        features = self.case.portfolio.features
        # R knows a column of text or numbers as it is. Any other needs the steps of its feature.
        prepared = [
            feature
            for feature in features
            if feature.steps != Column()
            or (feature.kind == "category" and raw[feature.source].dtype.is_numeric())
        ]
        years = "1"
        if spec.exposure is not None:
            unit = per_year(self.case.raw[spec.exposure], spec.exposure_unit)
            years = f"{names[spec.exposure]} / {literal(unit)}"
        chosen = [expression(spec.subset, names)] if spec.subset else ["TRUE"]
        if spec.as_in_r and spec.na_action == "omit":
            chosen += [f"!is.na({expression(v, names)})" for v in spec.formulas[0].removed]
        weights = spec.weights or (None if spec.as_in_r else spec.rate_divisor)
        return {
            "as_written": True,
            "factors": factors,
            "ordered": [names[f.name] for f in features if getattr(f, "ordered", False)],
            "features": {names[f.name]: job.steps(f, raw[f.source], names) for f in prepared},
            "filter": quoted(expression(spec.filter, names) if spec.filter else "TRUE"),
            "subset": quoted(" & ".join(f"({condition})" for condition in chosen)),
            "weights": quoted(expression(weights, names) if weights else "1"),
            "years": quoted(years),
        }

    def _model_settings(self) -> dict[str, Any]:
        is_per_year = not self.case.portfolio.is_fitted_as_written
        models = self._calls(self.case.spec.main_part, is_per_year)
        fixed = {
            self.names[feature.name]: np.asarray(feature.constant(1))[0]
            for feature in self.contents.features
            if isinstance(feature, Number) and feature.is_fixed and feature.name in self.names
        }
        return {"models": models, "fixed": fixed, "groups": self._groups()} | self._severity()

    def _calls(self, part: str, is_divided: bool) -> dict[str, Code]:
        """R's call for this part of each model. With `is_divided`, R divides the left side."""
        learner = learners(self.case.spec)[part]
        if part == "severity":
            family = families.family_for("severity", learner.params().get("family"))
            learner = learner.with_params({"family": family})
        models: dict[str, Code] = {}
        for name in ("best_estimate", "unaware"):
            if name not in self.contents.models:
                continue
            fitted = learner
            summary = None
            if not self.is_import:
                summary = self.contents.summaries[name][part]
                fitted = learner.with_params(summary.tuned)
                fitted = fitted.with_formula(parse_formula(summary.formula))
            models[name] = calls.as_written(fitted, summary, self.case.spec, self.names, is_divided)
        return models

    def _severity(self) -> dict[str, Any]:
        """The severity's calls, and how R finds each row's claims, amount and weight."""
        spec = self.case.spec
        outcomes = self.case.portfolio.outcomes
        if spec.severity_formula is None or outcomes is None:
            return {}
        frequency, left = spec.left_sides
        claims = frequency.variables[-1 if spec.left_holds_time else 0]
        if outcomes.divisor is not None:
            claims = f"({claims}) * ({outcomes.divisor})"
        formula = spec.formulas[1]
        for variable in formula.variables:
            if learns(parse(variable)):
                raise InputError(
                    f"R would learn the severity's {variable} anew from the rows that it prices, "
                    f"and not from those with a claim. Write its constants out. {INSTEAD}"
                )
        reads_count = spec.count_column in formula.columns + formula.offset_columns
        weights = left.ratio[1] if left.ratio and not left.is_total else "1"
        settings = {
            "models": self._calls("severity", left.is_total and not reads_count),
            "claims": quoted(expression(claims, self.names)),
            "amount": quoted(expression(left.text, self.names)),
            "weights": quoted(expression(weights, self.names)),
        }
        return {"severity": settings}

    @property
    def shares(self) -> list[float]:
        """Each group's share in the discrimination-free price, if the tariff has that."""
        mixes = [one for one in self.contents.premiums if isinstance(one, DiscriminationFree)]
        points = self.contents.groups.points if mixes else ()
        return [float(mixes[0].shares[point.group] * point.weight) for point in points]

    def _groups(self) -> list[Code]:
        """Each group's protected values, and its share in the discrimination-free price."""
        if not self.shares:
            return []
        listed = []
        for share, columns in zip(self.shares, self.contents.groups.variants(1), strict=True):
            values = {
                self.names[name]: one.levels[one.codes[0]] if isinstance(one, Factor) else one[0]
                for name, one in columns.items()
                if name in self.names  # One model of a pair may not read it.
            }
            listed.append(Code(literal({"share": share, "values": values})))
        return listed

    def stages(self, results: Path) -> list[Stage]:
        their_rows = pl.read_csv(results / "data.csv")[".row"].to_numpy()
        data = self.data(their_rows)
        if data.status == "differs":
            return [data, Stage("later stages", "not checked", "They need the same data.")]
        return [data, self.premiums(pl.read_csv(results / "premiums.csv"), their_rows)]

    def data(self, their_rows: np.ndarray) -> Stage:
        training = self.case.portfolio.training
        pairs = [row_pairs(training.positions + 1, their_rows)]
        if not self.is_import:
            recorded = np.array([self.contents.provenance.data_fingerprint])
            pairs.append(Pairs("fingerprint", recorded, np.array([training.fingerprint()])))
        note = "The rows kept"
        note += "." if self.is_import else ", and that the tariff was fitted on their values."
        return compare("data", pairs, EXACT, note)

    def premiums(self, in_r: pl.DataFrame, rows: np.ndarray) -> Stage:
        """R's predictions get the tariff's own constant factors: to a year, and to balance."""
        contents = self.contents
        source = {name: name for name in in_r.columns} | {IMPORTED: contents.main_model}
        premiums = [premium for premium in contents.premiums if premium.name in source]
        pricer = Pricer(contents, [premium.name for premium in premiums])
        policies = self.case.data_at(rows - 1)
        ours = pricer.price(policies).prices
        to_a_year: Any = 1.0
        if part := contents.models[contents.main_model].parts.get("per_year"):
            read = [feature for feature in contents.features if feature.name in part.columns]
            to_a_year = part.rate(prepare(read, policies, "this tariff")[0])

        pairs = []
        for premium in premiums:
            theirs = in_r[source[premium.name]].cast(pl.Float64).to_numpy()
            theirs = theirs * to_a_year * premium.scale + premium.shift
            pairs.append(Pairs(premium.name, ours[premium.name], theirs, price_scale(theirs), rows))
        note = "Every policy, from the tariff saved and loaded again."
        if self.is_import:
            note = (
                "R fitted the model's own call again. That differs if this is not the model's "
                "training data, or if the model was changed afterwards."
            )
        unchecked = [premium.name for premium in contents.premiums if premium.name not in source]
        if unchecked:
            note += f" Not checked, as R does not compute them: {', '.join(unchecked)}."
        engines = {one.params().get("engine") for one in learners(self.case.spec).values()}
        is_same_fit = not self.is_import and engines.isdisjoint(WITNESSES)
        return compare("premiums", pairs, CLOSE if is_same_fit else CONVERGED, note)
