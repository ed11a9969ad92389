"""What an audit judges, and the tariff that it is set against.

The audit needs the groups' best estimates and a discrimination-free price. A tariff that has them
is its own benchmark. Any other model is probed through its raw columns, beside a benchmark.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fairprice_r.auditing.annual import (
    Exposure,
    annual_predictor,
    annual_tariff,
    warn_if_for_exposure,
    with_spec,
    without_idle_exposure,
)
from fairprice_r.auditing.benchmark_fit import Inputs, fit_benchmark, protected_columns
from fairprice_r.data import cells, features, probabilities
from fairprice_r.data.arguments import distinct_names
from fairprice_r.data.columns import Column
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.portfolio import read_claims
from fairprice_r.data.problems import numbered
from fairprice_r.data.protected import without_unknowns
from fairprice_r.data.storage import readable
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.metrics import inputs
from fairprice_r.metrics.predictors import (
    Predictor,
    are_predictors,
    named_predictors,
    recodings,
    taken,
)
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import power_for
from fairprice_r.tariff.prepared import PreparedPortfolio
from fairprice_r.tariff.spec import IMPORTED, Spec
from fairprice_r.tariff.tariff import Tariff

_FREE = "discrimination_free"
# The settings that still hold when a tariff is judged by other claims than it was fitted to.
_KEPT_WITH_OTHER_CLAIMS = (
    *("model", "exposure", "exposure_unit", "protected", "columns", "filter", "subset"),
    *("as_in_r", "na_action", "refit", "total"),
)


def warn_of_scale(tariff: object) -> str | None:
    """Warn, and say so, if a tariff predicts a log or a root, whose ratios are not a price's."""
    left = tariff._contents.spec.formulas[0].left if isinstance(tariff, Tariff) else None
    if left is None or not left.is_transformed:
        return None
    caution = (
        f"The model predicts {left.text}, so every percentage here is of that, and understates "
        "the effect on a price. Turn its predictions into prices, and judge that column."
    )
    warn(caution)
    return caution


def main_premium(tariff: Tariff) -> str:
    """The premium that stands for a tariff where none is named."""
    preferred = [name for name in (IMPORTED, "unaware") if name in tariff.premiums]
    return (preferred or tariff.premiums)[0]


@dataclass(frozen=True)
class Models:
    """The models to probe, with the policies as the user gave them."""

    predictors: list[Predictor]
    data: Frame
    notes: list[str]

    def probe(self, portfolio: PreparedPortfolio) -> Iterator[tuple[str, Floats, Floats | None]]:
        """Each model's name, its prices of the audited policies, and their gaps between groups.

        The gaps are None for a model that reads the probabilities, where no group is there to
        change. Its direct effect is then estimated, like that of a column.
        """
        protected = _group_columns(portfolio.spec)
        policies = taken(self.data, portfolio.positions)
        for predictor in self.predictors:
            with numbered(portfolio.positions):
                price = predictor(policies)
                inputs.require(predictor.name, "is a price and must be above 0", price > 0)
                gaps = None
                if portfolio.probable is None:
                    gaps = predictor.gaps(policies, protected)
                elif not any(
                    cells.is_among(c, protected) for c in predictor.columns_read(policies)
                ):
                    gaps = np.zeros(len(price))
            if predictor.prepare is not None:
                remedy = "Have it give annual prices."
                warn_if_for_exposure(predictor.name, price, portfolio.years, remedy)
            yield predictor.name, price, gaps


