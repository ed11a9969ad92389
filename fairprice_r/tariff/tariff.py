"""The tariff as users hold it."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import polars as pl

from fairprice_r.data import display, fingerprint, problems
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, like, series_to_polars
from fairprice_r.data.probabilities import ASSUMPTION
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.record import Default
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff import archive
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.pricing import Pricer
from fairprice_r.tariff.spec import IMPORTED
from fairprice_r.tariff.uncertainty import Intervals, Uncertainty, check_level, warn_of_omissions

Names = str | Sequence[str] | None

# The best estimate, or the one model of an import that reads no protected column.
MAIN_MODEL: str = Default("best_estimate")


class Tariff:
    """Fitted models and the premiums built on them. It prices with no R and no training data.

    Get one from `fit`, `fit_spec`, `import_model` or `Tariff.load`.

    Examples:
        Here women have 0.10 claims a year and men 0.15, whatever their car. Men drive most of the
        Sports cars, so the unaware premium charges those cars for their drivers' gender. The
        discrimination-free premium averages over women and men in the portfolio's own shares,
        which are equal, and so charges both cars alike.

        >>> import polars as pl
        >>> import fairprice_r as fp
        >>> cells = pl.DataFrame(
        ...     {
        ...         "Gender": ["F", "F", "M", "M"],
        ...         "Car": ["City", "Sports", "City", "Sports"],
        ...         "Years": [800, 200, 200, 800],
        ...         "Claims": [80, 20, 30, 120],
        ...     }
        ... )
        >>> portfolio = fp.Portfolio(cells, exposure="Years", protected="Gender")
        >>> model = fp.GLM("Claims ~ Gender + Car", family="poisson", engine="python")
        >>> tariff = fp.fit(portfolio, model)
        >>> quotes = pl.DataFrame({"Car": ["City", "Sports"]})
        >>> prices = tariff.price(quotes)
        >>> prices["unaware"].round(3).to_list()
        [0.11, 0.14]
        >>> prices["discrimination_free"].round(3).to_list()
        [0.125, 0.125]
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._pricers: dict[tuple[str, ...], Pricer] = {}

    @classmethod
    @guarded
    def load(cls, path: str | Path) -> Self:
        """Open a tariff file. Nothing in it is run as code.

        Args:
            path: A file that `save` or `fairprice fit` wrote.

        Returns:
            The tariff, which gives the prices that it gave when it was saved.

        Raises:
            InputError: The file cannot be read, is damaged, or needs a later release.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     tariff.save(f"{folder}/motor.tariff")
            ...     opened = fp.Tariff.load(f"{folder}/motor.tariff")
            >>> opened.price(quotes).equals(tariff.price(quotes))
            True
        """
        tariff = cls(archive.read(path))
        tariff.fingerprint = fingerprint.of_file(Path(path))
        return tariff

    def save(self, path: str | Path) -> None:
        """Write the tariff as one file, whole or not at all.

        Args:
            path: The file to write. One that is already there is replaced.

        Raises:
            InputError: The file cannot be written, or would unpack to more than 2 GiB.

        Examples:
            >>> import os, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     tariff.save(f"{folder}/motor.tariff")
            ...     os.listdir(folder)
            ['motor.tariff']
        """
        archive.write(self._contents, path)

    @property
    def premiums(self) -> list[str]:
        """The names of all its premiums."""
        return [premium.name for premium in self._contents.premiums]

    @property
    def spec(self) -> dict[str, Any]:
        """The settings that it was fitted with, as `fit_spec` takes them."""
        return self._contents.spec.model_dump(exclude_defaults=True)

    @property
    def provenance(self) -> dict[str, Any]:
        """Library versions, and the size and fingerprint of the training data."""
        return self._contents.provenance.model_dump()

    @cached_property
    def fingerprint(self) -> str:
        """The SHA-256 of its file."""
        return fingerprint.of_bytes(archive.pack(self._contents))

    @guarded
    def price(
        self,
        data: Frame,
        premiums: Names = None,
        *,
        bad_rows: Literal["raise", "null"] = "raise",
        for_exposure: bool = False,
        interval: float | None = None,
    ) -> Any:
        """Give each policy's annual rate under each premium.

        A tariff that was given no exposure column gives its model's prediction for each row.
        It warns of rows that lie beyond a training range, or are priced at nearly nothing.

        Args:
            data: Raw policies, in polars or pandas. Only the columns that the premiums read must
                be there.
            premiums: A premium's name, or several. By default `imported`, if the tariff has it, or
                else those that do not read a protected column.
            bad_rows: With "null", rows that cannot be priced get no value and `rejects` says why.
            for_exposure: Add `NAME_for_exposure`: each rate times the policy's own exposure.
            interval: A confidence level, such as 0.95. It adds `NAME_std_error`, `NAME_low` and
                `NAME_high` for each price, as `standard_errors` describes.

        Returns:
            A frame of the kind that came in, with the same rows and a column for each premium.

        Raises:
            InputError: A premium is not in the tariff, a column is absent, a row cannot be
                priced and `bad_rows` is "raise", or a premium has no standard error.

        Examples:
            >>> half_year = pl.DataFrame({"Car": ["Sports"], "Years": [0.5]})
            >>> prices = tariff.price(half_year, "unaware", for_exposure=True)
            >>> prices.select(pl.all().round(3)).to_dicts()
            [{'unaware': 0.14, 'unaware_for_exposure': 0.07}]
        """
        if bad_rows not in ("raise", "null"):
            raise InputError(f'bad_rows must be "raise" or "null", not {bad_rows!r}.')
        intervals = None if interval is None else self._intervals(premiums, interval)
        batch = self._pricer(premiums).price(data, for_exposure)
        with problems.rows_of(data):
            if bad_rows == "raise":
                remedy = (
                    'Correct these rows, counted from 1, or price the rest with bad_rows="null".'
                )
                problems.refuse(batch.problems, remedy)
            if batch.problems:
                unpriced = counted(int((~batch.good).sum()))
                warn(f"Left {unpriced} unpriced. Tariff.rejects says why.")
            batch.warn()
        columns = batch.prices
        if intervals is not None:
            warn_of_omissions(self._contents, intervals.premiums)
            columns = columns | intervals.columns(batch)
        return like(data, pl.DataFrame(columns, nan_to_null=bool(batch.problems)))

    @guarded
    def rejects(
        self, data: Frame, premiums: Names = None, *, for_exposure: bool = False
    ) -> pl.DataFrame:
        """List the rows that cannot be priced, each with its reasons.

        Args:
            data: Raw policies, as for `price`.
            premiums: The premiums to price them under, as for `price`.
            for_exposure: Whether a row's exposure must be valid too.

        Returns:
            A polars frame with each `row`, counted from 1, and its `reason`. For a pandas frame,
            `index` has each one's label.

        Raises:
            InputError: A premium is not in the tariff, or a column is absent.

        Examples:
            >>> tariff.rejects(pl.DataFrame({"Car": ["City", "Van"]})).rows()
            [(2, 'Car has a level that this tariff was not fitted on: Van')]
        """
        batch = self._pricer(premiums).price(data, for_exposure)
        rejected = problems.reasons(batch.problems)
        if isinstance(data, pl.DataFrame):
            return rejected
        positions = rejected["row"].to_numpy() - 1
        labels = data.index.to_flat_index()[positions].to_series()
        return rejected.insert_column(1, series_to_polars(labels, "index"))

    @guarded
    def by_group(self, data: Frame) -> Any:
        """Give what each policy would cost as a member of each protected group.

        This is the best estimate mu(x, d), for the policy's features x and every group d. The
        discrimination-free price is its average over d (Lindholm and others 2022).

        Args:
            data: Raw policies. They need no protected column.

        Returns:
            A frame of the kind that came in, with a column of annual rates for each group.

        Raises:
            InputError: A column is absent, or a row cannot be priced.

        Examples:
            >>> tariff.by_group(quotes).select(pl.all().round(3)).to_dict(as_series=False)
            {'F': [0.1, 0.1], 'M': [0.15, 0.15]}
        """
        pricer = self._pricer("discrimination_free")
        models = pricer.models
        with problems.rows_of(data):
            rows = pricer.ordinary_rows(data)
            problems.refuse(pricer.premiums[0].problems(rows, models), "Correct these rows.")
        rates = dict(zip(models.groups.labels, models.by_group(rows), strict=True))
        return like(data, pl.DataFrame(rates))

    @guarded
    def parts(self, data: Frame, model: str = MAIN_MODEL) -> Any:
        """Give the factors of a model's rate, such as `frequency` and `severity`, for each policy.

        Args:
            data: Raw policies, with the columns that the model reads.
            model: "best_estimate", "unaware", "repaired" or "imported", if the tariff has that
                premium. By default, the first of them that it has.

        Returns:
            A frame of the kind that came in, with a column for each factor.

        Raises:
            InputError: The tariff has no such model, a column is absent, or a row is invalid.

        Examples:
            >>> tariff.parts(cells)["frequency"].round(3).to_list()
            [0.1, 0.1, 0.15, 0.15]
        """
        scorer, rows = self._model_and_rows(model, data)
        return like(data, pl.DataFrame(scorer.factors(rows)))

    @guarded
    def standard_errors(
        self, data: Frame, model: str = MAIN_MODEL, *, interval: float | None = None
    ) -> Any:
        """Give each policy's rate under a model or a premium, with its standard error.

        By the delta method, the error is sqrt(g' V g), where g is the rate's gradient in the
        coefficients and V is their covariance. For a model, it is that of R's
        `predict(type="response", se.fit=TRUE)`. For a balanced premium, g includes the balance.

        A tariff that `bootstrap` has made takes every error from its resamples instead. Only such
        a tariff has errors for the premiums that learn more than coefficients, such as
        `corrective`.

        Args:
            data: Raw policies, with the columns that the model or the premium reads.
            model: Any of the tariff's premiums, such as "discrimination_free". The names
                "best_estimate", "unaware", "repaired" and "imported" mean that model as it was
                fitted, before any balance or total. By default, the first of them that it has.
            interval: A confidence level, such as 0.95. The interval is for the policy's expected
                rate, and not for its claims. Under the log link it is symmetric on the log scale.

        Returns:
            A frame of the kind that came in, with each policy's `rate` and `std_error`, and with
            an `interval`, its `low` and `high` ends.

        Raises:
            InputError: The tariff has no such premium, it is of no plain GAM or GLM, the premium
                needs a bootstrap, a column is absent, or a row is invalid.

        Examples:
            City cars had 110 claims in 1,000 years, so their error is sqrt(110) / 1000.

            >>> tariff.standard_errors(quotes, "unaware")["std_error"].round(4).to_list()
            [0.0105, 0.0118]
            >>> errors = tariff.standard_errors(quotes, "discrimination_free", interval=0.95)
            >>> errors.select(pl.all().round(3)).row(0)
            (0.125, 0.014, 0.101, 0.155)
        """
        if interval is not None:
            check_level(interval)
        is_model = model is MAIN_MODEL or model == IMPORTED or model in self._contents.models
        if not is_model and model not in self.premiums:
            raise InputError(
                f"This tariff has no model {model!r}, and no such premium. "
                f"It has: {listing(self.premiums)}."
            )
        pricer = self._model_pricer(model) if is_model else self._pricer(model)
        (premium,) = pricer.premiums
        uncertainty = Uncertainty(self._contents, premium, as_fitted=is_model)
        if is_model:
            rows = _valid_rows(pricer, data)
            rates = premium.unbalanced(rows, pricer.models)
        else:
            batch = pricer.price(data)
            with problems.rows_of(data):
                problems.refuse(batch.problems, "Correct these rows.")
            rows = batch.rows
            rates = batch.prices[model]
        errors = uncertainty.standard_errors(rows, rates)
        columns = {"rate": rates, "std_error": errors}
        if interval is not None:
            columns["low"], columns["high"] = uncertainty.bounds(rates, errors, interval)
        if interval is not None or not is_model:
            warn_of_omissions(self._contents, [premium])
        return like(data, pl.DataFrame(columns))

    @guarded
    def overview(self) -> pl.DataFrame:
        """Each premium's mean, bias and deviance on the training rows, weighted by exposure.

        Returns:
            A row for each `premium`, with its `mean`, `bias` and `deviance`, and `test_deviance`
            if rows were held out. The bias is what the premium collects over the observed claims,
            less 1.

        Examples:
            Each premium collects the 250 claims of the 2,000 years.

            >>> tariff.overview().select("premium", pl.col("mean").round(3)).rows()
            [('best_estimate', 0.125), ('unaware', 0.125), ('discrimination_free', 0.125)]
        """
        return pl.DataFrame(self._contents.tables["premiums"], strict=False)

    @guarded
    def groups(self) -> pl.DataFrame:
        """Each protected group's size, observed rate and mean under each premium, in training.

        Returns:
            A row for each `group`, with its `rows`, `years` and `observed` annual rate, and a
            column for each premium. Means are weighted by exposure.

        Examples:
            >>> tariff.groups().select("group", pl.col("observed", "unaware").round(3)).rows()
            [('F', 0.1, 0.116), ('M', 0.15, 0.134)]
        """
        return pl.DataFrame(self._contents.tables["groups"], strict=False)

    @guarded
    def mismatches(self) -> pl.DataFrame:
        """The claims and amounts that did not pair up in the fit.

        Returns:
            A row for each `kind` of mismatch, with its `claims`, its `amount` and `where` it is.
            The frame is empty if there was none.

        Examples:
            >>> tariff.mismatches().is_empty()
            True
        """
        return pl.DataFrame(self._contents.tables.get("mismatches", {}), strict=False)

    @guarded
    def features(self) -> pl.DataFrame:
        """Each feature, the raw column that it comes from, and the values seen in training.

        Returns:
            A row for each `feature`, with its `column`, its `kind` and its `values` in words.

        Examples:
            >>> tariff.features().select("feature", "kind", "values").rows()
            [('Gender', 'category', 'F, M'), ('Car', 'category', 'City, Sports')]
        """
        lines = [
            (feature.name, feature.source, feature.kind, feature.describe())
            for feature in self._contents.features
        ]
        return pl.DataFrame(lines, schema=["feature", "column", "kind", "values"], orient="row")

    def summary(self, model: str = MAIN_MODEL, part: str | None = None) -> Summary:
        """Give what the fit of one model reported: for a GAM, R's summary.

        Args:
            model: "best_estimate", "unaware", "repaired" or "imported", if the tariff has that
                premium. By default, the first of them that it has.
            part: "severity" for the model of the cost per claim. By default, the main formula's.

        Returns:
            The fit's `engine`, `formula`, `statistics` and tables.

        Raises:
            InputError: The tariff has no such model or part.

        Examples:
            >>> tariff.summary("unaware").formula
            'Claims ~ Car'
        """
        model = self._model_name(model)
        parts = self._contents.summaries[model]
        part = part or next(iter(parts))
        if part not in parts:
            raise InputError(f"This tariff's models have no part {part!r}, only: {listing(parts)}.")
        return parts[part]

    def _model_and_rows(self, model: str, data: Frame) -> tuple[Model, Rows]:
        """Give a model, and the policies as it reads them: repaired, if it was fitted so."""
        pricer = self._model_pricer(model)
        (premium,) = pricer.premiums
        rows = premium.model_rows(_valid_rows(pricer, data), pricer.models)
        return pricer.models[premium.model], rows

    def _model_pricer(self, model: str) -> Pricer:
        """Give the pricer of a model's own premium. It has the model's name, or is imported."""
        model = self._model_name(model)
        return self._pricer(model if model in self.premiums else IMPORTED)

    def _intervals(self, premiums: Names, level: float) -> Intervals:
        return Intervals(self._contents, self._pricer(premiums).premiums, level)

    def _model_name(self, model: str) -> str:
        """The name under which the tariff keeps a model."""
        if model is MAIN_MODEL or (model == IMPORTED and IMPORTED in self.premiums):
            return self._contents.main_model
        models = self._contents.summaries
        if model not in models:
            raise InputError(f"This tariff has no model {model!r}. It has: {listing(models)}.")
        return model

    def _pricer(self, premiums: Names) -> Pricer:
        """Give the pricer of these premiums, or of the tariff's default ones."""
        names = (premiums,) if isinstance(premiums, str) else tuple(premiums or ())
        if names not in self._pricers:
            default = self._contents.default_premiums
            self._pricers[names] = Pricer(self._contents, names or default)
        return self._pricers[names]

    def __reduce__(self) -> tuple[type[Self], tuple[Contents]]:
        return type(self), (self._contents,)

    @guarded
    def _repr_html_(self) -> str:
        contents = self._contents
        title = f"Tariff, fitted on {counted(contents.provenance.training_rows)}"
        if contents.spec.model == IMPORTED:
            title = "Tariff, imported"
        lines = [
            f"{part}, by {summary.engine}: {summary.formula}"
            for part, summary in contents.summaries[contents.main_model].items()
        ]
        if contents.provenance.probable_groups:
            lines.append(ASSUMPTION)
        tables = {
            "Premiums": self.overview(),
            f"Mean {'annual rate' if contents.is_annual else 'price'} by group": self.groups(),
            "Features": self.features(),
        }
        return display.html(title, lines, tables)

    def __repr__(self) -> str:
        spec = self._contents.spec
        return f"<Tariff: {spec.model} {spec.formula.strip()}; premiums {listing(self.premiums)}>"


def _valid_rows(pricer: Pricer, data: Frame) -> Rows:
    """Read policies for a pricer of one premium, and refuse those that its model cannot take."""
    (premium,) = pricer.premiums
    rows, unreadable = pricer.prepare(data)
    with problems.rows_of(data):
        problems.refuse(unreadable, "Correct these rows.")
        problems.refuse(premium.problems(rows, pricer.models), "Correct these rows.")
    return rows
