"""The tariff as users hold it."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import polars as pl

from fairprice_r.data import display, fingerprint, problems
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, like, series_to_polars
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff import archive
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.pricing import Pricer

Names = str | Sequence[str] | None


class Tariff:
    """Fitted models and the premiums built on them. It prices with no R and no training data.

    Get one from `fit`, `fit_spec` or `Tariff.load`.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._pricers: dict[tuple[str, ...], Pricer] = {}

    @classmethod
    @guarded
    def load(cls, path: str | Path) -> Self:
        """Open a tariff file. Nothing in it is run as code."""
        tariff = cls(archive.read(path))
        tariff.fingerprint = fingerprint.of_file(Path(path))
        return tariff

    def save(self, path: str | Path) -> None:
        """Write the tariff as one file, whole or not at all."""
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
    ) -> Any:
        """Each policy's annual rate: one column per premium, in the kind of frame that came in.

        Args:
            data: Raw policies. Only the columns that the premiums read must be there.
            premiums: By default, those that do not read a protected column.
            bad_rows: With "null", rows that cannot be priced get no value and `rejects` says why.
            for_exposure: Add `NAME_for_exposure`: each rate times the policy's own exposure.
        """
        if bad_rows not in ("raise", "null"):
            raise InputError(f'bad_rows must be "raise" or "null", not {bad_rows!r}.')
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
        return like(data, pl.DataFrame(batch.prices, nan_to_null=bool(batch.problems)))

    @guarded
    def rejects(
        self, data: Frame, premiums: Names = None, *, for_exposure: bool = False
    ) -> pl.DataFrame:
        """The rows that cannot be priced, counted from 1, each with its reasons.

        For a pandas frame, `index` has each one's label.
        """
        found = problems.reasons(self._pricer(premiums).price(data, for_exposure).problems)
        if isinstance(data, pl.DataFrame):
            return found
        labels = data.index.to_flat_index()[found["row"].to_numpy() - 1].to_series()
        return found.insert_column(1, series_to_polars(labels, "index"))

    @guarded
    def by_group(self, data: Frame) -> Any:
        """mu(x, d): each policy's best estimate as a member of each group, a column per group."""
        pricer = self._pricer("discrimination_free")
        models = pricer.models
        with problems.rows_of(data):
            rows = pricer.ordinary_rows(data)
            problems.refuse(pricer.premiums[0].problems(rows, models), "Correct these rows.")
        return like(
            data, pl.DataFrame(dict(zip(models.groups.labels, models.by_group(rows), strict=True)))
        )

    @guarded
    def parts(self, data: Frame, model: str = "best_estimate") -> Any:
        """The factors of a model's rate, such as `frequency` and `severity`, for each policy."""
        scorer, rows = self._model_and_rows(model, data)
        return like(data, pl.DataFrame({n: part.rate(rows) for n, part in scorer.parts.items()}))

    @guarded
    def standard_errors(self, data: Frame, model: str = "best_estimate") -> Any:
        """A model's `rate` and its `std_error`, as R's `predict(type="response", se.fit=TRUE)`."""
        scorer, rows = self._model_and_rows(model, data)
        blocks = (rows.take(slice(i, i + 10_000)) for i in range(0, max(rows.size, 1), 10_000))
        variances = [scorer.log_variance(block) for block in blocks]
        if variances[0] is None:
            raise InputError("Only GAMs and GLMs have standard errors. Bootstrap other models.")
        rate = scorer.rate(rows)
        error = rate * np.sqrt(np.concatenate(variances))  # type: ignore[arg-type]
        return like(data, pl.DataFrame({"rate": rate, "std_error": error}))

    @guarded
    def overview(self) -> pl.DataFrame:
        """Each premium's mean, bias and deviance on the training rows, weighted by exposure.

        The bias is what the premium collects over the observed claims, less 1.
        """
        return pl.DataFrame(self._contents.tables["premiums"], strict=False)

    @guarded
    def groups(self) -> pl.DataFrame:
        """Each protected group's size, observed rate and mean under each premium, in training."""
        return pl.DataFrame(self._contents.tables["groups"], strict=False)

    @guarded
    def mismatches(self) -> pl.DataFrame:
        """The claims and amounts that did not pair up in the fit."""
        return pl.DataFrame(self._contents.tables.get("mismatches", {}), strict=False)

    @guarded
    def features(self) -> pl.DataFrame:
        """Each feature, the raw column that it comes from, and the values seen in training."""
        lines = [(f.name, f.source, f.kind, f.describe()) for f in self._contents.features]
        return pl.DataFrame(lines, schema=["feature", "column", "kind", "values"], orient="row")

    def summary(self, model: str = "best_estimate", part: str | None = None) -> Summary:
        """What the fit of one model reported: for a GAM, R's summary. `part` may be "severity"."""
        parts = self._summaries(model)
        part = part or next(iter(parts))
        if part not in parts:
            raise InputError(f"This tariff's models have no part {part!r}, only: {listing(parts)}.")
        return parts[part]

    def _model_and_rows(self, model: str, data: Frame) -> tuple[Model, Rows]:
        self._summaries(model)
        scorer, pricer = self._contents.models[model], self._pricer(model)
        rows, found = pricer.prepare(data)
        premium = pricer.premiums[0]
        with problems.rows_of(data):
            problems.refuse(found or premium.problems(rows, pricer.models), "Correct these rows.")
        return scorer, premium.model_rows(rows, pricer.models)

    def _summaries(self, model: str) -> dict[str, Summary]:
        if model not in (summaries := self._contents.summaries):
            raise InputError(f"This tariff has no model {model!r}. It has: {listing(summaries)}.")
        return summaries[model]

    def _pricer(self, premiums: Names) -> Pricer:
        names = (premiums,) if isinstance(premiums, str) else tuple(premiums or ())
        if names not in self._pricers:
            fair = [p.name for p in self._contents.premiums if not p.reads_protected]
            self._pricers[names] = Pricer(self._contents, names or fair)
        return self._pricers[names]

    def __reduce__(self) -> tuple[type[Self], tuple[Contents]]:
        return type(self), (self._contents,)

    @guarded
    def _repr_html_(self) -> str:
        parts = self._contents.summaries["best_estimate"]
        tables = {"Premiums": self.overview(), "Mean annual rate by group": self.groups()}
        return display.html(
            f"Tariff, fitted on {counted(self._contents.provenance.training_rows)}",
            [f"{part}, by {one.engine}: {one.formula}" for part, one in parts.items()],
            tables | {"Features": self.features()},
        )

    def __repr__(self) -> str:
        spec = self._contents.spec
        return f"<Tariff: {spec.model} {spec.formula.strip()}; premiums {listing(self.premiums)}>"