@dataclass(frozen=True)
class Request:
    """The arguments of `audit` that decide what is judged against what."""

    data: Frame
    premiums: list[str]
    price_columns: list[str]
    claims: "Frame | str | None"
    benchmark: Tariff | None
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Subject:
    tariff: Tariff
    """The one that has the discrimination-free price."""
    data: Frame
    """The policies, as that tariff reads them."""
    claims: "Frame | None"
    premiums: list[str] = field(default_factory=list)
    """Those of that tariff that are to be judged."""
    models: Models | None = None
    original: Tariff | None = None
    """The tariff as it was fitted, if the audit reads its exposure or its claims another way."""

    @classmethod
    def of(cls, model: Any, request: Request) -> Self:
        column_names(request.data)  # It refuses what is no frame.
        if isinstance(request.benchmark, Tariff) and "probability" in request.settings:
            benchmark, request = _with_probability(request.benchmark, request)
            request = replace(request, benchmark=benchmark)
        if isinstance(model, Tariff):
            model._pricer(request.premiums)  # It refuses a premium that the tariff lacks.
            if _FREE in model.premiums and "probability" in request.settings:
                model, request = _with_probability(model, request)
            if _is_own_benchmark(model, request):
                return cls._of_whole_tariff(model, request)
            return cls._of_bare_tariff(model, request)
        if are_predictors(model):
            return cls._of_predictors(named_predictors(model), request)
        raise InputError(
            "audit needs a Tariff, a function or a fitted estimator, not "
            f"{type(model).__name__}. Fit or load one."
        )

    @classmethod
    def _of_whole_tariff(cls, tariff: Tariff, request: Request) -> Self:
        premiums = request.premiums
        if not premiums and not request.price_columns:
            premiums = [main_premium(tariff)]
        judged, claims = _with_claims(without_idle_exposure(tariff), request)
        original = None if judged is tariff else tariff
        return cls(judged, request.data, claims, premiums, original=original)

    @classmethod
    def _of_bare_tariff(cls, tariff: Tariff, request: Request) -> Self:
        settings = _portfolio_settings(tariff._contents.spec) | dict(request.settings)
        if request.benchmark is not None:
            settings = _portfolio_settings(_checked_benchmark(request)._contents.spec)
        exposure = _exposure(request.data, settings)
        own = tariff._contents.spec.exposure
        if own is not None and not cells.is_among(own, [exposure.column or own]):
            raise InputError(
                f"The tariff's exposure is {own}, not {exposure.column}. Give the column that name."
            )
        tariff = annual_tariff(tariff, request.data, exposure)
        names = request.premiums or [main_premium(tariff)]
        predictors = [Predictor.of_premium(tariff, name) for name in names]
        if request.benchmark is not None:
            read = features.sources(tariff._contents.features)
            return cls._beside_given_benchmark(predictors, read, request)
        _require_protected(settings)
        tariff, claims = _with_claims(without_idle_exposure(tariff), request)
        if tariff._contents.spec.exposure is None:
            settings = {
                name: value
                for name, value in settings.items()
                if name not in ("exposure", "exposure_unit")
            }
        return cls._beside_new_benchmark(
            predictors, Inputs.of_tariff(tariff, request.data, claims, settings), request
        )

    @classmethod
    def _of_predictors(cls, predictors: list[Predictor], request: Request) -> Self:
        settings = dict(request.settings)
        if request.benchmark is not None:
            settings = _portfolio_settings(_checked_benchmark(request)._contents.spec)
        _require_protected(settings)
        exposure = _exposure(request.data, settings)
        predictors = [annual_predictor(predictor, exposure) for predictor in predictors]
        policies = _with_known_group(request.data, settings)
        read = [name for predictor in predictors for name in predictor.columns_read(policies)]
        if request.benchmark is not None:
            return cls._beside_given_benchmark(predictors, read, request)
        benchmark_inputs = Inputs.of_columns(read, request.data, request.claims, settings)
        subject = cls._beside_new_benchmark(predictors, benchmark_inputs, request)
        subject.tariff._pricer(request.premiums)
        return replace(subject, premiums=request.premiums)

    @classmethod
    def _beside_given_benchmark(
        cls, predictors: list[Predictor], read: list[str], request: Request
    ) -> Self:
        benchmark, claims = _with_claims(_checked_benchmark(request), request)
        notes = _notes(benchmark, read, request.data)
        return cls(benchmark, request.data, claims, [], Models(predictors, request.data, notes))

    @classmethod
    def _beside_new_benchmark(
        cls, predictors: list[Predictor], given: Inputs, request: Request
    ) -> Self:
        benchmark, table = fit_benchmark(given)
        notes = given.notes + _notes(benchmark, given.columns, request.data)
        return cls(benchmark, table, given.claims, [], Models(predictors, request.data, notes))


def _with_probability(tariff: Tariff, request: Request) -> tuple[Tariff, Request]:
    """The tariff, reading its groups from the request's probabilities; and the other settings."""
    settings = dict(request.settings)
    probability = probabilities.checked(settings.pop("probability"))
    cells.pick(request.data, probability.values(), "`probability`")  # It refuses absent columns.
    spec = tariff._contents.spec
    if len(spec.protected) != 1 or tariff._contents.groups.bands:
        raise InputError(
            "`probability` describes the levels of one protected attribute, but this tariff's "
            f"groups come from {listing(spec.protected) or 'none'}, and are not such levels. Give "
            "each policy's own values, or fit the tariff again with `probability`."
        )
    column = spec.source(spec.protected[0])
    if cells.has(request.data, column):
        warn(f"The groups are read from `probability`, so the data's column {column} is ignored.")
    tariff = with_spec(tariff, spec.replace(probability=probability))
    return tariff, replace(request, settings=settings)


