"""The base of every learner: checked parameters, and scikit-learn's conventions."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, ClassVar, Self, get_type_hints

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError, create_model
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from fairprice_r.data import cells, features
from fairprice_r.data.features import Category, Feature
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, as_series, column_names, is_pandas
from fairprice_r.data.portfolio import read_claims, read_years
from fairprice_r.data.problems import refuse, rows_of
from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.formula import freezing, ranks
from fairprice_r.formula.formula import Formula, kinds, parse_formula
from fairprice_r.models.families import warn_of_plain_gamma
from fairprice_r.models.flatness import warn_if_flat
from fairprice_r.models.training import Fit, Role, Training
from fairprice_r.models.width import check_width
from fairprice_r.record import Default, Floats, explain
from fairprice_r.stats.deviance import Loss

_BAD_ROWS_REMEDY = "Correct or leave out these rows."


@dataclass(repr=False, eq=False)
class Learner(RegressorMixin, BaseEstimator, ABC):
    """A way to fit rates: a scikit-learn regressor that can also be given to `fp.fit`.

    Most new learners should subclass `FeatureLearner`, which does more for them. Subclass this
    one to give a formula's terms a meaning of your own; additive/glm.py is a short example. A
    subclass

    - is a `@dataclass(repr=False, eq=False)` with a `name`;
    - declares its parameters as annotated fields with defaults, after `_: KW_ONLY`. pydantic checks
      users' values against the annotations, and specs, flags and tuning find the fields by name;
    - implements `learn`, which fits, and `loss_power`, which names the deviance to judge it by;
    - may override `check`, to refuse parameters that do not go together, and `with_formula`, if
      some parameter names terms.

    `learn` stores nothing on the learner: one tariff calls it several times, with and without the
    protected columns. It raises `InputError` for what the user must change, and `FitError` if the
    fit fails. Fits reach it through `fit_rows`, which makes the checks that all learners share.
    The package's docstring (models/__init__.py) says where to list the new class.

    Args:
        formula: As in R, with the claims on the left.

    Attributes:
        summary_: After `fit`, the fit's statistics and tables.
    """

    name: ClassVar[str]
    """What specs and messages call it: its key in `LEARNERS`."""
    if_flat: ClassVar[str] = "Give each a term of its own, or for a number a smooth or bands."
    """The remedy for a fit that is flat where the data is not."""
    shrinks_group_effect: ClassVar[bool] = True
    """Whether a tariff estimates the groups' own effect apart by default: see debiasing.py."""
    freezes_ranks: ClassVar[bool] = False
    """Whether as.numeric(category) must keep R's ranks, which count the levels that no row has."""
    takes_missing: ClassVar[bool] = False
    """Whether, under `as_in_r`, it fits and prices rows that lack a feature."""
    # With scikit-learn's metadata routing on, exposure reaches the fit and the score unasked.
    __metadata_request__fit = {"sample_weight": True}
    __metadata_request__score = {"sample_weight": True}
    formula: str | None = None

    @abstractmethod
    def learn(self, formula: Formula, training: Training) -> Fit:
        """Fit, and return a scorer of `training.rate`, net of any `training.relativity`.

        The parameters are already checked, and so are the formula's variables.
        """

    @abstractmethod
    def loss_power(self, role: Role) -> float:
        """The power of the Tweedie deviance by which this learner's rates are judged."""

    def loss(self, role: Role) -> Loss:
        """The variance and the deviance by which candidates are tuned, and groups imputed."""
        return Loss(self.loss_power(role))

    def is_multiplicative(self, role: Role) -> bool:
        """Whether it has the log link, and a variance from the Poisson's to the gamma's.

        The groups' own effect is estimated apart, and flatness is tested, only for such a model.
        """
        return True

    @classmethod
    def r_defaults(cls, params: Mapping[str, Any]) -> dict[str, Any]:
        """What R takes for the parameters that are left out of these, for `as_in_r`."""
        return {}

    def check(self, role: Role) -> None:
        """Refuse what is wrong whatever the data, so that no long fit runs before the refusal."""

    def monotone_columns(self) -> frozenset[str]:
        """The columns in which the user has asked that the rate only rise, or only fall."""
        return frozenset()

    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    def predvars(self, training: Training) -> dict[str, str]:
        """What the formula's variables learn from the rows: see formula/freezing.py."""
        rows = training.term_rows or training.rows
        known = training.ranks if self.freezes_ranks else {}
        return freezing.predvars(self.parsed(), rows, self._keeps_tied_knots, known)

    def _keeps_tied_knots(self) -> bool:
        """Whether it fits in an R whose `ns` and `bs` leave a knot on the boundary."""
        if getattr(self.with_engine(), "engine", "python") in ("python", "statsmodels"):
            return False
        from fairprice_r.r import bridge  # Here, so that the Python engines load nothing of it.

        return tuple(map(int, bridge.versions()["R"].split(".")[:2])) < (4, 3)

    def with_engine(self) -> Self:
        """The same learner, with an engine that this computer has if the user chose none."""
        return self

    def with_formula(self, formula: Formula) -> Self:
        """The same learner with fewer terms. Override it to drop settings that name lost terms."""
        return replace(self, formula=formula.text)

    def keeping(self, columns: Collection[str]) -> Self:
        """The same learner, with any choice of terms bound to keep these columns."""
        return self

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
        warn_of_plain_gamma(params)
        try:
            checked = _parameter_model(cls)(formula=formula, **params)
        except ValidationError as error:
            raise explain(error, f"the parameters of {cls.name}") from None
        # pydantic would turn these into plain text, as if the user had chosen them.
        unchosen = {name: value for name, value in params.items() if isinstance(value, Default)}
        return cls(**dict(checked) | unchosen)

    def with_params(self, params: Mapping[str, Any]) -> Self:
        """A copy with these parameters changed, and all of them checked."""
        return self.build(self.formula, self.params() | dict(params))

    def params(self) -> dict[str, Any]:
        """The parameters other than the formula, leaving out those left at None."""
        params = {}
        for field in fields(self):
            value = getattr(self, field.name)
            is_unset = value is None and field.default is None
            if field.name != "formula" and not is_unset:
                params[field.name] = value
        return params

    def fit_rows(self, training: Training) -> Fit:
        """Fit on prepared rows: `learn`, between the checks that every learner gets."""
        # scikit-learn forbids a constructor to check or convert parameters, so that happens here.
        learner = self.with_params({})
        learner.check(training.role)
        predvars = learner.predvars(training)
        formula = self.parsed().frozen(predvars)
        training.check(formula, self.takes_missing)
        check_width(formula, training.rows)
        if not training.total.any():
            raise InputError(
                f"{formula.response or 'The response'} is 0 on every row, so there is nothing to "
                "fit. Check that the formula's left side names the claims."
            )
        fit = learner.learn(formula, training)
        if learner.is_multiplicative(training.role) and not training.as_in_r:
            power = learner.loss_power(training.role)
            warn_if_flat(formula, training, fit.scorer, power, self.if_flat)
        return replace(fit, summary=fit.summary.replace(predvars=predvars))

    @guarded
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit as scikit-learn does, on rates weighted by exposure.

        Args:
            X: The features: a polars or pandas frame, or an array, whose columns are then called
                x0, x1, ... With no formula, every column is a feature.
            y: Each row's annual rate, such as claims over years. The formula's left side is unused.
            sample_weight: Each row's exposure in years. By default 1.

        Returns:
            The learner itself, with the fit's statistics and tables in `summary_`.

        Raises:
            InputError: If a parameter or the formula is wrong, a column is absent, a value is
                missing, a rate is negative, an exposure is not above 0, or every rate is 0.
            FitError: If the fit fails or does not converge.
            RError: If the learner needs R, and R or one of its packages is missing.

        Examples:
            City cars have 110 claims in 1,000 years, and the intercept is log(0.11).

            >>> import polars as pl
            >>> import fairprice_r as fp
            >>> X = pl.DataFrame({"Vehicle": ["City", "Sports", "City", "Sports"]})
            >>> years = pl.Series([800, 200, 200, 800])
            >>> claims = pl.Series([80, 20, 30, 120])
            >>> model = fp.GLM("~ Vehicle", engine="python")
            >>> model = model.fit(X, claims / years, sample_weight=years)
            >>> round(model.summary_.table("coefficients")["estimate"][0], 3)
            -2.207
        """
        frame = _as_frame(X)
        names = column_names(frame)
        formula = self.formula
        if not formula:
            formula = "~ " + " + ".join(deparse(Name(name)) for name in names)
        uses = kinds([parse_formula(formula)])
        # A pandas frame's columns are converted once. A frame with no column would have no rows.
        columns = cells.pick(frame, uses, "the model")
        table = pl.DataFrame(list(columns.values())) if columns and is_pandas(frame) else frame
        learnt = features.learn(table, uses, {})

        rows, feature_problems = features.prepare(learnt, table, "the model")
        response = _as_series("y", y, rows.size)
        if self.loss_power("frequency") == 0:
            rate, rate_problems = cells.read_numbers("y", response)
        else:
            rate, rate_problems = read_claims(response)
        if sample_weight is None:
            sample_weight = np.ones(rows.size)
        exposure = _as_series("sample_weight", sample_weight, rows.size)
        years, exposure_problems = read_years(exposure, "years")
        with rows_of(frame):
            refuse(feature_problems + rate_problems + exposure_problems, _BAD_ROWS_REMEDY)
            training = Training(
                rows=rows,
                total=rate * years,
                weight=years,
                positions=np.arange(rows.size),
                ranks=_ranks(formula, learnt, table) if self.freezes_ranks else {},
            )
            fit = replace(self, formula=formula).fit_rows(training)

        self._features = learnt
        self._scorer = fit.scorer
        self._weighted = bool(np.ptp(years) > 0)
        self.summary_ = fit.summary
        self.n_features_in_ = len(names)
        if frame is X:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    @guarded
    def predict(self, X: Any) -> Floats:
        """Each row's annual rate.

        Args:
            X: A frame or an array with the features that the learner was fitted on.

        Returns:
            An array with a rate for each row of `X`.

        Raises:
            InputError: If a column is absent, a value is missing, or a level was not in the fit.
            sklearn.exceptions.NotFittedError: If `fit` has not been called.

        Examples:
            >>> import polars as pl
            >>> import fairprice_r as fp
            >>> X = pl.DataFrame({"Vehicle": ["City", "Sports", "City", "Sports"]})
            >>> years = pl.Series([800, 200, 200, 800])
            >>> claims = pl.Series([80, 20, 30, 120])
            >>> model = fp.GLM("~ Vehicle", engine="python")
            >>> model = model.fit(X, claims / years, sample_weight=years)
            >>> model.predict(X).round(3).tolist()
            [0.11, 0.14, 0.11, 0.14]
        """
        check_is_fitted(self)
        frame = _as_frame(X)
        rows, problems = features.prepare(self._features, frame, "the model")
        with rows_of(frame):
            if not problems:
                problems = self._scorer.problems(rows)
            refuse(problems, _BAD_ROWS_REMEDY)
        return self._scorer.rate(rows)

    @guarded
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the deviance that the model explains: D² = 1 - D(model) / D(mean).

        The deviance D is that of the learner's family, and the mean is that of `y`.

        Args:
            X: A frame or an array with the features that the learner was fitted on.
            y: Each row's observed annual rate.
            sample_weight: Each row's exposure in years. By default 1.

        Returns:
            1 for a perfect fit, 0 for one no better than the mean, and less for a worse one.

        Raises:
            InputError: If `predict` refuses `X`, or an exposure is missing or negative.
            sklearn.exceptions.NotFittedError: If `fit` has not been called.

        Examples:
            >>> import polars as pl
            >>> import fairprice_r as fp
            >>> X = pl.DataFrame({"Vehicle": ["City", "Sports", "City", "Sports"]})
            >>> years = pl.Series([800, 200, 200, 800])
            >>> claims = pl.Series([80, 20, 30, 120])
            >>> model = fp.GLM("~ Vehicle", engine="python")
            >>> model = model.fit(X, claims / years, sample_weight=years)
            >>> round(model.score(X, [0.11, 0.14, 0.11, 0.14], sample_weight=years), 6)
            1.0
        """
        if sample_weight is None and getattr(self, "_weighted", False):
            warn(
                "The model was fitted with exposure but is scored without, so short policies count "
                "too much. Pass sample_weight; in cross_val_score and pipelines, first call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        actual = np.asarray(y, dtype=float)
        loss = self.loss("frequency")
        years = None
        if sample_weight is not None:
            exposure = _as_series("sample_weight", sample_weight, len(actual))
            years, problems = read_years(exposure, "years", may_be_zero=True)
            refuse(problems, _BAD_ROWS_REMEDY)
        mean = np.full(len(actual), np.average(actual, weights=years))
        deviance = np.average(loss.deviance(actual, self.predict(X)), weights=years)
        null_deviance = np.average(loss.deviance(actual, mean), weights=years)
        return float(1 - deviance / null_deviance)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        return tags


@cache
def _parameter_model(learner: Any) -> type[BaseModel]:
    """A pydantic model with a learner's fields, to check users' values against."""
    hints = get_type_hints(learner, include_extras=True)
    definitions: dict[str, Any] = {
        field.name: (hints[field.name], field.default) for field in fields(learner)
    }
    return create_model(learner.__name__, **definitions)


def _ranks(formula: str, learnt: list[Feature], frame: Frame) -> dict[str, str]:
    categories = [feature for feature in learnt if isinstance(feature, Category)]
    sources = cells.pick(frame, [feature.source for feature in learnt], "the model")
    return ranks.predvars([parse_formula(formula)], categories, pl.DataFrame(sources))


def _as_frame(data: Any) -> Frame:
    if isinstance(data, pl.DataFrame) or is_pandas(data):
        return data
    is_sparse = hasattr(data, "toarray")
    array = np.asanyarray(data.toarray() if is_sparse else data)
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
