"""Prices from elsewhere as annual rates, where the exposure is named only when they are judged."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data import cells, features
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.portfolio import PER_YEAR, per_year, read_years
from fairprice_r.data.problems import Problem
from fairprice_r.errors import InputError, warn
from fairprice_r.metrics.predictors import Predictor, taken
from fairprice_r.record import Floats
from fairprice_r.tariff.annual import make_annual
from fairprice_r.tariff.policies import read_policies
from fairprice_r.tariff.prepared import has_outcomes
from fairprice_r.tariff.spec import Spec
from fairprice_r.tariff.tariff import Tariff

# A price seems to be for the exposure if its log rises with the exposure's by this slope at least,
# with a margin of this many standard errors.
_LEAST_SLOPE = 0.6
_MARGIN = 3


@dataclass(frozen=True)
class Exposure:
    column: str | None
    """None if each policy counts as a year."""
    unit: str
    years: Floats
    problems: list[Problem]

    @classmethod
    def read(cls, data: Frame, column: str | None, unit: str) -> Self:
        if unit not in PER_YEAR:
            raise InputError(f"`exposure_unit` must be years, months or days, not {unit!r}.")
        if column is None:
            return cls(None, unit, np.ones(len(data)), [])
        series = cells.pick(data, [column], "`exposure`")[column]
        return cls(column, unit, *read_years(series, unit))

    def at_one_year(self, frame: Frame) -> Frame:
        """The policies, each as if it ran for a year."""
        if self.column is None:
            return frame
        series = cells.pick(frame, [self.column], "`exposure`")[self.column]
        year = pl.repeat(per_year(series, self.unit), len(frame), eager=True)
        if series.dtype == pl.Duration:
            year = pl.select(pl.duration(days=pl.lit(year))).to_series()
        year = year.cast(series.dtype).alias(series.name)
        if isinstance(frame, pl.DataFrame):
            return frame.with_columns(year)
        changed = frame.copy()
        changed.isetitem(column_names(frame).index(series.name), year.to_numpy())
        return changed


def annual_predictor(predictor: Predictor, exposure: Exposure) -> Predictor:
    """A model that reads the exposure is priced at one year, as in a tariff."""
    return replace(predictor, prepare=exposure.at_one_year)


def annual_tariff(tariff: Tariff, data: Frame, exposure: Exposure) -> Tariff:
    """A tariff that was made with no exposure, as it would have been made with this one."""
    contents = tariff._contents
    if exposure.column is None or contents.spec.exposure is not None:
        return tariff
    spec = contents.spec.replace(exposure=exposure.column, exposure_unit=exposure.unit)
    with_exposure = taken(data, np.flatnonzero(exposure.years > 0))
    read = contents.models[contents.main_model].columns
    needed = [feature for feature in contents.features if feature.name in read]
    policies, _ = read_policies(
        with_exposure,
        spec.replace(filter=None, subset=None),
        None,
        features.sources(needed),
        needed_by="this tariff",
        with_outcomes=has_outcomes(data, spec, None),
    )
    rows, _ = features.prepare(needed, policies.table, "this tariff")
    annual = make_annual(
        spec, contents.features, contents.models[contents.main_model], (policies, rows)
    )
    changes = {
        "spec": spec,
        "features": annual.features,
        "models": {name: annual.applied_to(model) for name, model in contents.models.items()},
        "is_annual": annual.is_annual,
    }
    return Tariff(contents.replace(**changes))


def without_idle_exposure(tariff: Tariff) -> Tariff:
    """A price that takes no account of the exposure is set against each row's own claims."""
    spec = tariff._contents.spec
    if spec.exposure is None or tariff._contents.is_annual:
        return tariff
    warn(f"The prices take no account of {spec.exposure}, so they are judged for each row alike.")
    return with_spec(tariff, spec.replace(exposure=None, exposure_unit="years"))


def with_spec(tariff: Tariff, spec: Spec) -> Tariff:
    """The same prices and the same file, with another way to read the exposure or the claims."""
    changed = Tariff(tariff._contents.replace(spec=spec))
    changed.fingerprint = tariff.fingerprint
    return changed


def warn_if_for_exposure(name: str, price: Floats, years: Floats, remedy: str) -> None:
    """Warn of a price that rises in proportion to the exposure, as no annual price does."""
    usable = (price > 0) & (years > 0)
    x, y = np.log(years[usable]), np.log(price[usable])
    if len(x) < 3 or np.ptp(x) == 0:
        return
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    standard_error = np.std(y - slope * x) / np.sqrt(x @ x)
    if slope - _MARGIN * standard_error > _LEAST_SLOPE:
        warn(
            f"{name} is read as an annual price, but it rises with the exposure, as if it were for "
            f"each policy's own time on risk. {remedy}"
        )