def _is_own_benchmark(tariff: Tariff, request: Request) -> bool:
    if _FREE not in tariff.premiums:
        return False
    own = _portfolio_settings(tariff._contents.spec) | {
        "exposure_unit": tariff._contents.spec.exposure_unit
    }
    given = dict(request.settings)
    if "protected" in given:
        given["protected"] = distinct_names(given["protected"])
    differing = [f"`{name}`" for name, value in given.items() if own.get(name) != value]
    if request.benchmark is not None:
        differing.append("`benchmark`")
    if differing and IMPORTED not in tariff.premiums:
        raise InputError(f"The tariff holds its own spec. Leave out {listing(differing)}.")
    return not differing


def _portfolio_settings(spec: Spec) -> dict[str, Any]:
    """What a tariff says of the exposure and the groups."""
    settings: dict[str, Any] = {}
    if spec.exposure is not None:
        settings |= {"exposure": spec.exposure, "exposure_unit": spec.exposure_unit}
    if spec.protected:
        settings["protected"] = list(spec.protected)
        settings["columns"] = {n: spec.columns[n] for n in spec.protected if n in spec.columns}
    if spec.probability:
        settings["probability"] = dict(spec.probability)
    return settings


def _group_columns(spec: Spec) -> list[str]:
    """The raw columns that give the groups, or their probabilities."""
    return list(spec.probability.values()) or [spec.source(name) for name in spec.protected]


def _exposure(data: Frame, settings: Mapping[str, Any]) -> Exposure:
    return Exposure.read(data, settings.get("exposure"), settings.get("exposure_unit", "years"))


def _require_protected(settings: Mapping[str, Any]) -> None:
    if not settings.get("protected") and not settings.get("probability"):
        raise InputError(
            "An audit compares protected groups, and this model names none. Give their column "
            "with `protected`, and the time on risk, if there is one, with `exposure`. If the "
            "groups are only probable, give `probability`."
        )


def _with_known_group(data: Frame, settings: Mapping[str, Any]) -> Frame:
    """The audit leaves out the other rows, and a model may well fail on them."""
    if settings.get("probability"):
        return data
    known = np.ones(len(data), dtype=bool)
    for column in cells.pick(data, protected_columns(settings), "`protected`").values():
        column = readable(column)
        unknown = without_unknowns(Column(), column).missing
        known &= cells.Levels(dict.fromkeys(unknown, cells.MISSING)).read(column) != cells.MISSING
    return taken(data, np.flatnonzero(known))


def _checked_benchmark(request: Request) -> Tariff:
    benchmark = request.benchmark
    if not isinstance(benchmark, Tariff) or _FREE not in benchmark.premiums:
        raise InputError(
            f"`benchmark` must be a Tariff with a {_FREE} price. Fit one with `protected`."
        )
    if request.settings:
        names = listing(f"`{name}`" for name in request.settings)
        raise InputError(f"The `benchmark` holds its own spec. Leave out {names}.")
    return benchmark


def _with_claims(tariff: Tariff, request: Request) -> "tuple[Tariff, Frame | None]":
    """The tariff, reading its claims from the column that is named; and any table of claims."""
    column = request.claims
    if not isinstance(column, str):
        return tariff, column
    spec = tariff._contents.spec
    totals, _ = read_claims(cells.pick(request.data, [column], "`claims`")[column])
    if spec.policy_id is None and cells.is_among(column, spec.responses[-1:]):
        return tariff, None
    right_side = spec.formulas[0].text.partition("~")[2]
    renamed = Spec(
        formula=f"{deparse(Name(column))} ~{right_side}",
        params=spec.params | {"family": "poisson" if power_for(totals) == 1 else "tweedie"},
        **{name: getattr(spec, name) for name in _KEPT_WITH_OTHER_CLAIMS},
    )
    return with_spec(tariff, renamed), None


def _notes(benchmark: Tariff, read: list[str], data: Frame) -> list[str]:
    """On the columns that a model reads and the benchmark does not."""
    spec = benchmark._contents.spec
    copies = _group_columns(spec)
    if not spec.probability:
        copies = recodings(data, copies)
    restated = [name for name in copies if cells.is_among(name, read)]
    known = [feature.source for feature in benchmark._contents.features]
    known += [*restated, spec.exposure or ""]
    lacking = [name for name in dict.fromkeys(read) if not cells.is_among(name, known)]
    notes = []
    if restated and spec.probability:
        notes.append(f"The model reads {listing(restated)}, which counts as reading the group.")
    elif restated:
        notes.append(
            f"The model reads {listing(restated)}, which only restates the group, and so is "
            "changed with it."
        )
    if lacking:
        notes.append(
            f"The model reads {listing(lacking)}, and the benchmark does not. A rating factor that "
            "the benchmark lacks can look like a proxy."
        )
        warn(notes[-1])
    return notes
