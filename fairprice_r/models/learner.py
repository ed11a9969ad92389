"""The base of every learner: checked parameters, and scikit-learn's conventions."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, ClassVar, Self, get_type_hints

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError, create_model
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from fairprice_r.data import cells, features
from fairprice_r.data.features import Category
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, as_series, column_names, is_pandas
from fairprice_r.data.portfolio import read_claims, read_years
from fairprice_r.data.problems import refuse, rows_of
from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.formula import ranks
from fairprice_r.formula.formula import Formula, kinds, parse_formula
from fairprice_r.models.flatness import warn_if_flat
from fairprice_r.models.training import Fit, Role, Training
from fairprice_r.models.width import check_width
from fairprice_r.record import Floats, explain
from fairprice_r.stats.deviance import unit_deviance


@dataclass(repr=False, eq=False)
class Learner(RegressorMixin, BaseEstimator, ABC):
    """A subclass is a dataclass whose annotated fields are its parameters."""

    name: ClassVar[str]
    if_flat: ClassVar[str] = "Give each a term of its own, or for a number a smooth or bands."
    """The remedy for a fit that is flat where the data is not."""
    # With scikit-learn's metadata routing on, exposure reaches the fit and the score unasked.
    __metadata_request__fit = {"sample_weight": True}
    __metadata_request__score = {"sample_weight": True}
    formula: str | None = None

    @abstractmethod
    def learn(self, formula: Formula, training: Training) -> Fit:
        """Fit. The parameters are already checked, and so are the formula's variables."""

    @abstractmethod
    def loss_power(self, role: Role) -> float:
        """The power of the Tweedie deviance by which this learner's rates are judged."""

    def check(self, role: Role) -> None:
        """Refuse what is wrong whatever the data, so that no long fit runs before the refusal."""

    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    def with_formula(self, formula: Formula) -> Self:
        """The same learner with fewer terms. Override it to drop settings that name lost terms."""
        return replace(self, formula=formula.text)

    @classmethod
    def build(cls, formula: str | None, params: Mapping[str, Any]) -> Self:
        """Make a learner from what a user wrote, checking every parameter."""
        known = [field.name for field in fields(cls) if field.name != "formula"]
        for name in params:
            if name not in known:
                raise InputError(
                    f"The model {cls.name} has no parameter {name!r}.{suggestion(name, known)} "
                    f"It has: {listing(known, 30)}."
                )
        try:
            checked = _parameters(cls)(formula=formula, **params)
        except ValidationError as error:
            raise explain(error, f"the parameters of {cls.name}") from None
        return cls(**dict(checked))

    def with_params(self, params: Mapping[str, Any]) -> Self:
        return self.build(self.formula, self.params() | dict(params))

    def params(self) -> dict[str, Any]:
        """The parameters other than the formula, leaving out those left at None."""
        given = {f.name: (getattr(self, f.name), f.default) for f in fields(self)[1:]}
        return {name: v for name, (v, default) in given.items() if not (v is default is None)}

    def fit_rows(self, training: Training) -> Fit:
        formula, learner = self.parsed(), self.with_params({})
        learner.check(training.role)
        training.check(formula)
        check_width(formula, training.rows)
        if not training.total.any():
            raise InputError(
                f"{formula.response or 'The response'} is 0 on every row, so there is nothing to "
                "fit. Check that the formula's left side names the claims."
            )
        fit = learner.learn(formula, training)
        warn_if_flat(formula, training, fit.scorer, learner.loss_power(training.role), self.if_flat)
        return fit

    @guarded
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit as scikit-learn does: `y` is the rate, and `sample_weight` the exposure in years.

        With no formula, every column of `X` is a feature. An array's columns are x0, x1, ...
        """
        frame = _as_frame(X)
        names = column_names(frame)
        text = self.formula or "~ " + " + ".join(deparse(Name(name)) for name in names)
        learnt = features.learn(frame, kinds([parse_formula(text)]), {})
        if self.name in ("gam", "glm"):
            categories = [feature for feature in learnt if isinstance(feature, Category)]
            sources = cells.pick(frame, [feature.source for feature in learnt], "the model")
            text = ranks.frozen(text, categories, pl.DataFrame(sources))
        rows, problems = features.prepare(learnt, frame, "the model")
        rate, found = read_claims(_as_series("y", y, rows.size))
        weights = np.ones(rows.size) if sample_weight is None else sample_weight
        weight, more = read_years(_as_series("sample_weight", weights, rows.size), "years")
        with rows_of(frame):
            refuse(problems + found + more, "Correct or leave out these rows.")
            training = Training(rows, rate * weight, weight, np.arange(rows.size))
            fit = replace(self, formula=text).fit_rows(training)
        self._features, self._scorer, self.summary_ = learnt, fit.scorer, fit.summary
        self._weighted = bool(np.ptp(weight))
        self.n_features_in_ = len(names)
        if frame is X:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    @guarded
    def predict(self, X: Any) -> Floats:
        """Each row's annual rate."""
        check_is_fitted(self)
        frame = _as_frame(X)
        rows, problems = features.prepare(self._features, frame, "the model")
        with rows_of(frame):
            refuse(problems or self._scorer.problems(rows), "Correct or leave out these rows.")
        return self._scorer.rate(rows)

    @guarded
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D²: the share of the deviance that the model explains."""
        if sample_weight is None and getattr(self, "_weighted", False):
            warn(
                "The model was fitted with exposure but is scored without, so short policies count "
                "too much. Pass sample_weight; in cross_val_score and pipelines, first call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        actual, power = np.asarray(y, dtype=float), self.loss_power("frequency")
        if sample_weight is not None:
            weights = _as_series("sample_weight", sample_weight, len(actual))
            sample_weight, problems = read_years(weights, "years", may_be_zero=True)
            refuse(problems, "Correct or leave out these rows.")
        flat = np.full(len(actual), np.average(actual, weights=sample_weight))
        ours, null = (
            np.average(unit_deviance(actual, expected, power), weights=sample_weight)
            for expected in (self.predict(X), flat)
        )
        return float(1 - ours / null)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags


@cache
def _parameters(learner: Any) -> type[BaseModel]:
    hints = get_type_hints(learner, include_extras=True)
    annotated: dict[str, Any] = {f.name: (hints[f.name], f.default) for f in fields(learner)}
    return create_model(learner.__name__, **annotated)


def _as_frame(data: Any) -> Frame:
    if isinstance(data, pl.DataFrame) or is_pandas(data):
        return data
    array = np.asanyarray(data.toarray() if hasattr(data, "toarray") else data)
    if array.ndim != 2:
        raise InputError(f"X must be a frame or a table of rows, not {array.ndim}-dimensional.")
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    return pl.DataFrame([as_series(f"x{i}", column) for i, column in enumerate(array.T)])


def _as_series(name: str, values: Any, size: int) -> pl.Series:
    if np.shape(values) != (size,):
        raise InputError(f"{name} must have one value for each of the {size:,} rows of X.")
    series = as_series(name, values)
    return series.cast(pl.Float64) if series.dtype == pl.Boolean else series
